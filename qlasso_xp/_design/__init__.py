"""From a statistician's question to a list of runs."""

from .design import Design
from .imse import imse_design
from .plan import optimal_design

__all__ = ["Design", "imse_design", "optimal_design"]
