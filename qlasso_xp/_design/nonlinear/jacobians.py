"""The rows of a nonlinear model: its derivatives in the parameters, at each setting and draw."""

from collections.abc import Callable, Mapping, Sized
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, automatic_jacobians, column_ranges, full_precision

from ..._tables.settings import Factor
from .differences import Differences, for_all_at_once
from .parameters import Parameters

# The pairs of a setting and a draw that are worked on at once.
PAIRS = 2**18
# A row may have no noise only if it is this small beside its draw's largest, as at a saturation.
NEGLIGIBLE = 1e-7
# Differences whose steps disagree by more than this share are refused.
NOISY = 3e-3


class Derivatives:
    """Of ``function(input, theta)``: by JAX if it can trace that, and else by differences."""

    def __init__(
        self, function: Callable[[Array, Array], Any], inputs: Array, thetas: Array
    ) -> None:
        automatic = self._automatic = automatic_jacobians(function, inputs[0], thetas[0])
        values = for_all_at_once(function) if automatic is None else lambda *x: automatic(*x)[0]
        self.differences = Differences(values, thetas)

    @property
    def is_automatic(self) -> bool:
        return self._automatic is not None

    @property
    def accuracy(self) -> float:
        return 0.0 if self.is_automatic else self.differences.accuracy

    def __call__(self, inputs: Array, thetas: Array) -> tuple[Array, Array]:
        with full_precision():
            if self._automatic is None:
                return self.differences(inputs, thetas)
            values, slopes = self._automatic(inputs, thetas)
            # The chain rule can meet 0·∞ where the function is smooth, as for a power of dose zero.
            broken = np.isfinite(values).all(axis=1) & ~np.isfinite(slopes).all(axis=(1, 2))
            if broken.any():
                slopes[broken] = self.differences(inputs[broken], thetas[broken])[1]
            return values, slopes


class Linearised(NamedTuple):
    slopes: Array  # (S, N, q, m)
    means: Array  # (S, N, q)


