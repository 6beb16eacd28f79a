"""The paper's way: the field's leading modes are a linear model, and the rest counts as noise.

Its relaxation and rounding give a start that meets any linear constraints.
"""

from typing import Any

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.arguments import check_count
from ..._core.criteria import DETERMINANT, LINEAR
from ..._core.memory import require_factor, require_memory
from ..._tables.arrays import Table
from ..._tuning.fields import FLOAT32_ENTRIES, FLOAT32_NOISE, OVERSAMPLING
from ..model.standard_form import build_problem
from ..read.options import Brief
from ..read.prior import Prior
from ..read.question import Question
from ..search.strategy import Strategy
from .covariances import KernelCovariances
from .expansion import expand, landmark_count

# A target other than the field's own values needs more modes, so many for each sensor.
MODES_PER_SENSOR = 4


def truncated_design(
    covariances: KernelCovariances, rank: Any, brief: Brief
) -> tuple[Array, Array]:
    """Return the counts, and the relaxation's weights."""
    field = covariances.field
    target = covariances.target
    p = covariances.p
    every = covariances.sites.joined(covariances.installed)
    host = host_backend()
    is_own = target.field is field
    if rank is None:
        rank = brief.limits.runs + covariances.earlier
        rank *= 1 if is_own and target.count > 1 else MODES_PER_SENSOR
    rank = min(p, check_count("rank", rank))
    require_factor(host, landmark_count(p, rank), f"rank={rank}", "lower the rank")
    require_memory(host, p * (3 * rank + OVERSAMPLING), "the features", "lower the rank")
    variance = field.variances.max()
    noise = every.noise.min()
    is_single = p * rank > FLOAT32_ENTRIES and 1e-20 < variance < min(noise / FLOAT32_NOISE, 1e20)
    others = every.points[p:] if is_own else np.concatenate([every.points[p:], target.field.points])
    features, _, residual = expand(field, rank, others, np.float32 if is_single else np.float64)

    count = len(every.points)
    deviations = np.sqrt(residual[:count] + every.noise)
    question = Question(
        Table(features[:p]),
        target.in_features(features[:p] if is_own else features[count:]),
        Prior(np.ones(()), ""),
        deviations[:p],
        features[p:count].astype(float),
        deviations[p:, None],
        LINEAR if target.count else DETERMINANT,
    )
    strategy = Strategy(build_problem(question, brief.limits), brief)
    strategy.run(question, is_thorough=False)
    weights = strategy.relaxation.found.weights
    return strategy.counts, weights / (weights.sum() or 1.0)
