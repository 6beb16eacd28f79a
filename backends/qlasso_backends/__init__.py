"""Array-library support for `qlasso_xp`. Nothing here is public.

JAX and CuPy are imported only when one of their arrays arrives.
"""

from .generic import BURST, Array, Backend, even_ranges, responses
from .resolve import backend_for, host_backend, is_array, shape_of

__all__ = [
    "BURST",
    "Array",
    "Backend",
    "backend_for",
    "even_ranges",
    "host_backend",
    "is_array",
    "responses",
    "shape_of",
]
