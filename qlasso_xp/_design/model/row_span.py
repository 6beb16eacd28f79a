"""A model with far more parameters than rows, restated in an orthonormal basis of the rows' span.

A prior of one variance is the same in any such basis. No row measures the other directions, so they
keep that variance, and no matrix of the parameters' order is needed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..._core.criteria import Reduction
from ..._tables.arrays import Table, on_host
from ..._tuning.whitening import FEW_PARAMETERS
from ..read.question import Question


class RowSpan(NamedTuple):
    question: Question
    reduction: Reduction


def in_the_rows_span(question: Question) -> RowSpan | None:
    """Return None where that would gain little, or the prior has a shape of its own."""
    *shape, m = question.candidates.values.shape
    prior = question.prior
    count = math.prod(shape) + len(question.observed)
    if prior.root.ndim or not prior.exists or m <= max(FEW_PARAMETERS, 1.5 * count):
        return None
    rows = np.concatenate([on_host(question.candidates.values).reshape(-1, m), question.observed])
    # With the largest columns first and pivoting, one in small units keeps its digits.
    order = np.argsort(-np.abs(rows).max(axis=0))
    basis, triangle, pivots = qr(rows.T[order], mode="economic", pivoting=True)
    coordinates = triangle.T[np.argsort(pivots)]
    target = question.target
    if isinstance(target, str):
        outside = (m - count) * (target == "A")
    else:
        wanted = target[:, order]
        target = target[:, order] @ basis
        outside = np.sum((wanted - target @ basis.T) ** 2)
    candidates, observed = np.split(coordinates, [math.prod(shape)])
    table = Table(candidates.reshape(*shape, count), question.candidates.rows)
    restated = question._replace(candidates=table, target=target, observed=observed)
    log_volume = (1 - count / m) * 2 * math.log(prior.root)
    return RowSpan(restated, Reduction(0.0, float(outside * prior.root**2), log_volume, count / m))
