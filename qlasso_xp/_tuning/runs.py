"""The search for few runs of a large model. Work is counted as in `effort.py`."""

# It serves rows of at least so many numbers and parameters, for fewer than so many measurements.
LARGE, WIDE, MOST_MEASUREMENTS = 2**20, 48, 2048
# By how much a run may outweigh its noise: for passes in float32, and for covariances at all.
STRONGEST_SINGLE, STRONGEST = 1e4, 1e10
# Up to so many targets, each candidate's covariances with them are kept.
FEW_TARGETS = 16
# Beyond, so many of the best candidates are rated anew before one is chosen.
VERIFIED = 4
# Runs are chosen one by one if their passes read at most so many numbers. Otherwise a pass serves a
# block of runs, which have so many candidates each to choose from.
ONE_BY_ONE, PER_RUN_OF_A_BLOCK = 1.5e10, 16
LARGEST_BLOCK = 32
# The work of reading a number in a pass.
READING = 10
# A tabu search has so many candidates for each run, and between these numbers in all.
POOL_PER_RUN, POOL = 16, (512, 2048)
# It may take the work of so many passes for each run, and at least this much.
WALK_PASSES, LEAST_WALK = 2.5, 2e9
# It is repeated up to so often, while it gains this share.
ROUNDS, WORTH_A_ROUND = 8, 0.003
# With work for fewer steps than this for each run, runs are redrawn instead,
# up to so often in vain.
STEPS_PER_RUN, REDRAWS_IN_VAIN = 0.5, 3
# The relaxation gets this share of that work, in up to so many passes with so many steps between.
RELAXED_SHARE = 0.5
# Beside the solves that a sketch has taken, this many times as much is still little.
SKETCH_WORK = 12
RELAXED_PASSES, RELAXED_STEPS = 12, 20
# Up to so many signals, an even design on them all gives a bound too.
EVEN_SIGNALS = 4096
# The numbers in a block of products.
BLOCK = 2**23

# The exchange kernel takes up to so many targets one by one, and more by their moments.
FEW_IN_A_KERNEL = 6
# Its work for each exchange that it rates, and that of a call.
KERNEL_EXCHANGE, KERNEL_CALL = 50, 5e6
# So many of its walks go side by side, each of so many steps for each run, and at least so many.
KERNEL_WALKS, WALK_STEPS, LEAST_STEPS = 2, 4, 60
# A call of more work than this would hold up a time limit.
LONGEST_CALL = 6e9
# It gets this share of a tabu search's work, since a new pool then gains more.
KERNEL_SHARE = 0.5
# A design on so many drawn candidates for each run shows whether the relaxation can add to a bound.
DRAWN_PER_RUN = 6
# A long walk fits the errors of a coarse form. So it gets this share of the effort, on all of up
# to so many signals.
COARSE_EFFORT, WHOLE_POOL = 0.4, 4096
# Before that walk, so many greedy runs share a pass.
COARSE_BLOCK = 8
# The shares of the best design's runs that its walks redraw.
REDRAWN_IN_TURN = 0.2, 0.5, 0.2, 1.0
