"""`factor_design`: from a table of settings to a list of runs, in the user's units."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array, host_backend, never_traced_by_torch

from ..._tables.arrays import Table, check_cells
from ..._tables.frames import columns_of, is_series, row_labels
from ..._tables.settings import Factor, Settings, read_candidate_settings
from ..._tuning import regions
from ..._tuning.effort import MOST_PARAMETERS
from ..model.estimability import triangle_of
from ..model.problem import DesignProblem
from ..model.standard_form import build_problem
from ..model.terms import check_every_term, check_totals
from ..model.whitening import root_of_moments
from ..pipeline import plan
from ..read.allowed_counts import Limits
from ..read.earlier_runs import is_one_row, read_earlier_runs, read_other_settings
from ..read.options import Controls, read_brief, read_controls
from ..read.question import OVER_THE_REGION, Asked, Question, read_question
from ..read.used import Used
from ..regions.plan import RegionModel, check_options, listed_points, plan_region
from ..regions.region import Region
from ..regions.space import Space
from ..report.design import Design, with_settings
from ..report.observed import read_earlier
from ..report.summary import counted
from .coding import MODELS, MOST_CELLS, Coding
from .formulas import formula_coding
from .named_models import NamedModel


@never_traced_by_torch
def factor_design(
    settings: Any,
    n: int | None,
    model: str = "quadratic",
    *,
    target: Any = "I",
    prior_cov: Any = None,
    noise_var: Any = 1.0,
    observed: Any = None,
    repeats: bool = True,
    observed_noise_var: Any = None,
    seed: int = 0,
    init: Any = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    progress: bool = False,
    min_counts: Any = None,
    max_counts: Any = None,
    constraints: Any = None,
    prove: bool | float = False,
) -> Design:
    """Choose n runs from a table of settings, for a model of the response.

    The parameters that are not listed here are those of `optimal_design`.

    Parameters
    ----------
    settings : DataFrame (pandas or Polars), dict of columns, (p, d) array, or Region
        One row for each run that could be made, and one column for each factor; or a `region`.
    n : int or None
    model : {"linear", "interactions", "quadratic"} or a formula
        The named models use every column. They code numbers to [−1, 1], and text, boolean and
        categorical columns by orthogonal contrasts. "interactions" adds the products of two
        factors, and "quadratic" also the squares of the numbers. A formula, such as ``"a * b +
        I(a**2)"``, takes the settings as they are and needs formulaic. It is run as Python code.
        For a region's mixture, the named models are Scheffé's.
    target : "I", "A", "D", a table of settings, or coefficients of the model's terms
        A table holds the settings at which to predict.
    prior_cov : None, float, (m,) or (m, m) array
        Of the coefficients of the model's terms. By default there is no prior.
    observed : table of settings or Design, optional
        Runs that were already made: a row for each, or what `Design.to_frame` returns. Other
        columns, such as the response, are ignored.

    Returns
    -------
    Design
        Its `to_frame` and its summary show the settings in their own units.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> qx.factor_design({"celsius": [150, 170, 190, 210, 230]}, 6, target="D").counts
    array([2, 0, 2, 0, 2])
    """
    on_counts = repeats, init, min_counts, max_counts, constraints
    reading = read_controls(seed, effort, time_limit, progress, prove, *on_counts)
    earlier = read_earlier(observed, observed_noise_var, noise_var)
    observed = earlier.runs if earlier.runs is not None and len(earlier.runs) else None
    asked = Asked(target, prior_cov, noise_var, observed, earlier.noise)
    used = earlier.used(repeats)
    with reading as controls, host_backend().scope():
        if isinstance(settings, Region):
            check_options(controls, noise_var=noise_var)
            space = settings._space()
            return earlier.carried_by(_over_a_region(space, n, model, asked, controls, used))
        given = read_candidate_settings(settings)
        coding = _coding(model, given, _most_terms(asked, len(given)))
        is_open = used.open_settings(given, coding.factors)
        brief = read_brief(Table(given.columns[0].cells, given.rows), n, controls, is_open)
        rows = coding.rows_of(coding.factors, len(given))
        design = earlier.carried_by(
            plan(_question(coding, rows, given, coding.factors, asked), brief)
        )
    return with_settings(
        design, given, coding.factors, f"{model}, with {counted(len(coding.names), 'term')}"
    )


def _most_terms(asked: Asked, candidates: int) -> int:
    if asked.observed is not None:
        return MOST_PARAMETERS
    if asked.needs_every_term:
        return min(candidates, MOST_PARAMETERS)
    # A target of a few rows, under a prior of one number, needs no square matrix.
    is_light = np.isscalar(asked.prior_cov) and not isinstance(asked.target, str)
    return max(MOST_PARAMETERS, is_light * MOST_CELLS // candidates)


def _coding(
    model: Any, settings: Settings, most_terms: int, mixture: tuple[Any, ...] = ()
) -> Coding:
    if not isinstance(model, str):
        raise TypeError(
            f"model must be one of {', '.join(map(repr, MODELS))}, or a formula; got {model!r}"
        )
    if model in MODELS:
        return NamedModel(model, settings, most_terms, mixture).coding
    return formula_coding(model, settings, most_terms)


def _question(
    coding: Coding,
    rows: Array,
    given: Settings,
    factors: list[Factor],
    asked: Asked,
    accuracy: float = 0.0,
) -> Question:
    target, prior_cov, noise_var, observed, observed_noise_var = asked
    table = Table(rows, given.rows, coding.names)
    check_cells("the model", rows, table[1:])
    if _is_table(target, coding, given):
        places = read_other_settings("target", target, given.names())
        check_totals(factors, places)
        target = coding.rows(places)
    if observed is not None:
        done, runs, observed_noise_var = read_earlier_runs(
            observed, observed_noise_var, given.names()
        )
        check_totals(factors, done)
        observed = coding.rows(done)[runs]
    question = read_question(table, target, prior_cov, noise_var, observed, observed_noise_var)
    if asked.needs_every_term:
        check_every_term(table, question.observed, factors, accuracy)
    return question._replace(accuracy=accuracy)


def _over_a_region(
    space: Space, n: Any, model: Any, asked: Asked, controls: Controls, barred: Used
) -> Design:
    listed = listed_points(space, asked.target, is_quadratic=model in MODELS)
    known = space.settings(space.outline(listed) if listed is None or space.has_ranges else listed)
    if model in MODELS and len(space.fixed) < len(space.names):
        known = replace(known, columns=[x for x in known.columns if x.name not in space.fixed])
    mixture = tuple(name for name in space.mixture if name not in space.fixed)
    coding = _coding(model, known, MOST_PARAMETERS, mixture)
    is_product = coding.moments is not None and not (space.is_cut or space.mixture)
    quadrature = None
    if isinstance(asked.target, str) and asked.target == "I" and not is_product:
        is_whole = listed is not None and not space.has_ranges
        most = max(regions.QUADRATURE // len(coding.names), regions.MOST_LISTED // 8)
        quadrature = space.quadrature(regions.MOST_LISTED if is_whole else most)
    used = {factor.name for factor in coding.factors}

    def plain_rows(points: Array) -> Array:
        return coding.rows_of([x for x in space.factors(points) if x.name in used], len(points))

    def rows(points: Array) -> Array:
        found = plain_rows(points)
        check_cells("the model, somewhere in the region", found, (None, coding.names))
        return found[:, None] / math.sqrt(float(asked.noise_var))

    def ask(points: Array, limits: Limits) -> tuple[Question, DesignProblem]:
        factors = [x for x in space.factors(points) if x.name in used]
        question = _question(
            coding, plain_rows(points), space.settings(points), factors, asked, space.accuracy
        )
        if question.letter == "I":
            if quadrature is not None:
                mean = triangle_of(
                    plain_rows(quadrature.points) * np.sqrt(quadrature.shares)[:, None]
                )
            elif coding.moments is not None:
                marginals = [x for x in space.marginals() if x[0].name in used]
                mean = root_of_moments(coding.moments(marginals)).T
            question = question._replace(target=mean, wording=OVER_THE_REGION)
        return question, build_problem(question, limits, whitens=True)

    over = RegionModel(ask, rows, len(coding.names), quadrature)
    design, points = plan_region(space.without(barred), listed, over, n, controls)
    kind = f"Scheffé's {model}" if space.mixture and model in MODELS else model
    return with_settings(
        design,
        space.settings(points),
        coding.factors,
        f"{kind}, with {counted(len(coding.names), 'term')}",
    )


def _is_table(target: Any, coding: Coding, given: Settings) -> bool:
    """Tell settings from coefficients, which are an array or are labelled by the terms."""
    if is_series(target):
        return is_one_row(target, given.names()) and not set(coding.names) <= set(
            row_labels(target)
        )
    columns = None if isinstance(target, str) else columns_of(target)
    return columns is not None and {column.name for column in columns} != set(coding.names)
