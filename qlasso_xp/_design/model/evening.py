"""A stand-in question, for rows of such different lengths that the solvers overlook the short."""

import numpy as np

from ..read.question import Question
from .original import Original
from .row_span import in_the_rows_span

# The stand-in's longest row is at most this many times its shortest.
RANGE = 100.0


def evened_out(question: Question | None, original: Original) -> Question | None:
    """Raise the noise of the long rows, and keep their order; None if there is no need."""
    if question is None or original.basis is None:
        return None
    if len(original.basis.frame.scaling) < question.observed.shape[1] and (
        span := in_the_rows_span(question)
    ):
        question = span.question
    candidates = original.candidates
    framed = original.basis.framed
    blocks = (candidates.wide.to_host(candidates.block(run)) for run in candidates.spans())
    own = np.concatenate([np.abs(framed(block)).max(axis=1) for block in blocks])
    own = own.reshape(candidates.A.shape[1], -1) * candidates.precisions(slice(None))[..., 0]
    observed = np.abs(framed(question.observed)).max(axis=1, keepdims=True, initial=0)
    observed = observed / question.observed_deviations
    lengths = np.concatenate([own.ravel(), observed.ravel()])
    least = lengths[lengths > 0].min()
    most = lengths.max()
    if most <= RANGE * least:
        return None
    power = 1 - np.log(RANGE) / np.log(most / least)
    own, observed = (np.maximum(x / least, 1) ** power for x in (own, observed))
    deviations = own / candidates.precisions(slice(None))[..., 0]
    return question._replace(
        deviations=deviations.reshape(candidates.A.shape[1:]),
        observed_deviations=observed * question.observed_deviations,
    )
