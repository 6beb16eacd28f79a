"""Between two passes, for several targets, D or bounds: the host's Newton kernel solves each pool.

It only proposes weights. Their point is computed here, and the next pass certifies it.
"""

from collections.abc import Iterator

import numpy as np

from qlasso_backends import SOLVED, Array

from .._core.certificate import Iterate, summarise
from .._core.evaluation import heaviest, point_of_design
from .._core.information import factorise
from .._core.problem import Problem
from .._solvers.newton_kernel import is_narrow, kernel_weights
from .._tuning.handover import TO_NEWTON
from .._tuning.newton_kernel import pool_settings
from .._tuning.pivoting import TIGHTER
from .members import those
from .options import Options
from .pool_loop import Departure, Group
from .pools import Source
from .stopping import SLIGHT_STALL_WEIGHT

# The weights' sum may be off by so many units in the last place, and a value may rise by as many.
ROUNDING = 256


def relax_pool(
    source: Source, pool: Problem, index: Array, coef: Array, group: Group, options: Options
) -> Iterator[Departure]:
    """Yield the members that go on with the kernel, and those that do not."""
    host = source.host
    members = group.members
    spare = options.max_iter - int(members.tally.n_iter.max())
    settings = pool_settings(pool, TIGHTER * group.plan.tol, spare)
    weights, rounds, outcomes = kernel_weights(pool, coef, settings)

    iterate = _iterate_of(pool, index, weights)
    rounding = ROUNDING * host.eps
    is_sound = abs(weights.sum(axis=-1) - 1) <= rounding
    is_sound &= is_narrow(pool, weights, settings)
    is_sound &= iterate.summary.objective <= members.iterate.summary.objective * (1 + rounding)
    if not is_sound.all():
        yield Departure(those(host, members, ~is_sound), TO_NEWTON)
    rounds = np.clip(rounds, 1, settings.rounds)
    tally = members.tally.after(rounds, SLIGHT_STALL_WEIGHT, group.standing)
    members = members._replace(tally=tally, iterate=iterate)
    goes_on = (outcomes == SOLVED) | (rounds == settings.rounds)
    for part, choice in (is_sound & goes_on, group.choice), (is_sound & ~goes_on, TO_NEWTON):
        if part.any():
            yield Departure(those(host, members, part), choice)


def _iterate_of(pool: Problem, index: Array, weights: Array) -> Iterate:
    """On the support alone, few columns are solved for on their own side, which is accurate."""
    host = pool.backend
    used = heaviest(pool, weights, max(1, int(np.max(host.count(weights)))))
    support = pool.restrict(used)
    coef, dual, correlations = point_of_design(
        support, factorise(support, host.pick(weights, used))
    )
    summary = summarise(support, coef, dual, host.block_norms(correlations))
    return Iterate(host.pick(index, used), coef, dual, summary)
