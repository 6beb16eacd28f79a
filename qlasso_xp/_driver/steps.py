"""The pure pieces of a solve, shared by eager and traced calls."""

from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from .._certificate import Primal, Proof, certificate, efficiency, primal_summary
from .._criterion import heaviest
from .._information import design_floor, design_point, factorise
from .._problem import Point, Problem, compiled, inner, normalised, point_at, ratio, weights_of
from .._ranking import best_candidates
from .._result import Result
from .._screening import inessential
from .._solvers import Solver, State
from .stopping import PASS_PATIENCE, Watch, judge


class Iterate(NamedTuple):
    """A point whose X is zero outside some candidates."""

    index: Array
    coef: Array  # the blocks of `index`
    dual: Array
    primal: Primal


class Verdict(NamedTuple):
    proof: Proof
    watch: Watch
    alive: Array
    left: Array  # how many are alive
    support: Array
    violators: Array  # how many candidates score above the support's level


@compiled
def cold_start(problem: Problem) -> Iterate:
    """X = 0, whose dual is the target."""
    backend, xp = problem.backend, problem.xp
    coef = backend.zeros(1, problem.q, problem.r)
    objective = inner(xp, problem.target, problem.target)
    zero = backend.scalar(0)
    primal = Primal(objective, xp.sqrt(objective), zero, zero, xp.count_nonzero(coef))
    return Iterate(backend.arange(1), coef, problem.target, primal)


@compiled
def guess_sizes(backend: Backend, guess: Array) -> Array:
    return guess if guess.ndim == 1 else backend.block_norms(guess)


@compiled
def warm_start(problem: Problem, guess: Array, *, count: int) -> Iterate:
    """Start from the `count` heaviest of some weights (p,) or coefficients (p, q, r)."""
    backend, xp = problem.backend, problem.xp
    part, index, sizes = heaviest(problem, guess_sizes(backend, guess), count=count)
    if part.squared_norms is None:
        part = part._replace(squared_norms=backend.squared_norms(part.A))
    if guess.ndim == 1:
        coef, dual, _ = design_point(part, factorise(part, normalised(xp, sizes)))
    else:
        # They may come from another λ or target, so take the best multiple of them.
        coef = ratio(xp, backend.take(guess, index), xp.sum(sizes))
        fit = part.combine(coef)
        multiple = inner(xp, fit, part.target) / (inner(xp, fit, fit) + part.lam)
        coef, dual = multiple * coef, part.target - multiple * fit
    return Iterate(index, coef, dual, primal_summary(part, coef))


def _verdict(
    problem: Problem, proof: Proof, watch: Watch, primal: Primal, scores: Array
) -> Verdict:
    count = problem.xp.count_nonzero
    # The support itself is at the level only up to the error of X.
    violators = count(scores > primal.level + (proof.peak - primal.level) / 64)
    return Verdict(proof, watch, problem.alive, count(problem.alive), primal.support, violators)


@compiled
def review(
    problem: Problem,
    iterate: Iterate,
    scores: Array,
    watch: Watch,
    tol: Any,
    exhausted: Any,
    *,
    rule: str | None,
) -> Verdict:
    """Certify an iterate against all the candidates, given their scores, and screen them."""
    backend, primal = problem.backend, iterate.primal
    proof = certificate(problem, primal, iterate.dual, scores)
    if rule is not None:
        dead = inessential(rule, problem, iterate.index, iterate.coef, iterate.dual, scores, proof)
        problem = problem._replace(alive=problem.alive & ~dead)
    watch = judge(backend, watch, proof, primal.support, tol, exhausted, PASS_PATIENCE)
    return _verdict(problem, proof, watch, primal, scores)


@compiled
def choose_pool(problem: Problem, iterate: Iterate, scores: Array, *, size: int) -> Array:
    return best_candidates(problem, scores, iterate.index, iterate.coef, size)


@compiled
def _restricted(problem: Problem, index: Array) -> Problem:
    return problem.restrict(index)


def gather(problem: Problem, index: Array) -> Problem:
    # A compiled call would hand back a copy of A even if nothing is dropped.
    return problem if index.shape[0] == problem.p else _restricted(problem, index)


@compiled
def enter(pool: Problem, index: Array, iterate: Iterate, *, solver: Solver) -> State:
    """Start the solver on a pool that holds the iterate's support."""
    coef = pool.backend.reindex(iterate.coef, iterate.index, index)
    return solver.init(pool, point_at(pool, coef))


