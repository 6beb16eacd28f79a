"""A whole pass over A, as one compiled call."""

from qlasso_backends import Array, Backend

from .._core.arithmetic import compiled


@compiled
def scores_of(backend: Backend, A: Array, dual: Array, *, draws: int = 0) -> Array:
    return backend.passes_over(A, draws).scores(A, dual)


@compiled
def survey(
    backend: Backend, A: Array, dual: Array | None = None, *, draws: int = 0
) -> tuple[Array, Array, Array]:
    """Return the squared norms, the largest of them, and the scores of a dual if there is one."""
    passes = backend.passes_over(A, draws)
    squared_norms, scores = (
        (passes.squared_norms(A), None) if dual is None else passes.survey(A, dual)
    )
    return squared_norms, backend.largest(squared_norms), scores
