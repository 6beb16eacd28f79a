"""Certified optimal experimental designs on NumPy, JAX, CuPy and PyTorch."""

from ._api.batch import solve_batch
from ._api.evaluate import certify, criterion, screen
from ._api.path import Path, solve_path
from ._api.solve import solve
from ._core.result import Certificate, ConvergenceWarning, Progress, Result, Status
from ._design.batch.design_batch import DesignBatch, design_batch
from ._design.factors.factor_design import factor_design
from ._design.fields.imse_design import imse_design
from ._design.layer.approximate_design import approximate_design
from ._design.nonlinear.model_design import model_design
from ._design.optimal_design import optimal_design
from ._design.read.constraints import budget, quotas
from ._design.regions.region import Region, region
from ._design.report.approximate import ApproximateDesign
from ._design.report.design import Design
from ._streams.stream import Stream, stream

__version__ = "0.5.0"

__all__ = [
    "ApproximateDesign",
    "Certificate",
    "ConvergenceWarning",
    "Design",
    "DesignBatch",
    "Path",
    "Progress",
    "Region",
    "Result",
    "Status",
    "Stream",
    "approximate_design",
    "budget",
    "certify",
    "criterion",
    "design_batch",
    "factor_design",
    "imse_design",
    "model_design",
    "optimal_design",
    "quotas",
    "region",
    "screen",
    "solve",
    "solve_batch",
    "solve_path",
    "stream",
]

# Pickles then name the public location, and survive a move of the private modules.
for _public in (
    ApproximateDesign,
    Certificate,
    ConvergenceWarning,
    Design,
    DesignBatch,
    Path,
    Progress,
    Region,
    Result,
    Status,
    Stream,
):
    _public.__module__ = __name__
