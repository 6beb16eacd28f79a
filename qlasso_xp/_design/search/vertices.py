"""The relaxation under many constraints, as a mixture of the designs that linear programs find.

Newton's QP is dense in the constraints. Here they enter sparse linear programs alone, each of which
also gives a bound (simplicial decomposition).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.arithmetic import inner
from ..._core.information import factorise
from ..._core.polytope import CountPolytope
from ..._core.problem import Model
from ..._tuning import effort
from ..._tuning.costs import evaluation_cost, pass_cost
from ..._tuning.programs import CLOSE, MOST_VERTICES, NEGLIGIBLE, UPDATES
from ..model.problem import DesignProblem


class Relaxed(NamedTuple):
    """What is known of the relaxation so far."""

    weights: Array  # (p,), counts as shares of `Limits.runs`
    dual: Array
    bound: float  # no feasible design has a lower value
    gap: float
    work: float


def mixtures(problem: DesignProblem, feasible: CountPolytope) -> Iterator[Relaxed]:
    host = host_backend()
    p = problem.shape[0]
    runs = feasible.bounds.runs
    upper = feasible.bounds.upper
    # Until a program has been solved, the weights are only a place at which to take the bound.
    sample = np.union1d(
        feasible.anchor, np.random.default_rng(0).permutation(p)[: effort.FIRST_SPREAD]
    )
    weights = host.scatter(np.minimum(upper[sample] / runs, 1 / len(sample)), sample, p)
    index = sample
    vertices = np.zeros((0, len(sample)))
    shares = np.zeros(0)
    bound = 0.0
    work = 0.0
    model = problem.host_model(index)
    for _ in range(MOST_VERTICES):
        dual, gains = _dual(model, weights[index])
        counts, _, largest, _ = feasible.vertex(problem.scores(dual) ** 2)
        alignment = model.criterion.alignment(model, dual)
        square = inner(host, dual, dual)
        value, floor = (
            float(model.criterion.bound(model.m, alignment, square + gained))
            for gained in (weights[index] @ gains, runs * largest)
        )
        bound = max(bound, floor - 8 * model.m * problem.backend.eps * (2 * value - floor))
        gap = 1 - bound / value if value > 0 and len(shares) else 1.0
        work += effort.PROGRAM_ENTRY * (feasible.rows.matrix.nnz + effort.PROGRAM_OVERHEAD)
        work += pass_cost(model) + UPDATES * evaluation_cost(model, len(index))
        if counts is not None and not len(shares):
            weights = counts / runs
        yield Relaxed(weights, dual, bound, gap, work)
        if counts is None or gap < CLOSE:
            return

        vertices = vertices[shares > NEGLIGIBLE]
        shares = shares[shares > NEGLIGIBLE]
        used = vertices.any(axis=0)
        wider = np.union1d(index[used], np.flatnonzero(counts > 0))
        grown = np.zeros((len(vertices), len(wider)))
        grown[:, wider.searchsorted(index[used])] = vertices[:, used]
        index = wider
        vertices = np.vstack([grown, counts[wider] / runs])
        model = problem.host_model(index)
        shares = np.append(shares, 1 / (len(shares) + 1))
        for _ in range(UPDATES):
            shares /= shares.sum()
            shares *= (vertices @ _dual(model, shares @ vertices)[1] + host.tiny) ** 0.5
        shares /= shares.sum()
        weights = host.scatter(shares @ vertices, index, p)


def _dual(model: Model, weights: Array) -> tuple[Array, Array]:
    """Return the dual of some weights, and the candidates' gains."""
    dual = model.criterion.dual(model, factorise(model, weights))
    return dual, model.scores(dual) ** 2 / model.lam
