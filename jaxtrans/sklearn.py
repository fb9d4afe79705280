"""A scikit-learn estimator. It needs scikit-learn, which is an optional extra."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

import jaxtrans as jt
from jaxtrans._data.sample import rows_needed
from jaxtrans._errors import warn

__all__ = ["TransformationRegressor"]


class TransformationRegressor(RegressorMixin, BaseEstimator):
    """Λ_θ(y) = m(X) + ε, with one smooth term per column, predicting in y's own units.

    Args:
        transform: a family, or "auto" for Box–Cox if y is positive and Yeo–Johnson otherwise.
        criterion, smoother, structure, bandwidth, bounds, grid: as for `jaxtrans.fit`.
        kind: what `predict` returns, "mean" or "median".

    Attributes:
        theta_: the estimate of θ.
        fit_: the `jaxtrans.Fit`, for standard errors, intervals and plots.
    """

    def __init__(
        self,
        transform: Any = "auto",
        criterion: Any = "pl",
        smoother: Any = None,
        structure: Any = "additive",
        bandwidth: Any = None,
        bounds: Any = None,
        grid: Any = None,
        kind: str = "mean",
    ) -> None:
        # scikit-learn takes anything with an attribute named `transform` for a transformer.
        self._transform = transform
        self.criterion, self.smoother, self.structure = criterion, smoother, structure
        self.bandwidth, self.bounds, self.grid, self.kind = bandwidth, bounds, grid, kind

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        names = self._get_param_names()
        return {
            name: getattr(self, "_transform" if name == "transform" else name) for name in names
        }

    def set_params(self, **params: Any) -> "TransformationRegressor":
        self._transform = params.pop("transform", self._transform)
        return super().set_params(**params)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "TransformationRegressor":
        X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64, ensure_min_samples=2)
        weights = None if sample_weight is None else _check_sample_weight(sample_weight, X)
        used = np.ones(len(y), bool) if weights is None else weights > 0
        options = self.get_params()
        del options["kind"]
        if isinstance(self._transform, str) and self._transform == "auto":
            options["transform"] = "boxcox" if (y[used] > 0).all() else "yeo_johnson"
        frame, form = self._frame(X), "s({})"
        if used.sum() < rows_needed(1, [1] * X.shape[1]):
            warn(
                f"{used.sum()} rows are too few for {X.shape[1]} smooth terms, so the terms are "
                "linear."
            )
            form = "{}"
        response = "y" + "_" * max(map(len, frame.columns)) * ("y" in frame)
        terms = " + ".join(
            form.format(name if name.isidentifier() else f"Q({name!r})") for name in frame
        )
        self.fit_ = jt.fit_formula(
            f"{response} ~ {terms}", frame.assign(**{response: y}), weights=weights, **options
        )
        self.theta_ = self.fit_.theta
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        return self.fit_.predict(self._frame(X), self.kind)

    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j + 1}" for j in range(X.shape[1])])
        return pd.DataFrame(X, columns=names)
