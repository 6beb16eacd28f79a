"""`criterion`, `certify` and `screen`: judging a point that came from anywhere."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from qlasso_backends import Array, Backend, joined_arrays, never_traced_by_torch, shape_of

from .._core.arguments import check_choice
from .._core.arithmetic import compiled, normalised, ratio, weights_of
from .._core.certificate import Summary, efficiency, gap_of, summarise
from .._core.evaluation import accurate_level, design_floor, evaluate, heaviest
from .._core.information import design_point, factorise, require_information
from .._core.inputs import Inputs, all_alive, is_valid, lasso, unit_target
from .._core.problem import Problem
from .._core.result import Certificate
from .._driver.sweeps import survey
from .._screening import RULES, ball_of, by_design, outside_ball
from .._tuning.sizes import bucket, dense_support
from .checks import (
    check_data,
    check_finite,
    check_norms,
    check_rule_applies,
    check_values,
    check_weights,
)

# Weights copied from a table miss a sum of one by their rounding; a larger miss is a mistake.
SUM_TOLERANCE = 0.01
# The most by which the two bounds on a value may differ, for the lower to stand for it.
DOUBTFUL = 1e-8


class _Given(NamedTuple):
    """A problem at unit scale with the user's point."""

    problem: Problem
    scale: Array
    coef: Array | None
    weights: Array
    valid: Array

    @property
    def backend(self) -> Backend:
        return self.problem.backend


@never_traced_by_torch
def criterion(A: Any, target: Any, lam: Any, weights: Any) -> Array:
    """Return φ(weights) = tr Kᵀ(A diag(weights) Aᵀ + λI)⁻¹K.

    The weights must be non-negative. They are used as given, and need not sum to one.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> print(qx.criterion([[2, 0], [0, 2]], [3, 3], 1.0, [0.5, 0.5]).round(12))
    6.0
    """
    data = check_data(A, target, lam, weights=weights)
    with data.backend.scope():
        return _in_float64(_value, data, None, weights)


@never_traced_by_torch
def certify(A: Any, target: Any, lam: Any, *, coef: Any = None, weights: Any = None) -> Certificate:
    """Prove how near to optimal some coefficients, or some weights, are.

    Parameters
    ----------
    A, target, lam
        As for `solve`.
    coef : array, optional
        X, shaped as `Result.coef`. The gap is then 1 − D(K − AX) / L(X).
    weights : (p,) array, optional
        A design, summing to one. The gap is then 1 − D(λM⁻¹K) / (λφ(weights)).

    Returns
    -------
    Certificate

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> proof = qx.certify([[2, 0], [0, 2]], [3, 3], 1.0, weights=[0.45, 0.55])
    >>> print(f"at least {proof.efficiency:.0%} efficient")
    at least 90% efficient
    """
    data = check_data(A, target, lam, coef=coef, weights=weights)
    with data.backend.scope():
        return _in_float64(_proof, data, coef, weights)


@never_traced_by_torch
def screen(
    A: Any, target: Any, lam: Any, *, coef: Any = None, weights: Any = None, rule: str = "D1"
) -> Array:
    """Find candidates that support no optimal design. The better the point, the more are found.

    Parameters
    ----------
    A, target, lam
        As for `solve`.
    coef, weights : array, optional
        Exactly one of them, as for `certify`.
    rule : {"D1", "D1-refined", "D2", "B1", "B2", "B3", "B4"}

    Returns
    -------
    (p,) bool array
        True where the candidate is proven inessential.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> qx.screen([[2, 0, 1], [0, 2, 0]], [3, 3], 1.0, weights=[0.5, 0.5, 0])
    array([False, False,  True])
    """
    check_choice("rule", rule, RULES)
    data = check_data(A, target, lam, coef=coef, weights=weights)
    with data.backend.scope():
        given = _given(data, coef, weights)
        check_rule_applies(rule, data)
        if rule == "D1" and coef is not None:
            return _screen(given, given.problem, given.weights, rule=rule)
        design, kept = _on_support(given)
        require_information(design, f"the rule {rule!r} from weights")
        return _screen(given, design, kept, rule=rule)


def _value(data: Inputs, coef: None, weights: Any) -> Array:
    return _evaluated(_given(data, None, weights, on_simplex=False))[0]


def _proof(data: Inputs, coef: Any, weights: Any) -> Certificate:
    given = _given(data, coef, weights)
    return _certificate(given, *_evaluated(given))


