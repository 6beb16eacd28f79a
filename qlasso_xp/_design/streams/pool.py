"""A pool of a stream's candidates, grown by passes until its relaxation is the stream's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.feasible import largest_sum
from ..._core.memory import require_memory
from ..._streams.findings import Findings, Ranking
from ..._streams.leaders import NumberedRows, union
from ..._streams.reader import Reader
from ..._streams.stream import Stream
from ..._tables.arrays import Table, read_small
from ..._tuning import streaming
from ..._tuning.effort import MOST_PARAMETERS
from ..model.basis import Basis, find_basis, least_reach
from ..model.given_rows import accuracy_of, given_rows_of
from ..model.problem import DesignProblem
from ..model.standard_form import NotEstimableError, build_problem
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from ..read.question import CRITERIA, Asked, Question, read_question
from ..read.used import Used
from ..search.relaxation import Relaxation

# The leaders of two passes are alive together, as they were read and in the search's coordinates.
POOL_COPIES = 6


def refuse_per_candidate(**arguments: Any) -> None:
    for name, value in arguments.items():
        is_number = value is None or np.isscalar(value) or getattr(value, "shape", None) == ()
        if not is_number or (name in ("min_counts", "init", "constraints") and value):
            raise ValueError(
                f"{name} has a value for each candidate, which a stream cannot hold; leave it out"
                + (", or give one number" if name == "max_counts" else "")
            )


class StreamPool:
    """Bounds are variances in the user's units, as each pool has coordinates of its own."""

    def __init__(
        self, stream: Stream, asked: Asked, runs: float, cap: float, clock: Clock, used: Used
    ) -> None:
        self._used = used
        _, *q, m = stream.shape
        if m > MOST_PARAMETERS:
            raise ValueError(
                f"the stream's rows have {m:,} columns, and a design on a stream takes at most "
                f"{MOST_PARAMETERS:,}; project them to fewer, or pass an array"
            )
        self._stream = stream
        self._runs = runs
        self._cap = min(cap, runs)
        self._clock = clock
        if not runs <= stream.shape[0] * cap:
            raise ValueError(
                f"n={runs:g} is more than the {stream.shape[0]} candidates can take, with at most "
                f"{cap:g} runs each"
            )
        self._copies = math.ceil(runs / self._cap) + used.runs
        self._size = streaming.leader_count(stream.shape, self._copies)
        entries = POOL_COPIES * min(self._size, stream.shape[0]) * math.prod(q) * m
        require_memory(host_backend(), entries, "the stream's pool", "use fewer runs or columns")
        noise = read_small("noise_var", asked.noise_var, None)
        if noise.shape not in ((), tuple(q), (1, *q) * len(q)):
            refuse_per_candidate(noise_var=noise)
        self._asked = asked._replace(noise_var=noise.reshape(1, -1) if noise.ndim else noise)
        self.reader = Reader(stream, clock.note)
        self.rows = self.reader.sample(max(self._size // 4, 2 * self._copies))
        # The numbers of the rows that stay for good, and of those that the last pass brought.
        self._kept = self.rows.index
        self._last = np.arange(0)
        # Whether the last pass met rows that measure what the pool did not.
        self._has_reached: bool = False
        # On every design, and on those that use a candidate outside the pool.
        self.bound = self.outside = math.nan
        # The row numbers and weights of the last relaxation's support.
        self._support: tuple[Array, Array] | None = None
        self._relaxation: Relaxation | None = None
        self._rebuild()

    def relaxation(self) -> Relaxation:
        """Return the pool's, which starts from that of the pool before."""
        if self._relaxation is None:
            guess = None
            if self._support is not None:
                index, weights = self._support
                places = self.rows.index.searchsorted(index)
                guess = host_backend().scatter(weights, places, len(self.rows.index))
            hurried = replace(self._clock, seconds=streaming.PASS_TIME * self._clock.seconds)
            self._relaxation = Relaxation(self.problem, hurried, guess)
        return self._relaxation

    @property
    def is_late(self) -> bool:
        return self._clock.share_used() > streaming.PASS_TIME

    @property
    def can_go_on(self) -> bool:
        return not self.is_late and self.reader.passes < streaming.MOST_PASSES

    def caps_of(self, rows: NumberedRows) -> Array:
        return self._cap * self._used.open_in_a_stream(
            self._stream.shape[0], rows.index, rows.values
        )

    def _rebuild(self) -> None:
        """Pose the pool's problem, after passes for any direction without which there is none."""
        self._relaxation = None
        while True:
            self.question, self._basis = self._posed()
            caps = np.ceil(self.caps_of(self.rows)).astype(int)
            limits = Limits.of(math.ceil(self._runs), caps)
            try:
                self.problem: DesignProblem = build_problem(self.question, limits, whitens=True)
                if caps.sum() >= limits.runs:
                    return
            except NotEstimableError as error:
                if self.reader.first and not self._has_reached:
                    raise
                if self.reader.passes and not self.can_go_on:
                    raise ValueError(f"in the rows that there was time to read, {error}") from None
            rank = self._basis.span.shape[1]
            self._take_in(self._search([Ranking(np.diag(self._basis.frame.scaling), self._size)]))
            self._has_reached = self._has_reached and self._posed()[1].span.shape[1] > rank

    def _posed(self) -> tuple[Question, Basis]:
        shape = self._stream.shape
        first = self.reader.first
        table = Table(self.rows.values.reshape(-1, *shape[1:]), None, self._stream.columns)
        question = read_question(table, *self._asked)
        candidates = given_rows_of(question)
        wanted = np.zeros((0, shape[-1])) if isinstance(question.target, str) else question.target
        basis = find_basis(candidates, question.observed, wanted, accuracy_of(question))[0]
        if question.letter == "I" and first is not None:
            # What the mean has in the unmeasured directions is rounding, or waits for another pass.
            rows = basis.framed(first.triangle) / math.sqrt(shape[0])
            rows = rows - rows @ basis.null @ basis.null.T
            sizes = np.linalg.norm(rows, axis=1)
            rows = rows[sizes >= 1e-13 * sizes.max()] / basis.frame.scaling
            question = question._replace(target=rows, wording=CRITERIA["I"])
        return question, basis

    def _search(self, rankings: Sequence[Ranking]) -> Findings:
        """Make a pass, which also looks for rows that measure what the pool does not."""
        basis = self._basis
        q = self.rows.values.shape[1]
        if basis.null.size:
            scaling = np.diag(basis.frame.scaling)
            m = len(basis.null)
            floor = least_reach(m, accuracy_of(self.question)) ** 2
            reach = Ranking(scaling @ basis.null, streaming.FEWEST_LEADERS, scaling, 0.0, floor)
            rankings = [*rankings, reach]
        deviations = self.question.deviations
        found = self.reader.search(
            rankings,
            self.rows,
            1 / np.broadcast_to(deviations[0] if deviations.ndim else deviations, q)[:, None],
            self._copies,
            needs_triangle=self.question.letter == "I" and self.reader.first is None,
            deadline=self._clock.deadline(streaming.PASS_TIME),
        )
        self._has_reached = bool(basis.null.size and len(found.leaders[-1].index))
        return found

    def _take_in(self, found: Findings, weights: Array | None = None) -> None:
        """The `weights` are the relaxation's, whose support stays in the pool."""
        kept = [self._kept, found.wanted.index]
        self._support = None
        if self._has_reached:
            kept.append(found.leaders[-1].index)
        if weights is not None:
            kept.append(support := self.rows.index[weights > 0])
            # Without the new directions, those weights would be a poor start.
            self._support = None if self._has_reached else (support, weights[weights > 0])
        self._kept = np.unique(np.concatenate(kept))
        stays = np.isin(self.rows.index, np.concatenate([self._kept, self._last]))
        new = [*found.leaders, found.strata]
        self.rows = union([self.rows.some(stays), found.wanted, *new])
        self._last = np.concatenate([x.index for x in new])

    def _matrix(self, matrix: Array) -> Array:
        """Take a matrix from the pool's coordinates to the user's."""
        change = self.problem.change
        return np.zeros((self._stream.shape[-1], 1)) if change is None else change @ matrix

    def grow_by_the_relaxation(self, dual: Array, weights: Array) -> None:
        """Take in the candidates with the largest gains, and bound the stream's designs."""
        problem = self.problem
        _, q, m = self.problem.shape
        host = host_backend()
        rankings = [Ranking(self._matrix(dual), self._size)]
        if has_few_runs := problem.limits.runs * q < m:
            rankings.append(Ranking(self._matrix(np.eye(m)), problem.limits.runs))
        is_posed = self.question.letter != "I" or self.reader.first is not None
        rank = self._basis.span.shape[1]
        found = self._search(rankings)
        precision = 1 / self.question.deviations.min()
        self._take_in(found, weights)
        self._rebuild()
        first = self.reader.first
        if first is None or found.rows_read < first.rows_read:
            return
        self.bound = np.fmax(self.bound, 0.0)
        if not is_posed or self._basis.span.shape[1] > rank:
            return

        def at_most(number: int) -> Array:
            sizes = np.linalg.norm(first.peaks @ np.abs(rankings[number].G)) * precision * q**0.5
            return (np.sqrt(found.leaders[number].scores) + (m + 4) * found.eps * sizes) ** 2

        gains = at_most(0)
        numerator = problem.numerator(dual)
        largest, (level,) = largest_sum(
            host, gains, 0 * gains, self.caps_of(found.leaders[0]), self._runs
        )
        denominator = (1 - problem.ridge_shares) @ np.sum(dual**2, axis=1) + largest
        bound = numerator / denominator if denominator > 0 else 0.0
        if has_few_runs:
            norms = np.repeat(at_most(1), math.ceil(self._cap))[: problem.limits.runs]
            bound = max(bound, problem.criterion.few_runs_bound(problem.target, norms, q))
        self.bound = max(self.bound, problem.units.variance(bound * (1 - 1e-12)))
        rest = denominator - level + gains[-1]
        is_whole = len(gains) < self._size or rest <= 0
        self.outside = (
            math.inf if is_whole else problem.units.variance(numerator / rest * (1 - 1e-10))
        )

    def grow_by_the_design(self, counts: Array) -> Array:
        """Take in what one more run would gain most from, and return the counts in the new pool."""
        host = host_backend()
        used = np.flatnonzero(counts)
        dual, root = self.problem.duals_of(counts)
        dual = self._matrix(dual)
        leverage = None if root is None else self._matrix(root)
        # The bound on what is outside needs the leaders of its own pass.
        self._kept = self.rows.index
        index = self.rows.index[used]
        found = self._search([Ranking(dual, self._size // 4, leverage, 1.0)])
        self._take_in(found, self.relaxation().found.weights)
        self._rebuild()
        return host.scatter(counts[used], self.rows.index.searchsorted(index), len(self.rows.index))
