"""A scikit-learn estimator. It needs scikit-learn, which is an optional extra."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import (
    _check_sample_weight,
    check_consistent_length,
    check_is_fitted,
    validate_data,
)

import jaxtrans as jt
from jaxtrans._core.transforms.censoring import given
from jaxtrans._data.language.formula import quoted
from jaxtrans._data.table import Table, is_categorical, kind_of
from jaxtrans._data.terms import rows_needed
from jaxtrans._errors import warn

__all__ = ["TransformationRegressor"]


class TransformationRegressor(RegressorMixin, BaseEstimator):
    """Λ_θ(y) = m(X) + ε, with one smooth term per column, predicting in y's own units.

    If some column holds words, booleans or dates, or has a categorical type, the columns are taken
    as `jaxtrans.fit` takes them.

    Args:
        transform: a family, or "auto" for Box–Cox if y is positive or `zeros` is given, and
            Yeo–Johnson otherwise.
        criterion: what θ̂ minimises. This and the next six are as for `jaxtrans.fit`.
        smoother: how m is estimated.
        structure: how the terms combine.
        bandwidth: short for the smoother's own.
        bounds: the range Θ that is searched.
        grid: values of θ to choose among.
        scale: True, or the terms of log σ.
        censoring: a `jaxtrans.Censoring`. A column of X that it names is no covariate, so it
            follows its rows through a split; an array does not.
        kind: what `predict` returns: "mean", "median" or, with `zeros`, "positive".
        absorb: the name of a column of X, or a list of them, whose levels get fixed effects.
        zeros: True, or the terms of a logit for y > 0, for a two-part model.
        interactions: True, or the terms among which to look for interactions.

    Attributes:
        theta_: the estimate of θ.
        fit_: the `jaxtrans.Fit`, for standard errors, intervals and plots.

    Examples:
        >>> from jaxtrans.sklearn import TransformationRegressor
        >>> TransformationRegressor().fit(X, y).score(X, y) > 0.7
        True
    """

    def __init__(
        self,
        transform: Any = "auto",
        criterion: Any = None,
        smoother: Any = None,
        structure: Any = "additive",
        bandwidth: Any = None,
        bounds: Any = None,
        grid: Any = None,
        kind: str = "mean",
        scale: Any = None,
        censoring: Any = None,
        absorb: Any = None,
        zeros: Any = None,
        interactions: Any = None,
    ) -> None:
        # scikit-learn takes anything with an attribute named `transform` for a transformer.
        self._transform = transform
        self.criterion, self.smoother, self.structure = criterion, smoother, structure
        self.bandwidth, self.bounds, self.grid, self.kind = bandwidth, bounds, grid, kind
        self.scale, self.censoring, self.absorb, self.zeros = scale, censoring, absorb, zeros
        self.interactions = interactions

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking = dict.fromkeys(["absorb", "zeros", "interactions"])  # in an older pickle
        super().__setstate__(lacking | state)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments by name. None is an estimator, so `deep` changes nothing."""
        names = self._get_param_names()
        return {
            name: getattr(self, "_transform" if name == "transform" else name) for name in names
        }

    def set_params(self, **params: Any) -> "TransformationRegressor":
        """Change some of the constructor's arguments, by name, and return the estimator."""
        self._transform = params.pop("transform", self._transform)
        return super().set_params(**params)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "TransformationRegressor":
        """Estimate θ and m.

        Args:
            X: (rows, columns), an array or a data frame.
            y: the response.
            sample_weight: sampling weights.

        Returns:
            The estimator itself.
        """
        limits = given(self.censoring).values() if isinstance(self.censoring, jt.Censoring) else ()
        reserved = [name for name in limits if isinstance(name, str)]
        reserved += [self.absorb] if isinstance(self.absorb, str) else list(self.absorb or ())
        # A missing limit has a meaning, which scikit-learn's check of an array would refuse.
        self._typed = bool(reserved) or _is_typed(X)
        if self._typed:
            y = validate_data(self, y=y, y_numeric=True)
            frame = self._frame(X, reset=True)
            check_consistent_length(frame, y)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64, ensure_min_samples=2)
            frame = pd.DataFrame(X, columns=self._names())
        weights, used = None, np.ones(len(y), bool)
        if sample_weight is not None:
            weights = _check_sample_weight(sample_weight, np.empty((len(y), 1)))
            used = weights > 0
        options = self.get_params()
        del options["kind"]
        if isinstance(self._transform, str) and self._transform == "auto":
            is_positive = self.zeros or (y[used] > 0).all()
            options["transform"] = "boxcox" if is_positive else "yeo_johnson"
        names = [name for name in frame if name not in reserved]
        smooth = [name for name in names if not is_categorical(name, frame[name])]
        if used.sum() < rows_needed(1, [1] * len(smooth)):
            warn(
                f"{used.sum()} rows are too few for {len(smooth)} smooth terms, so the terms are "
                "linear."
            )
            smooth = []
        response = "y" + "_" * max(map(len, frame.columns)) * ("y" in frame)
        terms = " + ".join(
            f"s({quoted(name)})" if name in smooth else quoted(name) for name in names
        )
        self.fit_ = jt.fit_formula(
            f"{response} ~ {terms or 1}", frame.assign(**{response: y}), weights=weights, **options
        )
        self.theta_ = self.fit_.theta
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict y in its own units.

        Args:
            X: rows with the columns of the fit.

        Returns:
            Each row's mean or median, as `kind` says.
        """
        check_is_fitted(self)
        if getattr(self, "_typed", False):
            return self.fit_.predict(self._frame(X, reset=False), self.kind)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        return self.fit_.predict(pd.DataFrame(X, columns=self._names()), self.kind)

    def _names(self) -> list[str]:
        numbered = [f"x{j + 1}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        validate_data(self, X, reset=reset, skip_check_array=True)
        table = Table.of(X, "X")
        columns = (pd.Series(table.raw(name)).array for name in table.columns)
        return pd.DataFrame(dict(zip(self._names(), columns, strict=True)))


def _is_typed(X: Any) -> bool:
    """Whether X is no array of numbers: some column holds words, categories, booleans or dates."""
    try:
        table = Table.of(X, "X")
        columns = [pd.Series(table.raw(name)).dropna() for name in table.columns]
    except jt.InputError:
        return False  # scikit-learn has its own message

    def has_words(column: pd.Series) -> bool:
        text = pd.Series([cell for cell in column.tolist() if isinstance(cell, str)], dtype=object)
        return bool(pd.to_numeric(text, errors="coerce").isna().any())

    kinds = zip(columns, map(kind_of, columns), strict=True)
    return any(has_words(column) if kind == "text" else kind != "number" for column, kind in kinds)
