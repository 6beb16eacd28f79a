"""Every measurement and target of a question as one operator G, whose covariance is GΣGᵀ."""

import math

import numpy as np

from qlasso_backends import Array, candidates_of, column_ranges, host_backend

from ..._tuning.operators import BLOCK
from ..model.given_rows import given_rows_of
from ..read.question import Question
from ..read.wide_prior import WidePrior


class Signals:
    """The candidates' come first, then the observed rows', each with unit noise; then the targets.

    Combinations of them, and vectors of the parameters, are rows.
    """

    def __init__(self, question: Question, prior: WidePrior) -> None:
        host = host_backend()
        given = given_rows_of(question)
        self.prior = prior
        self.m, self.p, *responses = given.A.shape
        self.q = math.prod(responses)
        A = candidates_of(given.backend, given.A).on_host()
        self._candidates = candidates_of(host, host.passes.adopt(A))
        self.precisions = np.broadcast_to(given.precisions(slice(None)), (self.p, self.q, 1))
        observed = question.observed / question.observed_deviations
        targets = observed[:0] if isinstance(question.target, str) else question.target
        self._others = np.concatenate([observed, targets])
        self.own = slice(0, self.p * self.q)
        self.observed = slice(self.own.stop, self.own.stop + len(observed))
        self.targets = slice(self.observed.stop, self.observed.stop + len(targets))
        self.size = self.targets.stop

    def units(self, places: Array) -> Array:
        return 1.0 * (places[:, None] == np.arange(self.size))

    def runs(self, count: int) -> list[slice]:
        return column_ranges(count, BLOCK // max(self.m, self.size))

    def spread(self, combinations: Array) -> Array:
        """Multiply by G, which takes an adjoint solve for each that has any of the candidates."""
        vectors = combinations[:, self.own.stop :] @ self._others
        if len(used := np.flatnonzero(combinations[:, self.own].any(axis=1))):
            coef = combinations[used, self.own].T.reshape(self.p, self.q, -1) * self.precisions
            vectors[used] += self._candidates.combine(coef).T
        return vectors

    def measured(self, vectors: Array) -> Array:
        """Multiply by Gᵀ, which takes a forward solve for each."""
        own = self._candidates.correlate(vectors.T) * self.precisions
        return np.concatenate([own.reshape(-1, len(vectors)).T, vectors @ self._others.T], axis=1)

    def covariances(self, combinations: Array, *, squared: bool = False) -> Array:
        """Multiply by GΣGᵀ. If `squared`, the products with GΣ²Gᵀ stand to the right of those."""
        found = np.empty((len(combinations), (1 + squared) * self.size))
        for run in self.runs(len(combinations)):
            vectors = self.prior.times(self.spread(combinations[run]))
            found[run, : self.size] = self.measured(vectors)
            if squared:
                found[run, self.size :] = self.measured(self.prior.times(vectors))
        return found
