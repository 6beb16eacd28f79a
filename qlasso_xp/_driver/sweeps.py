"""A whole pass over the candidates, as one compiled call."""

from qlasso_backends import Array, Candidates

from .._core.arithmetic import compiled


@compiled
def scores_of(candidates: Candidates, dual: Array) -> Array:
    return candidates.scores(dual)


@compiled
def survey(candidates: Candidates, dual: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the squared norms, the largest of them, and the scores of a dual if there is one."""
    if dual is None:
        squared_norms = candidates.squared_norms()
        scores = None
    else:
        squared_norms, scores = candidates.survey(dual)
    return squared_norms, candidates.backend.largest(squared_norms), scores
