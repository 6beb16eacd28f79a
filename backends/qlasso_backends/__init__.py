"""Array-library support for `qlasso_xp`. Nothing here is public.

JAX, CuPy and PyTorch are imported only when one of their arrays arrives.
"""

from .autodiff import automatic_jacobians, full_precision
from .candidates import Candidates, Computed, Stack, Stacked, Transformed, candidates_of
from .cuda.kernels import MOST_CANDIDATES
from .cuda.kernels import obstacle as cuda_obstacle
from .foreign import (
    as_numpy,
    for_numpy,
    is_on_a_device,
    joined_arrays,
    never_traced_by_torch,
    on_its_device,
)
from .generic.backend import Backend
from .generic.control import BURST
from .generic.kernels import (
    SOLVED,
    STALLED,
    TOO_COARSE,
    Blank,
    Designs,
    Lassos,
    Moves,
    NewtonSettings,
    Proposal,
    Shortlists,
    Weighting,
)
from .generic.kernels import WANTED as KERNELS_WANTED
from .host.kernels.coarse import CoarseCopy
from .host.kernels.pivots import Pivots, Supports
from .resolve import backend_for, host_backend, is_array, shape_of
from .shapes import Array, Unstored, by_draws, column_ranges, even_ranges, responses
from .trees import map_arrays, record
from .user_kernels import kernel_for_numpy

__all__ = [
    "BURST",
    "KERNELS_WANTED",
    "MOST_CANDIDATES",
    "SOLVED",
    "STALLED",
    "TOO_COARSE",
    "Array",
    "Backend",
    "Blank",
    "Candidates",
    "CoarseCopy",
    "Computed",
    "Designs",
    "Lassos",
    "Moves",
    "NewtonSettings",
    "Pivots",
    "Proposal",
    "Shortlists",
    "Stack",
    "Stacked",
    "Supports",
    "Transformed",
    "Unstored",
    "Weighting",
    "as_numpy",
    "automatic_jacobians",
    "backend_for",
    "by_draws",
    "candidates_of",
    "column_ranges",
    "cuda_obstacle",
    "even_ranges",
    "for_numpy",
    "full_precision",
    "host_backend",
    "is_array",
    "is_on_a_device",
    "joined_arrays",
    "kernel_for_numpy",
    "map_arrays",
    "never_traced_by_torch",
    "on_its_device",
    "record",
    "responses",
    "shape_of",
]
