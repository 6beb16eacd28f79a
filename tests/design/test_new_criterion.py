"""A criterion that the library does not have needs one class."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import minimize

import design_oracle
import qlasso_xp as qx
from qlasso_xp._core.criteria import Criterion


@dataclass(frozen=True)
class RootOfSquaredTrace(Criterion):
    """√tr(M⁻²), which is ‖KᵀCK‖ in the Frobenius norm."""

    def value(self, backend, root, target):
        halves = root.mT @ target
        return np.linalg.matrix_norm(halves.mT @ halves)

    def tangent_target(self, backend, root, target):
        halves = root.mT @ target
        values, vectors = np.linalg.eigh(halves.mT @ halves)
        shares = np.abs(values) / np.linalg.norm(values, axis=-1, keepdims=True)
        return target @ (vectors * np.sqrt(shares)[..., None, :])

    def alignment(self, model, dual):
        return np.linalg.norm(np.linalg.svdvals(model.target.mT @ dual), 4 / 3, axis=-1)


def plain_value(X, counts):
    return np.linalg.matrix_norm(np.linalg.inv(X.T * counts[..., None, :] @ X + np.eye(3)))


@pytest.mark.parametrize("seed", range(6))
def test_it_gets_a_relaxation_a_bound_and_an_exact_design(seed):
    X = np.random.default_rng(seed).standard_normal((10, 3)) * [1, 3, 0.5]
    relaxed = minimize(
        lambda w: plain_value(X, 5 * w),
        np.full(10, 0.1),
        bounds=[(0, 1)] * 10,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-13,
    ).fun
    rounded = qx.optimal_design(X, 5, target=RootOfSquaredTrace(), effort=0, prior_cov=1.0)
    assert plain_value(X, 5 * rounded.weights) == pytest.approx(relaxed, rel=1e-5)
    assert rounded.efficiency * rounded.variance == pytest.approx(relaxed, rel=1e-5)
    design = qx.optimal_design(X, 5, target=RootOfSquaredTrace(), prior_cov=1.0)
    best = plain_value(X, design_oracle.every_design(10, 5)).min()
    assert plain_value(X, design.counts) == pytest.approx(best)
    assert design.variance == pytest.approx(best)


def test_a_layer_does_not_take_it_for_another():
    with pytest.raises(TypeError, match="exact designs only"):
        qx.approximate_design(np.eye(3), 5, target=RootOfSquaredTrace(), prior_cov=1.0)
