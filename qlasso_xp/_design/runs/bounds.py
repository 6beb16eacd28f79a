"""What no design can beat, from the same covariances.

Any prediction of the targets from some signals leaves residuals Y. No design's variance is below
⟨Y, targets⟩² over ‖Y‖² plus its runs' squared covariances with Y, which is the paper's dual. That
says little where the noise is small. There the targets' spectrum says more, as k measurements lower
at most k of its eigenvalues.
"""

import math
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, column_ranges, host_backend

from ..._core.criteria import LINEAR, lowest_variance
from ..._core.feasible import largest_sum, project_on_box
from ..._solvers.spectral_steps import Evaluated, first_descent, spectral_step
from ..._tuning import runs as tuning
from ..._tuning.costs import TRAFFIC
from ..._tuning.effort import ROUGH_GAP
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from ..read.options import Brief
from .covariances import Covariances, traces_of
from .pool import PoolCovariances, explaining_cost
from .posterior import RunsPosterior, runs_of, value_of, whitener_for, whitener_of
from .search import pool_size, width_of

EPS = float(np.finfo(float).eps)


class Bound(NamedTuple):
    value: float  # as `value_of` counts it
    weights: Array  # the best fractional counts that were met, as shares


def bound_of(covariances: Covariances, counts: Array, brief: Brief, work: float) -> Bound:
    """The relaxation may take so much work beyond its first pass, and none if that is negative."""
    limits = brief.limits
    fractions = counts.astype(float)
    if not covariances.r:
        return Bound(-_most_information(covariances, counts, brief), counts / counts.sum())
    best = _spectral_bound(covariances, limits, brief.clock)
    if work < 0:
        return Bound(best, counts / counts.sum())
    if work and _drawn_value(covariances, limits) <= best:
        return Bound(best, counts / counts.sum())
    signals = covariances.p * covariances.q
    work *= tuning.RELAXED_SHARE
    if work and signals <= tuning.MOST_SIGNALS and signals <= 2 * width_of(covariances):
        # Such few candidates leave much of the targets unmeasured, which an even design shows.
        best = max(best, _dual_bound(covariances, limits.even_counts(), limits)[0])
        work -= signals * covariances.pass_cost
    for _ in range(tuning.RELAXED_PASSES):
        bound, value, gains = _dual_bound(covariances, fractions, limits)
        best = max(best, bound)
        if work <= 0 or best >= value * (1 - ROUGH_GAP / 10) or brief.clock.is_up or limits.names:
            break
        fractions, spent = _relaxed(covariances, fractions, gains, limits)
        vectors = min(covariances.r, 2 * covariances.q * int(np.count_nonzero(fractions > 0)))
        work -= spent + covariances.pass_cost * max(TRAFFIC, vectors)
    return Bound(best, fractions / fractions.sum())


def is_worth_relaxing(covariances: Covariances, brief: Brief) -> bool:
    """Say whether the targets are few, or else whether a dual bound may beat their spectrum's."""
    if covariances.r <= tuning.FEW_TARGETS:
        return covariances.r > 0
    spectral = _spectral_bound(covariances, brief.limits, brief.clock)
    return _drawn_value(covariances, brief.limits) > spectral


def _largest(gains: Array, limits: Limits) -> float:
    """Bound Σ vᵢgᵢ over the counts within their bounds, for gains that are not negative."""
    host = host_backend()
    size = min(limits.runs, len(gains))
    best = host.top_k(np.where(limits.upper > limits.lower, gains, -1.0), size)
    index = np.union1d(best, np.flatnonzero(limits.lower > 0))
    lower, upper = limits.lower[index].astype(float), limits.upper[index].astype(float)
    return float(largest_sum(host, gains[index], lower, upper, min(limits.runs, upper.sum()))[0])


def _spectral_bound(covariances: Covariances, limits: Limits, clock: Clock) -> float:
    earlier = covariances.with_earlier(np.arange(0))
    strength = _largest(covariances.strengths(), limits) * (1 + covariances.rounding)
    strength += np.trace(covariances.among(earlier, earlier))
    measurements = (limits.runs + len(earlier)) * covariances.q
    spectrum = covariances.spectrum(measurements, clock.work_left())
    return lowest_variance(spectrum, measurements, strength)


