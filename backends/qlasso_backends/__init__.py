"""Array-library support for `qlasso_xp`. Nothing here is public.

JAX, CuPy and PyTorch are imported only when one of their arrays arrives.
"""

from .autodiff import automatic_jacobians, full_precision
from .generic.backend import Backend
from .generic.control import BURST
from .generic.stacks import Stack
from .host.kernels.coarse import CoarseCopy
from .host.kernels.pivots import Pivoted, Pivots
from .resolve import backend_for, host_backend, is_array, shape_of
from .shapes import Array, column_ranges, responses
from .trees import map_arrays, record

__all__ = [
    "BURST",
    "Array",
    "Backend",
    "CoarseCopy",
    "Pivoted",
    "Pivots",
    "Stack",
    "automatic_jacobians",
    "backend_for",
    "column_ranges",
    "full_precision",
    "host_backend",
    "is_array",
    "map_arrays",
    "record",
    "responses",
    "shape_of",
]
