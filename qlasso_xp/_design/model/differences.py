"""Derivatives by central differences, with a step for each parameter that suits its units."""

from collections.abc import Callable

import numpy as np

from qlasso_backends import Array

# Takes inputs and thetas with a leading axis, and returns a row of values for each pair.
Values = Callable[[Array, Array], Array]

# The powers of ten of a parameter's size that are tried as steps first, and at most so many more.
FIRST_POWERS, MORE_POWERS = range(-7, -2), 24
# Two steps that agree this well need no better.
AGREEMENT = 1e-7
PROBES = 12


def for_all_at_once(
    one: Callable[..., Array], together: Callable[..., Array]
) -> Callable[..., Array]:
    """Map a function of single rows, by `together` on whole columns if that gives the same."""
    verdict: list[bool] = []

    def in_turn(*arrays: Array) -> Array:
        found = [np.ravel(np.asarray(one(*rows), float)) for rows in zip(*arrays, strict=True)]
        if len(sizes := {len(x) for x in found}) > 1:
            raise ValueError(
                f"a function must return as many numbers for each run, but gave {sorted(sizes)}"
            )
        return np.array(found)

    def at_once(*arrays: Array) -> Array:
        found = np.asarray(together(*(np.moveaxis(x, 0, -1) for x in arrays)), float)
        return found.reshape(-1, len(arrays[0])).T

    def mapped(*arrays: Array) -> Array:
        count = len(arrays[0])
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
    """The steps are chosen on some pairs, as those at which two steps agree best."""

    def __init__(self, values: Values, inputs: Array, thetas: Array) -> None:
        self._values = values
        # A parameter that keeps its sign is stepped in proportion to each draw's value.
        self._is_relative = np.all(thetas > 0, axis=0) | np.all(thetas < 0, axis=0)
        self._sizes = np.where(thetas.any(axis=0), np.abs(thetas).max(axis=0), 1.0)
        some = np.random.default_rng(0).permutation(len(inputs))[: 2 * PROBES]
        self._powers, errors = zip(
            *(self._best_power(inputs[some], thetas[some], k) for k in range(thetas.shape[1])),
            strict=True,
        )
        self.accuracy = float(np.clip(max(errors), 1e-11, 1e-4))

    def _slopes(self, inputs: Array, thetas: Array, k: int, power: int) -> Array:
        steps = 10.0**power * (np.abs(thetas[:, k]) if self._is_relative[k] else self._sizes[k])
        up, down = thetas.copy(), thetas.copy()
        up[:, k] += steps
        down[:, k] -= steps
        return (self._values(inputs, up) - self._values(inputs, down)) / (up - down)[:, k, None]

    def _best_power(self, inputs: Array, thetas: Array, k: int) -> tuple[int, float]:
        found: dict[int, Array] = {}

        def error(power: int) -> float:
            for x in {power, power + 1} - found.keys():
                try:
                    found[x] = self._slopes(inputs, thetas, k, x)
                except (ArithmeticError, ValueError):
                    found[x] = np.full(1, np.nan)
            size, apart = np.abs(found[power]).max(), np.abs(found[power] - found[power + 1]).max()
            return float(apart / size) if size > 0 and np.isfinite(apart) else np.inf

        errors = {power: error(power) for power in FIRST_POWERS}
        for _ in range(MORE_POWERS):
            best, low, high = min(errors, key=errors.__getitem__), min(errors), max(errors)
            # Steps that all fail, or change nothing, may be too long or too short.
            is_lost = errors[best] > 0.01
            if errors[best] < AGREEMENT or (low < best < high and not is_lost):
                break
            more = [low - 1, high + 1] if is_lost else [low - 1] if best == low else [high + 1]
            errors |= {power: error(power) for power in more}
        best = min(errors, key=errors.__getitem__)
        return (best, errors[best]) if errors[best] < 1 else (-6, 0.0)

    def __call__(self, inputs: Array, thetas: Array) -> tuple[Array, Array]:
        slopes = [self._slopes(inputs, thetas, k, power) for k, power in enumerate(self._powers)]
        return self._values(inputs, thetas), np.stack(slopes, axis=-1)
