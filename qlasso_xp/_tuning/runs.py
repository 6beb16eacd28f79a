"""The search for few runs of a large model. Work is counted as in `effort.py`."""

# It serves rows of at least so many numbers and parameters, for fewer than so many measurements.
LARGE, WIDE, MOST_MEASUREMENTS = 2**20, 48, 2048
# The highest signal-to-noise ratio that it takes.
STRONGEST = 1e10
# It also searches for the parameters' side: from so many numbers on, or from this ratio on.
SEARCHED_BY_RUNS, STRONG = 2**16, 1e8
# The numbers in a block of products, and the most signals whose covariances are written out.
BLOCK, MOST_SIGNALS = 2**23, 4096

# From so many signals on, what each would add is kept on the rows' device. A pass then costs the
# host as much as reading so many numbers for each.
ON_A_DEVICE, BESIDE_A_DEVICE = 2**15, 4
# Up to so many targets, each candidate's covariances with them are kept.
FEW_TARGETS = 16
# Beyond, so many of the best candidates are rated anew before one is chosen.
VERIFIED = 4
# Runs are chosen one by one if their passes read at most so many numbers. Otherwise a pass serves a
# block of runs, which have so many candidates each to choose from.
ONE_BY_ONE, PER_RUN_OF_A_BLOCK = 1.5e10, 16
LARGEST_BLOCK = 32

# A tabu search has so many candidates for each run, and between these numbers in all. NumPy
# mirrors a Gram matrix slowly if its order is a large power of two.
POOL_PER_RUN, POOL = 16, (512, 2000)
# It may take the work of so many passes for each run, and at least this much.
WALK_PASSES, LEAST_WALK = 2, 2e9
# It is repeated up to so often, while it gains this share.
ROUNDS, WORTH_A_ROUND = 8, 0.003
# With work for fewer steps than this for each run, runs are redrawn instead,
# up to so often in vain.
STEPS_PER_RUN, REDRAWS_IN_VAIN = 0.5, 3
# The guide's change of coordinates may take the work of so many of those, and so may its solver.
# That must be enough for so many passes.
GUIDE_WALKS, GUIDE_PASSES = 6, 8
# A walk from the guide that ends within this share of its bound ends a search of effort 1.
NEAR_THE_BOUND = 0.1

# The relaxation gets this share of a tabu search's work, in up to so many passes with so many steps
# between.
RELAXED_SHARE, RELAXED_PASSES, RELAXED_STEPS = 0.5, 12, 20
# Beside the solves that a sketch has taken, this many times as much is still little.
SKETCH_WORK = 12
# A design on so many drawn candidates for each run shows whether it can add to a bound.
DRAWN_PER_RUN = 6
