"""The linear, interaction and quadratic models, and Scheffé's forms of them for mixtures."""

import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import helmert

from qlasso_backends import Array

from ..._tables.settings import Factor, Settings
from .coding import Coding, check_size, levels_of


class NamedModel:
    """Each term is a product of two codes: a constant one, or a column of some main effect."""

    def __init__(
        self, model: str, settings: Settings, most_terms: int, mixture: tuple[Any, ...] = ()
    ) -> None:
        self.factors = [settings.factor(x) for x in settings.names()]
        self._mixture = mixture
        self._levels = {x.name: levels_of(x.cells) for x in self.factors if not x.is_number}
        self._spans = {
            x.name: (float(x.cells.min()), float(x.cells.max()))
            for x in self.factors
            if x.is_number
        }
        for name, levels in {**self._levels, **self._spans}.items():
            if len(set(levels)) == 1:
                raise ValueError(
                    f"settings, column {name!r}: it has one level only, so its effect "
                    "cannot be estimated; drop it"
                )
        sizes = {name: len(levels) for name, levels in self._levels.items()}
        widths = [sizes.get(x.name, 2) - 1 for x in self.factors]
        products = (sum(widths) ** 2 - sum(x * x for x in widths)) // 2
        mains = (
            1 + sum(widths) if not mixture else sum(widths) if model == "linear" else len(mixture)
        )
        check_size(mains + products * (model != "linear"), sizes, most_terms)
        # Orthogonal contrasts with a mean square of one: two levels are ±1, and no level is
        # special.
        self._contrasts = {name: -math.sqrt(size) * helmert(size).T for name, size in sizes.items()}

        self._spans |= dict.fromkeys(mixture, (-1.0, 1.0))
        low, high = np.reshape(list(self._spans.values()), (-1, 2, 1)).swapaxes(0, 1) / 2
        self._centres = low + high
        self._halves = high - low

        labels = ["Intercept"]
        ends = itertools.accumulate(widths, initial=1)
        for x in self.factors:
            labels += (
                [str(x.name)]
                if x.is_number
                else [f"{x.name}[{y}]" for y in self._levels[x.name][1:]]
            )
        self._codes = [range(*pair) for pair in itertools.pairwise(ends)]
        pairs = self._terms(model)
        self._left, self._right = np.array(pairs).T
        names = [
            labels[i] + ("" if not j else "^2" if i == j else f":{labels[j]}") for i, j in pairs
        ]
        self.coding = Coding(self.factors, names, self._matrix, self._moments)

    def _terms(self, model: str) -> list[tuple[int, int]]:
        mains = list(zip(self.factors, self._codes, strict=True))
        # The components sum to one, and so give the intercept and whatever they are crossed with.
        is_crossed = bool(self._mixture) and model != "linear"
        pairs = [] if self._mixture else [(0, 0)]
        pairs += [
            (i, 0) for x, codes in mains for i in codes if x.name in self._mixture or not is_crossed
        ]
        if model != "linear":
            for first, second in itertools.combinations(self._codes, 2):
                pairs += itertools.product(first, second)
        if model == "quadratic":
            pairs += [
                (codes[0], codes[0])
                for x, codes in mains
                if x.is_number and x.name not in self._mixture
            ]
        return pairs

    def _main_effect(self, given: Factor) -> Array:
        if given.name in self._levels:
            places = {level: k for k, level in enumerate(self._levels[given.name])}
            codes = np.fromiter(map(places.__getitem__, given.cells.tolist()), int)
            return self._contrasts[given.name].T[:, codes]
        low, high = self._spans[given.name]
        return (given.cells.astype(float)[None] - (low / 2 + high / 2)) / (high / 2 - low / 2)

    def _matrix(self, given: list[Factor]) -> Array:
        if self._levels:
            mains = list(map(self._main_effect, given))
        else:
            mains = [(np.array([x.cells for x in given], float) - self._centres) / self._halves]
        codes = np.concatenate([np.ones((1, len(given[0].cells))), *mains])
        matrix = codes[self._left]
        products = np.flatnonzero(self._right)
        if len(products):
            matrix[products[0] :] *= codes[self._right[products[0] :]]
        return matrix.T

    def _moments(self, nodes: list[tuple[Factor, Array]]) -> Array:
        moments = np.ones((len(self._left), len(self._left)))
        for (factor, shares), own in zip(nodes, self._codes, strict=True):
            codes = np.ones((self._codes[-1].stop, len(shares)))
            codes[own] = self._main_effect(factor)
            parts = codes[self._left] * codes[self._right]
            moments *= parts * shares @ parts.T
        return moments