def _in_float64(judge: Callable[..., Any], data: Inputs, coef: Any, weights: Any) -> Any:
    """In float32, a design's figures can be all rounding."""
    backend = data.backend
    if backend.itemsize == 8:
        return judge(data, coef, weights)
    # Only here can the values be checked, as under JAX the rest is traced.
    _given(data, coef, weights, on_simplex=judge is _proof)
    point = (x if x is None else backend.asarray(joined_arrays("", x)) for x in (coef, weights))

    def widely(wide: Backend, A: Array, target: Array, lam: Array, *point: Array) -> Any:
        return judge(Inputs(wide, A, target, lam), *point)

    return backend.control.in_float64(widely, data.A, data.target, data.lam, *point)


@compiled
def _count(backend: Backend, weights: Array) -> Array:
    return backend.count(weights)


@compiled
def _heaviest_part(problem: Problem, weights: Array, *, count: int) -> tuple[Problem, Array]:
    index = heaviest(problem, weights, count)
    return problem.restrict(index), problem.backend.take(weights, index)


def _on_support(given: _Given) -> tuple[Problem, Array]:
    """Gather the candidates of positive weight, where that is worth it."""
    problem = given.problem
    backend = given.backend
    weights = given.weights
    if backend.control.is_tracing(weights):
        return problem, weights
    count = bucket(backend, int(backend.read(_count(backend, weights))[0]), problem.p)
    worth_it = count <= problem.candidates.copy_limit() or count * problem.q < problem.m
    if count == problem.p or not worth_it:
        return problem, weights
    return _heaviest_part(problem, weights, count=count)


def _given(data: Inputs, coef: Any, weights: Any, *, on_simplex: bool = True) -> _Given:
    backend = data.backend
    if (coef is None) == (weights is None):
        raise TypeError("pass exactly one of coef and weights")
    if coef is None:
        weights = check_weights(backend, "weights", weights, data.A.shape[1:2])
    elif (shape := shape_of("coef", coef)) != data.coef_shape:
        raise ValueError(f"coef must have shape {data.coef_shape}, got {shape}")
    else:
        coef = backend.asarray(coef)

    norms, largest, _ = survey(data.candidates)
    if not backend.control.is_tracing(data.A, data.target, data.lam, coef, weights):
        check_values(data)
        check_norms(data.candidates, norms, largest)
        if coef is not None:
            check_finite(backend, "coef", coef)
        elif on_simplex:
            (total,) = backend.read(backend.xp.sum(weights))
            if abs(total - 1) > SUM_TOLERANCE:
                raise ValueError(f"weights must sum to 1, but sum to {total:g}")
    target, scale = unit_target(backend, data.target, data.lam)
    problem = all_alive(lasso(backend, data.A, target, data.lam), norms)
    return _Given(problem, scale, *_point(problem, scale, coef, weights, on_simplex=on_simplex))


@compiled
def _point(
    problem: Problem, scale: Array, coef: Array | None, weights: Array, *, on_simplex: bool
) -> tuple[Array | None, Array, Array]:
    xp = problem.xp
    valid = is_valid(problem)
    if coef is not None:
        coef = xp.reshape(coef, (problem.p, problem.q, problem.r)) / scale
        return coef, weights_of(problem.backend, coef), valid & xp.all(xp.isfinite(coef))
    valid = valid & xp.all(xp.isfinite(weights) & (weights >= 0))
    if on_simplex:
        valid = valid & (xp.abs(xp.sum(weights) - 1) <= SUM_TOLERANCE)
        weights = normalised(xp, weights)
    return None, weights, valid


def _evaluated(given: _Given) -> tuple[Array, Summary, Array]:
    """Return φ(weights) in the user's scale, and the summary and dual of X̂(weights)."""
    backend = given.problem.backend
    if backend.control.records(*_arrays(given)) and not backend.control.is_tracing(*_arrays(given)):
        return _recorded(given)
    design, kept = _on_support(given)
    require_information(design, "the design's information matrix")
    value, doubt, summary, dual = _design_summary(design, kept, given.scale, given.valid)
    is_known = not backend.control.is_tracing(doubt)
    fits = design.p <= dense_support(Inputs(backend, design.A, design.target, design.lam))
    if is_known and backend.read(doubt)[0] <= DOUBTFUL:
        return value, summary, dual
    if not fits:
        if is_known:
            raise ValueError(
                f"φ(weights) is lost in the rounding of {backend.dtype}, as the information matrix "
                "is too badly scaled or conditioned; rescale the features, or raise lam"
            )
        return value, summary, dual
    value, level = _settled(design, kept, given.scale, value, doubt)
    return value, summary._replace(objective=level), dual


