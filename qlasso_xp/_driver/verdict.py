"""The figures of a result that has not converged, computed again from its own fields.

Such a solve may have ended because rounding swamps its certificate, and then the certificate's own
figures mean little. These are in float64, and the value comes from an orthogonal factorisation.
"""

from functools import partial

from qlasso_backends import Array, Backend, candidates_of

from .._core.arithmetic import compiled, normalised
from .._core.certificate import efficiency, gap_of, summarise
from .._core.evaluation import accurate_level, heaviest
from .._core.inputs import Inputs, lasso, unit_target
from .._core.result import Result, Status
from .stopping import is_converged


@compiled
def reconsidered(data: Inputs, result: Result, *, tol: float, support: int) -> Result:
    """Take one problem or a batch. Its value is left as it is if `support` does not hold it."""
    backend = data.backend
    xp = data.backend.xp
    given = data.A, data.target, data.lam, result.coef, result.dual, result.weights, result.value
    judge = partial(_figures, tol=tol, support=support)
    *figures, is_proven = backend.control.in_float64(judge, *given)
    value, objective, gap, bound = figures
    status = xp.where(is_proven > 0, int(Status.CONVERGED), result.status)
    return result._replace(
        value=value, objective=objective, gap=gap, efficiency=bound, status=status
    )


def _figures(
    wide: Backend,
    A: Array,
    target: Array,
    lam: Array,
    coef: Array,
    dual: Array,
    weights: Array,
    value: Array,
    *,
    tol: float,
    support: int,
) -> tuple[Array, ...]:
    xp = wide.xp
    shape = Inputs(wide, A, target, lam).block_shape
    A = candidates_of(wide, A).chunk(slice(None))
    target, scale = unit_target(wide, target, lam)
    model = lasso(wide, A, target, lam)
    coef = xp.reshape(coef, (*lam.shape, *shape)) / scale[..., None, None, None]
    dual = xp.reshape(dual, target.shape) / scale[..., None, None]
    norms, scores = model.candidates.survey(dual)
    problem = model.surveyed(norms, None)
    summary = summarise(problem, coef, dual, scores)
    gap = gap_of(problem, summary, scores)

    level = value / scale * (lam / scale)
    if support:
        index = heaviest(model, weights, support)
        found = accurate_level(model.restrict(index), normalised(xp, wide.pick(weights, index)))
        level = xp.where(wide.count(weights) <= support, found, level)
    # What rounding may still hide counts against the result.
    doubt = xp.where(gap.noise > tol, gap.noise, 0.0)
    proven = gap._replace(dual_value=gap.dual_value - doubt * gap.objective)
    return (
        level * (scale / lam) * scale,
        gap.objective * scale * scale,
        gap.relative + doubt,
        efficiency(xp, proven, level),
        xp.astype(is_converged(gap, summary.support, tol), wide.dtype),
    )
