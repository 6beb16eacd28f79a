"""The target is solved for at unit scale, so that its squares neither overflow nor vanish."""

from qlasso_backends import Array

from ._checks import Data
from ._problem import Problem, compiled


@compiled
def unit_target(data: Data) -> tuple[Array, Array]:
    """Return K / t with shape (m, r), and t: a power of two, so that dividing by it is exact."""
    xp = data.backend.xp
    target = xp.reshape(data.target, (data.target.shape[0], -1))
    peak = xp.max(xp.abs(target))
    scale = 2.0 ** xp.floor(xp.log2(xp.where(peak >= data.backend.tiny, peak, 1.0)))
    return target / scale, scale


@compiled
def all_alive(data: Data, squared_norms: Array) -> Array:
    return data.backend.xp.ones_like(squared_norms, dtype=data.backend.xp.bool)


def problem_of(data: Data, target: Array, squared_norms: Array) -> Problem:
    alive = all_alive(data, squared_norms)
    return Problem(data.backend, data.A, target, data.lam, squared_norms, alive)


def is_valid(problem: Problem) -> Array:
    """Say whether the data are finite and λ is positive, for traced calls, which cannot raise."""
    xp = problem.xp
    finite = xp.all(xp.isfinite(problem.squared_norms)) & xp.all(xp.isfinite(problem.target))
    return finite & xp.isfinite(problem.lam) & (problem.lam > 0)
