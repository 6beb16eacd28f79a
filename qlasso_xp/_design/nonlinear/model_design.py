"""`model_design`: runs for a nonlinear model, at one guess or over a prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import backend_for, host_backend, is_array, never_traced_by_torch

from ..._tables.arrays import Table
from ..._tables.frames import columns_of
from ..._tables.settings import read_candidate_settings
from ..._tuning.regions import GRID_PAIRS, GRID_POINTS
from ..pipeline import plan
from ..read.options import read_brief, read_controls
from ..read.question import Asked
from ..regions.plan import RegionModel, check_options, listed_points, plan_region
from ..regions.region import Region
from ..report.design import Design, with_settings
from ..report.observed import read_earlier
from .jacobians import NonlinearModel
from .local_question import LocalQuestions
from .parameters import facts_of_a_model, read_parameters
from .peaks import with_narrow_peaks


@never_traced_by_torch
def model_design(
    model: Callable[[Any, Any], Any],
    settings: Any,
    n: int | None,
    *,
    params: Any = None,
    draws: Any = None,
    draw_weights: Any = None,
    target: Any = "D",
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
    """Choose n runs from which to estimate the parameters of a nonlinear model.

    The parameters that are not listed here are those of `optimal_design`.

    Parameters
    ----------
    model : callable
        ``model(run, theta)`` gives one run's mean response: a number, or a vector of several.
        `run` is a dict of settings for a table or a region, and a row or a number for an array.
        It is differentiated by JAX, or if JAX cannot trace it by central differences.
    settings : table, (p,) or (p, d) array, or Region
    n : int or None
    params : array or dict, optional
        A guess at theta, which the model gets in the same shape.
    draws : array or dict, optional
        A sample of theta from a prior, along the first axis of the array or of each entry. The
        criterion is then its mean over them, and for D its geometric mean.
    draw_weights : (S,) array, optional
    target : "D", "A", "I", coefficients, a table of settings, or a function of theta
    prior_cov : None, float, (m,) or (m, m) array
        What is known of theta besides the runs. `draws` alone adds nothing to that.
    noise_var : float, (q,), (p,) or (p, q) array, or a function of a run's mean
    observed : settings or Design, optional
        Runs that were already made.

    Returns
    -------
    Design
        Its summary gives each parameter's expected standard error.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> def rate(run, theta):
    ...     return theta["top"] * run["dose"] / (theta["half"] + run["dose"])
    >>> doses = qx.region(ranges={"dose": (0, 8)})
    >>> design = qx.model_design(rate, doses, 6, params={"top": 3, "half": 1})
    >>> design.to_frame()["dose"].tolist()
    [0.8, 8.0]
    """
    if not callable(model):
        raise TypeError(
            "model must be a function model(run, theta), and come first; got "
            f"{type(model).__name__}"
        )
    on_counts = repeats, init, min_counts, max_counts, constraints
    reading = read_controls(seed, effort, time_limit, progress, prove, *on_counts)
    earlier = read_earlier(observed, observed_noise_var, noise_var)
    asked = Asked(target, prior_cov, noise_var, *earlier[:2])
    used = earlier.used(repeats)
    parameters = read_parameters(params, draws, draw_weights)
    arrays = {
        name: x
        for name, x in {"settings": settings, "draws": draws}.items()
        if is_array(x) and not isinstance(x, np.ndarray)
    }
    backend = backend_for(dict(list(arrays.items())[:1]))
    with reading as controls, host_backend().scope(), backend.scope():
        if isinstance(settings, Region):
            check_options(controls)
            space = settings._space()
            most = int(np.clip(GRID_PAIRS // len(parameters.values), GRID_POINTS // 4, GRID_POINTS))
            listed = listed_points(space, target, most_points=most)
            factors = space.factors(space.outline(listed))
            questions = LocalQuestions(
                NonlinearModel(model, parameters, "dict"), factors, asked, backend, space
            )
            is_mean = isinstance(target, str) and target == "I"
            nodes = space.quadrature(4 * most) if is_mean else None
            over = RegionModel(
                lambda points, limits: questions.ask(space.factors(points), None, limits, nodes),
                lambda points: questions.rows(space.factors(points)),
                len(parameters.names),
                nodes,
            )
            listed = with_narrow_peaks(space, listed, questions.slopes)
            design, points = plan_region(space.without(used), listed, over, n, controls)
            given = space.settings(points)
            rows = over.rows(points)
        else:
            given = read_candidate_settings(settings)
            factors = [given.factor(name) for name in given.names()]
            questions = LocalQuestions(
                NonlinearModel(model, parameters, _form_of(settings)), factors, asked, backend
            )
            is_open = used.open_settings(given, factors)
            brief = read_brief(Table(factors[0].cells, given.rows), n, controls, is_open)
            question, problem = questions.ask(factors, given.rows, brief.limits)
            design = plan(question, brief, problem)
            rows = questions.candidate_rows[:, np.flatnonzero(design.counts)]
        counts = np.asarray(design.counts)
        errors = questions.standard_errors(rows, counts[counts > 0])
        if "settings" in arrays:
            design = replace(
                design, counts=backend.integers(counts), weights=backend.asarray(design.weights)
            )
    questions.model.refuse_if_noisy()
    design = earlier.carried_by(design)
    name = getattr(model, "__name__", "your own")
    design = replace(design, _about=(*design._about, *facts_of_a_model(parameters, errors)))
    method = "JAX" if questions.model.is_automatic else "central differences"
    return with_settings(design, given, factors, f"{name}, differentiated by {method}")


def _form_of(settings: Any) -> str:
    if len(getattr(settings, "shape", None) or np.shape(settings)) == 1:
        return "number"
    return "row" if columns_of(settings) is None else "dict"
