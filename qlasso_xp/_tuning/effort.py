"""How much work an exact design gets. It is counted in multiplications, so that results repeat."""

import math

# Up to this much work, a relaxation is solved to its full tolerance.
CHEAP_RELAXATION = 2e10
# Beyond, it stops at this gap, and later goes on to this share of what rounding has lost.
ROUGH_GAP = 0.03
SHARE_OF_LOSS = 0.1
# It may take this many products of A with a vector for each run, and in any case so many passes.
RELAXATION_PER_RUN = 24
LEAST_PASSES = 16
# The share of a time limit that it may take, and the share while its gap is above `LOOSE_GAP`.
RELAXATION_TIME, LONGEST_RELAXATION, LOOSE_GAP = 0.5, 0.8, 0.1
# Beyond so many constraints, or such a ratio of the largest counts, it mixes vertices instead.
DENSE_ROWS = 150
LOPSIDED = 1e4
# It then starts from so many candidates. A linear program costs this for each entry, and has so
# many entries' worth of overhead.
FIRST_SPREAD = 4096
PROGRAM_ENTRY, PROGRAM_OVERHEAD = 4e4, 2000

# Swaps look at this many candidates for each run, and at least this many beyond the design's own.
SHORTLIST_PER_RUN = 6
SPARE_CANDIDATES = 512
# With fewer runs than parameters, greedy selection sees all the candidates up to so many numbers.
GREEDY_ON_ALL = 2**26
# With more runs, it sees a prior that is vaguer than the first as the second. Both are shares of
# what the runs would say if spread evenly.
VAGUE, FIRMER = 1e-4, 0.2
# Swaps draw up so many shortlists, and sweep each once, unless a sweep gains less than this.
SHORTLISTS = 3
NEGLIGIBLE = 1e-4
# A sweep rates the exchanges of up to so many runs at once, in arrays of up to so many numbers.
SWAP_BLOCK, SWAP_ELEMENTS = 32, 2**20
# On a large shortlist, moves are made on a working set: of so many candidates for greedy steps, and
# of so many for each run of a block for swaps.
WORKING_SET, OFFERS_PER_RUN = 128, 6
# A relative gain below this is a tie, or rounding.
LEAST_GAIN = 1e-9
# Greedy selection adds one more run at a time for each so many that a candidate has been given.
BULK = 8
# No more is tried once a design is proven this efficient.
EFFICIENT = 0.999
# A shortlist of this many numbers is multiplied on the device.
DEVICE_SHORTLIST = 2**20

# The tabu search's work, and what a step costs: once, for each walk, and for each exchange.
TABU_WORK = 2.4e10
STEP_COST = 4e6
WALK_COST = 5e5
EXCHANGE_COST = 150
# It is not begun for fewer steps than this for each run.
LEAST_STEPS = 2
# Its shortlist has up to this many exchanges, and its walks together at least this many.
MOST_EXCHANGES = 2e5
FEWEST_EXCHANGES = 4e4
MOST_WALKS = 32
# If a shortlist of the relaxation's best is this many times smaller, it first gets this share of
# the work.
NARROWER, ON_THE_SUPPORT = 4, 0.15
# It ends early once so many walks have reached the best design on their own, and more for more
# runs.
CONFIRMATIONS = 6
# It also ends once this share of its work has passed without a better design.
IN_VAIN = 0.6
# The share of the runs that a restart redraws, and the restarts in vain before all of them are.
REDRAWN, RESTARTS = 0.2, 4
# A walk restarts after so many steps without a better design, and so many more for each run.
PATIENCE, PATIENCE_PER_RUN = 10, 1.0
# The longest that a removed candidate is barred, as a share of the runs, and an added one held.
BARRED, HELD = 1.0, 0.2
# The factor by which the penalty on broken constraints rises or falls in a step.
PENALTY_GROWTH = 1.3

# The exchange kernel's work for each exchange, and the most in one call, which no clock can stop.
KERNEL_EXCHANGE, LONGEST_CALL = 50, 6e9
# It takes up to so many targets one by one, and more by their moments.
FEW_IN_A_KERNEL = 6
# So many of its walks go side by side, each of so many steps for each run, and at least so many.
KERNEL_WALKS, WALK_STEPS, SHORTEST_WALK = 2, 4, 60
# The shares of the best design's runs that they redraw.
REDRAWN_IN_TURN = 0.2, 0.5, 0.2, 1.0
# It gets this share of a tabu search's work, as its steps are far cheaper.
KERNEL_SHARE = 0.5
# On the parameters' side it serves up to so many runs for each candidate in use. Its walks have so
# many steps for each run, among up to so many candidates, and this share of drawn ones.
KERNEL_REPEATS, LONG_WALK_STEPS, KERNEL_LIST, DRAWN_SHARE = 3, 16, 2000, 0.25
# If those are not all, so many shortlists come first that get this share of the others' work.
BRIEF_LISTS, BRIEF_SHARE = 3, 0.05
# It sees a prior that says at least the first share of what an even design does; or down to the
# second, so that an unmeasured direction costs so many times the design's value.
KERNEL_PRIOR, WEAKEST_KERNEL_PRIOR, UNMEASURED = 1e-3, 1e-5, 10


# The change of coordinates is cubic in the number of parameters, and beyond this takes minutes.
MOST_PARAMETERS = 4096


def needs_a_working_set(shape: tuple[int, ...]) -> bool:
    """Say whether rows (..., N, q, m) have far more numbers than a working set's covariance."""
    size, q, m = shape[-3:]
    return size > 2 * WORKING_SET and size * m >= 8 * q * WORKING_SET**2


def confirmations(runs: int) -> int:
    return max(CONFIRMATIONS, runs - CONFIRMATIONS)


def swap_block(shape: tuple[int, ...]) -> int:
    return max(1, min(SWAP_BLOCK, SWAP_ELEMENTS // (math.prod(shape[:-1]) * shape[-2])))


def survey_cost(shape: tuple[int, ...], r: int, slots: int, draws: int) -> float:
    """Return the work of rating a design's exchanges with candidates (N, q, m), for r targets."""
    count, q, m = shape
    exchange = EXCHANGE_COST * (1 if r else 0.5) if q == 1 else 40 * EXCHANGE_COST * q
    each = q * (m + 20) * (m + r) + slots * (q * q * (m + r) + exchange)
    return WALK_COST + max(1, draws) * (6 * m**3 + count * each)
