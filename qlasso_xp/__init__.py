"""Certified Bayesian c- and L-optimal designs on NumPy, JAX and CuPy."""

from ._batch import solve_batch
from ._design import Design, imse_design, optimal_design
from ._evaluate import certify, criterion, screen
from ._path import Path, solve_path
from ._result import Certificate, ConvergenceWarning, Progress, Result, Status
from ._solve import solve

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "ConvergenceWarning",
    "Design",
    "Path",
    "Progress",
    "Result",
    "Status",
    "certify",
    "criterion",
    "imse_design",
    "optimal_design",
    "screen",
    "solve",
    "solve_batch",
    "solve_path",
]

# Pickles then name the public location, and survive a move of the private modules.
for _public in (Certificate, ConvergenceWarning, Design, Path, Progress, Result, Status):
    _public.__module__ = __name__
