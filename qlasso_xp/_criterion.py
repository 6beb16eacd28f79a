"""φ(w) for any design, enclosed between two bounds that agree up to the error of the solve."""

from typing import NamedTuple

from qlasso_backends import Array, Backend

from ._information import (
    design_ceiling,
    design_floor,
    design_point,
    factorise,
    require_information,
)
from ._problem import Point, Problem, compiled
from ._sizes import bucket


class Evaluation(NamedTuple):
    point: Point  # X̂(w) and Y₂(w), on the candidates that were evaluated
    floor: Array  # at most λφ(w)
    ceiling: Array  # at least λφ(w)


@compiled
def evaluate(problem: Problem, weights: Array) -> Evaluation:
    point = design_point(problem, factorise(problem, weights))
    scores = problem.backend.block_norms(point.correlations)
    floor = design_floor(problem, weights, point.dual, scores)
    return Evaluation(point, floor, design_ceiling(problem, weights, point.coef))


@compiled
def count_positive(backend: Backend, sizes: Array) -> Array:
    return backend.xp.count_nonzero(sizes)


@compiled
def heaviest(problem: Problem, sizes: Array, *, count: int) -> tuple[Problem, Array, Array]:
    """Restrict a problem to the candidates of largest size; also return their index and sizes."""
    backend, xp = problem.backend, problem.xp
    if count == problem.p:
        return problem, backend.arange(count), sizes
    # The logarithm keeps the smallest sizes above zero when they are ranked in float32.
    index = backend.top_k(xp.log(sizes), count)
    return problem.restrict(index), index, backend.take(sizes, index)


def support_size(problem: Problem, sizes: Array) -> int:
    """Return how many candidates to gather to have all of positive size; p means none."""
    backend = problem.backend
    if backend.is_tracing(sizes):
        return problem.p
    count = bucket(backend, int(backend.read(count_positive(backend, sizes))[0]), problem.p)
    worth_it = count <= backend.copy_limit(problem.A) or count * problem.q < problem.m
    return count if worth_it else problem.p


def on_support(problem: Problem, weights: Array) -> tuple[Problem, Array, Array]:
    """Like `heaviest`, for the whole support."""
    count = support_size(problem, weights)
    if count == problem.p:
        # A compiled call would hand back a copy of A.
        return problem, problem.backend.arange(count), weights
    return heaviest(problem, weights, count=count)


def evaluate_design(problem: Problem, weights: Array) -> Evaluation:
    design, _, weights = on_support(problem, weights)
    require_information(design, "the design's information matrix")
    return evaluate(design, weights)
