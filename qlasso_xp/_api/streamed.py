"""`solve` on a stream: a pool is solved in memory, and a pass finds what it lacks.

A row outside the pool scored at most s under the pass's dual Y, so under the pool's new dual Y′ it
scores at most s + ‖Aᵢ‖‖Y′ − Y‖. Once that screens them all, the pool's certificate is the stream's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array, as_numpy, backend_for, shape_of

from .._core.arguments import refuse_gradients
from .._core.result import Progress, Result, Status
from .._driver.report import Callback, progress_notes, reporting
from .._streams.findings import Ranking
from .._streams.leaders import NumberedRows, union
from .._streams.reader import Reader
from .._streams.stream import Columns
from .._tuning import streaming
from .checks import check_data, check_rule_applies, check_shapes
from .launch import EagerSolve, guess_from, is_traced
from .options import check_options
from .shortfall import Shortfall, warn_if_short


def solve_stream(
    A: Columns,
    target: Any,
    lam: Any,
    settings: tuple[Any, ...],
    init: Any,
    callback: Callback | None,
    progress: bool,
) -> Result:
    for name, value in {"target": target, "lam": lam}.items():
        refuse_gradients(name, value, "a solve on a stream")
    if init is not None and not isinstance(init, Result):
        raise ValueError("init cannot have a weight for each candidate of a stream; pass a Result")
    target = as_numpy(target)
    lam = as_numpy(lam)
    m, p, *q = A.shape
    if not isinstance(target, str):
        check_shapes(A.shape, shape_of("target", target))

    def solved(pool: NumberedRows, guess: Array | None) -> Result:
        columns = pool.values.transpose(2, 0, 1).reshape(m, -1, *q).astype(dtype, order="K")
        data = check_data(
            columns, target if isinstance(target, str) else np.asarray(target, dtype), lam
        )
        check_rule_applies(options.rule, data)
        guess = None if options.method == "homotopy" else guess_from(data, guess)
        is_traced(data, options, guess, None, False)
        left = replace(options, tol=options.tol / 2, max_iter=max(options.max_iter - steps, 1))
        with reporting(None, False, None) as reporter, data.backend.scope():
            return EagerSolve(data, left).solve(guess, reporter)[0]

    with progress_notes(progress) as note:
        reader = Reader(A.T, note)
        size = streaming.leader_count(A.T.shape, m)
        steps = 0
        pool = earlier = reader.sample(size)
        is_single = reader.itemsize < 8 and getattr(target, "dtype", np.float32) != np.float64
        dtype = np.dtype(np.float32 if is_single else np.float64)
        backend = backend_for({"A": np.zeros(1, dtype)})
        options = check_options(backend, *settings)
        result = solved(pool, None)
        dual = result.dual if init is None else np.asarray(as_numpy(init.dual))
        if dual.shape != result.dual.shape:
            raise ValueError(
                f"init has a dual of shape {dual.shape}, but the target's is {result.dual.shape}"
            )
        while True:
            dual = dual.reshape(m, -1).astype(float)
            weights = pool.spread(result.weights, p)
            found = reader.search([Ranking(dual, size)], pool, np.ones((*(q or [1]), 1)), 1)
            best = found.leaders[0]
            steps = steps + int(result.n_iter)
            pool = union([pool.some(result.weights > 0), earlier, best, found.strata])
            earlier = best
            guess = np.zeros(len(pool.index))
            guess[pool.index.searchsorted(weights.indices)] = weights.data
            result = solved(pool, guess)

            assert reader.first is not None
            new = result.dual.reshape(m, -1).astype(float)
            moved = np.linalg.norm(new - dual) + (m + 8) * found.eps * np.linalg.norm(dual)
            rest = np.sqrt(best.scores[-1]) + reader.first.largest_norm * moved
            peak = np.sum((pool.values @ new) ** 2, axis=(1, 2)).max()
            loss = max(rest**2 - peak, 0.0) / float(lam) * (len(best.index) == size)
            gap = result.gap + (loss and loss / result.objective)
            if callback is not None:
                callback(
                    Progress(steps + int(result.n_iter), float(gap), p if loss else len(pool.index))
                )
            is_spent = (
                steps + result.n_iter >= options.max_iter or reader.passes >= streaming.MOST_PASSES
            )
            if gap <= options.tol or not loss or is_spent or np.array_equal(new, dual):
                break
            dual = new

    status = result.status
    if gap > options.tol and status == Status.CONVERGED:
        status = Status.ITERATION_LIMIT if is_spent else Status.PRECISION_LIMIT
    warn_if_short(
        backend,
        Shortfall(*np.reshape((status, gap, result.value, result.objective), (4, 1))),
        options,
    )
    return result._replace(
        coef=pool.spread(result.coef, p),
        weights=pool.spread(result.weights, p),
        gap=dtype.type(gap),
        efficiency=dtype.type(
            max(result.efficiency - (loss and loss / (float(lam) * result.value)), 0)
        ),
        eliminated=None,
        n_iter=steps + result.n_iter,
        status=status,
    )
