"""The searches over a region: coordinate exchange, and the moves off a grid."""

# The first and the last temperature, in units of one factor's share of one run's worth.
HOT, COLD = 0.6, 0.03
# A linear criterion's first is this much higher. Its optima differ more, so it has this many walks.
LINEAR_HEAT, LINEAR_WALKS = 2.5, 3
# For this share of the cooling, a factor of many levels makes large changes only.
COARSE = 0.85
# A tabu search holds a changed factor for up to this share of the runs' number of steps.
HELD = 0.35
# The first sweeps see this much more of a prior, as random runs may be all but singular.
FIRST_PRIORS = (1e6, 1e4, 1e2)
MOST_GREEDY_SWEEPS = 30

# A descent off the grid takes at most so many steps.
MOST_STEPS = 300
# Along an edge of `where` or of the limits, the descent starts again so often.
DESCENTS = 5
# A run within this share of a range from such an edge counts as on it.
ON_EDGE = 0.02
# The share of a range by which a run is moved to see the slope.
NUDGE = 2e-6
# L-BFGS's first step has unit length, so a range is given this length. It is a power of two.
STRETCH = 64.0
# A run's scale is at most this many times its distance from the low end.
FINE = 16
# Runs further apart than this, in shares of the ranges, are not worth trying to merge.
NEAR = 0.5
# Merging runs may cost this share of the criterion in all, and rounding their settings this.
MERGING, TIDYING = 1e-5, 1e-8

# A region that is not listed is stood for by so many points, and this many for each term.
SAMPLE, SAMPLE_PER_TERM = 1024, 8
# If `where` or the limits leave fewer points of a grid than this, a sample joins them.
THIN = 300
# For so many ranges, a grid has so many more values that close in on the low ends.
CLOSING = {1: 90, 2: 14}
# The spread of the predictions' variances is judged on so many points.
SPREAD_POINTS = 256

# A grid has up to this many points, and fewer where their product with the draws exceeds this.
GRID_POINTS, GRID_PAIRS = 2000, 2**18

# The mean over a region is taken on rows of about this many numbers in all.
QUADRATURE = 2**21
