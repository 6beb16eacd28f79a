"""The iterative solvers, each written once against the Array API standard."""

from .base import Solver, State
from .cd import CoordinateDescent
from .fista import Fista
from .frank_wolfe import FrankWolfe
from .mwu import Mwu
from .newton import Newton

__all__ = ["CoordinateDescent", "Fista", "FrankWolfe", "Mwu", "Newton", "Solver", "State"]
