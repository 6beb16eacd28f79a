"""When and how the candidates change coordinates."""

import math

from .runs import GUIDE_PASSES

# A sample has at least this many rows, and this many for each column.
SAMPLE, SAMPLE_PER_COLUMN = 2048, 4

# The numbers in a block of candidates that is held in float64.
BLOCK = 2**19

# Up to this many numbers, candidates are always whitened, and in float64.
SMALL = 2**20
# More of them need no copy if nothing is known beforehand, and their condition number is under
# this.
NEARLY_WHITE = 10
# A sample misleads if a candidate outside it says this many times more than all are thought to.
OUTLYING = 10
# It then takes that one in and starts again, up to so many times.
MOST_SAMPLES = 6

# Candidates are used as they are if the runs cannot outweigh the prior by more than this.
WELL_CONDITIONED = 1e4

# Up to this many parameters, the general change of coordinates takes a fraction of a second.
FEW_PARAMETERS = 500

# Beyond this many features, square matrices are avoided where the target allows.
MANY_FEATURES = 2048

# While a copy is made it is there twice, beside A and whatever else the user holds.
COPIES = 4


def cost(shape: tuple[int, ...], *, is_copied: bool) -> float:
    """Return the multiplications of a change of A's coordinates, with its factorisations."""
    # Without a copy, each pass makes the change anew.
    return (1 if is_copied else GUIDE_PASSES) * shape[0] * math.prod(shape) + 50 * shape[0] ** 3
