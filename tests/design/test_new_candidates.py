"""A kind of candidates that the library has never heard of, defined in one class."""

import numpy as np
import pytest

import qlasso_xp as qx
from qlasso_backends import Computed

CLASSES, FEATURES, COUNT = 3, 5, 4000


class Fisher(Computed):
    """A classifier's information at x has the root (class factor) ⊗ x."""

    def __init__(self, factors, X):
        self.factors, self.X = factors, X
        self.widest = self.passes = 0
        super().__init__((CLASSES * FEATURES, len(X), factors.shape[1]))

    def rows(self, index):
        self.widest = max(self.widest, len(index))
        return np.einsum("nqc,nd->nqcd", self.factors[index], self.X[index])

    def scores(self, dual):
        self.passes += 1
        each = dual.reshape(*dual.shape[:-2], CLASSES, FEATURES, -1)
        products = np.einsum("nqc,nd,...cdr->...nqr", self.factors, self.X, each, optimize=True)
        return np.linalg.norm(products, axis=(-2, -1))


@pytest.fixture
def both(monkeypatch):
    """Blocks are made small, to show that a pass needs no more than one of them."""
    for name in ("storage.BLOCK_ELEMENTS", "passes.BLOCK_ELEMENTS", "sweep.CACHED_ELEMENTS"):
        monkeypatch.setattr(f"qlasso_backends.host.{name}", 2**14)
    monkeypatch.setattr("qlasso_xp._tuning.batches.BLOCK", 2**14)
    monkeypatch.setattr("qlasso_xp._tuning.batches.DEVICE_BLOCK", 2**14)
    rng = np.random.default_rng(0)
    X, shares = rng.standard_normal((COUNT, FEATURES)), rng.dirichlet([2] * CLASSES, COUNT)
    factors = np.sqrt(shares)[..., None] * (np.eye(CLASSES) - shares[:, None, :])
    dense = np.array([np.kron(factor, x) for factor, x in zip(factors, X, strict=True)])
    return Fisher(factors, X), dense, rng.standard_normal((4, CLASSES * FEATURES))


def test_solve(both):
    fisher, dense, targets = both
    found, plain = (qx.solve(A, targets.T, 0.1) for A in (fisher, dense.transpose(2, 0, 1)))
    assert found.converged
    assert found.value == pytest.approx(plain.value, rel=1e-7)
    assert fisher.passes > 0
    assert fisher.widest < COUNT / 2


@pytest.mark.parametrize("target", ["A", "I", "D", "rows"])
@pytest.mark.parametrize("noise", [1.0, np.linspace(1, 2, COUNT)], ids=["even", "uneven"])
def test_optimal_design(both, target, noise):
    fisher, dense, targets = both
    options = {"target": targets if target == "rows" else target, "prior_cov": 1.0, "effort": 0.2}
    found, plain = (qx.optimal_design(x, 12, noise_var=noise, **options) for x in (fisher.T, dense))
    scored = qx.optimal_design(dense, 12, noise_var=noise, init=found, **options | {"effort": 0})
    assert found.variance == pytest.approx(scored.variance)
    assert found.variance == pytest.approx(plain.variance, rel=0.01)


def test_design_batch(both):
    fisher, dense, targets = both
    found, plain = (qx.design_batch(x, 4, targets) for x in (fisher.T, dense))
    np.testing.assert_array_equal(found.indices, plain.indices)
    np.testing.assert_allclose(found.efficiency, plain.efficiency)
    assert fisher.widest < COUNT / 2
