"""Follow the lasso's solution as its penalty α falls, from breakpoint to breakpoint.

A stretch of breakpoints is found on a pool of promising columns, and then checked against all of A
with one matrix product. Correlations are linear between breakpoints, so that check is exact. A
stretch that missed a column is followed again with that column in the pool.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, CoarseCopy, host_backend

from .._tuning.paths import KNOTS, LOOK_AHEAD, POOL_SPARE, STRETCH
from .._tuning.pivoting import pays_to_round
from .active_set import EPS, ActiveSet

# Events closer than this, relatively, are ties.
TIE = 1e-12


class Breakpoint(NamedTuple):
    alpha: float
    index: Array  # sorted
    coef: Array
    dual: Array

    @property
    def lam(self) -> float:
        return self.alpha / size if (size := float(np.abs(self.coef).sum())) else float("inf")


class _Pool:
    """The columns of a stretch. Products skip those that have been active since its start."""

    def __init__(self, A: Array, norms: Array) -> None:
        self._A = A
        self._all_norms = norms
        self._rows = np.empty((0, A.shape[0]))
        self.index = self._read = np.zeros(0, np.intp)

    def move_to(self, index: Array, active: Array) -> None:
        """Begin a stretch. Most of its columns are the last one's, and stay where they are."""
        wanted = np.setdiff1d(index, active, assume_unique=True)
        held = np.append(self.index[self._read], np.full(len(wanted), -1))[: len(wanted)]
        free = np.flatnonzero(~np.isin(held, wanted, kind="table"))
        held[free] = wanted[~np.isin(wanted, held, kind="table")]
        self.index = index
        self.norms = self._all_norms[index]
        self._read = index.searchsorted(held)
        self._gather(free)

    def _gather(self, rows: Array) -> None:
        if len(self._read) > len(self._rows):
            self._rows = host_backend().linalg.with_room(self._rows, len(self._read) + STRETCH)
        if len(rows):
            passes = host_backend().passes
            columns = self.index[self._read[rows]]
            self._rows[rows] = passes.dense(passes.columns(self._A, columns)).T

    def column(self, place: int) -> Array:
        return self._rows[(self._read == place).argmax()]

    def has_left(self, place: int) -> None:
        if place not in self._read:
            self._read = np.append(self._read, place)
            self._gather(np.array([len(self._read) - 1]))

    def products(self, vectors: Array) -> Array:
        found = np.zeros((len(vectors), len(self.index)))
        rows = self._rows[: len(self._read)]
        found[:, self._read] = host_backend().linalg.few_products(vectors, rows)
        return found


@dataclass
class _Walker:
    active: ActiveSet
    alpha: float
    # Columns that depend on the active ones. They stay tied, and need not enter, until one leaves.
    dependent: set[int] = field(default_factory=set)

    def copy(self) -> "_Walker":
        return _Walker(self.active.copy(), self.alpha, set(self.dependent))

    def next_breakpoint(self, pool: _Pool) -> Breakpoint:
        """Resolve the ties at the current α, then move down to the next breakpoint.

        Ties are taken one at a time, least index first, which is Murty's rule and cannot cycle in
        exact arithmetic. Should rounding make it cycle, the pivot that repeats a set is set aside.
        """
        active = self.active
        seen: set[frozenset[int]] = set()
        barred: set[int] = set()
        segment = active.segment()
        while True:
            start, slope, line = segment
            members = active.members
            signs = active.signs
            outside = line[0]
            places = pool.index.searchsorted(members)
            offset, rate = pool.products(line)

            # Column j has the correlation offset + α·rate, which can only reach α·sign(offset).
            sides = np.sign(offset)
            closing = 1 - sides * rate
            sizes = np.abs(offset)
            sizes[sizes <= 8 * EPS * math.sqrt(outside @ outside) * pool.norms] = 0.0
            # One that does not close in may be above its bound already, by rounding.
            events = np.where(
                closing > TIE, sizes / closing, self.alpha * (sizes > TIE * self.alpha)
            )
            if self.dependent:
                events[pool.index.searchsorted(list(self.dependent))] = 0.0
            leaving = signs * start < -TIE * np.abs(start).max(initial=0.0)
            zero_at = np.where(signs * slope < 0, start / slope, self.alpha)
            events[places] = np.where(leaving, zero_at, 0.0)
            if barred:
                events[pool.index.searchsorted(list(barred))] = 0.0

            if not events[place := int(events.argmax())] >= self.alpha * (1 - TIE):
                break
            place = int((events >= self.alpha * (1 - TIE)).argmax())
            member = int(pool.index[place])
            before = frozenset(members.tolist())
            if (outcome := before ^ {member}) in seen:
                barred.add(member)
                continue
            seen |= {outcome, before}
            self._pivot(pool, place, sides[place])
            segment = active.segment()

        self.alpha = alpha = float(events[place])
        coef = np.zeros(len(events))
        coef[places] = signs * np.maximum(signs * (start - alpha * slope), 0.0)
        if alpha > 0:
            coef[events >= alpha * (1 - TIE)] = 0.0
            self._pivot(pool, place, sides[place])
        (kept,) = coef.nonzero()
        return Breakpoint(alpha, pool.index[kept], coef[kept], outside + alpha * line[1])

    def _pivot(self, pool: _Pool, place: int, sign: float) -> None:
        if (member := int(pool.index[place])) in self.active.members:
            pool.has_left(place)
            self.active.remove(int((self.active.members == member).argmax()))
            self.dependent.clear()
        elif not self.active.add(member, sign, pool.column(place)):
            self.dependent.add(member)


