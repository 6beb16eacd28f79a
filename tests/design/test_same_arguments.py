"""Every design function accepts and refuses the same forms of an argument."""

from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import qlasso_xp as qx

X = np.random.default_rng(0).standard_normal((12, 3))
C = np.ones(3)
FRAME = pd.DataFrame(X, columns=list("abc"))
FUNCTIONS = {
    "optimal": lambda **given: qx.optimal_design(X, 4, target=C, **given),
    "approximate": lambda **given: qx.approximate_design(X, 4, target=C, **given),
    "batch": lambda **given: qx.design_batch(X, 4, [C], **given),
    "optimal on a stream": lambda **given: qx.optimal_design(qx.stream(X), 4, target=C, **given),
    "approximate on a stream": lambda **given: qx.approximate_design(qx.stream(X), 4, **given),
    "batch on a stream": lambda **given: qx.design_batch(qx.stream(X), 4, [C], **given),
    "factors": lambda **given: qx.factor_design(FRAME, 4, "a + b + c - 1", effort=0, **given),
    "model": lambda **given: qx.model_design(lambda x, b: x @ b, X, 4, params=C, effort=0, **given),
}
# The first form of each list is the plain one, and the others mean the same.
SAME = [
    ("prior_cov", [2.0, 2, np.float32(2), np.array(2.0), Fraction(2), (2, 2, 2), 2 * np.eye(3)]),
    ("prior_cov", [[1.0, 2, 3], pl.Series([1.0, 2, 3]), sparse.diags_array([1.0, 2, 3])]),
    ("noise_var", [2.0, 2, np.array(2.0), np.float32(2)]),
    ("max_counts", [1, 1.0, np.array(1), np.int8(1)]),
    ("max_counts", [None, np.inf]),
    ("repeats", [False, np.False_]),
    ("observed", [X[:1], X[0], X[:1].tolist()]),
    ("observed", [None, [], X[:0]]),
]
REFUSED = {
    "prior_cov": [0, -1, np.inf, np.nan, "1", [1, 2], [[1.0]], 1j],
    "noise_var": [0, -1, np.inf, None, "1", [2.0, 1.0], np.ones((12, 2))],
    "max_counts": [0, -1, np.nan, "2", [2], [1] * 11],
    "repeats": [0, None, "no"],
    "observed": [X[:2, :2], X[:2] * np.nan],
    "observed_noise_var": [1.0],
}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_forms_that_mean_the_same(function):
    for name, forms in SAME:
        plain, *others = (FUNCTIONS[function](**{"prior_cov": 1.0, name: x}) for x in forms)
        for other in others:
            assert other.variance == pytest.approx(plain.variance, rel=1e-6), name


@pytest.mark.parametrize("function", FUNCTIONS)
def test_forms_that_are_refused(function):
    for name, forms in REFUSED.items():
        for form in forms:
            with pytest.raises(TypeError if name == "repeats" else ValueError, match=name):
                FUNCTIONS[function](**{"prior_cov": 1.0, name: form})
