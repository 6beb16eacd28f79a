"""What a field's sensors are for: its values at some points, its mean, or information."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from qlasso_backends import Array

from ..._tuning import fields as tuning
from .random_field import Field, in_blocks, landmarks, matrix_of
from .sensors import Sensors, posterior_variances, whitener_for
from .spectrum import explained_spectrum


class Target(ABC):
    wording: str
    count: int

    def __init__(self, field: Field) -> None:
        self.field = field

    @property
    def total(self) -> float:
        """The summed prior variance."""
        return 0.0

    def cross(self, points: Array, scales: Array) -> Array:
        """Return the covariances of the field at some points, times scales, with the targets."""
        return np.zeros((len(points), 0))

    def coarse(self, count: int) -> "Target":
        """Return at most so many targets that stand in for these."""
        return self

    def spectrum(self, sensors: int, effort: float, work: float) -> Array:
        """Return lower bounds on the eigenvalues of their covariance."""
        return np.array([self.total])

    def in_features(self, features: Array) -> Array | str:
        """Return the target of the linear model, from its rows at the `field`'s points."""
        return "D"

    @abstractmethod
    def variance(self, new: Sensors, installed: Sensors) -> float: ...


class Values(Target):
    """The field at its points, each times the root of its measure."""

    def __init__(self, field: Field, wording: str = "") -> None:
        super().__init__(field)
        self.wording = wording
        used = np.flatnonzero(field.measure)
        self.count = len(used)
        self._points = field.points[used]
        self._roots = np.sqrt(field.measure[used])

    @property
    def total(self) -> float:
        return float(self.field.measure @ self.field.variances)

    def cross(self, points: Array, scales: Array) -> Array:
        return matrix_of(self.field.kernel, points, self._points, (scales, self._roots))

    def coarse(self, count: int) -> Target:
        if count >= self.count or not self.total:
            return self
        kernel, points, measure, variances = self.field
        # A target is drawn by its share of the variance.
        shares = self.field._replace(measure=measure * variances / self.total)
        index, masses = landmarks(shares, count)
        masses = masses * self.total / variances[index]
        return Values(Field(kernel, points[index], masses, variances[index]))

    def spectrum(self, sensors: int, effort: float, work: float) -> Array:
        size = tuning.spectrum_landmarks(self.count, sensors, effort, work)
        # Fewer landmarks than sensors would prove nothing.
        return explained_spectrum(self.field, size) if size > sensors else np.zeros(0)

    def in_features(self, features: Array) -> Array:
        return features * np.sqrt(self.field.measure)[:, None]

    def variance(self, new: Sensors, installed: Sensors) -> float:
        return float(self.field.measure @ posterior_variances(self.field, new.joined(installed)))


class Mean(Target):
    """The field's integral under the measure."""

    wording = "the variance of the field's mean"
    count = 1

    def cross(self, points: Array, scales: Array) -> Array:
        means = self._at_its_points if points is self.field.points else self._means(points)
        return means * scales[:, None]

    def _means(self, points: Array) -> Array:
        field = self.field
        used = np.flatnonzero(self.field.measure)
        means = np.empty((len(points), 1))

        def integrate(run: slice, block: Array) -> None:
            means[run, 0] = block @ field.measure[used]

        in_blocks(field.kernel, points, field.points[used], integrate)
        return means

    @cached_property
    def _at_its_points(self) -> Array:
        return self._means(self.field.points)

    @property
    def total(self) -> float:
        return float(self.field.measure @ self._at_its_points[:, 0])

    def in_features(self, features: Array) -> Array:
        return (self.field.measure @ features)[None]

    def weights(self, sensors: Sensors) -> Array:
        """Return those of the best linear estimate of the mean."""
        whitener = whitener_for(self.field.kernel, sensors, self.total)
        return whitener.T @ (whitener @ self._means(sensors.points)[:, 0])

    def variance(self, new: Sensors, installed: Sensors) -> float:
        """Return the squared error of the rule with those weights."""
        sensors = new.joined(installed)
        weights = self.weights(sensors)
        means = self._means(sensors.points)[:, 0]
        spread = matrix_of(self.field.kernel, sensors.points, sensors.points) @ weights
        spread += sensors.noise * weights
        return max(self.total - float(weights @ (2 * means - spread)), 0.0)


class MutualInformation(Target):
    wording = "information, det(I + K/noise)^(−1/n) over the sensors"
    count = 0

    def variance(self, new: Sensors, installed: Sensors) -> float:
        if not new.noise.all():
            return 0.0
        scale = float(self.field.measure @ self.field.variances)
        pivots = whitener_for(self.field.kernel, installed.joined(new), scale).diagonal()
        return float(np.exp(np.mean(np.log(new.noise * pivots[-len(new.noise) :] ** 2))))