def follow(
    A: Array,
    target: Array,
    squared_norms: Array,
    scores: Array,
    lam_min: float,
    max_steps: int,
    *,
    whole_path: bool,
) -> tuple[list[Breakpoint], Array]:
    """Return the breakpoints from λ = ∞ down to `lam_min`, and |Aᵀy| at the last of them.

    `scores` is |Aᵀc|. Without `whole_path` only the end of each stretch is checked: a point that
    is optimal is so however it was reached, but the points before it cannot be relied on. With
    it, the last scores may be upper bounds.
    """
    backend = host_backend()
    p = A.shape[1]
    norms = np.sqrt(squared_norms)
    orthogonal = not np.any(scores > 8 * EPS * norms * np.linalg.norm(target))
    walker = _Walker(ActiveSet(target), 0.0 if orthogonal else float(scores.max()))
    path = [Breakpoint(walker.alpha, np.zeros(0, np.intp), np.zeros(0), target)]
    held = _Pool(A, norms)
    missed = np.zeros(0, np.intp)
    finished = orthogonal
    coarse = None
    is_worth_coding = backend.kernels is not None and pays_to_round(A.shape)
    ranks = scores
    while not finished:
        size = len(walker.active.members) + POOL_SPARE
        known = np.array([*walker.active.members, *walker.dependent, *missed], dtype=np.intp)
        pool = np.arange(p) if 2 * size > p else np.union1d(backend.top_k(ranks, size), known)

        trial = walker.copy()
        stretch = [path[-1]]
        held.move_to(pool, walker.active.members)
        with backend.passes.step_scope(32 * len(pool) * len(target)):
            while not finished and len(stretch) <= STRETCH:
                point = trial.next_breakpoint(held)
                lam = point.lam
                finished = lam <= lam_min or len(path) + len(stretch) > max_steps
                stretch.append(interpolate(stretch[-1], point, lam_min) if lam < lam_min else point)
        checked = stretch[1:] if whole_path and len(pool) < p else stretch[-1:]
        if coarse is None and whole_path and not finished and is_worth_coding:
            coarse = backend.passes.coarse_copy(A, target)
        found, last_scores = _missed_columns(A, coarse, checked, pool, norms)
        if found.size:
            missed = np.union1d(missed, found)
            finished = False
        else:
            trend = last_scores - scores * (trial.alpha / walker.alpha)
            ranks = last_scores + LOOK_AHEAD * trend
            walker = trial
            scores = last_scores
            missed = found
            path += stretch[1:]
    return path, scores


def _missed_columns(
    A: Array, coarse: CoarseCopy | None, points: list[Breakpoint], pool: Array, norms: Array
) -> tuple[Array, Array]:
    """Return the columns outside the pool that pass their bound worst, and the last scores."""
    backend = host_backend()
    duals = np.array([point.dual for point in points])
    alphas = np.array([[point.alpha] for point in points])
    passes = backend.passes
    is_open = np.ones(A.shape[1], bool)
    if coarse is not None:
        is_open, last = _may_pass(coarse, duals, alphas[:, 0], norms)
    is_open[pool] = False
    index = np.flatnonzero(is_open)
    if coarse is not None and len(index) * passes.gather_cost(A) <= A.shape[1]:
        with passes.step_scope(0):
            scores = np.abs(duals @ passes.columns(A, index))
    else:
        scores = passes.scores(A, duals[..., None])
        scores, last = scores[:, index], scores[-1]
    scores -= alphas * (1 + TIE) + 8 * EPS * np.linalg.norm(duals, axis=1)[:, None] * norms[index]
    worst = scores.max(axis=0)
    count = min(int(np.count_nonzero(worst > 0)), POOL_SPARE)
    return (index[backend.top_k(worst, count)] if count else pool[:0]), last


def _may_pass(coarse: CoarseCopy, duals: Array, alphas: Array, norms: Array) -> tuple[Array, Array]:
    """Mark the columns that the 8-bit copy cannot clear, and bound the last scores.

    Between two knots, a dual y is at some distance d from their chord at the same α. So |a·y| ≤ α
    holds there if it holds at both knots with ‖a‖d to spare.
    """
    knots = np.unique(np.linspace(0, len(duals) - 1, KNOTS).round().astype(int))
    spare = np.zeros(len(knots))
    for k, (first, last) in enumerate(pairwise(knots)):
        shares = (alphas[first] - alphas[first:last, None]) / (alphas[first] - alphas[last] or 1.0)
        chord = duals[first] + shares * (duals[last] - duals[first])
        distance = np.linalg.norm(duals[first:last] - chord, axis=1).max()
        spare[k : k + 2] = np.maximum(spare[k : k + 2], distance)
    bounds = coarse.bounds(duals[knots])[0]
    return (bounds + spare[:, None] * norms > alphas[knots, None]).any(axis=0), bounds[-1]


def interpolate(above: Breakpoint, below: Breakpoint, lam: float) -> Breakpoint:
    """Return the solution for a λ between two breakpoints, by the paper's formula for x*(λ)."""
    upper = max(lam * np.abs(below.coef).sum() - below.alpha, 0.0)
    lower = max(above.alpha - lam * np.abs(above.coef).sum(), 0.0)
    upper, lower = (upper / (upper + lower), lower / (upper + lower)) if upper else (0.0, 1.0)
    index = np.union1d(above.index, below.index)
    coef = np.zeros(len(index))
    coef[np.searchsorted(index, above.index)] = upper * above.coef
    coef[np.searchsorted(index, below.index)] += lower * below.coef
    alpha = upper * above.alpha + lower * below.alpha
    return Breakpoint(alpha, index, coef, upper * above.dual + lower * below.dual)
