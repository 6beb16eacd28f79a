"""The true variance of chosen runs, with its derivatives."""

from qlasso_backends import Array, Backend

from ..._core.arithmetic import inner
from ..._core.criteria import Criterion


def orthonormalised(backend: Backend, rows: Array) -> tuple[Array, Array]:
    """Return Q = rows · S with orthonormal columns, and the triangular S, so SSᵀ = (rowsᵀrows)⁻¹.

    A constant QR factor does nearly all of it, and a Cholesky factor near I has the derivatives.
    """
    linalg = backend.linalg
    rough = linalg.inverse_root(linalg.triangle(backend.control.constant(rows)).mT)
    nearly = rows @ rough
    fine = linalg.inverse_root(linalg.cholesky(nearly.mT @ nearly))
    return nearly @ fine, rough @ fine


def value_after(backend: Backend, criterion: Criterion, runs: Array, target: Array) -> Array:
    """Return the criterion after runs (b, k, m) with unit noise, under a standard normal prior."""
    xp, (count, k, m) = backend.xp, runs.shape

    def above_the_identity(rows: Array) -> Array:
        order = rows.shape[-1]
        return xp.concat([rows, xp.broadcast_to(backend.eye(order), (count, order, order))], axis=1)

    if k >= m or not criterion.is_linear:
        return criterion.value(
            backend, orthonormalised(backend, above_the_identity(runs))[1], target
        )
    # The variance is the least ‖K − Rᵀβ‖² + ‖β‖². A second projection removes the first's rounding.
    basis = orthonormalised(backend, above_the_identity(runs.mT))[0]
    residual = xp.concat([target, backend.zeros(count, k, target.shape[-1])], axis=1)
    for _ in range(2):
        residual = residual - basis @ (basis.mT @ residual)
    return inner(backend, residual, residual)