@compiled
def _settled(
    design: Problem, weights: Array, scale: Array, value: Array, doubt: Array
) -> tuple[Array, Array]:
    """Where the value is in doubt, take an orthogonal factorisation's. Also return λφ."""
    backend = design.backend
    constant = design.backend.control.constant
    unit = constant(scale / design.lam * scale)
    fixed = constant(value)

    def accurate() -> Array:
        model = lasso(backend, *map(constant, (design.A, design.target, design.lam)))
        return accurate_level(model, constant(weights))

    is_doubtful = backend.xp.astype(~(doubt <= DOUBTFUL), backend.xp.int32)
    level = backend.control.switch(is_doubtful, [lambda: fixed / unit, accurate])
    return (value - fixed) + level * unit, level


def _arrays(given: _Given) -> tuple[Array, ...]:
    return given.problem.A, given.problem.target, given.problem.lam, given.weights


def _recorded(given: _Given) -> tuple[Array, Summary, Array]:
    """Evaluate off the graph. The floor is stationary in Y, and so has φ's derivative."""
    problem = given.problem
    constant = given.backend.control.constant
    A, target, lam, weights = map(constant, _arrays(given))
    fixed = replace(problem, A=A, target=target, lam=lam)
    value, summary, dual = _evaluated(given._replace(problem=fixed, weights=weights))
    floor = design_floor(problem, given.weights, dual, problem.scores(dual))
    floor = floor * (given.scale / problem.lam) * given.scale
    # Its second derivative is not φ's, and a rule has none.
    (floor,) = given.backend.control.with_derivative(
        lambda x: (1 * x,), lambda *rule: (1 * rule[2][0],)
    )(floor)
    return value + (floor - constant(floor)), summary, dual


@compiled
def _design_summary(
    design: Problem, weights: Array, scale: Array, valid: Array
) -> tuple[Array, Array, Summary, Array]:
    xp = design.xp
    point, floor, ceiling = evaluate(design, weights)
    # The floor is stationary in Y and linear in w, so its derivative is right even at wᵢ = 0.
    value = xp.where(valid, xp.maximum(floor, 0.0) * (scale / design.lam) * scale, xp.nan)
    summary = summarise(
        design, *point[:2], design.backend.block_norms(point.correlations)
    )._replace(objective=ceiling)
    return (
        design.backend.asarray(value),
        design.backend.control.constant(ratio(xp, xp.abs(ceiling - floor), ceiling)),
        summary,
        point.dual,
    )


def _at_residual(problem: Problem, coef: Array) -> tuple[Summary, Array, Array]:
    """Return the summary, the dual K − AX and its scores."""
    fit = problem.combine(coef)
    dual = problem.target - fit
    scores = problem.scores(dual)
    return summarise(problem, coef, dual, scores, fit), dual, scores


@compiled
def _certificate(given: _Given, value: Array, summary: Summary, dual: Array) -> Certificate:
    problem = given.problem
    backend = given.backend
    xp = given.backend.xp
    level = summary.objective
    if given.coef is None:
        scores = problem.scores(dual)
    else:
        summary, _, scores = _at_residual(problem, given.coef)
    gap = gap_of(problem, summary, scores)
    bound = efficiency(xp, gap, xp.minimum(level, gap.objective))
    return Certificate(
        value,
        *(
            backend.control.constant(backend.asarray(xp.where(given.valid, x, xp.nan)))
            for x in (gap.relative, bound)
        ),
    )


@compiled
def _screen(given: _Given, design: Problem, weights: Array, *, rule: str) -> Array:
    problem = given.problem
    backend = given.backend
    if given.coef is None:
        coef, dual, correlations = design_point(design, factorise(design, weights))
        summary = summarise(design, coef, dual, backend.block_norms(correlations))
        scores = problem.scores(dual)
    else:
        summary, dual, scores = _at_residual(problem, given.coef)
    if rule != "D1":
        return by_design(rule, problem, design, weights, dual, scores) & given.valid
    ball = ball_of(backend, problem, gap_of(problem, summary, scores), problem.lam)
    return outside_ball(backend, ball, problem.squared_norms, scores) & given.valid
