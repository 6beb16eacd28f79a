"""From the arguments of `optimal_design` to the route that suits its candidates and its prior."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array, backend_for

from ..._tables.arrays import Table, on_host, read_small
from ..pipeline import chosen_rows
from ..read.allowed_counts import check_fixed_total
from ..read.correlated_noise import noise_root, whitener_of
from ..read.options import Controls, read_brief
from ..read.prior import Prior, read_prior
from ..read.question import CRITERIA, INFORMATION, Asked, Question, is_empty, read_question
from ..read.wide_prior import WidePrior, read_wide_prior
from ..report.design import Design
from ..report.observed import Earlier
from ..runs.plan import plan_few_runs, plan_rows, suited_covariances
from .forward import Mixed, is_solved_for
from .plan import plan_operators


def plan_candidates(
    table: Table, n: Any, asked: Asked, controls: Controls, earlier: Earlier
) -> Design:
    made = _earlier_counts(table, earlier)
    if made.any():
        asked = asked._replace(observed=None)
        is_open = np.logical_or(not earlier.used(controls.repeats).designs, made == 0)
    else:
        is_open = True if is_solved_for(table) else earlier.used(controls.repeats).open_rows(table)
    brief = read_brief(table, n, controls, is_open)
    root = noise_root("noise_var", asked.noise_var, table.values.shape)
    question, wide = _read(table, asked, root)
    if question.is_information:
        check_fixed_total(brief.limits)

    *shape, m = table.values.shape
    colouring = np.eye(math.prod(shape[1:])) if root is None else root
    if is_solved_for(table):
        return plan_operators(
            question, brief, wide or WidePrior.of(question.prior, m), made, colouring
        )
    if wide is None:
        design = plan_rows(question, brief)
    elif (covariances := suited_covariances(question, brief, wide)) is not None:
        design = plan_few_runs(question, brief, covariances, wide)
    elif wide.diagonal is not None and m <= math.prod(shape):
        # A square matrix is then no larger than the candidates.
        design = plan_rows(question._replace(prior=read_prior(asked.prior_cov, table)), brief)
    else:
        design = plan_operators(question, brief, wide, made, colouring)
    if root is None:
        return design
    return replace(design, _rows=chosen_rows(table, design._counts_on_host()), _predictions=None)


def _earlier_counts(table: Table, earlier: Earlier) -> Array:
    """A design on an operator holds its candidates' numbers in place of their rows."""
    p = table.values.shape[0]
    if not is_solved_for(table) or np.shape(earlier.runs)[1:] != (1, 1):
        return np.zeros(p, int)
    if (
        any(x.origin is None or x.origin[0] != p for x in earlier.rounds)
        or earlier.noise is not None
    ):
        raise ValueError(
            "a design on an operator can be observed only with the same candidates and their own "
            "noise; otherwise pass the rows that were measured"
        )
    return np.bincount(earlier.runs.ravel().astype(int), minlength=p)


def _read(table: Table, asked: Asked, root: Array | None) -> tuple[Question, WidePrior | None]:
    prior_cov, wide = read_wide_prior(asked.prior_cov, table)
    is_information = isinstance(asked.target, str) and asked.target == "information"
    asked = asked._replace(prior_cov=prior_cov, target="D" if is_information else asked.target)
    if np.ndim(asked.noise_var) and is_solved_for(table) and root is None:
        _require_observed_noise(asked)
    question = read_question(table, *asked) if root is None else _whitened(table, asked, root)
    if wide is not None:
        question = question._replace(prior=Prior(np.ones(()), wide.text))
    if is_information:
        if not question.prior.exists:
            raise ValueError("target='information' needs a prior_cov; without one, use target='D'")
        return question._replace(wording=INFORMATION), wide
    if question.letter == "D" and wide is not None and wide.log_determinant is None:
        raise ValueError(
            "target='D' needs the determinant of prior_cov, which is not known; "
            "target='information' chooses the same runs"
        )
    return question, wide


def _require_observed_noise(asked: Asked) -> None:
    """Looking an observed row up among the candidates would take a solve for each."""
    is_observed = asked.observed is not None and not is_empty(asked.observed)
    if is_observed and asked.observed_noise_var is None:
        raise ValueError("noise_var differs between candidates, so give observed_noise_var")


def _whitened(table: Table, asked: Asked, root: Array) -> Question:
    """Mix each run's responses into ones with independent noise of unit variance."""
    p, q, m = table.values.shape
    whitener = whitener_of(root)
    observed = asked.observed
    if observed is not None and not is_empty(observed) and asked.observed_noise_var is None:
        observed = read_small("observed", observed, table.columns)
        if observed.shape[-2:] != (q, m):
            raise ValueError(
                f"with a noise covariance, observed must hold runs of shape ({q}, {m}), or come "
                f"with observed_noise_var; got {observed.shape}"
            )
        observed = whitener @ observed
    asked = asked._replace(noise_var=1.0, observed=observed)
    backend = backend_for({"candidates": table.values})
    if backend.passes.may_copy(A := backend.passes.columns_of(table.values)):
        mixed = backend.asarray(whitener) @ backend.asarray(table.values)
    else:
        mixed = Mixed(A, whitener).T
    question = read_question(table._replace(values=mixed), *asked)
    if question.letter != "I" or is_solved_for(table):
        return question
    rows = on_host(table.values).reshape(-1, m) / math.sqrt(p)
    return question._replace(target=rows, wording=CRITERIA["I"])
