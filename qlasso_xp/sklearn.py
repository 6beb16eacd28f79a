"""The quadratic lasso as a scikit-learn regressor. It needs the extra ``sklearn``."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from ._api.solve import solve

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("qlasso_xp.sklearn needs scikit-learn: pip install scikit-learn") from error

__all__ = ["QuadraticLasso"]


class QuadraticLasso(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Minimise ‖y − Xw − b‖² + lam (Σⱼ ‖wⱼ‖)², where wⱼ is feature j's coefficient on each output.

    The loss is not divided by the number of samples. Several outputs share one set of features.

    Parameters
    ----------
    lam : float
    fit_intercept : bool
        Sparse X needs False, since centring would make it dense.
    method, tol, max_iter
        As for `qlasso_xp.solve`.

    Attributes
    ----------
    coef_ : (n_features,) or (n_outputs, n_features) array
    intercept_ : float or (n_outputs,) array
    gap_ : float
        The relative duality gap.
    n_iter_ : int

    Examples
    --------
    >>> from qlasso_xp.sklearn import QuadraticLasso
    >>> QuadraticLasso(lam=2).fit([[0, 1], [1, 1], [2, 1]], [1, 3, 5]).coef_.round(6)
    array([1., 0.])
    """

    def __init__(
        self,
        lam: float = 1.0,
        *,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.lam = lam
        self.fit_intercept = fit_intercept
        self.method = method
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to X of shape (n_samples, n_features), and y with one or several columns."""
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, got {self.fit_intercept!r}")
        if self.fit_intercept and sparse.issparse(X):
            raise TypeError("sparse X needs fit_intercept=False, as centring would make it dense")
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csc",
            dtype=[np.float64, np.float32],
            multi_output=True,
            y_numeric=True,
        )
        y = np.asarray(y, dtype=X.dtype)
        x_mean = np.zeros(X.shape[1], X.dtype)
        y_mean = np.zeros(y.shape[1:], X.dtype)
        if self.fit_intercept:
            x_mean = X.mean(axis=0)
            y_mean = y.mean(axis=0)
            X = X - x_mean
            y = y - y_mean
        result = solve(X, y, self.lam, method=self.method, tol=self.tol, max_iter=self.max_iter)
        self.coef_ = result.coef.T
        self.intercept_ = y_mean - x_mean @ result.coef
        self.gap_ = float(result.gap)
        self.n_iter_ = result.n_iter
        return self

    def predict(self, X: Any) -> Any:
        """Return Xw + b."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not self.fit_intercept
        return tags
