"""Passes over an 8-bit copy of A, which bound the scores at a fraction of the memory traffic."""

from typing import Any

import numpy as np

from ...shapes import Array
from ..threads import share
from . import compiled

# Beyond this many rows, the products' sums leave a vector too few bits.
MOST_ROWS = 2**14
# A thread takes about this many entries at a time, so that one which is held up delays little.
BLOCK_ENTRIES = 2**19
# But it takes this many columns, as shorter runs of a row are read slowly.
FEWEST_COLUMNS = 256
# Reading an entry of the copy costs this share of a multiplication with an entry of A.
READ_COST = 0.25


def survey(A: Array, vector: Array, copy: Any = None) -> tuple[Array, Array]:
    """Return each ‖Aᵢ‖² and |Aᵢ·y|, from one read of a contiguous A that also fills any copy."""
    m, p = A.shape
    vector = np.ascontiguousarray(vector)
    squares, scores = np.empty(p, A.dtype), np.empty(p, A.dtype)

    def visit(run: slice) -> None:
        compiled.survey(A, run.start, run.stop, vector, scores, squares, copy)

    share(visit, p, max(BLOCK_ENTRIES // m, FEWEST_COLUMNS), A.size)
    return squares, scores


class CoarseCopy:
    """It is made by the survey of A."""

    def __init__(self, A: Array, vector: Array) -> None:
        self.A = A
        self.compiled = compiled.CoarseCopy(*A.shape)
        self.squared_norms, self._scores = survey(A, vector, self.compiled)

    def take_scores(self) -> Array:
        """Hand over the scores of that read, so that they are not held for as long as the copy."""
        return vars(self).pop("_scores")

    def bounds(self, vectors: Array) -> tuple[Array, float]:
        """For vectors (k, m), bound each |Aᵢ·y| from above, and the largest of all from below."""
        m, p = self.A.shape
        vectors = np.ascontiguousarray(vectors, float)
        bounds = np.empty((len(vectors), p), self.A.dtype)
        reached = [0.0]

        def bound(run: slice) -> None:
            reached.append(self.compiled.bound(run.start, run.stop, vectors, bounds))

        share(bound, p, 4 * BLOCK_ENTRIES // m, READ_COST * self.A.size * len(vectors))
        return bounds, max(reached)
