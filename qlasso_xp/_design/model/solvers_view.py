"""The coordinates in which the solvers see the candidates, under a standard normal prior."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, candidates_of, host_backend

from ..._core.memory import require_memory
from ..._driver.sweeps import survey
from ..._tuning import whitening
from ..._tuning.whitening import MOST_SAMPLES, NEARLY_WHITE, OUTLYING
from .basis import Basis, Sample
from .original import Original
from .transform import Change, transformed
from .whitening import Whitener, whitener_of

# The least prior precision that the solvers see, as a share of what the runs can give.
RIDGE = 1e-8


class View(NamedTuple):
    backend: Backend
    A: Array
    lam: float
    of_rows: Callable[[Array], Array]  # takes rows in α to these coordinates
    log_unit: float  # what that adds to the logarithm of a determinant's value
    ridge_shares: Array  # the share of each coordinate's prior that is the ridge
    precisions: Array  # that prior's, as shares of what an even design says
    sample: Sample


def solvers_view(
    original: Original, basis: Basis, sample: Sample, even: Array, runs: float
) -> View:
    """Start from coordinates in which the counts `even` would leave a unit covariance."""
    candidates = original.candidates
    known = np.concatenate([original.observed, original.prior])
    backend = candidates.backend
    size = math.prod(candidates.A.shape)
    rank = original.m
    work = candidates.wide if size <= whitening.SMALL else backend
    work = work if work.on_host == backend.on_host else backend
    for _ in range(MOST_SAMPLES):
        counts = host_backend().scatter(
            len(even) * sample.shares(len(even)), sample.index, len(even)
        )
        rows = original.runs(counts * even).reshape(-1, rank)
        whitener = whitener_of(np.concatenate([rows, known]), None)
        may_stay = size > whitening.SMALL and not len(known)
        if may_stay and (view := _unwhitened(original, basis, sample, whitener, even, runs)):
            return view
        stored = size if backend.passes.may_copy(candidates.A) else 0
        require_memory(backend, 2 * stored, "the whitened candidates", "use fewer")
        roots, ridged_roots, to_unit_prior = with_a_ridge(whitener(known))
        A, squared_norms = transformed(
            candidates, Change(basis, whitener, to_unit_prior), ridged_roots, work
        )
        if (wider := sample.joined_by(squared_norms * even, OUTLYING, 4 * rank)) is None:
            break
        sample = wider
    log_unit = 2 * (whitener.log_determinant + np.log(ridged_roots).sum()) / rank
    ridged = 1 - (roots / ridged_roots) ** 2

    def of_rows(rows: Array) -> Array:
        return whitener(rows) @ to_unit_prior

    return View(work, A, 1 / runs, of_rows, log_unit, ridged, ridged_roots**2, sample)


def with_a_ridge(known: Array) -> tuple[Array, Array, Array]:
    """Diagonalise what is known, from its rows (..., k, m) in white coordinates.

    Return the roots of its precisions, those raised to the ridge's, and the change of coordinates
    that makes the raised prior a standard normal one.
    """
    *batch, count, m = known.shape
    roots = np.zeros((*batch, m))
    directions = np.eye(m)
    if count:
        filler = np.zeros((*batch, max(0, m - count), m))
        _, roots, directions = np.linalg.svd(
            np.concatenate([known, filler], axis=-2), full_matrices=False
        )
    raised = np.maximum(roots, math.sqrt(RIDGE))
    return roots, raised, directions.mT / raised[..., None, :]


def _unwhitened(
    original: Original, basis: Basis, sample: Sample, whitener: Whitener, even: Array, runs: float
) -> View | None:
    backend, A, deviation = original.candidates
    m = original.m
    if deviation.ndim or basis.null.size or basis.is_ill:
        return None
    to_theta = np.linalg.inv(basis.span) / basis.frame.scaling
    values = np.linalg.svd(whitener.triangle @ whitener.rotation.T @ to_theta, compute_uv=False)
    least = values[-1] * deviation
    most = values[0] * deviation
    if not 1e-6 < least <= most < min(1e6, NEARLY_WHITE * least):
        return None
    squared_norms = backend.to_host(survey(candidates_of(backend, A))[0]) * even / least**2
    if squared_norms.max() > OUTLYING:
        return None
    root = math.sqrt(RIDGE) * values[0]
    log_unit = 2 * (math.log(root) - np.linalg.slogdet(to_theta)[1] / m)
    lam = float(deviation * root) ** 2 / runs

    def of_rows(rows: Array) -> Array:
        return rows @ to_theta / root

    return View(backend, A, lam, of_rows, log_unit, np.ones(m), np.full(m, RIDGE), sample)
