"""What a printed design says about itself."""

import textwrap
from typing import NamedTuple

import numpy as np

from ..._tables.settings import Factor
from ..._tuning.effort import ROUGH_GAP
from ..read.question import CRITERIA, Question

# A bound below this is explained, if there are fewer than so many runs for each parameter.
LOOSE = 0.95
FEW_RUNS = 3
UNSOLVED = 0.1
DISTRUSTED = (
    "The variance is right, but rounding has misled the search, so nothing is proven. Bring the "
    "rows' lengths closer together, drop dependent columns, or give a firmer prior_cov."
)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def facts_of(question: Question) -> tuple[tuple[str, str], ...]:
    facts = (
        ("criterion", question.wording or CRITERIA[question.letter]),
        ("prior", question.prior.text),
    )
    earlier = len(question.observed)
    return (*facts, ("observed", counted(earlier, "earlier measurement"))) if earlier else facts


def factors_text(factors: list[Factor]) -> str:
    def described(factor: Factor) -> str:
        if factor.is_number:
            low, high = factor.cells.min(), factor.cells.max()
            if np.any((factor.cells > low) & (factor.cells < high)) or low == high:
                return f"{factor.name} from {low:g} to {high:g}"
            return f"{factor.name} at {low:g} or {high:g}"
        return f"{factor.name} in {len(set(factor.cells.tolist()))} categories"

    return textwrap.shorten(", ".join(map(described, factors)), 200, placeholder=" ...")


def percent(share: float) -> str:
    """Round down, so that a bound stays one."""
    return f"{np.floor(share * 1e4) / 1e4:.2%}"


class Diagnostics(NamedTuple):
    """What is known of a search besides its design. The defaults call for no note."""

    is_late: bool = False
    is_best: bool = False  # whether that has been proven
    obstacle: str = ""  # to a proof that was asked for
    gap: float = 0.0  # the relaxation's
    reducible_share: float = 1.0  # of the variance, which runs can reduce
    efficiency: float = 1.0  # on that share
    runs: int = 0
    parameters: int = 0
    has_few_runs: bool = False  # for its parameters, after a search
    has_observed: bool = False
    # The target's directions that the observed rows leave open, and the runs that they need.
    unknown: int = 0
    needed: int = 0
    is_distrusted: bool = False  # whether the search's value of the design is not the true one

    def notes(self) -> tuple[str, ...]:
        if self.is_distrusted:
            return (DISTRUSTED,)
        notes = []
        is_loose = self.efficiency < LOOSE
        if self.runs < self.needed:
            notes.append(
                f"{self.unknown} parameters need at least {self.needed} runs; with {self.runs}, "
                "the prior stands in for the rest."
            )
        if self.reducible_share < 0.99:
            notes.append(
                f"No run can reduce {1 - self.reducible_share:.4%} of the variance, as the columns "
                f"are dependent. On the rest, the efficiency is at least "
                f"{percent(self.efficiency)}."
            )
        if self.is_late:
            loose = ", and left the bound loose" if self.gap > ROUGH_GAP and is_loose else ""
            notes.append(f"The time limit ended the search{loose}.")
        elif self.obstacle:
            notes.append(f"The proof is not complete, as {self.obstacle}.")
        elif is_loose and self.gap > UNSOLVED:
            notes.append(
                f"The bound is loose, as the relaxation stopped at a gap of {min(self.gap, 1):.0%}."
            )
        elif is_loose and self.has_few_runs:
            runs = counted(self.runs, "more run" if self.has_observed else "run")
            notes.append(
                f"With {runs} for {counted(self.parameters, 'parameter')} "
                "the bound is loose: it allows fractions of runs, which no exact design "
                "can match. The design may well be the best, which prove=True can show."
            )
        return tuple(notes)
