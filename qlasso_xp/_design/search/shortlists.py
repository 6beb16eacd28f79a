"""Some of a problem's candidates, in the place and the dtype in which they are searched."""

import numpy as np

from qlasso_backends import Array, Backend, host_backend

from ..._core.arithmetic import compiled
from ..._core.posterior import Shortlist
from ..._driver.pools import gathered
from ..._tuning import effort as tuning
from ..model.problem import DesignProblem


def on_host(problem: DesignProblem, index: Array, *, with_blank: bool = False) -> Shortlist:
    rows, target, _ = problem.reduced(problem.rows(index))
    if with_blank:
        rows = np.concatenate([rows, 0 * rows[..., :1, :, :]], axis=-3)
    # BLAS is quicker with each feature contiguous.
    rows = np.moveaxis(np.ascontiguousarray(np.moveaxis(rows, -1, -3)), -3, -1)
    rows = rows[..., None, :, :, :]
    target = target[..., None, :, :]
    return Shortlist(host_backend(), problem.criterion, rows, target)


def shortlist_of(problem: DesignProblem, index: Array) -> Shortlist:
    """Gather candidates: many in their own dtype and place, and few in float64 on the host."""
    _, q, m = problem.shape
    backend, criterion = problem.backend, problem.criterion
    is_few = len(index) * q * m < tuning.DEVICE_SHORTLIST or len(index) * q < m
    if is_few or criterion.draws:
        return on_host(problem, index)
    part = gathered(backend, problem.A, None, backend.integers(index))[0]
    part = backend.passes.dense(part) * problem.row_scale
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


@compiled
def _product(backend: Backend, columns: Array, matrix: Array) -> Array:
    return columns.T @ matrix
