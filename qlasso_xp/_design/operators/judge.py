"""A design's variance under the operators themselves."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qlasso_backends import Array

from ..._tuning import operators as tuning
from ..read.question import Question
from ..runs.covariances import signals_of
from .sketch import Sketch


class Judge:
    def __init__(self, question: Question, sketch: Sketch, colouring: Array) -> None:
        """`colouring` (q, q) takes a candidate's responses back to the user's, for "I"."""
        self._question = question
        self._sketch = sketch
        self._signals = sketch.signals
        self._colouring = colouring
        # Of `total`, if that is an estimate.
        self.standard_error = 0.0
        self._scale = 0.0

    def _predictions(self, own: Array) -> Array:
        """Take rows of the candidates' signals to those whose summed variance is "I"."""
        signals = self._signals
        blocks = own.reshape(signals.p, signals.q, -1) / signals.precisions
        return (self._colouring @ blocks).reshape(own.shape) / math.sqrt(signals.p)

    def _targets_among(self, rows: Array) -> Array:
        if self._question.letter == "I":
            return self._predictions(rows[self._signals.own])
        return rows[self._signals.targets]

    @cached_property
    def target(self) -> Array:
        """The targets' rows in the sketch."""
        if self._question.letter == "A":
            return self._sketch.parameters_root()
        return self._targets_among(self._sketch.rows)

    def beyond_the_sketch(self, scale: float) -> float:
        """Return the targets' prior variance that it lacks, to within a small share of `scale`."""
        self._scale = scale
        return self._beyond

    @cached_property
    def _beyond(self) -> float:
        signals = self._signals
        sketch = self._sketch
        prior = self._signals.prior
        within = float(np.vdot(self.target, self.target))
        if not isinstance(rows := self._question.target, str):
            return (
                sum(np.vdot(rows[x], prior.times(rows[x])) for x in signals.runs(len(rows)))
                - within
            )
        if rows == "I":
            return (
                0.0
                if sketch.lacking is not None
                else self._estimated(self._of_predictions, signals.own.stop)
            )
        if prior.diagonal is not None:
            return float(prior.diagonal.sum()) - within
        if signals.m > tuning.EXACT_TRACE:
            return self._estimated(self._of_parameters, signals.m)
        units = (np.eye(x.stop - x.start, signals.m, x.start) for x in signals.runs(signals.m))
        return float(sum(np.vdot(x, prior.times(x)) for x in units)) - within

    def _of_parameters(self, probes: Array) -> Array:
        images = self._signals.prior.times(probes)
        within = self._signals.measured(images) @ self._sketch.basis.T
        return np.vecdot(probes, images) - np.vecdot(within, within)

    def _of_predictions(self, probes: Array) -> Array:
        signals = self._signals
        combinations = np.zeros((len(probes), signals.size))
        blocks = probes.reshape(len(probes), signals.p, signals.q) @ self._colouring
        combinations[:, signals.own] = (blocks / signals.precisions[..., 0]).reshape(probes.shape)
        within = combinations @ self._sketch.rows
        whole = np.vecdot(combinations, signals.covariances(combinations))
        return (whole - np.vecdot(within, within)) / signals.p

    def _estimated(self, variances_of: Callable[[Array], Array], size: int) -> float:
        """Hutchinson's estimate of a trace, from vectors of random signs."""
        rng = np.random.default_rng(0)
        samples = np.zeros(0)
        while len(samples) < tuning.MOST_PROBES:
            for run in self._signals.runs(tuning.PROBES):
                probes = rng.choice([-1.0, 1.0], (run.stop - run.start, size))
                samples = np.append(samples, variances_of(probes))
            self.standard_error = float(samples.std(ddof=1)) / math.sqrt(len(samples))
            if self.standard_error <= tuning.STANDARD_ERROR * (self._scale + samples.mean()):
                break
        return float(samples.mean())

    def value(self, counts: Array, earlier: Array) -> float:
        """Return the targets' variance, or log det(I + K) of the `counts` after what is known.

        `earlier` holds the counts of runs that were already made of the same candidates.
        """
        signals = self._signals
        letter = self._question.letter
        used = np.flatnonzero(counts + earlier)
        places = np.r_[signals_of(used, signals.q), signals.observed]
        ones = np.ones(signals.observed.stop - signals.observed.start)
        roots, before = (
            np.sqrt(np.r_[np.repeat(x[used], signals.q), ones]) for x in (counts + earlier, earlier)
        )
        images = signals.covariances(signals.units(places), squared=letter == "A")
        gram = images[:, places]
        gram = (gram + gram.T) / 2
        system, known = (np.eye(len(gram)) + x[:, None] * gram * x for x in (roots, before))
        if letter == "D":
            logarithm = np.linalg.slogdet(system)[1]
            return (
                logarithm - np.linalg.slogdet(known)[1]
                if self._question.is_information
                else logarithm
            )
        inverse = roots[:, None] * np.linalg.inv(system) * roots
        if letter == "A":
            explained = np.vdot(inverse, images[:, signals.size + places])
        else:
            cross = self._targets_among(images.T)
            if letter != "I" and len(cross) <= tuning.SPANNED_TARGETS:
                return self._error_of(cross @ inverse, places, roots)
            explained = np.vdot(cross @ inverse, cross)
        within = float(np.vdot(self.target, self.target) - explained)
        return within + self.beyond_the_sketch(within)

    def _error_of(self, coef: Array, places: Array, roots: Array) -> float:
        """A prediction's error is stationary in its coefficients, so their rounding is squared."""
        signals = self._signals
        residuals = signals.units(np.arange(signals.size)[signals.targets])
        residuals[:, places] -= coef
        total = float(np.sum((coef / roots) ** 2))
        for run in signals.runs(len(coef)):
            vectors = signals.spread(residuals[run])
            total += float(np.vdot(vectors, signals.prior.times(vectors)))
        return total
