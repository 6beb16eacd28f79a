"""A linear model of low rank that stands in for the operators (Nyström's method).

Its parameters are some combinations of the signals, made independent and of unit variance. The true
signals are its own plus a part that is independent of them, and so they say no more about them.
Any bound on the sketch's designs therefore holds of the true ones.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from qlasso_backends import Array, host_backend

from ..._core.memory import require_memory
from ..._tuning import operators as tuning
from .signals import Signals

# A direction with less than this share of the variance is rounding. Its covariance with every
# parameter has half as many digits to lose, so that needs the second number.
RESOLVED, RESOLVED_IF_SQUARED = 1e-12, 1e-10


class Sketch:
    def __init__(self, signals: Signals, *, squared: bool) -> None:
        """With `squared` it also finds how much of the parameters' variance each direction has."""
        self.signals = signals
        self._squared = squared
        self.basis = np.zeros((0, signals.size))
        self._images = np.zeros((0, (1 + squared) * signals.size))
        # The most variance that any measurement has beyond the sketch, if that is known.
        self.lacking: float | None = None

    @property
    def rows(self) -> Array:
        """Those of every signal."""
        return self._images[:, : self.signals.size].T

    def parameters_root(self) -> Array:
        """Return rows whose summed variance is that of the parameters' part within the sketch."""
        moments = self._images[:, self.signals.size :] @ self.basis.T
        values, vectors = np.linalg.eigh((moments + moments.T) / 2)
        return (vectors * np.sqrt(np.maximum(values, 0))).T

    def _add(self, combinations: Array, scale: float | None = None) -> Array:
        """Take in what is new in some combinations, and return the variance of that in each."""
        signals = self.signals
        host = host_backend()
        entries = 4 * (len(self.basis) + len(combinations)) * self._images.shape[1]
        require_memory(host, entries, "the candidates' covariances", "use fewer candidates")
        combinations = combinations - combinations @ self.rows @ self.basis
        images = signals.covariances(combinations, squared=self._squared)
        overlap = images[:, : signals.size] @ self.basis.T
        combinations -= overlap @ self.basis
        images -= overlap @ self._images

        core = images[:, : signals.size] @ combinations.T
        new = core.diagonal().copy()
        units = np.sqrt(np.where(new > 0, new, 1.0) if scale is None else np.full(len(new), scale))
        core = (core + core.T) / 2 / units / units[:, None]
        least = RESOLVED_IF_SQUARED if self._squared else RESOLVED
        lower, order, rank, _ = dpstrf(core, tol=least, lower=True)
        rank = rank if core.diagonal().max() > least else 0
        if np.min(core.diagonal()[order - 1] - np.sum(np.tril(lower)[:, :rank] ** 2, 1)) < -1e-3:
            raise ValueError(
                "prior_cov is not positive definite: a combination of the measurements has a "
                "negative variance"
            )
        kept = order[:rank] - 1
        whitener = solve_triangular(lower[:rank, :rank], np.diag(1 / units[kept]), lower=True)
        self.basis = np.concatenate([self.basis, whitener @ combinations[kept]])
        self._images = np.concatenate([self._images, whitener @ images[kept]])
        return new

    def _spanned(self) -> Array:
        targets = np.arange(self.signals.size)[self.signals.targets]
        return targets if len(targets) <= tuning.SPANNED_TARGETS else targets[:0]

    def take_all(self) -> None:
        count = self.signals.observed.stop
        variances = self._add(self.signals.units(np.r_[:count, self._spanned()]))[:count]
        explained = np.vecdot(self.rows[:count], self.rows[:count])
        self.lacking = float(np.max(variances - explained, initial=0.0))

    def grow(self, measurements: int, rng: np.random.Generator) -> None:
        """Take in random combinations, until the rest would not change so many measurements."""
        signals = self.signals
        count = self.signals.observed.stop
        scale = 0.0
        if len(targets := self._spanned()):
            self._add(signals.units(targets))
        while (rank := len(self.basis)) < count:
            probes = np.zeros((max(tuning.SKETCH_STEP, rank // 6), signals.size))
            probes[:, :count] = rng.standard_normal((len(probes), count))
            lacking = self._add(probes, scale or None).mean()
            scale = scale or float(lacking)
            own = self.rows[:count]
            left = np.linalg.eigvalsh(own.T @ own)[:-measurements].sum()
            if lacking <= tuning.LACKING * (count + left) or len(self.basis) < rank + len(probes):
                return
