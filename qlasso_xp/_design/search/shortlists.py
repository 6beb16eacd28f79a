"""Some of a problem's candidates, in the place and the dtype in which they are searched."""

import numpy as np

from qlasso_backends import Array, Backend, Shortlists, host_backend

from ..._core.arithmetic import compiled
from ..._core.criteria import DETERMINANT, LINEAR
from ..._core.posterior import Shortlist
from ..._tuning import effort as tuning
from ..model.problem import DesignProblem
from .kernel_walks import shortlist_for, suits_the_kernel


def by_features(rows: Array) -> Array:
    """BLAS is quicker with each feature of rows (..., N, q, m) contiguous."""
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(rows, -1, -3)), -3, -1)


def on_host(problem: DesignProblem, index: Array) -> Shortlist:
    rows, target, _ = problem.reduced(problem.rows(index))
    rows = by_features(rows)[..., None, :, :, :]
    return Shortlist(host_backend(), problem.criterion, rows, target[..., None, :, :])


def shortlist_of(problem: DesignProblem, index: Array) -> Shortlist:
    """Gather candidates: many in their own dtype and place, and few in float64 on the host."""
    _, q, m = problem.shape
    backend = problem.backend
    criterion = problem.criterion
    is_few = len(index) * q * m < tuning.DEVICE_SHORTLIST or len(index) * q < m
    if is_few or (part := problem.columns(index)) is None:
        return on_host(problem, index)
    rows = backend.xp.reshape(part.T, (1, len(index), q, m))
    if not backend.compiles and (wide := backend.in_float64()):
        return Shortlist(wide, criterion, rows, wide.asarray(problem.target[None]))

    def multiply(matrix: Array) -> Array:
        # A compiled product serves one shape, so the widths are rounded up.
        width = matrix.shape[1]
        spare = (1 << (width - 1).bit_length()) - width if width < m else 0
        padded = backend.asarray(np.pad(matrix, ((0, 0), (0, spare))))
        return backend.to_host(_product(backend, part, padded))[:, :width]

    rows = backend.to_host(rows)
    return Shortlist(host_backend(), criterion, rows, problem.target[None], multiply)


def scaling_for_the_kernel(problem: DesignProblem, value: float) -> Array | None:
    """Return the factors on the coordinates under which a prior is firm enough for the kernel.

    It works on covariances, which a vague prior makes cancel. Return None where a firmer one would
    mislead it into leaving a direction unmeasured. `value` is that of some design.
    """
    _, q, m = problem.shape
    if problem.criterion not in (LINEAR, DETERMINANT) or not suits_the_kernel(q, problem.limits):
        return None
    precisions = problem.prior_precisions
    if precisions is None or not (is_vague := precisions < tuning.KERNEL_PRIOR).any():
        return np.ones(m)
    if problem.limits.runs < m:
        return None
    least = tuning.KERNEL_PRIOR
    if problem.criterion.has_target:
        white = (problem.target * np.sqrt(precisions)[:, None])[is_vague]
        least = min(least, np.linalg.eigvalsh(white @ white.T)[0] / (tuning.UNMEASURED * value))
    if not least >= tuning.WEAKEST_KERNEL_PRIOR:
        return None
    return np.sqrt(np.minimum(precisions / least, 1))


def for_the_kernel(problem: DesignProblem, index: Array, scaling: Array) -> Shortlists:
    rows = problem.rows(index)[:, 0] * scaling
    cross = (rows * scaling) @ problem.target if problem.criterion.has_target else rows[:, :0]
    return shortlist_for(rows @ rows.T, cross, lambda: cross @ cross.T)


@compiled
def _product(backend: Backend, columns: Array, matrix: Array) -> Array:
    return columns.T @ matrix
