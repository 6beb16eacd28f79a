"""The rounds and pools of `approximate_design`."""

# A solve takes at most so many rounds.
MAX_ROUNDS = 200
# Rounds without a lower value or a narrower gap that end a solve.
PATIENCE = 3
# A pool aims this far below the tolerance, so that the weights are accurate and not only the value.
TIGHTER = 1e-3
# Gradient steps hand over to the crossover at this gap, and after this many rounds in any case.
ROUGH, ROUGH_ROUNDS = 1e-4, 25
# The shares of a pool for the weights most in the wrong, for such positive ones, and for any.
ENTERING, GIVING, DRAWN = 0.3, 0.15, 0.1
