"""What the driver expects of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._problem import Point, Problem


class State(NamedTuple):
    point: Point
    memory: Any  # the solver's own arrays


@dataclass(frozen=True)
class Solver(ABC):
    """Pure `init` and `step`: fixed shapes, no Python branch on an array and no host transfer.

    A step moves weight away from candidates that are not `problem.alive`. When the driver drops
    columns it calls `init` again, so a solver never sees its arrays change size.
    """

    default_max_iter: ClassVar[int] = 100_000
    # The most steps between two certificates.
    longest_chunk: ClassVar[int] = 100
    # Certificates without progress that are taken as the precision limit.
    patience: ClassVar[int] = 30
    # Whether a step touches only a few columns, and so gains from a pool of good ones.
    uses_working_set: ClassVar[bool] = False

    def sized(self, problem: Problem, support: int, violators: int) -> "Solver":
        """Return the solver for the next steps, or raise `MemoryError` if they cannot fit."""
        return self

    @abstractmethod
    def init(self, problem: Problem, point: Point) -> State: ...

    @abstractmethod
    def step(self, problem: Problem, state: State) -> State: ...
