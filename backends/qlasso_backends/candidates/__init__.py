"""The one way to reach the candidates. Their readers ask what they can do, and what that costs."""

from ..generic.backend import Backend
from ..shapes import Array
from .base import Candidates
from .computed import Computed, Transformed
from .drawn import Drawn
from .shared import Shared
from .stacked import Stack, Stacked

__all__ = ["Candidates", "Computed", "Stack", "Stacked", "Transformed", "candidates_of"]


def candidates_of(backend: Backend, A: Array, draws: int = 0) -> Candidates:
    """Return the kind that reads a stored A, which may have rows for each of some draws."""
    if draws:
        return Drawn(backend, A, draws)
    if type(A) is Stack:
        return Stacked(backend, A)
    if isinstance(A, Computed) and A.backend == backend:
        return A
    return Shared(backend, A)
