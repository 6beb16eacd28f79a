"""A projected gradient step in the weights, with diagonal scaling and Barzilai–Borwein lengths."""

from collections.abc import Callable
from typing import NamedTuple

from qlasso_backends import Array, Backend

from .._core.arithmetic import clip, ratio
from .._core.criteria import Criterion

# A step must end below the highest of this many earlier values (Grippo, Lampariello and Lucidi).
MEMORY = 8
SUFFICIENT_DECREASE = 1e-4
BACKTRACK = 0.25
# The limits on a step's length. A length of one would be Newton's if the Hessian were diagonal.
FIRST_LENGTH = 0.25
SHORTEST, LONGEST = 1e-6, 1e4


class Evaluated(NamedTuple):
    weights: Array
    dual: Array
    value: Array
    gains: Array  # minus the gradient


class Descent(NamedTuple):
    design: Evaluated
    scaling: Array  # the inverse of the Hessian's diagonal at the start
    recent: Array  # the last values
    length: Array
    takes_long: Array  # which of the two lengths is next


def first_descent(
    backend: Backend, criterion: Criterion, design: Evaluated, leverages: Array
) -> Descent:
    xp = backend.xp
    weights = design.weights
    # A candidate of little gain has that of the support by the time that it enters.
    gains = xp.maximum(design.gains, backend.dot(weights, design.gains)[..., None])
    diagonal = criterion.hessian_diagonal(leverages, gains)
    scaling = 1 / (diagonal + (1e-4 * backend.dot(weights, diagonal) + backend.tiny)[..., None])
    length = xp.zeros_like(design.value) + FIRST_LENGTH
    recent = design.value[..., None] + backend.zeros(MEMORY)
    return Descent(design, scaling, recent, length, length > 0)


def spectral_step(
    backend: Backend,
    descent: Descent,
    level: Array,
    project: Callable[[Array, Array], Array],
    evaluate: Callable[[Array], Evaluated],
) -> Descent:
    """Step to the projection of w + length·scaling·(g − level), in the metric of the scaling."""
    xp = backend.xp
    old = descent.design
    scaling = descent.scaling
    scaled = descent.length[..., None] * scaling
    negative_gradient = old.gains - level[..., None]
    new = evaluate(project(old.weights + scaled * negative_gradient, scaled))
    move = new.weights - old.weights
    # Coordinates that stayed on a limit say nothing about the curvature along the path.
    change = old.gains - new.gains
    moving = xp.where(move == 0, 0.0, scaling)
    mean = ratio(xp, backend.dot(moving, change), xp.sum(moving, axis=-1))
    change = xp.where(move == 0, 0.0, change - mean[..., None])
    slope = backend.dot(move, negative_gradient)
    curvature = backend.dot(move, change)

    # Near the optimum the decrease is below rounding, but the slope at the step's end shows it.
    highest = xp.max(descent.recent, axis=-1) * (1 + 8 * backend.eps)
    accepted = (new.value <= highest - SUFFICIENT_DECREASE * slope) | (curvature <= slope)
    long = ratio(xp, backend.dot(move, move / scaling), curvature)
    short = ratio(xp, curvature, backend.dot(change, change * scaling))
    length = xp.where(curvature > 0, xp.where(descent.takes_long, long, short), 2 * descent.length)
    recent = xp.concat([descent.recent[..., 1:], new.value[..., None]], axis=-1)
    moved = Descent(new, scaling, recent, clip(xp, length, SHORTEST, LONGEST), ~descent.takes_long)
    retried = descent._replace(length=BACKTRACK * descent.length)
    return backend.control.select(accepted, moved, retried)
