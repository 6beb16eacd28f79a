"""Rough costs, in multiplications, for choices that affect speed and never answers."""

from ._problem import Problem, largest_support

# A product that is bound by memory traffic costs as much as this many multiplications per entry.
TRAFFIC = 12
# What the many small calls around a pass add up to.
PASS_OVERHEAD = 1.5e7
# What bounding the scores, so as to read only some, adds to that: once, and for each candidate.
RESCORING_OVERHEAD = 5e6
RESCORING_PER_CANDIDATE = 250
# Scattered candidates are read only if copying them costs less than a pass by this factor.
RESCORING_FACTOR = 4


def round_cost(problem: Problem, candidates: int) -> float:
    """The arithmetic of a Newton round on so many candidates."""
    m, r = problem.m, problem.r
    columns = problem.q * min(candidates, largest_support(m, problem.p, r))
    return columns**2 * (m + r + columns) / 2 + 4 * columns * m * max(r, TRAFFIC)


def iteration_cost(problem: Problem, candidates: int) -> float:
    """A FISTA iteration on so many candidates."""
    return 2 * candidates * problem.q * problem.m * max(problem.r, TRAFFIC)


def pass_cost(problem: Problem) -> float:
    """A pass over A, which unlike a round is sure to use more than one core."""
    return PASS_OVERHEAD + problem.backend.read_cost(problem.A) * max(problem.r, TRAFFIC) / 2


def rescoring_limit(problem: Problem) -> int:
    """Return how many scattered candidates can be read in well under the time of a pass."""
    backend, A = problem.backend, problem.A
    bounding = RESCORING_OVERHEAD + RESCORING_PER_CANDIDATE * problem.p
    if backend.compiles or pass_cost(problem) < PASS_OVERHEAD + bounding:
        return 0
    copying = backend.gather_cost(A) * TRAFFIC / max(problem.r, TRAFFIC)
    return int(problem.p / max(RESCORING_FACTOR * copying, 2))
