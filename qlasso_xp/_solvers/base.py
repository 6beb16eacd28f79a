"""What the driver expects of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from qlasso_backends import Array

from .._core.evaluation import point_of_coef
from .._core.operands import Point
from .._core.problem import Problem
from .._tuning.costs import Method


@dataclass(frozen=True)
class Solver(ABC):
    """Pure `init` and `step`: fixed shapes, no Python branch on an array and no host transfer.

    A step moves weight away from candidates that are not `problem.alive`. When the driver drops
    columns it calls `init` again. A solver's state is a nested tuple of arrays, which for a batch
    all have its leading axis.
    """

    method: ClassVar[Method]
    default_max_iter: ClassVar[int] = 100_000
    # The most steps between two certificates.
    longest_chunk: ClassVar[int] = 100
    # Certificates without progress that are taken as the precision limit.
    patience: ClassVar[int] = 30

    def sized(self, problem: Problem, support: int, violators: int) -> "Solver":
        """Return the solver for the next steps, or raise `MemoryError` if they cannot fit."""
        return self

    @abstractmethod
    def init(self, problem: Problem, point: Point) -> Any: ...

    @abstractmethod
    def step(self, problem: Problem, state: Any) -> Any: ...

    def enter(self, problem: Problem, coef: Array) -> tuple[Any, Point]:
        """Return the state at some coefficients, and its point."""
        point = point_of_coef(problem, coef)
        return self.init(problem, point), point

    def steps(self, problem: Problem, state: Any, count: Any) -> Any:
        if self.longest_chunk == 1:
            return self.step(problem, state)
        return problem.backend.control.repeat(count, lambda x: self.step(problem, x), state)

    def point(self, problem: Problem, state: Any) -> Point:
        """Return the point that a state stands for, which is asked once for each chunk of steps."""
        return state.point
