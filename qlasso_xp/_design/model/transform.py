"""Passes that take every candidate to new coordinates, block by block on its own device."""

import math
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, Transformed, host_backend

from ..._core.accurate import product
from ..._core.arithmetic import compiled
from .basis import ILL_CONDITIONED, Basis, Sample
from .given_rows import GivenRows, in_frame
from .whitening import Whitener, root_of_moments, whitener_of, without_rounding

# The share of the longest row that every direction is given, so that the whitening is regular.
FLOOR = 1e-4


class Change(NamedTuple):
    """From θ to α, then whitened, then multiplied by `to_unit_prior`."""

    basis: Basis
    whitener: Whitener
    to_unit_prior: Array

    def matrices(self, backend: Backend) -> tuple[Array, ...]:
        """Return one matrix where that is accurate, and else one for each step."""
        basis = self.basis
        whitener = self.whitener
        pivots = np.abs(whitener.triangle.diagonal())
        last = whitener.inverse @ self.to_unit_prior
        steps = basis.frame.scaling, basis.span, whitener.rotation, last
        if basis.condition * pivots.max() <= ILL_CONDITIONED * pivots.min():
            whole = basis.span @ whitener.rotation @ last
            return (backend.asarray(in_frame(whole.T, basis.frame.scaling.T).T),)
        return tuple(map(backend.asarray, steps))


def transformed(
    candidates: GivenRows, change: Change, ridged_roots: Array, work: Backend
) -> tuple[Array, Array]:
    """Return A in the new coordinates with unit noise, on the backend `work`.

    Also return on the host the squared lengths of its candidates, with each coordinate multiplied
    by `ridged_roots`. Those in a large file are not stored, but changed whenever they are read.
    """
    wide = candidates.wide
    _, p, *q = candidates.A.shape
    rank = len(ridged_roots)
    given = (change.matrices(wide), wide.asarray(ridged_roots**2))
    parts = []
    squared_norms = np.empty(p)
    is_stored = work.passes.may_copy(candidates.A)
    joined = np.empty((p, math.prod(q), rank), work.dtype) if work.on_host and is_stored else None

    def changed(some: Array | slice) -> tuple[Array, Array]:
        rows = candidates.block(some)
        precisions = wide.asarray(candidates.precisions(some))
        return _with_unit_noise(
            wide, rows, precisions, *given, q=math.prod(q), graded=change.whitener.is_graded
        )

    def visit(run: slice) -> None:
        rows, squares = changed(run)
        squared_norms[run] = wide.to_host(squares)
        if joined is not None:
            joined[run] = rows
        elif is_stored:
            parts.append(work.asarray(rows))

    spans = candidates.spans()
    xp = work.xp
    if candidates.backend.on_host:
        host_backend().in_threads(visit, p, spans[0].stop, math.prod(candidates.A.shape) * rank)
    else:
        for run in spans:
            visit(run)
    if not is_stored:
        return Transformed((rank, p, *q), work.dtype, lambda some: changed(some)[0]), squared_norms
    rows = xp.reshape(xp.concat(parts) if joined is None else joined, (p, *q, rank))
    return work.passes.columns_of(rows), squared_norms


def moment_rows(candidates: GivenRows, basis: Basis, sample: Sample, has_prior: bool) -> Array:
    """Return rows in α whose outer products sum to the mean of the candidates', without noise."""
    wide = candidates.wide
    p = candidates.A.shape[1]
    rows = basis.in_span(candidates.some(sample.index)) * np.sqrt(sample.shares(p))[:, None, None]
    flat = rows.reshape(-1, rows.shape[2])
    if has_prior:
        # A direction that the sample barely measures may yet matter, so none is left out.
        if len(rows) == p:
            return flat
        flat = np.concatenate([flat, FLOOR * (np.abs(flat).max() or 1.0) * np.eye(flat.shape[1])])
    whitener = whitener_of(flat, None if has_prior else basis.resolution)
    root = whitener.triangle @ whitener.rotation.T
    rank = len(whitener.triangle)
    if not rank:
        return np.zeros((1, rows.shape[2]))
    if len(rows) == p:
        return root
    # In the sample's own coordinates the moments are near the identity, and lose nothing.
    matrices = Change(basis, whitener, np.eye(rank)).matrices(wide)
    blocks = (candidates.block(run) for run in candidates.spans())
    moments = (
        sum(wide.to_host(_outer(wide, x, matrices, graded=whitener.is_graded)) for x in blocks) / p
    )
    return root_of_moments(moments).T @ root


def _changed(backend: Backend, rows: Array, matrices: tuple[Array, ...], graded: bool) -> Array:
    if len(matrices) == 1:
        return rows @ matrices[0]
    scaling, span, rotation, to_unit_prior = matrices
    rows = product(backend, in_frame(rows, scaling), span, exact=True) @ rotation
    return (without_rounding(backend.xp, rows) if graded else rows) @ to_unit_prior


@compiled
def _with_unit_noise(
    backend: Backend,
    rows: Array,
    precisions: Array,
    matrices: tuple[Array, ...],
    weights: Array,
    *,
    q: int,
    graded: bool,
) -> tuple[Array, Array]:
    rows = backend.xp.reshape(_changed(backend, rows, matrices, graded), (-1, q, weights.shape[0]))
    rows *= precisions
    return rows, backend.xp.sum(backend.dot(rows, rows * weights), axis=-1)


@compiled
def _outer(backend: Backend, rows: Array, matrices: tuple[Array, ...], *, graded: bool) -> Array:
    rows = _changed(backend, rows, matrices, graded)
    return rows.T @ rows
