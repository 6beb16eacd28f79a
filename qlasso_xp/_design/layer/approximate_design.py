"""`approximate_design`: the relaxation as a layer, with derivatives."""

import sys
from functools import partial
from typing import Any

import numpy as np

from qlasso_backends import Array, Backend, column_ranges, is_array, never_traced_by_torch

from ..._api.options import default_tol
from ..._api.shortfall import warn
from ..._core.arguments import check_number
from ..._core.arithmetic import clip, compiled, ratio
from ..._core.capped import capped, evaluate, making_up
from ..._core.memory import require_factor
from ..._core.result import ConvergenceWarning, Status
from ..._driver.capped import solve_capped
from ..._streams.stream import Stream
from ..._tables.arrays import on_host
from ..._tuning.sizes import capped_chunk, capped_pool_size
from ..live.form import live_basis, solvers_arrays, stated
from ..live.question import Counts, Known, LiveQuestion, in_problem, read_live
from ..model.standard_form import build_problem
from ..read.allowed_counts import Limits
from ..read.question import criterion_named, read_question
from ..read.used import Used
from ..report.approximate import ApproximateDesign
from ..report.observed import read_earlier
from ..streams.plan import approximate_stream
from .variance import AtOptimum, true_variance


@never_traced_by_torch
def approximate_design(
    candidates: Any,
    n: Any,
    *,
    target: Any = "A",
    prior_cov: Any = None,
    noise_var: Any = 1.0,
    observed: Any = None,
    observed_noise_var: Any = None,
    repeats: bool = True,
    min_counts: Any = None,
    max_counts: Any = None,
    tol: float | None = None,
    stacked: bool | tuple[str, ...] = False,
) -> ApproximateDesign:
    """Split n runs among the candidates, in any fractions, so as to minimise a variance.

    It works under JAX's transformations and PyTorch's autograd. `variance` and `weights` are
    differentiable in every numeric argument but `tol`.

    The parameters that are not listed here are those of `optimal_design`.

    Parameters
    ----------
    candidates : (p, m) array or DataFrame, (p, q, m) array, or Stream
        One row for each candidate. With `stacked` it has a leading batch axis.
    n : float
        The number of runs, which may be any positive number.
    repeats : bool
        With False, no candidate gets more than one run, so that n · weights is a soft choice of n.
    min_counts, max_counts : float or (p,) array, optional
        They may be fractions.
    tol : float, optional
        The bound on 1 − `efficiency`: by default 1e-8 in float64 and 1e-4 in float32.
    stacked : bool or tuple of str
        The names of the arguments that have a leading batch axis, as ``("candidates", "n")``. The
        problems share the others. True stands for ``("candidates",)``.

    Returns
    -------
    ApproximateDesign

    Warns
    -----
    ConvergenceWarning
        If `tol` was not reached. Under a JAX trace, only the `status` says so.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> line = [[1, x] for x in (-1, -0.5, 0, 0.5, 1)]
    >>> design = qx.approximate_design(line, 3, repeats=False)
    >>> (3 * design.weights).round(6)
    array([1. , 0.5, 0. , 0.5, 1. ])
    """
    earlier = read_earlier(observed, observed_noise_var, noise_var)
    given = {
        "n": n,
        "target": target,
        "prior_cov": prior_cov,
        "noise_var": noise_var,
        "observed": earlier.runs,
        "observed_noise_var": earlier.noise,
        "min_counts": min_counts,
        "max_counts": max_counts,
    }
    if isinstance(candidates, Stream):
        if stacked:
            raise ValueError("stacked does not work with a stream; make a call for each problem")
        return approximate_stream(
            candidates, repeats, earlier.used(repeats), tol, approximate_design, **given
        )
    question = read_live(candidates, stacked, repeats, earlier.used(repeats), **given)
    backend, rows, letter, known, counts, labels, stacked = question
    tol = default_tol(backend) if tol is None else check_number("tol", tol, allow_zero=True)
    p, q, m = rows.shape[-3:]
    order = max(m, q * capped_pool_size(m, p, q, m))
    require_factor(backend, order, "approximate_design", "use fewer features")
    with backend.scope():
        design = _designs(backend, rows, (*known, *counts), letter=letter, tol=tol)
        if backend.control.is_tracing(*design):
            return design
        status = backend.to_host(design.status)
    if np.any(status == Status.INVALID_INPUT):
        _refuse(question, int(np.argmax(status == Status.INVALID_INPUT)), repeats, given)
    if (short := status != Status.CONVERGED).any():
        which = f" for {short.sum()} of {short.size} problems" if stacked else ""
        wider = "use float64, " if backend.itemsize < 8 else ""
        worst = 1 - float(backend.to_host(backend.control.constant(design.efficiency)).min())
        warn(
            f"approximate_design proves an efficiency of only 1 − {worst:.1e}{which}, which is "
            f"not within tol={tol:.1e}; "
            f"{wider}centre and scale the columns, or raise tol",
            ConvergenceWarning,
        )
    if labels.rows is not None and backend.on_host and not stacked:
        design = design._replace(
            weights=sys.modules["pandas"].Series(design.weights, labels.rows, name="weight")
        )
    return design if stacked else design._replace(status=Status(int(status)))


