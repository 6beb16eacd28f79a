"""Rough costs, in multiplications on the host."""

import math
from enum import Enum, auto

from qlasso_backends import Backend, host_backend

from .._core.problem import Model, largest_support
from .sizes import capped_pool_size

# A product that is bound by memory traffic costs as much as this many multiplications per entry.
TRAFFIC = 12
# What the many small calls around a pass add up to, and those of a gradient step.
PASS_OVERHEAD = 1.5e7
STEP_OVERHEAD = 1e7
# Ranking, certifying and screening a candidate.
PER_CANDIDATE = 250
# One call to a device, at about 10 µs.
DEVICE_CALL = 3e5
# A step in the weights adds factorisations and a line search to the QP, and costs this much more.
WEIGHT_STEP = 5
# Off the simplex, its QP takes an interior-point method.
CONSTRAINED_STEP = 15
# What bounding the scores, so as to read only some, adds to a pass: once, and for each candidate.
RESCORING_OVERHEAD = 5e6
RESCORING_PER_CANDIDATE = 250
# Scattered candidates are read only if copying them costs less than a pass by this factor.
RESCORING_FACTOR = 4
# The device calls of an interior-point step, and the steps between two passes.
INTERIOR_POINT_CALLS, STEPS_PER_PASS = 200, 12


class Method(Enum):
    PIVOTING = auto()
    NEWTON_KERNEL = auto()
    NEWTON = auto()
    GRADIENT = auto()
    FISTA = auto()
    MWU = auto()
    CD = auto()
    FRANK_WOLFE = auto()


# The device calls of one step, as counted on array-api-strict.
CALLS = {
    Method.NEWTON: 5000,
    Method.GRADIENT: 150,
    Method.FISTA: 55,
    Method.MWU: 55,
    Method.CD: 2500,
    Method.FRANK_WOLFE: 150,
}


def round_cost(model: Model, candidates: int) -> float:
    """A Newton round on so many candidates."""
    m, r = model.m, model.r
    if model.feasible.is_simplex:
        candidates = min(candidates, largest_support(m, model.p, r))
    columns = model.q * candidates
    arithmetic = columns**2 * (m + r + columns) / 2 + 4 * columns * m * max(r, TRAFFIC)
    if not model.feasible.is_simplex:
        return CONSTRAINED_STEP * arithmetic
    return arithmetic if model.is_lasso and model.q * r == 1 else WEIGHT_STEP * arithmetic


def evaluation_cost(model: Model, candidates: int) -> float:
    """Forming and factorising M(w) on so many candidates, and their scores."""
    columns = model.q * candidates
    m = model.m
    order = min(m, columns)
    return columns * m * (order / 2 + max(model.r, TRAFFIC)) + 4 * order**2 * (order / 8 + model.r)


def step_cost(model: Model, method: Method, candidates: int) -> float:
    """A step on a pool of so many candidates, or for Newton on such a working set."""
    if method is Method.NEWTON:
        return round_cost(model, candidates)
    if method is Method.NEWTON_KERNEL:
        free = min(candidates, largest_support(model.m, model.p, model.r))
        return evaluation_cost(model, candidates) + free**2 * (model.m + model.r + free)
    if method in (Method.GRADIENT, Method.MWU):
        return evaluation_cost(model, candidates)
    return 2 * candidates * model.q * model.m * max(model.r, TRAFFIC)


def pays_on_device(model: Model, method: Method, candidates: int, members: int = 1) -> bool:
    """Say whether a step's arithmetic would take the host longer than its calls take a device."""
    if model.backend.on_host or model.feasible.needs_host or method is Method.NEWTON_KERNEL:
        return False
    if method is Method.NEWTON and not model.feasible.is_simplex:
        return False
    return (
        members > 0
        and members * step_cost(model, method, candidates) >= CALLS[method] * DEVICE_CALL
    )


def capped_goes_to_the_host(backend: Backend, shape: tuple[int, ...], r: int) -> bool:
    """Say the opposite of `pays_on_device`, for a design under bounds; a stack never does."""
    *batch, p, q, m = shape
    if backend.on_host or backend.compiles or math.prod(batch) > 1:
        return False
    columns = q * capped_pool_size(m, p, q, r)
    step = columns**2 * (m + r + columns / 3 + 8 * TRAFFIC) + p * q * m * (m + r) / STEPS_PER_PASS
    return step < INTERIOR_POINT_CALLS * DEVICE_CALL


def pass_cost(model: Model, sharing: int = 1) -> float:
    """A pass over A, which unlike a round is sure to use more than one core, for each problem."""
    traffic = TRAFFIC / model.candidates.readers(sharing)
    return PASS_OVERHEAD / sharing + model.candidates.read_cost() * max(model.r, traffic) / 2


def rescoring_limit(model: Model) -> int:
    """Return how many scattered candidates can be read in well under the time of a pass."""
    bounding = RESCORING_OVERHEAD + RESCORING_PER_CANDIDATE * model.p
    if not model.backend.on_host or pass_cost(model) < PASS_OVERHEAD + bounding:
        return 0
    copying = host_backend().passes.gather_cost(model.A) * TRAFFIC / max(model.r, TRAFFIC)
    return int(model.p / max(RESCORING_FACTOR * copying, 2))
