"""A design over a region: list it or search it by coordinates, then move the runs in its ranges."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.arguments import check_count
from ..._tables.arrays import Table
from ..._tables.frames import columns_of, is_series
from ..._tuning import effort as tuning
from ..._tuning import regions
from ..._tuning.sampling import WALKERS
from ..model.problem import DesignProblem
from ..model.variance import Measurements
from ..pipeline import check_enough_runs, checked, optimise
from ..read.allowed_counts import Limits, check_runs, read_cap
from ..read.earlier_runs import read_earlier_runs, read_other_settings
from ..read.options import Controls, is_design, read_brief
from ..read.question import Question
from ..read.used import run_keys
from ..report.design import Design
from ..report.predictions import prediction_variances
from ..report.summary import Diagnostics, facts_of
from .coordinates import Objective, coordinate_exchange
from .polish import Runs, polished
from .space import Quadrature, Space

HOW_TO_LIST = "list the region with its method candidates(), and pass that table instead"


class RegionModel(NamedTuple):
    """What a design function knows of its model."""

    # The question and its problem, with some points for candidates.
    ask: Callable[[Array, Limits], tuple[Question, DesignProblem]]
    rows: Callable[[Array], Array]  # of some points, with unit noise: (..., N, q, m)
    terms: int
    quadrature: Quadrature | None  # for the mean over the region, unless that is exact


def listed_points(
    space: Space,
    target: Any,
    *,
    is_quadratic: bool = False,
    most_points: int = regions.LINEAR_GRID_POINTS,
) -> Array | None:
    """Return every setting, with a grid for the ranges, or None if they are too many."""
    least_steps = 3 if is_quadratic else 7
    if space.grid_size(least_steps) > (
        regions.MOST_LISTED if not space.has_ranges else 5 * most_points
    ):
        return None
    # A grid has the midpoint, and if it can the thirds, where many optima are.
    choices = (3, 5, 7, *range(13, 2000, 6)) if space.has_ranges else ()
    steps = max([least_steps, *(x for x in choices if space.grid_size(x) <= most_points)])
    points = space.grid(steps, 0 if is_quadratic else regions.CLOSING.get(len(space.free), 0))
    if space.has_ranges and set(space.names) <= _names_in(target):
        # The best place to predict at a setting can be that very setting.
        places = space.points_of(read_other_settings("target", target, space.names), strict=False)
        points = np.unique(np.concatenate([points, places]), axis=0)
    if not len(points) or (space.has_ranges and space.is_cut and len(points) < regions.THIN):
        points = np.unique(np.concatenate([points, space.sample(4 * regions.THIN)]), axis=0)
    return points


def _names_in(target: Any) -> set[Any]:
    if isinstance(target, Mapping):
        return set(target)
    columns = None if isinstance(target, str) or callable(target) else columns_of(target)
    return {column.name for column in columns or ()}


def check_options(controls: Controls, **per_candidate: Any) -> None:
    """Refuse what needs a list of candidates."""
    if controls.constraints is not None:
        raise ValueError(f"constraints need a list of candidates; {HOW_TO_LIST}")
    if controls.min_counts is not None and (np.ndim(controls.min_counts) or controls.min_counts):
        raise ValueError(f"min_counts needs a list of candidates; {HOW_TO_LIST}")
    init = controls.init
    if is_design(init) or (columns_of(init) is not None and not is_series(init)):
        init = None
    for name, value in {"max_counts": controls.max_counts, "init": init, **per_candidate}.items():
        if np.ndim(value) or (name == "init" and value is not None):
            raise ValueError(
                f"{name} cannot have a value for each candidate, as a region has no list of them; "
                f"{HOW_TO_LIST}"
            )


def plan_region(
    space: Space, listed: Array | None, model: RegionModel, n: Any, controls: Controls
) -> tuple[Design, Array]:
    """Return the design, and the distinct points that are its candidates."""
    effort, seed, clock, *_ = controls
    cap = read_cap(controls.repeats, controls.max_counts)
    init = _read_init(space, controls.init, n, cap)
    if n is None and init is None:
        raise ValueError("a design over a region needs n, as there are no constraints to decide it")
    n = check_count("n", int(init.counts.sum()) if init is not None and n is None else n)
    check_runs(n)
    size = max(regions.SAMPLE, regions.SAMPLE_PER_TERM * model.terms, 2 * n * (cap < n))
    if listed is None and controls.goal:
        raise ValueError(
            "prove needs a region that can be listed, and this one has too many settings; use "
            "fewer factors or levels, or leave prove out"
        )
    pool = listed
    if pool is None:
        on_faces = [space.limited.on_faces[: size // 2]] if space.limited else []
        pool = np.unique(np.concatenate([space.sample(size), *on_faces]), axis=0)
    brief = read_brief(Table(pool), n, controls._replace(init=None), space.allows(pool))
    question, problem = model.ask(pool, brief.limits)
    if not question.prior.exists:
        check_enough_runs(problem)

    def judge(runs: Runs) -> float:
        return problem.value_of_rows(model.rows(runs.points), runs.counts)

    objective = Objective(
        problem.criterion, problem.targets, lambda x: problem.whitened(model.rows(x))
    )
    found = [] if init is None else [init]
    bound = math.nan
    diagnostics = Diagnostics()
    searches = init is None or effort > 0
    moves = space.has_ranges and cap >= n and effort > 0
    # The runs' last moves gain more than a longer search would.
    hurried = replace(clock, seconds=0.8 * clock.seconds) if moves else clock

    def exchanged() -> Runs:
        rng = np.random.default_rng(seed)
        allowed = pool[brief.limits.upper > 0]
        with host_backend().passes.step_scope(0):
            return Runs.of(
                coordinate_exchange(space, objective, allowed, n, cap, effort, rng, hurried)
            )

    if listed is not None:
        is_long = len(pool) > regions.FEW_LISTED and effort > 0
        if brief.goal and is_long and problem.change is not None:
            # A proof may take all the time, and is shorter from a good design.
            found.append(runs := exchanged())
            brief = brief._replace(init=_counts_among(pool, runs))
            is_long = False
        on_list = optimise(question, problem, brief._replace(clock=hurried))
        counts = on_list.counts
        diagnostics = on_list.diagnostics
        bound = on_list.searched * on_list.efficiency
        if searches or brief.goal:
            found.append(Runs.of(pool[counts > 0], counts[counts > 0]))
        searches = (
            searches and is_long and on_list.efficiency < tuning.EFFICIENT and not hurried.is_up
        )
    if searches and problem.change is not None:
        found.append(exchanged())
    if moves and problem.change is not None and not clock.is_up:
        moved = [polished(space, objective, judge, runs, clock) for runs in found]
        found = moved if init is None else [*moved, init]
    found = found or [Runs.of(np.resize(pool, (n, pool.shape[1])))]
    value, best = min(((judge(runs), runs) for runs in found), key=lambda pair: pair[0])
    if value == math.inf:
        remedy = "allow more time" if clock.is_up else "add runs"
        raise ValueError(
            f"without a prior, no {n} runs were found in the region that can estimate the target; "
            f"{remedy}, or give a prior, as in prior_cov=1.0{question.precision}"
        )
    made = Measurements.of(model.rows(best.points), np.sqrt(best.counts)[:, None, None])
    variance, trust = checked(question, problem, value, made)
    searched = problem.units.variance(value)
    efficiency = min(trust * bound / searched, 1.0) if searched else trust
    if not trust:
        diagnostics = diagnostics._replace(is_best=False, is_distrusted=True)
    if diagnostics.reducible_share == 1 and efficiency > diagnostics.efficiency:
        diagnostics = diagnostics._replace(efficiency=efficiency)
    diagnostics = diagnostics._replace(is_late=diagnostics.is_late or clock.is_up)
    design = Design(
        best.counts / n,
        best.counts,
        variance,
        efficiency,
        best.points,
        space.names,
        _about=facts_of(question),
        _notes=(
            *_notes_on_the_search(space, listed),
            *_note_on_sampling(model, problem, best),
            *diagnostics.notes(),
        ),
        _predictions=_predictions(model, question, problem, best),
        _is_of_a_region=True,
        _is_best=diagnostics.is_best and not space.has_ranges,
        _grid_size=len(listed) if listed is not None and space.has_ranges else 0,
    )
    return design, best.points


def _counts_among(pool: Array, runs: Runs) -> Array | None:
    """Return some runs as counts of the listed points; None if any is not among them."""
    wanted = dict(zip(run_keys(runs.points), runs.counts, strict=True))
    counts = np.array([wanted.get(key, 0) for key in run_keys(pool)])
    return counts if counts.sum() == runs.counts.sum() else None


def _read_init(space: Space, init: Any, n: Any, cap: float) -> Runs | None:
    if init is None:
        return None
    settings, rows, _ = read_earlier_runs(
        init._run_by_run() if is_design(init) else init, None, space.names, "init"
    )
    runs = Runs.of(space.points_of(settings)[rows])
    if n not in (None, len(rows)) or runs.counts.max() > cap:
        raise ValueError(
            f"init has {len(rows)} runs, and breaks the total of {n} runs or the largest count of "
            "a setting"
        )
    return runs


def _note_on_sampling(model: RegionModel, problem: DesignProblem, runs: Runs) -> tuple[str, ...]:
    """State the standard error of independent walkers' means. Evenly spread points have less."""
    if model.quadrature is None or not model.quadrature.is_sample or problem.change is None:
        return ()
    original = problem.original
    points = model.quadrature.points
    walkers = min(len(points), WALKERS)
    visits = np.arange(len(points) // walkers * walkers).reshape(-1, walkers)
    visits = visits[:, : regions.SPREAD_POINTS]
    rows = model.rows(np.concatenate([runs.points, points[visits.ravel()]]))
    rows = original.coordinates(problem.typical(rows))
    made, wanted = np.split(rows, [len(runs.points)])
    variances = original.variances(
        made * np.sqrt(runs.counts)[:, None, None], wanted.reshape(-1, original.m)
    )
    variances = variances.reshape(*visits.shape, -1).sum(axis=(0, 2))
    error = variances.std() / (variances.mean() or 1.0) / math.sqrt(walkers)
    return (
        f"The mean over the region is taken on {len(points):,} sampled settings, so the variance "
        f"has a sampling error of about {max(error, 1e-4):.2%}.",
    )


def _predictions(
    model: RegionModel, question: Question, problem: DesignProblem, runs: Runs
) -> Array:
    """Return the variances of predictions over the region, under draws for a typical one."""
    original = problem.original
    rows = model.rows(runs.points)
    if problem.change is None:
        return np.zeros(1)
    rows = problem.typical(rows)
    return prediction_variances(
        original,
        original.coordinates(rows) * np.sqrt(runs.counts)[:, None, None],
        question.deviations,
    )


def _notes_on_the_search(space: Space, listed: Array | None) -> list[str]:
    notes = []
    if listed is None:
        notes.append("The region is too large to list, so it was searched by coordinate exchange.")
    elif not space.has_ranges:
        notes.append(
            f"The efficiency is proven against every design on the region's {len(listed):,} "
            "settings."
        )
    if space.where is not None and space.has_ranges:
        notes.append(
            "The search can miss corners that `where` makes; give what is linear as `limits`."
        )
    return notes