@compiled
def _designs(
    backend: Backend, rows: Array, matrices: tuple[Array, ...], *, letter: str, tol: float
) -> ApproximateDesign:
    """A tracing library maps over a stack. The others take one problem as a stack of one."""
    chunk = capped_chunk(backend, *rows.shape[-3:])
    own = {k: x for k, x in enumerate(matrices) if x is not None and x.ndim > 2}
    shared = {k: x for k, x in enumerate(matrices) if k not in own}

    def solve(shared: dict[int, Array], rows: Array, own: dict[int, Array]) -> ApproximateDesign:
        parts = [(shared | own)[k] for k in range(len(matrices))]
        size = len(Known._fields)
        return _design(backend, letter, tol, rows, Known(*parts[:size]), Counts(*parts[size:]))

    if rows.ndim == 3 and backend.compiles:
        return solve(shared, rows, own)
    if rows.ndim == 3:
        return ApproximateDesign._make(
            x[0, ...][()] if backend.on_host else x[0, ...]
            for x in solve(shared, rows[None, ...], own)
        )
    if backend.compiles:
        return backend.control.map_batch(solve, chunk, shared, rows, own)
    parts = [
        solve(shared, rows[run, ...], {k: x[run, ...] for k, x in own.items()})
        for run in column_ranges(rows.shape[0], chunk)
    ]
    return ApproximateDesign._make(map(backend.xp.concat, zip(*parts, strict=True)))


def _design(
    backend: Backend, letter: str, tol: float, rows: Array, known: Known, counts: Counts
) -> ApproximateDesign:
    xp = backend.xp
    constant = backend.control.constant
    question = stated(backend, rows, known, counts.n, letter, backend.eps)
    basis = live_basis(backend, question, counts, letter)
    if backend.control.is_tracing(rows, *known, *counts):
        # An unsound problem must not pass its NaN to the derivative of what it shares with others.
        rows, known, counts = backend.control.gated(basis.is_sound, (rows, known, counts))
        question = stated(backend, rows, known, counts.n, letter, backend.eps)
    arrays, log_unit = solvers_arrays(backend, question, basis, counts, letter)
    is_sound = basis.is_sound
    criterion = criterion_named(letter)
    # A NaN ends the solver's loops at once.
    arrays = arrays._replace(known=xp.where(is_sound[..., None, None], arrays.known, xp.nan))
    weights, value, bound, side = solve_capped(backend, criterion, arrays, tol)
    efficiency = xp.where(value == 0, 1.0, clip(xp, ratio(xp, bound, value), 0.0, 1.0))
    efficiency *= xp.maximum(1 - 2 * basis.noise - 4 * backend.eps, 0.0)
    variance = value * xp.exp(log_unit / 2) * xp.exp(log_unit / 2)
    if backend.itemsize < 8:
        makers = None
        if backend.control.records(*counts):
            gains = evaluate(capped(backend, criterion, arrays), weights).gains
            makers = making_up(backend, weights, side, gains)
        at = AtOptimum(weights, side, makers, counts, basis)
        judge = partial(true_variance, letter=letter, eps=backend.eps)
        searched = variance
        variance = backend.control.in_float64(judge, rows, known, counts, held=(at,))
        efficiency *= xp.where(searched < variance, ratio(xp, searched, variance), 1.0)
    efficiency = constant(efficiency)
    codes = backend.arange(len(Status))
    status = xp.where(
        efficiency >= 1 - tol, codes[Status.CONVERGED.value], codes[Status.PRECISION_LIMIT.value]
    )
    status = xp.where(is_sound, status, codes[Status.INVALID_INPUT.value])
    variance, efficiency = (xp.where(is_sound, x, xp.nan) for x in (variance, efficiency))
    return ApproximateDesign(
        xp.where(is_sound[..., None], weights, xp.nan), variance, efficiency, status
    )


def _refuse(question: LiveQuestion, member: int, repeats: bool, given: dict[str, Any]) -> None:
    """Find out what is wrong with a problem: a stacked value, or a target that is not estimable."""
    backend = question.backend
    stacked = question.stacked
    rows = question.rows[member, ...] if stacked else question.rows
    own = given | {
        name: x[member, ...] if is_array(x) else np.asarray(x)[member]
        for name, x in given.items()
        if name in stacked
    }
    with in_problem(member if stacked else None):
        _, _, letter, known, *_ = (
            read_live(rows, False, repeats, Used([]), **own) if stacked else question
        )
        if known.prior is None:
            target = letter if known.target is None else on_host(known.target)
            table = question.labels._replace(values=on_host(rows).astype(f"f{backend.itemsize}"))
            with np.errstate(all="ignore"):
                asked = read_question(table, target, None, 1.0, on_host(known.observed), None)
                build_problem(asked, Limits.of(1, np.ones(rows.shape[0], int)))
        raise ValueError(
            "the candidates that may have runs cannot estimate the target, as far as "
            f"float{8 * backend.itemsize} can tell; allow more of them by min_counts and "
            "max_counts, bring their lengths and noise closer together, or give a firmer prior_cov"
        )
