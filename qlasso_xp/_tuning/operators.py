"""How many solves a forward operator and a prior are asked for."""

# An operator is written out if that takes at most so many solves, and so many numbers.
FEW_SOLVES, WRITTEN_OUT = 1200, 2**26
# The vectors of one call hold about so many numbers.
BLOCK = 2**24
# A sketch grows by at least so many directions at a time. It spans up to so many targets whole.
SKETCH_STEP, SPANNED_TARGETS = 48, 256
# It ends once what it lacks is this share of the noise and of the variance that the runs leave.
LACKING = 0.01
# A trace is exact up to so many products. Otherwise it is estimated from so many at a time, until
# its standard error is this share of the variance or so many are used.
EXACT_TRACE, PROBES, STANDARD_ERROR, MOST_PROBES = 4096, 32, 1e-3, 256
