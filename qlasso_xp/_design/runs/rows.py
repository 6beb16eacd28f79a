"""The covariances of rows X under a prior Σ, which are XΣXᵀ. A pass runs on their device."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qlasso_backends import Array, Backend, Candidates, candidates_of, column_ranges, host_backend

from ..._core.arithmetic import compiled
from ..._driver.sweeps import scores_of, survey
from ..._tuning import runs as tuning
from ..._tuning.whitening import MANY_FEATURES, WELL_CONDITIONED
from ..model.given_rows import given_rows_of
from ..read.question import Question
from ..read.wide_prior import WidePrior
from .covariances import Cache, Covariances, blocks_of


class RowCovariances(Covariances):
    def __init__(self, question: Question, prior: WidePrior) -> None:
        self._question = question
        self._prior = prior
        self._given = given_rows_of(question)
        m, self.p, *responses = self._given.A.shape
        self.q = math.prod(responses)
        self._m = m
        self.entries = self.p * self.q * m
        assert prior.diagonal is not None
        self._variance = float(prior.diagonal.mean())
        observed = question.observed / question.observed_deviations
        self._observed = np.pad(observed, ((0, -len(observed) % self.q), (0, 0)))
        self.earlier = len(self._observed) // self.q
        precisions = self._given.precisions(slice(None))
        self._precisions = np.broadcast_to(precisions, (self.p, self.q, 1))
        self._candidates = candidates_of(self._given.backend, self._given.A)
        self._runs = Cache(lambda index: prior.times(self.rows(index)).reshape(len(index), -1, m))

    def prepared(self) -> "RowCovariances":
        """Take the targets, and choose the dtype of the passes."""
        wide = self._given.wide
        is_single = self._given.backend.itemsize < 8
        is_strong = self.strength > WELL_CONDITIONED or not self._prior.is_diagonal
        if is_single and is_strong:
            is_moved = wide.on_host and not self._given.backend.on_host
            A = self._candidates.on_host() if is_moved else self._given.A
            self._candidates = candidates_of(wide, wide.passes.adopt(A))
            del self._own
        backend = self._candidates.backend
        if (
            not (wide.on_host or backend.shares_host_memory)
            and self.p * self.q >= tuning.ON_A_DEVICE
        ):
            self.home = wide
        self._scales = self.home.asarray(self._precisions)
        self.rounding = (self._m + 4) * self._candidates.backend.eps
        read = min(self._candidates.read_cost(), 4 * self.entries)
        self.cost = read * self._candidates.backend.itemsize / 8
        # None stands for the identity, which is never formed.
        self._targets = self._target_rows()
        if self._targets is None:
            self.r = self._m
            self.total = self._m * self._variance
        else:
            self._spread_targets = self._prior.times(self._targets)
            self.r = len(self._targets)
            self.total = float(np.vdot(self._targets, self._spread_targets))
        return self

    def weakened(self, strength: float) -> "RowCovariances":
        """Add noise to every run that outweighs it by more than this."""
        own = self.strengths()[:, None, None]
        earlier = np.vecdot(self._observed, self._prior.times(self._observed))[:, None]
        self._precisions = self._precisions * np.sqrt(strength / np.maximum(own, strength))
        self._observed = self._observed * np.sqrt(strength / np.maximum(earlier, strength))
        del self._own
        return self

    @property
    def strength(self) -> float:
        """The most by which a run outweighs its noise."""
        earlier = np.vecdot(self._observed, self._prior.times(self._observed))
        return float(max(self.strengths().max(), earlier.max(initial=0)))

    def _target_rows(self) -> Array | None:
        target = self._question.target
        given = self._given
        host = host_backend()
        if not isinstance(target, str):
            return target if len(target) <= self._m else host.linalg.triangle(target)
        if target != "I":
            return None if target == "A" else np.zeros((0, self._m))
        if self.p * self.q <= self._m:
            return given.some(np.arange(self.p)).reshape(-1, self._m) / math.sqrt(self.p)
        blocks = map(given.block, given.spans())
        moments: Array = sum(given.wide.to_host(block.T @ block) for block in blocks) / self.p
        scales = np.sqrt(np.where(moments.diagonal() > 0, moments.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(moments / scales / scales[:, None])
        return (vectors * np.sqrt(np.maximum(values, 0))).T * scales

    def rows(self, index: Array) -> Array:
        """Return some candidates' rows with unit noise, one below another."""
        new = index[index < self.p]
        rows = self._given.some(new)
        rows *= self._precisions[new]
        if len(new) < len(index):
            every = np.empty((len(index), self.q, self._m))
            every[index < self.p] = rows
            earlier = index[index >= self.p] - self.p
            every[index >= self.p] = self._observed.reshape(-1, self.q, self._m)[earlier]
            rows = every
        return rows.reshape(-1, self._m)

    def own(self) -> Array:
        return self._own

    @cached_property
    def _own(self) -> Array:
        prior = self._prior
        if self.q == 1 and prior.is_isotropic:
            norms = self._candidates.backend.to_host(survey(self._candidates)[0])
            return norms[:, None, None] * self._precisions**2 * self._variance
        return self._quadratic(lambda rows: (rows, prior.times(rows)))

    def _quadratic(self, sides: Callable[[Array], tuple[Array, ...]]) -> Array:
        parts = []
        for run in self._given.spans():
            rows = self._given.wide.to_host(self._given.block(run))
            left, right = (x.reshape(-1, self.q, self._m) for x in sides(rows))
            parts.append(np.vecdot(left, right)[..., None] if self.q == 1 else left @ right.mT)
        return np.concatenate(parts) * self._precisions * self._precisions.mT

    def among(self, left: Array, right: Array) -> Array:
        rows = self.rows(left)
        if right is left and self._prior.is_isotropic:
            # NumPy then does half the work.
            return rows @ rows.T * self._variance
        return self._prior.times(rows) @ (rows if right is left else self.rows(right)).T

    def with_runs(self, index: Array, runs: Array) -> Array:
        return self._runs.against(self.rows(index), runs)

    def cross(self, index: Array) -> Array:
        rows = self.rows(index)
        return self._prior.times(rows) if self._targets is None else rows @ self._spread_targets.T

    def _with_every_row(self, vectors: Array) -> Array:
        backend = self._candidates.backend
        # Scaling keeps float32 in range.
        peaks = np.abs(vectors).max(axis=1, keepdims=True)
        peaks[peaks == 0] = 1
        found = _correlated(self._candidates, backend.asarray((vectors / peaks).T))
        found = backend.to_host(found) if self.home.on_host else found
        return _in_rows(self.home, found, self._scales, self.home.asarray(peaks))

    def products(self, index: Array, weights: Array, targets: Array) -> Array:
        vectors = np.zeros((len(weights), self._m))
        if len(index):
            vectors += self._runs.combined(index, weights)
        if len(targets):
            is_identity = self._targets is None
            spread = self._prior.times(targets) if is_identity else targets @ self._spread_targets
            vectors[-len(targets) :] += spread
        return self._with_every_row(vectors)

    def _summed_blocks(self, left: Array, right: Array | None = None) -> Array:
        total = self.home.zeros(self.p, self.q, self.q)
        for run in column_ranges(len(left), max(16, tuning.BLOCK // (self.p * self.q))):
            first = self._with_every_row(left[run])
            second = first if right is None else self._with_every_row(right[run])
            total += blocks_of(first, second, self.q, self.home)
        return self.home.to_host((total + total.mT) / 2)

    @cached_property
    def _identity_relevances(self) -> Array:
        if self._prior.is_isotropic:
            return self.own() * self._variance
        return self._quadratic(lambda rows: (self._prior.times(rows),) * 2)

    def relevances(self, index: Array, coef: Array) -> Array:
        runs = self._prior.times(self.rows(index))
        if self._targets is None:
            others = coef @ coef.T @ runs - 2 * self._prior.times(coef)
            return self._identity_relevances + self._summed_blocks(runs, others)
        residuals = self._spread_targets - coef.T @ runs
        if self.q > 1:
            return self._summed_blocks(residuals)
        backend = self._candidates.backend
        peak = np.abs(residuals).max() or 1.0
        scores = backend.to_host(scores_of(self._candidates, backend.asarray(residuals.T / peak)))
        return (scores[:, None, None] * self._precisions * peak) ** 2

    def spectrum(self, measurements: int, work: float) -> Array:
        return self._spectrum

    @cached_property
    def _spectrum(self) -> Array:
        if self._targets is None and self._prior.is_diagonal:
            return self._prior.diagonal
        # The eigenvalues of a part of a covariance are below those of the whole.
        size = min(self.r, MANY_FEATURES)
        part = np.eye(size, self._m) if self._targets is None else self._targets[:size]
        values = np.linalg.eigvalsh(self._prior.times(part) @ part.T)
        return values - 2 * self._m * host_backend().eps * values[-1]


@compiled
def _correlated(candidates: Candidates, dual: Array) -> Array:
    return candidates.correlate(dual)


@compiled
def _in_rows(backend: Backend, products: Array, precisions: Array, peaks: Array) -> Array:
    return backend.xp.reshape(precisions * products, (-1, peaks.shape[0])).T * peaks
