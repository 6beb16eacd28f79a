"""The branch and bound's sizes and caps. Work is counted as in `effort.py`."""

# A default call spends this much on a proof, if screening leaves at most so many candidates.
DEFAULT_WORK, FEW_SURVIVORS = 2e9, 400
# It gives up at so many open nodes. Beyond so many parameters and runs it does not start, unless
# the design is already proven this efficient.
FEW_OPEN, FEW_PARAMETERS, NEARLY_PROVEN = 128, 14, 0.995
# It finds the true value of at most so many designs that a ridge flatters.
FEW_TRUE_VALUES = 1000
# A proof that was asked for gets this much before the tabu search, and this much in all, which is
# about five minutes' worth. A time limit takes the place of the second.
FIRST_WORK, MOST_WORK = 6e9, 6e12
# It holds at most so many candidates, so many numbers in their outer products, and so many bytes
# of open nodes.
MOST_SURVIVORS, MOST_PRODUCTS, MOST_BYTES = 20_000, 2**24, 2**29
# What a batch of nodes costs besides its arithmetic, and what a design's true value does.
BATCH_COST, TRUE_VALUE_COST = 6e7, 4e6
# A device takes a batch of this many numbers, and leaves smaller ones to the host.
DEVICE_ELEMENTS = 2**21

# The kernel gives a node so many rounds.
KERNEL_ROUNDS = 4
# It does a batch's work about so many times as quickly.
KERNEL_SPEED = 3
# Without it a node takes up to so many steps, and none once its gap is under this share of the way
# from its value to the cutoff.
STEPS, SETTLED = 5, 2.0
# Its working set has room for so many counts beyond the fractional ones, and at most so many.
SPARE_PLACES, LARGEST_WORKING_SET = 2, 96
# A count on its limit ranks as a fraction of this multiple of its relative excess gain.
ENTERING = 3.0
# A step makes this many exchanges for each place, and at least so many. It removes at most this
# share of what would leave the design singular.
EXCHANGES, FEWEST_EXCHANGES, REMOVED = 0.5, 4, 0.7
# The weight of a binding constraint's squared miss, relative to the gains.
PENALTY = 3.0
# A node's designs are listed if they are at most so many, or a batch's at most so many in all.
FEW_DESIGNS, BATCH_DESIGNS = 24, 3000

# Screening needs a relaxation whose gap is this share of what the best known design loses.
SCREENING_GAP = 0.01
