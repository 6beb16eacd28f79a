"""A kernel as the covariances of sensors at some sites."""

from functools import cached_property

import numpy as np

from qlasso_backends import Array, column_ranges

from ..._tuning import fields as tuning
from ..._tuning.runs import BLOCK
from ..runs.covariances import Cache, Covariances
from .random_field import Field, has_single_digits, matrix_of, variances
from .sensors import Sensors
from .targets import Target

# The search gives an exact sensor this share of the field's variance as its noise; the second
# number if the kernel has only the digits of float32.
JITTER, SINGLE_JITTER = 1e-10, 1e-5


class KernelCovariances(Covariances):
    q = 1

    def __init__(
        self, field: Field, sites: Sensors, installed: Sensors, target: Target, effort: float
    ) -> None:
        """The `field` is at the sites."""
        self.field = field
        self.sites = sites
        self.installed = installed
        self.target = target
        self._effort = effort
        self.p = len(sites.points)
        self.r = target.count
        self.earlier = len(installed.points)
        self.total = target.total
        self._points, noise = sites.joined(installed)
        own = np.concatenate([field.variances, variances(field.kernel, installed.points)])
        is_single = has_single_digits(field)
        least = (SINGLE_JITTER if is_single else JITTER) * np.maximum(own, own.mean())
        # A bound needs a noise that is no higher than the true one.
        self.has_true_noise = bool(np.all(noise >= least))
        self._precisions = 1 / np.sqrt(np.maximum(noise, least))
        self._own = own * self._precisions**2
        self._rows = Cache(lambda index: self.among(index, np.arange(self.p))[:, None, :])
        self._crosses = Cache(lambda index: self.cross(index)[:, None, :])
        self.cost = self.p * (self.r + tuning.EVALUATION / 4)
        self.rounding = float(np.finfo(np.float32).eps) if is_single else 0.0
        # Whether every site's covariances with the targets are held, as a search needs.
        self.is_stored = self.r <= 1 or self.p * self.r <= tuning.EXACT_PAIRS

    def own(self) -> Array:
        return self._own[: self.p, None, None]

    def among(self, left: Array, right: Array) -> Array:
        scales = self._precisions[left], self._precisions[right]
        return matrix_of(self.field.kernel, self._points[left], self._points[right], scales)

    def with_runs(self, index: Array, runs: Array) -> Array:
        if index.max() >= self.p:
            return self.among(index, runs)
        return self._rows.entries(runs, index).T

    @cached_property
    def _cross(self) -> Array:
        own, installed = np.split(self._precisions, [self.p])
        cross = self.target.cross(self.sites.points, own)
        if self.earlier:
            cross = np.concatenate([cross, self.target.cross(self.installed.points, installed)])
        return cross

    def cross(self, index: Array) -> Array:
        if self.is_stored:
            is_every = len(index) == self.p and np.array_equal(index, np.arange(self.p))
            return self._cross[slice(self.p) if is_every else index]
        return self.target.cross(self._points[index], self._precisions[index])

    def products(self, index: Array, weights: Array, targets: Array) -> Array:
        found = np.zeros((len(weights), self.p))
        if len(index):
            found = self._rows.combined(index, weights)
        if len(targets):
            found[-len(targets) :] += targets @ self._cross[: self.p].T
        return found

    def relevances(self, index: Array, coef: Array) -> Array:
        found = np.empty(self.p)
        for run in column_ranges(self.p, BLOCK // max(self.r, len(index))):
            sites = np.arange(run.start, run.stop)
            residual = self._cross[run] if self.is_stored else self.cross(sites)
            if len(index):
                residual = residual - self.among(sites, index) @ coef
            found[run] = np.vecdot(residual, residual)
        return found[:, None, None]

    def spectrum(self, measurements: int, work: float) -> Array:
        return self.target.spectrum(measurements, self._effort, work)

    def fits(self, sites: int, runs: int) -> bool:
        """Say whether a search can see so many sites with every target."""
        entries = sites * (self.r + runs)
        return entries <= tuning.EXACT_PAIRS and entries * runs <= tuning.EXACT_READS

    def part(self, index: Array, target: Target) -> "KernelCovariances":
        """Return those of some sites with other targets, which a search can hold."""
        sites = self.sites.some(index)
        part = KernelCovariances(self.field.at(index), sites, self.installed, target, self._effort)
        part.is_stored = True
        return part

    def aimed_at(self, target: Target) -> "KernelCovariances":
        """Return those of all the sites for other targets, whose covariances are not stored."""
        other = KernelCovariances(self.field, self.sites, self.installed, target, self._effort)
        other.is_stored = other.r <= 1
        return other

    def cross_of_runs(self, runs: Array) -> Array:
        """Return `cross(runs)`, for runs that are likely to be asked for again."""
        return self._crosses.first_rows(runs)
