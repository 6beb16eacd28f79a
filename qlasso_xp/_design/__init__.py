"""From a statistician's question to a list of runs."""

from .factors import factor_design
from .imse import imse_design
from .optimal import optimal_design
from .read.constraints import budget, quotas
from .report.design import Design

__all__ = ["Design", "budget", "factor_design", "imse_design", "optimal_design", "quotas"]
