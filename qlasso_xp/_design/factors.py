"""`factor_design`: from a table of settings to a list of runs, in the user's units."""

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array, host_backend

from .model.basis import find_basis
from .model.candidates import Candidates
from .model.coding import Coding, coding_for, matrix_of
from .model.estimability import explain_dependence
from .pipeline import plan
from .read.allowed_counts import read_counts
from .read.frames import columns_of, is_series, row_labels
from .read.options import Controls, cap_for, read_brief
from .read.question import read_noise, read_question
from .read.settings import Factor, Settings, read_settings
from .read.tables import Table, check_cells
from .report.design import Design, as_runs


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
        given = read_settings("settings", settings)
        coding = coding_for(model, given)
        terms = coding.terms(coding.factors)
        table = Table(matrix_of(terms, len(given)), given.rows, [name for name, _ in terms])
        check_cells("the model", table.values, table[1:])
        brief = read_brief(table, n, cap_for(len(given), repeats), controls, clock)

        if _is_table(target, table, given):
            target = coding.rows(_other_settings("target", target, given))
        rows, observed = None, as_runs(observed)
        if observed is not None and len(observed):
            done = _other_settings("observed", observed, given)
            times = _times_made(done, given)
            rows = np.repeat(coding.rows(done), times, axis=0)
            if observed_noise_var is not None:
                noise = read_noise(
                    "observed_noise_var", observed_noise_var, done.rows, (len(done),)
                )
                observed_noise_var = np.repeat(np.broadcast_to(noise, len(done)), times)
        question = read_question(table, target, prior_cov, noise_var, rows, observed_noise_var)
        if prior_cov is None and isinstance(target, str):
            _check_every_term(table, question.observed)
        design = plan(question, brief)
    size = f"{model}, with {len(terms)} terms"
    return replace(
        design,
        _columns=given.names(),
        _settings=_chosen_settings(given, coding, np.flatnonzero(design.counts)),
        _about=(("model", size), ("factors", _factors_text(coding)), *design._about),
    )


def _is_one_row(value: Any, given: Settings) -> bool:
    """One row of a pandas frame is a Series, labelled by the columns."""
    labels = row_labels(value) if is_series(value) else None
    return labels is not None and not set(given.names()).isdisjoint(labels)


def _is_table(target: Any, table: Table, given: Settings) -> bool:
    """Tell settings from coefficients, which are an array or are labelled by the terms."""
    if is_series(target):
        return _is_one_row(target, given) and not set(table.columns) <= set(row_labels(target))
    columns = None if isinstance(target, str) else columns_of(target)
    return columns is not None and {column.name for column in columns} != set(table.columns)


def _other_settings(name: str, value: Any, given: Settings) -> Settings:
    if _is_one_row(value, given):
        value = value.to_frame().T
    other = read_settings(name, value)
    if columns_of(value) is not None:
        return other
    if len(other.columns) != len(given.columns):
        raise ValueError(
            f"{name} must have a column for each of {', '.join(map(repr, given.names()))}"
        )
    named = [
        column._replace(name=label)
        for column, label in zip(other.columns, given.names(), strict=True)
    ]
    return other._replace(columns=named)


def _times_made(done: Settings, given: Settings) -> Array:
    """A table from `to_frame` has a row for each distinct run, with its count."""
    if not {"count", "weight"} <= set(done.names()) - set(given.names()):
        return np.ones(len(done), int)
    cells = done.columns[done.names().index("count")].cells
    return read_counts("observed's count", cells, Table(cells)).astype(int)


def _factors_text(coding: Coding) -> str:
    def described(factor: Factor) -> str:
        if factor.is_number:
            return f"{factor.name} from {factor.cells.min():g} to {factor.cells.max():g}"
        return f"{factor.name} in {len(set(factor.cells.tolist()))} categories"

    return textwrap.shorten(", ".join(map(described, coding.factors)), 200, placeholder=" ...")


def _check_every_term(table: Table, observed: Array) -> None:
    host, one = host_backend(), np.ones(())
    basis, _ = find_basis(Candidates(host, table.values.T, one), observed, observed[:0], host.eps)
    if basis.null.size:
        cause = explain_dependence(basis.null, table.column_names(), basis.resolution, noun="term")
        raise ValueError(
            f"the settings cannot estimate every term of the model: {cause}; drop any column that "
            "is not a factor, add levels or candidates, choose a smaller model or a formula, or "
            "give a prior_cov"
        )


def _chosen_settings(given: Settings, coding: Coding, chosen: Array) -> tuple[Array, ...]:
    cells = {column.name: column.cells for column in given.columns}
    cells |= {factor.name: factor.cells for factor in coding.factors}
    return tuple(column[chosen] for column in cells.values())
