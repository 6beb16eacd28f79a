"""`factor_design`: from a table of settings to a list of runs, in the user's units."""

from typing import Any

import numpy as np

from qlasso_backends import host_backend

from .model.coding import MODELS, MOST_CELLS, MOST_TERMS, Coding
from .model.formulas import formula_coding
from .model.named_models import NamedModel
from .model.terms import check_every_term
from .pipeline import plan
from .read.earlier_runs import is_one_row, read_earlier_runs, read_other_settings
from .read.frames import columns_of, is_series, row_labels
from .read.options import Controls, cap_for, read_brief
from .read.question import read_question
from .read.settings import Settings, read_candidate_settings
from .read.tables import Table, check_cells
from .report.design import Design, as_runs, with_settings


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
) -> Design:
    """Choose n runs from a table of settings, for a model of the response.

    Parameters
    ----------
    settings : DataFrame (pandas or Polars), dict of columns, or (p, d) array
        One row for each run that could be made, and one column for each factor.
    n : int or None
    model : {"linear", "interactions", "quadratic"} or a formula
        The named models use every column. They code numbers to [−1, 1], and text, boolean and
        categorical columns by orthogonal contrasts. "interactions" adds the products of two
        factors, and "quadratic" also the squares of the numbers. A formula, such as ``"a * b +
        I(a**2)"``, takes the settings as they are and needs formulaic. It is run as Python code.
    target : "I", "A", "D", a table of settings, or coefficients of the model's terms
        A table holds the settings at which to predict.
    prior_cov : None, float, (m,) or (m, m) array
        Of the coefficients of the model's terms. By default there is no prior.
    observed : table of settings or Design, optional
        Runs that were already made: a row for each, or what `Design.to_frame` returns. Other
        columns, such as the response, are ignored.

    The other parameters are those of `optimal_design`.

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
    controls = Controls(
        seed, init, effort, time_limit, progress, min_counts, max_counts, constraints
    )
    with controls.clock() as clock, host_backend().scope():
        given, observed = read_candidate_settings(settings), as_runs(observed)
        has_runs = observed is not None and bool(len(observed))
        needs_all = prior_cov is None and isinstance(target, str)
        most = min(len(given), MOST_TERMS) if needs_all and not has_runs else MOST_TERMS
        # Only a target of a few rows, under a prior of one number, needs no square matrix.
        if np.isscalar(prior_cov) and not (isinstance(target, str) or has_runs):
            most = max(most, MOST_CELLS // len(given))
        coding = _coding(model, given, most)
        table = Table(coding.rows_of(coding.factors, len(given)), given.rows, coding.names)
        check_cells("the model", table.values, table[1:])
        brief = read_brief(table, n, cap_for(len(given), repeats), controls, clock)

        if _is_table(target, coding, given):
            target = coding.rows(read_other_settings("target", target, given.names()))
        rows = None
        if has_runs:
            done, runs, observed_noise_var = read_earlier_runs(
                observed, observed_noise_var, given.names()
            )
            rows = coding.rows(done)[runs]
        question = read_question(table, target, prior_cov, noise_var, rows, observed_noise_var)
        if needs_all:
            check_every_term(table, question.observed, coding.factors)
        design = plan(question, brief)
    return with_settings(design, given, coding.factors, f"{model}, with {len(coding.names)} terms")


def _coding(model: Any, settings: Settings, most_terms: int) -> Coding:
    if not isinstance(model, str):
        raise TypeError(
            f"model must be one of {', '.join(map(repr, MODELS))}, or a formula; got {model!r}"
        )
    if model in MODELS:
        return NamedModel(model, settings, most_terms).coding
    return formula_coding(model, settings, most_terms)


def _is_table(target: Any, coding: Coding, given: Settings) -> bool:
    """Tell settings from coefficients, which are an array or are labelled by the terms."""
    if is_series(target):
        return is_one_row(target, given.names()) and not set(coding.names) <= set(
            row_labels(target)
        )
    columns = None if isinstance(target, str) else columns_of(target)
    return columns is not None and {column.name for column in columns} != set(coding.names)