def _drawn_value(covariances: Covariances, limits: Limits) -> float:
    """Return the value of some fractional design, above which no dual bound can lie."""
    is_open = np.flatnonzero(limits.upper)
    size = min(len(is_open), tuning.DRAWN_PER_RUN * limits.runs, tuning.POOL[1] // covariances.q)
    index = covariances.with_earlier(np.random.default_rng(0).choice(is_open, size, replace=False))
    counts = np.r_[np.ones(covariances.earlier), np.full(size, limits.runs / size)]
    explained = whitener_of(covariances, index, counts) @ covariances.cross(index)
    return covariances.total - float(np.vdot(explained, explained))


def _dual_bound(
    covariances: Covariances, counts: Array, limits: Limits
) -> tuple[float, float, Array]:
    """Return the bound at the residuals of some fractional counts, their value, and the gains."""
    used = np.flatnonzero(counts > 0)
    total = covariances.total
    index = covariances.with_earlier(used)
    known = covariances.earlier * covariances.q
    gram = covariances.among(index, index)
    cross = covariances.cross(index)
    whitener = whitener_for(gram, np.r_[np.ones(covariances.earlier), counts[used]])
    coef = whitener.T @ (whitener @ cross)
    residual = cross - gram @ coef
    alignment = total - np.vdot(coef, cross)
    size = alignment - np.vdot(coef, residual)

    # What cancels in those sums bounds their rounding errors.
    terms = total + np.sum((np.sqrt(gram.diagonal()) @ np.abs(coef)) ** 2)
    error = 8 * EPS * math.sqrt(len(gram)) * terms
    slack = covariances.rounding * math.sqrt(max(size, 0)) + error / math.sqrt(terms or 1.0)
    gains = np.maximum(traces_of(covariances.relevances(index, coef)), 0)
    gains = (np.sqrt(gains) + slack * np.sqrt(covariances.strengths())) ** 2
    spread = size + error + np.sum(residual[:known] ** 2) + _largest(gains, limits)
    return (max(alignment - error, 0) ** 2 / spread if spread > 0 else 0.0), alignment, gains


def _relaxed(
    covariances: Covariances, counts: Array, gains: Array, limits: Limits
) -> tuple[Array, float]:
    """Improve fractional counts on their support and the largest gains. Also return the work."""
    host = host_backend()
    runs = limits.runs
    used = np.flatnonzero(counts > 0)
    ranks = np.where(limits.upper > 0, gains, -1.0)
    ranks[used] = np.inf
    size = len(used) + min(pool_size(covariances, runs), 8 * runs + 64) // 2
    index = host.top_k(ranks, min(size, covariances.p))
    pool = _after_the_earlier(covariances, index)
    lower, upper = limits.lower[index].astype(float), limits.upper[index].astype(float)

    def evaluated(counts: Array) -> Evaluated:
        used = np.flatnonzero(counts)
        found = pool.explained(used[None], counts[used][None])
        gains = np.maximum(np.linalg.trace(found.added.relevance[0]), host.tiny**0.5)
        return Evaluated(counts, np.linalg.trace(found.added.pivot[0]), found.value[0], gains)

    def project(values: Array, scaling: Array) -> Array:
        return project_on_box(host, values, scaling, lower, upper, runs)

    best = evaluated(counts[index])
    descent = first_descent(host, LINEAR, best, np.maximum(best.dual - pool.q, EPS))
    for _ in range(tuning.RELAXED_STEPS):
        level = descent.design.weights @ descent.design.gains / runs
        descent = spectral_step(host, descent, level, project, evaluated)
        best = min(best, descent.design, key=lambda x: float(x.value))
    step = explaining_cost(pool.p, int(np.count_nonzero(best.weights)), pool.q, pool.r)
    work = (len(index) * pool.q) ** 2 * width_of(covariances) + tuning.RELAXED_STEPS * step
    return host.scatter(best.weights, index, covariances.p), work


def _after_the_earlier(covariances: Covariances, index: Array) -> PoolCovariances:
    every = covariances.with_earlier(index)
    q = covariances.q
    gram = covariances.among(every, every)
    cross = covariances.cross(every)
    if not (count := covariances.earlier):
        return PoolCovariances(gram, cross, covariances.total, q, 1)
    before = RunsPosterior.before(PoolCovariances(gram, cross, covariances.total, q, 1), count)
    return before.with_many(np.arange(count), np.arange(count)).pool(count + np.arange(len(index)))


def _most_information(covariances: Covariances, counts: Array, brief: Brief) -> float:
    """Information is submodular: no run adds more to a design than to a part of it."""
    limits = brief.limits
    posterior = RunsPosterior.before(covariances, limits.runs)
    runs = runs_of(counts)
    slots = covariances.earlier + np.arange(len(runs))
    slack = np.eye(covariances.q) * covariances.strengths()[:, None, None]
    slack *= 2 * covariances.rounding + 8 * EPS * math.sqrt(len(posterior.whitener))
    bounds: list[float] = []
    for part in (0 * counts, counts):
        for block in column_ranges(int(part.sum()), tuning.LARGEST_BLOCK):
            if brief.clock.is_up:
                return min(bounds)
            posterior = posterior.with_many(slots[block], runs[block])
        pivots = covariances.home.to_host(posterior.standings.added.pivot)
        gains = np.maximum(np.linalg.slogdet(pivots + slack)[1], 0)
        known = -value_of(covariances, part) if part.any() or covariances.earlier else 0.0
        bounds.append(known + _largest(gains, limits))
    return min(bounds)
