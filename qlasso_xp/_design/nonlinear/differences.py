"""Derivatives by central differences, with a step for each parameter that suits its units."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from qlasso_backends import Array, for_numpy

# Takes inputs and thetas with a leading axis, and returns a row of values for each pair.
Values = Callable[[Array, Array], Array]

# A step is a power of ten of the parameter's size. It starts as the first, and so many are tried.
FIRST_POWER, MORE_POWERS = -6, 24
# Short steps can agree on the slope of a solver's error, which a step this long shows.
LONG_POWER = -2
# A step is chosen again for settings whose slopes are this many times steeper than any before.
STEEPER = 10
# Two steps that agree this well need no better, and two that differ by this much are of no use.
AGREEMENT, LOST = 1e-9, 0.01
# Two that differ by this much show no slope at all, not even a noisy one.
UNRELATED = 0.5
PROBES = 12


def _real(values: Any) -> Array:
    values = np.asarray(values)
    if np.iscomplexobj(values) and np.any(np.abs(values.imag) > 1e-12 * np.abs(values).max()):
        raise TypeError(
            "a function gave complex numbers; return the real and imaginary parts as two responses"
        )
    return np.asarray(values.real, float)


def for_all_at_once(given: Callable[..., Array]) -> Callable[..., Array]:
    """Map a function of single rows, by calling it on whole columns if that gives the same."""
    verdict: list[bool] = []
    adapted: list[Callable[..., Any]] = []

    def in_turn(*arrays: Array) -> Array:
        found = [np.ravel(_real(adapted[0](*rows))) for rows in zip(*arrays, strict=True)]
        if len(sizes := {len(x) for x in found}) > 1:
            raise ValueError(
                f"a function must return as many numbers for each run, but gave {sorted(sizes)}"
            )
        return np.array(found)

    def at_once(*arrays: Array) -> Array:
        found = _real(adapted[0](*(np.moveaxis(x, 0, -1) for x in arrays)))
        return found.reshape(-1, len(arrays[0])).T

    def mapped(*arrays: Array) -> Array:
        count = len(arrays[0])
        if not adapted:
            adapted.append(for_numpy(given, *(x[0] for x in arrays)))
        if count <= PROBES or verdict == [False]:
            return in_turn(*arrays)
        # It is checked on every call, as a function may branch on its whole argument.
        some = np.linspace(0, count - 1, PROBES).astype(int)
        expected = in_turn(*(x[some] for x in arrays))
        try:
            found = at_once(*arrays)
            if found[some].shape == expected.shape and np.allclose(
                found[some], expected, 1e-14, 0, True
            ):
                return found
        except Exception:
            # A function of single numbers can fail on columns in any way.
            pass
        verdict[:] = [False]
        return in_turn(*arrays)

    return mapped


class Differences:
    """A step is chosen where its parameter matters, as the one that agrees best with the next."""

    def __init__(self, values: Values, thetas: Array) -> None:
        self._values = values
        m = thetas.shape[1]
        # A parameter that keeps its sign is stepped in proportion to each draw's value.
        self._is_relative = np.all(thetas > 0, axis=0) | np.all(thetas < 0, axis=0)
        self._sizes = np.where(thetas.any(axis=0), np.abs(thetas).max(axis=0), 1.0)
        self._powers = [FIRST_POWER] * m
        self._steepest = np.full(m, -1.0)
        # For each parameter, between neighbouring steps; and that or what a long step shows.
        self._errors, self.disagreements = np.zeros(m), np.zeros(m)

    @property
    def accuracy(self) -> float:
        return float(np.clip(self._errors.max(), 1e-11, 1e-4))

    def _slopes(self, inputs: Array, thetas: Array, k: int, power: int) -> Array:
        steps = 10.0**power * (np.abs(thetas[:, k]) if self._is_relative[k] else self._sizes[k])
        up = thetas.copy()
        down = thetas.copy()
        up[:, k] += steps
        down[:, k] -= steps
        return (self._values(inputs, up) - self._values(inputs, down)) / (up - down)[:, k, None]

    def _tried(self, inputs: Array, thetas: Array, k: int, power: int) -> Array:
        """A step may leave the model's domain, which it can refuse in any way."""
        try:
            return self._slopes(inputs, thetas, k, power)
        except Exception:
            return np.full((len(inputs), 1), np.nan)

    def _choose_step(self, inputs: Array, thetas: Array, k: int) -> None:
        slopes = cache(partial(self._tried, inputs, thetas, k))

        def error(power: int) -> float:
            size = np.abs(slopes(power)).max()
            apart = np.abs(slopes(power) - slopes(power + 1)).max()
            return float(apart / size) if size > 0 and np.isfinite(apart) else np.inf

        errors = {self._powers[k]: error(self._powers[k])}
        for _ in range(MORE_POWERS):
            best = min(errors, key=errors.__getitem__)
            low = min(errors)
            high = max(errors)
            # Steps that all fail, or change nothing, may be too long or too short.
            is_lost = errors[best] > LOST
            if errors[best] < AGREEMENT or (low + 1 < best < high - 1 and not is_lost):
                break
            errors |= {power: error(power) for power in (low - 1, high + 1)}
        best = min(errors, key=errors.__getitem__)
        if errors[best] > UNRELATED:
            # Long steps find a slope even where the model is flat.
            best = self._powers[k]
        self._powers[k] = best
        self._errors[k] = errors[best] if errors[best] < np.inf else 0.0
        self.disagreements[k] = self._errors[k]
        if best + 1 < LONG_POWER and errors[best] < np.inf:
            sizes = np.abs(slopes(best)).max(axis=1)
            apart = np.abs(slopes(LONG_POWER) - slopes(best)).max(axis=1) / sizes
            # Curvature explains an error that grows as the step's square. A kink misleads few.
            curvature = 10 * errors[best] * 100.0 ** (LONG_POWER - best - 1)
            typical = np.median(np.nan_to_num(apart[sizes > 0.05 * sizes.max()], posinf=0.0))
            self.disagreements[k] = max(self._errors[k], typical * (typical > curvature))

    def _column(self, inputs: Array, thetas: Array, k: int) -> Array:
        slopes = self._tried(inputs, thetas, k, self._powers[k])
        sizes = np.nan_to_num(np.abs(slopes).max(axis=1), nan=0.0, posinf=0.0)
        is_finite = np.isfinite(slopes).all(axis=1)
        if is_finite.all() and sizes.max() <= STEEPER * self._steepest[k]:
            return slopes
        # The probes are any that failed, the steepest, and others with odds in step with the slope.
        keys = (sizes + 1e-300) / np.random.default_rng(0).exponential(size=len(sizes))
        keys[sizes.argmax()] = keys[np.flatnonzero(~is_finite)[:PROBES]] = np.inf
        probes = np.argsort(-keys)[: 2 * PROBES]
        before = self._powers[k]
        self._choose_step(inputs[probes], thetas[probes], k)
        if self._powers[k] != before or not is_finite.all():
            slopes = self._slopes(inputs, thetas, k, self._powers[k])
        self._steepest[k] = max(self._steepest[k], np.nan_to_num(np.abs(slopes).max()))
        return slopes

    def __call__(self, inputs: Array, thetas: Array) -> tuple[Array, Array]:
        values = self._values(inputs, thetas)
        slopes = [self._column(inputs, thetas, k) for k in range(thetas.shape[1])]
        return values, np.stack(slopes, axis=-1)