class NonlinearModel:
    """`form` says what a run is to the model: a "dict" of settings, a "row" or a "number"."""

    def __init__(self, model: Callable[[Any, Any], Any], parameters: Parameters, form: str) -> None:
        self._model = model
        self.parameters = parameters
        self._form = form
        self._by_labels: dict[tuple[Any, ...], Derivatives] = {}
        self._whole: set[Any] | None = None

    @property
    def is_automatic(self) -> bool:
        return all(x.is_automatic for x in self._by_labels.values())

    @property
    def accuracy(self) -> float:
        return max(x.accuracy for x in self._by_labels.values())

    def refuse_if_noisy(self) -> None:
        found = [
            x.differences.disagreements for x in self._by_labels.values() if not x.is_automatic
        ]
        if found and (worst := np.max(found, axis=0)).max() > NOISY:
            raise ValueError(
                f"the model's derivative in {self.parameters.names[int(worst.argmax())]} changes "
                f"by {worst.max():.1%} between two step sizes, so no variance can be "
                "trusted. The model is noisy or has jumps: tighten its solver's tolerances, "
                "integrate in pieces between jumps, or write it with jax.numpy"
            )

    def _call(
        self, layout: list[tuple[Any, bool]], labels: tuple[Any, ...], numbers: Array, theta: Array
    ) -> Any:
        if self._form == "dict":
            places = iter(range(len(numbers)))
            others = iter(labels)
            run = {
                name: numbers[next(places)] if is_number else next(others)
                for name, is_number in layout
            }
        else:
            run = numbers if self._form == "row" else numbers[0]
        try:
            return self._model(run, self.parameters.theta(theta))
        except (TypeError, KeyError, IndexError, AttributeError) as error:
            form = f"dict with the keys {list(run)}" if self._form == "dict" else self._form
            error.add_note(
                f"The model is called as model(run, theta): run is a {form}, and theta has the "
                "form of params or of one draw."
            )
            raise

    def _try_once(self, factors: list[Factor]) -> Exception | None:
        """Call the model on plain numbers, on which a wrong index is an error, unlike in JAX."""
        numbers = np.array([x.cells[0] for x in factors if x.is_number], float)
        labels = tuple(x.cells[:1].tolist()[0] for x in factors if not x.is_number)
        layout = [(x.name, x.is_number) for x in factors]
        try:
            with full_precision():
                found = self._call(layout, labels, numbers, self.parameters.values[0])
        except Exception as error:
            return error
        if isinstance(found, Mapping | str | None):
            raise TypeError(f"model must return a number or a vector of responses, got {found!r}")
        if isinstance(found, Sized) and getattr(found, "shape", None) != () and not len(found):
            raise ValueError(f"model must return at least one response, got {found!r}")
        return None

    def _as_the_model_needs(self, factors: list[Factor]) -> list[Factor]:
        """Whole numbers are quantities, unless the model counts or indexes with them."""

        def relabelled(names: set[Any]) -> list[Factor]:
            return [
                Factor(x.name, x.cells.astype(int), False) if x.name in names else x
                for x in factors
            ]

        if self._whole is None:
            self._whole, error = set(), self._try_once(factors)
            whole = [x.name for x in factors if x.cells.dtype.kind in "iu" and self._form == "dict"]
            trials = [*({x} for x in whole), set(whole)]
            for names in trials if isinstance(error, IndexError | TypeError) else ():
                if self._try_once(relabelled(names)) is None:
                    self._whole = names
                    error = None
                    break
            if isinstance(error, IndexError | KeyError):
                raise ValueError(
                    f"the model failed with {error!r}, on the settings {[x.name for x in factors]} "
                    f"and the parameters {self.parameters.names}; it is called as model(run, theta)"
                ) from error
        return relabelled(self._whole)

    def linearised(self, factors: list[Factor]) -> Linearised:
        """A category is a plain value to the model, so each combination is traced apart."""
        thetas = self.parameters.values
        count = len(factors[0].cells)
        factors = self._as_the_model_needs(factors)
        numbers = np.array([x.cells for x in factors if x.is_number], float).reshape(-1, count).T
        labels = [x.cells.tolist() for x in factors if not x.is_number]
        groups: dict[tuple[Any, ...], Any] = {} if labels else {(): np.arange(count)}
        for row, key in enumerate(zip(*labels, strict=True)):
            groups.setdefault(key, []).append(row)
        found = None
        for key, rows in groups.items():
            for run in column_ranges(len(rows), max(1, PAIRS // len(thetas))):
                pairs = (
                    np.tile(numbers[rows[run]], (len(thetas), 1)),
                    np.repeat(thetas, len(rows[run]), axis=0),
                )
                if key not in self._by_labels:
                    call = partial(self._call, [(x.name, x.is_number) for x in factors], key)
                    self._by_labels[key] = Derivatives(call, *pairs)
                means, slopes = self._by_labels[key](*pairs)
                shape = len(thetas), count, *slopes.shape[1:]
                found = found or Linearised(np.empty(shape), np.empty(shape[:-1]))
                if found.slopes.shape != shape or not means.size:
                    raise ValueError(
                        "model must return the same number of responses for every run, and at "
                        "least one"
                    )
                found.slopes[:, rows[run]] = slopes.reshape(len(thetas), -1, *shape[2:])
                found.means[:, rows[run]] = means.reshape(len(thetas), -1, shape[2])
        assert found is not None
        self._require(np.isfinite(found.means), factors, "the model gives NaN or infinity")
        self._require(
            np.isfinite(found.slopes), factors, "the model's derivative is NaN or infinite"
        )
        return found

    def deviations(
        self, noise_var: Callable[[Any], Any], found: Linearised, factors: list[Factor]
    ) -> Array:
        """Apply a function of a run's mean, which is a number or a vector as the model's is."""
        draws, count, q = found.means.shape
        means = found.means
        with full_precision():
            given = means.reshape(-1) if q == 1 else means.reshape(-1, q)
            noise = for_all_at_once(noise_var)(given)
        if noise.shape[1] not in (1, q):
            raise ValueError(
                f"noise_var must return one variance, or one for each of the {q} responses"
            )
        noise = np.broadcast_to(noise.reshape(draws, count, -1), means.shape)
        sizes = np.abs(found.slopes)
        is_void = (noise == 0) & np.all(
            sizes <= NEGLIGIBLE * sizes.max(axis=(1, 2), keepdims=True), axis=-1
        )
        self._require(
            is_void | ((noise > 0) & (noise < np.inf)),
            factors,
            "noise_var gives a variance that is not positive and finite",
        )
        return np.sqrt(np.where(is_void, 1e200, noise))

    def _require(self, is_fine: Array, factors: list[Factor], fault: str) -> None:
        if not is_fine.all():
            draw, row, *_ = np.unravel_index(is_fine.argmin(), is_fine.shape)
            setting = ", ".join(f"{x.name}={x.cells[row : row + 1].tolist()[0]!r}" for x in factors)
            raise ValueError(
                f"{fault} at the setting {setting}, for {self.parameters.described(int(draw))}"
            )

    def gradients(self, function: Callable[[Any], Any]) -> Array:
        """Return the derivatives of a function of the parameters alone, as (S, k, m)."""
        thetas = self.parameters.values
        nothing = np.zeros((len(thetas), 1))
        derivatives = Derivatives(lambda _, x: function(self.parameters.theta(x)), nothing, thetas)
        slopes = derivatives(nothing, thetas)[1]
        if not (is_fine := np.isfinite(slopes).all(axis=(1, 2))).all():
            raise ValueError(
                "the target's derivative is NaN or infinite for "
                f"{self.parameters.described(int(is_fine.argmin()))}"
            )
        return slopes
