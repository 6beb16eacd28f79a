"""A design's value by an orthogonal factorisation, which does not square the condition number."""

from qlasso_backends import Array, Backend

from .accurate import product
from .arithmetic import inner
from .criteria import Criterion

# A first factor may leave the columns this far from orthonormal.
GRAM_ROUNDING = 1e-2


def orthonormalised(backend: Backend, rows: Array, *, exact: bool = False) -> tuple[Array, Array]:
    """Return Q = rows · S with orthonormal columns, and the triangular S, so SSᵀ = (rowsᵀrows)⁻¹.

    A constant factor does nearly all of it, and a Cholesky factor near I has the derivatives.
    """
    linalg = backend.linalg
    rough = _rough_root(backend, backend.control.constant(rows))
    nearly = product(backend, rows, rough, exact=exact)
    fine = linalg.inverse_root(linalg.cholesky(nearly.mT @ nearly))
    return nearly @ fine, rough @ fine


def _rough_root(backend: Backend, rows: Array) -> Array:
    """On a device a batch's QR factors take many calls, so it tries the Gram matrix's first."""
    xp = backend.xp
    linalg = backend.linalg

    def by_qr() -> Array:
        return linalg.inverse_root(linalg.triangle(rows).mT)

    if rows.ndim == 2 or backend.on_host or backend.shares_host_memory:
        return by_qr()
    gram = rows.mT @ rows
    root = linalg.inverse_root(linalg.cholesky(gram))
    # This is at least the squared condition number of the columns, at unit length.
    condition = backend.dot(linalg.diagonal(gram), backend.dot(root, root)) * rows.shape[-1]
    is_lost = xp.astype(~xp.all(condition * backend.eps < GRAM_ROUNDING), xp.int32)
    return backend.control.switch(is_lost, (lambda: root, by_qr))


def value_after(
    backend: Backend, criterion: Criterion, runs: Array, target: Array, *, exact: bool = False
) -> Array:
    """Return the criterion after runs (b, k, m) with unit noise, under a standard normal prior."""
    xp = backend.xp
    count, k, m = runs.shape

    def above_the_identity(rows: Array) -> Array:
        order = rows.shape[-1]
        return xp.concat([rows, xp.broadcast_to(backend.eye(order), (count, order, order))], axis=1)

    if k >= m or not criterion.is_linear:
        return criterion.value(
            backend, orthonormalised(backend, above_the_identity(runs), exact=exact)[1], target
        )
    # The variance is the least ‖K − Rᵀβ‖² + ‖β‖². A second projection removes the first's rounding.
    basis = orthonormalised(backend, above_the_identity(runs.mT), exact=exact)[0]
    residual = xp.concat([target, backend.zeros(count, k, target.shape[-1])], axis=1)
    for _ in range(2):
        residual = residual - basis @ (basis.mT @ residual)
    return inner(backend, residual, residual)
