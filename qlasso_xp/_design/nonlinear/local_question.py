"""A nonlinear model's question, in the linear models that it has near each draw."""

from typing import Any

import numpy as np

from qlasso_backends import Array, Backend

from ..._tables.arrays import Table
from ..._tables.frames import columns_of, is_series
from ..._tables.settings import Factor, Settings
from ..model.basis import basis_on_the_host
from ..model.estimability import explain_dependence, triangle_of
from ..model.problem import DesignProblem
from ..model.standard_form import build_problem
from ..model.terms import check_totals
from ..read.allowed_counts import Limits
from ..read.earlier_runs import read_earlier_runs, read_other_settings
from ..read.question import (
    CRITERIA,
    OVER_THE_REGION,
    Asked,
    Question,
    is_empty,
    read_noise,
    read_question,
)
from ..regions.space import Quadrature, Space
from .averaged_form import Draws, averaged_problem, covariance_factors, weakest_directions
from .jacobians import Linearised, NonlinearModel


class LocalQuestions:
    """`like` are the candidates' factors, which other settings must agree with."""

    def __init__(
        self,
        model: NonlinearModel,
        like: list[Factor],
        asked: Asked,
        backend: Backend,
        region: Space | None = None,
    ) -> None:
        self.model = model
        self._like = like
        self._asked = asked
        self._backend = backend
        self._region = region
        self._names = [factor.name for factor in like]
        self.candidate_rows: Array = None
        # θ = root · z, and what is known of z besides the runs.
        self._root: Array = None
        self._known: Array = None
        self._noise: Array = None

    def _factors(self, settings: Settings) -> list[Factor]:
        return [settings.factor(own.name, like=own) for own in self._like]

    def _deviations(self, found: Linearised, factors: list[Factor]) -> Array:
        if callable(noise_var := self._asked.noise_var):
            return self.model.deviations(noise_var, found, factors)
        return np.broadcast_to(np.sqrt(self._noise), found.means.shape)

    def rows(self, factors: list[Factor]) -> Array:
        """Return rows with unit noise, with an axis of draws if there are several."""
        found = self.model.linearised(factors)
        rows = found.slopes / self._deviations(found, factors)[..., None]
        return rows if len(rows) > 1 else rows[0]

    def slopes(self, points: Array) -> Array:
        """Return the model's derivatives at some points of the region, as (S, N, q, m)."""
        assert self._region is not None
        return self.model.linearised(self._region.factors(points)).slopes

    def _read_noise(self, labels: Any, p: int, q: int) -> Array:
        is_region = self._region is not None
        if callable(self._asked.noise_var):
            return np.ones(())
        if is_region and np.shape(self._asked.noise_var) not in ((), (q,)):
            raise ValueError(
                f"noise_var must be a number, one for each of the {q} responses, or a function of "
                "the mean; for one for each candidate, list the region with its method candidates()"
            )
        noise = read_noise(
            "noise_var", self._asked.noise_var, labels, (q,) if is_region else (p, q)
        )
        noise = noise[:, None] if noise.ndim == 1 and not is_region else noise
        return noise[0] if noise.ndim == 2 and np.all(noise == noise[0]) else noise

    def _observed(self, candidates: list[Factor], m: int) -> Array:
        """Return the rows of earlier runs with unit noise, as (S, k, m)."""
        observed = self._asked.observed
        noise = self._asked.observed_noise_var
        count = len(self.model.parameters.values)
        if observed is None or is_empty(observed):
            if observed is None and noise is not None:
                raise ValueError("observed_noise_var was given without observed")
            return np.zeros((count, 0, m))
        if len(self._names) == 1 and is_series(observed) and columns_of(observed) is not None:
            observed = {self._names[0]: observed}
        done, runs, _ = read_earlier_runs(observed, None, self._names)
        check_totals(candidates, done)
        found = self.model.linearised(factors := self._factors(done))
        if callable(noise):
            deviations = self.model.deviations(noise, found, factors)
        elif noise is not None:
            noise = read_noise("observed_noise_var", noise, done.rows, found.means.shape[1:])
            deviations = np.sqrt(noise[:, None] if noise.ndim == 1 else noise)
        elif self._noise.ndim == 2:
            deviations = np.sqrt(self._noise[_places(factors, candidates)])
        else:
            deviations = self._deviations(found, factors)
        return (found.slopes / deviations[..., None])[:, runs].reshape(count, -1, m)

    def _target(self, slopes: Array, nodes: Quadrature | None) -> tuple[Any, str]:
        """Return a letter, coefficients or rows (S, k, m), and any wording of its own."""
        parameters = self.model.parameters
        count, p, _, m = slopes.shape
        target = parameters.in_order("target", self._asked.target)
        if callable(target):
            return self.model.gradients(target), "the variance of a function of the parameters"
        if isinstance(target, str) and target == "I":
            wording = CRITERIA["I"]
            shares = np.full(p, 1 / p)
            if nodes is not None and self._region is not None:
                wording = OVER_THE_REGION
                shares = nodes.shares
                slopes = self.model.linearised(self._region.factors(nodes.points)).slopes
            rows = (slopes * np.sqrt(shares)[:, None, None]).reshape(count, -1, m)
            return triangle_of(rows), wording
        columns = None if isinstance(target, str) or is_series(target) else columns_of(target)
        if columns is not None and {column.name for column in columns} != set(parameters.names):
            places = self._factors(read_other_settings("target", target, self._names))
            return self.model.linearised(places).slopes.reshape(count, -1, m), ""
        return target, ""

    def ask(
        self, factors: list[Factor], labels: Any, limits: Limits, nodes: Quadrature | None = None
    ) -> tuple[Question, DesignProblem]:
        parameters = self.model.parameters
        found = self.model.linearised(factors)
        count, p, q, m = found.slopes.shape
        self._noise = self._read_noise(labels, p, q)
        deviations = self._deviations(found, factors)
        self.candidate_rows = rows = found.slopes / deviations[..., None]
        observed = self._observed(factors, m)
        target, wording = self._target(found.slopes, nodes)
        by_draw = isinstance(target, np.ndarray) and target.ndim == 3
        centred = parameters.values - parameters.shares @ parameters.values
        typical = int(np.argmin(np.sum((centred / (centred.std(axis=0) + 1e-300)) ** 2, axis=1)))

        table = Table(found.slopes[typical], labels, parameters.names)
        prior_cov = parameters.in_order("prior_cov", self._asked.prior_cov)
        question = read_question(
            table, target[typical] if by_draw else target, prior_cov, 1.0, None, None
        )
        question = question._replace(
            deviations=np.array(deviations[typical]),
            observed=observed[typical],
            observed_deviations=np.ones((observed.shape[1], 1)),
            accuracy=max(self._region.accuracy if self._region else 0.0, self.model.accuracy),
            wording=wording,
        )
        self._root = question.prior.matrix(m) if question.prior.exists else np.eye(m)
        prior = np.eye(self._root.shape[1])[: m * question.prior.exists]
        prior = np.broadcast_to(prior, (count, *prior.shape))
        self._known = np.concatenate([observed @ self._root, prior], axis=1)
        if not question.prior.exists:
            self._check_identifiable(found.slopes, observed, question)
        problem = build_problem(question, limits, whitens=True)
        if count == 1:
            return question, problem
        if not by_draw:
            named: Array = {"A": np.eye(m), "D": None}.get(question.letter, question.target)
            target = None if named is None else np.broadcast_to(named, (count, *named.shape))
        draws = Draws(rows, self._root, self._known, target, parameters.shares)
        return question, averaged_problem(draws, self._backend, limits, typical, problem.original)

    def _check_identifiable(self, slopes: Array, observed: Array, question: Question) -> None:
        """One guess may have a target that can be estimated although some parameters cannot."""
        count, _, _, m = slopes.shape
        every = np.concatenate([slopes.reshape(count, -1, m), observed], axis=1)
        worst = int(weakest_directions(every).argmin())
        basis = basis_on_the_host(slopes[worst], observed[worst], question.accuracy)
        needs_all = count > 1 or isinstance(question.target, str)
        if basis.null.size and (needs_all or basis.misses(question.target).any()):
            cause = explain_dependence(
                basis.null, self.model.parameters.names, basis.resolution, noun="the effect of"
            )
            raise ValueError(
                "the settings cannot tell the parameters apart, for "
                f"{self.model.parameters.described(worst)}: {cause}; hold one of them fixed, add "
                "settings or responses, or give a prior_cov"
            )

    def standard_errors(self, rows: Array, counts: Array) -> Array:
        """Return each parameter's, averaged over the draws; infinite where it is not estimable."""
        count, _, m = self._known.shape
        runs = (rows @ self._root * np.sqrt(counts)[:, None, None]).reshape(count, -1, m)
        factors, is_lost = covariance_factors(np.concatenate([runs, self._known], axis=1), 1e-11)
        errors = np.linalg.norm(self._root @ factors, axis=-1)
        is_lost = is_lost @ (self._root != 0).T
        return self.model.parameters.shares @ np.where(is_lost, np.inf, errors)


def _places(runs: list[Factor], candidates: list[Factor]) -> list[int]:
    known = {
        row: k for k, row in enumerate(zip(*(x.cells.tolist() for x in candidates), strict=True))
    }
    places = [known.get(row, -1) for row in zip(*(x.cells.tolist() for x in runs), strict=True)]
    if -1 in places:
        raise ValueError(
            f"noise_var differs between candidates, and row {places.index(-1)} of observed is none "
            "of them; give its noise in observed_noise_var"
        )
    return places
