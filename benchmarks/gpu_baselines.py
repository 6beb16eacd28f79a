"""What a user would write for a GPU, in any array library. Nothing here uses ours."""

from typing import Any

from array_api_compat import array_namespace, device

UPDATES = 30


def _identity(like: Any, order: int) -> Any:
    return array_namespace(like).eye(order, dtype=like.dtype, device=device(like))


def updated_weights(A: Any, targets: Any, lam: float) -> Any:
    """Multiplicative updates for a batch of c or L criteria. They stop far from the optimum."""
    xp = array_namespace(A)
    targets = xp.reshape(targets, (len(targets) if targets.ndim > 1 else 1, A.shape[-2], -1))
    weights = xp.ones_like(targets[..., :1].mT @ A) / A.shape[-1]
    for _ in range(UPDATES):
        dual = xp.linalg.solve((A * weights) @ A.mT + lam * _identity(A, A.shape[-2]), targets)
        weights = weights * xp.linalg.vector_norm(dual.mT @ A, axis=-2, keepdims=True)
        weights = weights / xp.sum(weights, axis=-1, keepdims=True)
    return weights[..., 0, :]


def unrolled_weights(rows: Any, n: int) -> Any:
    """Multiplicative updates for D, which know no caps and stop far from the optimum."""
    xp = array_namespace(rows)
    shares = xp.ones_like(rows[..., 0]) / rows.shape[-2]
    prior = _identity(rows, rows.shape[-1])
    for _ in range(UPDATES):
        covariance = xp.linalg.inv(prior + n * rows.mT @ (shares[..., None] * rows))
        shares = shares * ((rows @ covariance) * rows).sum(-1)
        shares = shares / shares.sum(-1)[..., None]
    return shares


def greedy_picks(store: Any, queries: Any, n: int, noise: float) -> Any:
    """Add each query's best row n times, at one product with the store each."""
    xp = array_namespace(store)
    covariances, variances = queries @ store.T, xp.sum(store * store, axis=1)
    places = xp.arange(len(store), device=device(store))
    directions, picks = xp.zeros_like(queries[:, None, :]), []
    for _ in range(n):
        picks.append(best := xp.argmax(covariances**2 / (variances + noise), axis=1))
        rows = store[best][:, None, :]
        spread = rows - rows @ directions.mT @ directions
        direction = spread / xp.sqrt(spread @ rows.mT + noise)
        directions = xp.concat([directions, direction], axis=1)
        shares = direction[:, 0] @ store.T
        covariances = covariances - shares * (direction @ queries[..., None])[..., 0]
        variances = xp.where(places == best[:, None], xp.inf, variances - shares**2)
    return xp.stack(picks, axis=1)
