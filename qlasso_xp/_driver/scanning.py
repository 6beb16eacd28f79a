"""A pass over A that breaks off once it has found enough violators to fill the next pool.

Far from the optimum a quarter of the candidates improve the design about as much as all of them.
Each part is spread over the whole of A, because neighbours are often alike.
"""

from typing import NamedTuple

from qlasso_backends import Array, even_ranges

from .._problem import Problem
from .steps import Iterate

PARTS = 4
# A part has up to this many runs of neighbours, if they are then long enough to be read fast.
MOST_RUNS = 16
SHORTEST_RUN = 2048
# A violator beats the pool's best score by this share, so that copies of the support do not count.
CLEAR_SHARE = 1 / 256


class Scan(NamedTuple):
    scores: Array  # if it broke off, zero outside the pool and the part that was read
    violators: int | None  # if it broke off, an estimate for all of A


def scan(problem: Problem, iterate: Iterate, pool_scores: Array, turn: int, enough: int) -> Scan:
    """Score the part whose turn it is, and the others unless it has `enough` violators."""
    backend, xp, p = problem.backend, problem.xp, problem.p
    count = PARTS * min(max(1, p // (PARTS * SHORTEST_RUN)), MOST_RUNS)
    runs = even_ranges(p, count)
    part = runs[turn % PARTS :: PARTS]
    scores = backend.scatter(pool_scores, iterate.index, p)
    scores = backend.fill_scores(problem.A, iterate.dual, part, scores)
    level = (1 + CLEAR_SHARE) * xp.max(pool_scores)
    found = int(backend.read(sum(xp.count_nonzero(scores[run] > level) for run in part))[0])
    if found >= enough:
        return Scan(scores, PARTS * found)
    others = [run for run in runs if run not in part]
    return Scan(backend.fill_scores(problem.A, iterate.dual, others, scores), None)