@compiled
def advance(pool: Problem, state: State, count: Any, *, solver: Solver) -> State:
    """Take a chunk of steps, or none if they break down."""
    backend, xp = pool.backend, pool.xp
    if solver.longest_chunk == 1:
        moved = solver.step(pool, state)
    else:
        moved = backend.repeat(count, lambda state: solver.step(pool, state), state)
    finite = xp.isfinite(xp.sum(moved.point.coef) + xp.sum(moved.point.dual))
    return backend.select(finite, moved, state)


def sketch(pool: Problem, state: State, *, narrow: Backend, solver: Solver) -> State:
    """Take one step in a narrower dtype, or none if the working dtype finds it no better."""
    backend, cast = pool.backend, narrow.asarray
    rough = Problem(
        narrow, narrow.adopt(pool.A), cast(pool.target), cast(pool.lam), alive=pool.alive
    )
    moved = solver.step(rough, solver.init(rough, Point(*map(cast, state.point))))
    points = point_at(pool, backend.asarray(moved.point.coef)), state.point
    after, before = (primal_summary(pool, point.coef, point.dual).objective for point in points)
    return solver.init(pool, backend.select(after < before, *points))


@compiled
def inspect(
    pool: Problem,
    point: Point,
    watch: Watch,
    tol: Any,
    exhausted: Any,
    *,
    rule: str | None,
    patience: int,
) -> tuple[Verdict, Primal]:
    """Certify a point against the pool alone, and screen the pool."""
    backend = pool.backend
    primal = primal_summary(pool, point.coef)
    scores = backend.block_norms(point.correlations)
    proof = certificate(pool, primal, point.dual, scores)
    if rule is not None:
        dead = inessential(
            rule, pool, backend.arange(pool.p), point.coef, point.dual, scores, proof
        )
        pool = pool._replace(alive=pool.alive & ~dead)
    watch = judge(backend, watch, proof, primal.support, tol, exhausted, patience)
    return _verdict(pool, proof, watch, primal, scores), primal


@compiled
def compact(
    pool: Problem, index: Array, coef: Array, *, size: int, solver: Solver
) -> tuple[Problem, Array, State, Primal]:
    """Drop eliminated columns from the pool, and start the solver again on the rest."""
    backend = pool.backend
    kept = backend.flagged(pool.alive, size)
    pool = pool.restrict(kept)
    coef = pool.xp.where(pool.alive[:, None, None], backend.take(coef, kept), 0.0)
    state = solver.init(pool, point_at(pool, coef))
    return pool, backend.take(index, kept), state, primal_summary(pool, state.point.coef)


@compiled
def spread(backend: Backend, values: Array, index: Array, *, size: int) -> Array:
    return backend.scatter(values, index, size)


@compiled
def design_of(
    problem: Problem, iterate: Iterate, scores: Array, proof: Proof
) -> tuple[Array, Array]:
    """Return the weights, and whether λφ(weights) equals L(X) up to rounding.

    L(X) is an upper bound and `design_floor` a lower one. They differ only to second order in the
    error of X, so at a converged point they give φ without a factorisation.
    """
    backend, xp = problem.backend, problem.xp
    weights = weights_of(backend, iterate.coef)
    floor = design_floor(problem, weights, iterate.dual, backend.take(scores, iterate.index))
    weights, floor = backend.cond(
        iterate.primal.support > 0,
        lambda: (backend.scatter(weights, iterate.index, problem.p), floor),
        lambda: (xp.full_like(scores, 1 / problem.p), proof.dual_value),
    )
    return weights, proof.objective - floor <= 2 * proof.noise * proof.objective


@compiled
def assemble(
    problem: Problem,
    iterate: Iterate,
    proof: Proof,
    weights: Array,
    level: Array,
    scale: Array,
    *,
    shapes: tuple[tuple[int, ...], tuple[int, ...]],
) -> Result:
    """Build the result in the user's scale and shapes; `level` is λφ(weights)."""
    backend, xp = problem.backend, problem.xp
    # The comparison also sets aside a NaN from a factorisation that failed.
    level = xp.where(level < proof.objective, level, proof.objective)
    # Without a support the weights are uniform.
    in_design = backend.scatter(backend.block_norms(iterate.coef) > 0, iterate.index, problem.p)
    in_design = in_design | (iterate.primal.support == 0)
    return Result(
        coef=xp.reshape(backend.scatter(iterate.coef * scale, iterate.index, problem.p), shapes[0]),
        weights=weights,
        dual=xp.reshape(iterate.dual * scale, shapes[1]),
        value=level * (scale / problem.lam) * scale,
        objective=proof.objective * scale * scale,
        gap=backend.asarray(proof.gap),
        efficiency=backend.asarray(efficiency(xp, proof, level)),
        eliminated=~(problem.alive | in_design),
        n_iter=None,
        status=None,
    )
