"""The projected gradient method for a design under bounds, with fixed shapes.

Its step is linear in the pool's size, where the interior-point method's is cubic. It finds the
active set of a well-conditioned problem, and leaves the last digits to the crossover.
"""

from collections.abc import Sequence
from typing import NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import ratio
from .._core.capped import Capped, Optimum, evaluate, extreme_gains, gain_level
from .._core.feasible import project_on_box
from .._core.information import leverages
from .spectral_steps import Descent, Evaluated, first_descent, spectral_step

MAX_STEPS = 60
# A pool is left once the spread of its gains has shrunk by this factor, as others may then enter.
REDUCTION = 0.02


class _State(NamedTuple):
    descent: Descent
    spread: Array
    steps: Array


def descend(problem: Capped, start: Array, total: Array, tol: Array) -> tuple[Optimum, Array]:
    """Return better weights of a sum, and the level of the gains of those off their bounds."""
    model = problem.model
    backend = problem.model.backend
    xp = problem.model.xp
    now = evaluate(problem, start)
    design = Evaluated(start, now.dual, now.value, now.gains)
    descent = first_descent(backend, model.criterion, design, leverages(model, now.information))
    spread = _spread(problem, design)
    goal = xp.maximum(REDUCTION * spread, tol)

    def going(state: _State) -> Array:
        return (state.spread > 1) & (state.steps < MAX_STEPS)

    first = _State(descent, spread / goal, 0 * total)
    end = backend.control.while_each(going, _step, (problem, total, goal), first).descent.design
    side = xp.where(
        end.weights <= problem.lower, -1.0, xp.astype(end.weights >= problem.upper, backend.dtype)
    )
    return Optimum(end.weights, end.value, 0 * total, side), gain_level(
        problem, end.weights, end.gains
    )


def _spread(problem: Capped, design: Evaluated) -> Array:
    highest, lowest = extreme_gains(problem, design.weights, design.gains)
    return ratio(problem.model.xp, highest - lowest, highest + lowest)


def _step(given: Sequence[Array], state: _State) -> _State:
    problem, total, goal = given
    design = state.descent.design
    backend = problem.model.backend

    def project(values: Array, scaling: Array) -> Array:
        lower, upper = problem.lower, problem.upper
        return project_on_box(backend, values, scaling, lower, upper, total[..., None])

    def evaluated(weights: Array) -> Evaluated:
        now = evaluate(problem, weights)
        return Evaluated(weights, now.dual, now.value, now.gains)

    level = gain_level(problem, design.weights, design.gains)
    descent = spectral_step(backend, state.descent, level, project, evaluated)
    return _State(descent, _spread(problem, descent.design) / goal, state.steps + 1)
