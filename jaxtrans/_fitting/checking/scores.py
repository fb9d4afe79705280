"""Score tests of whether the errors' spread, shape or level changes with the covariates.

Each sums a bounded function of the errors against a few functions of the covariates. Those of the
errors are combined so that an error in m̂, or in σ̂, does not move the sum to first order. The
variance is the sandwich, with each row's influence on θ̂ in it.
"""

from typing import NamedTuple

import numpy as np

from jaxtrans._fitting.checking.bases import LEAST_ROWS, Span, crossed, functions_of
from jaxtrans._fitting.checking.view import Covariate, View
from jaxtrans._fitting.inference.intervals import chi_square_tail


class Test(NamedTuple):
    effect: float
    statistic: float
    df: int
    pvalue: float


class Theta(NamedTuple):
    """How the estimate of θ enters."""

    influence: np.ndarray  # (k, rows)
    moves: np.ndarray  # (k, rows): the errors' derivatives, up to any function of the covariates
    covariance: np.ndarray
    unseen: float  # the share of the fit's rows that are not in the view


class Scores:
    """The functions of one fit's errors, and the tests that are made from them."""

    def __init__(self, view: View, theta: Theta) -> None:
        self.view, self.theta = view, theta
        middle, self.unit = view.centre_and_unit()
        with np.errstate(over="ignore"):
            self.errors = np.clip((view.errors - middle) / self.unit, -1e8, 1e8)
        root = 1 / np.sqrt(4 + self.errors**2)
        t = self.errors * root
        powers = np.stack([np.ones_like(t), t, t * t, t * t * t, (t * t) ** 2])
        self.values = powers[1:] - (powers[1:] @ view.weights / len(t))[:, None]
        self.slopes = np.arange(1, 5)[:, None] * powers[:-1] * (4 * root**3)
        self._spread, self._shape = self._immune([2], 1), self._immune([3, 4], 2)

    def _immune(self, powers: list[int], fixed: int) -> tuple[np.ndarray, np.ndarray]:
        """Those powers, less enough of the first `fixed` to cancel a shift, and a stretch."""
        moves = np.stack([np.ones_like(self.errors), self.errors])[:fixed] * self.view.weights
        response = moves @ self.slopes.T
        mix = np.eye(4)[:, [power - 1 for power in powers]]
        mix[:fixed] = -np.linalg.lstsq(response[:, :fixed], response @ mix)[0]
        return mix.T @ self.values, mix.T @ self.slopes / self.unit

    def _test(self, basis: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Test | None:
        view, theta = self.view, self.theta
        if not len(basis):
            return None
        basis = basis * view.weights
        terms, through = crossed(basis, values), crossed(basis, slopes) @ theta.moves.T
        sums = view.by_unit(terms + np.dot(through, theta.influence))
        # θ̂ can absorb nearly all of one direction, and second-order terms are then what is left.
        variance = sums @ sums.T + (theta.unseen + 0.1) * through @ theta.covariance @ through.T
        sizes, vectors = np.linalg.eigh(variance)
        kept = sizes > max(1e-10 * sizes[-1], 1e-20)
        if not kept.any():
            return None
        statistic = float(((terms.sum(1) @ vectors[:, kept]) ** 2 / sizes[kept]).sum())
        return Test(0.0, statistic, int(kept.sum()), chi_square_tail(statistic, int(kept.sum())))

    def _by_group(self, covariate: Covariate) -> np.ndarray:
        """The 10%, 50% and 90% points of the errors in each fifth, or in the commonest levels."""
        codes = covariate.values
        if covariate.levels is None:
            cuts = np.quantile(codes, [0.2, 0.4, 0.6, 0.8])
            codes = np.searchsorted(cuts, codes) + np.searchsorted(cuts, codes, "right")
        sizes = np.bincount(codes)
        common = np.argsort(-sizes, kind="stable")[:8]
        least = min(max(LEAST_ROWS, len(codes) // 100), sizes[common[:2]].min())
        groups = (codes == k for k in common if sizes[k] >= max(least, 1))
        return np.array([self.view.quantiles([0.1, 0.5, 0.9], rows) for rows in groups]).T

    def spread_and_shape(
        self, covariate: Covariate, scale: Span | None, plain: Span
    ) -> tuple[Test | None, Test | None]:
        """`scale` spans the terms of log σ; None if the covariate is one of them."""
        many, few = (8, 5) if covariate.levels is not None else (3, 2)
        functions, spread = functions_of(covariate, many), None
        if scale is not None:
            spread = self._test(scale.beyond(functions), *self._spread)
        shape = self._test(plain.beyond(functions[:few]), *self._shape)
        if spread is None and shape is None:
            return None, None
        low, middle, high = self._by_group(covariate)
        widths = np.maximum(high - low, 1e-6 * self.unit)
        ratio = float(widths.max() / widths.min())
        skew = float(np.ptp((high + low - 2 * middle) / widths))
        return spread and spread._replace(effect=ratio), shape and shape._replace(effect=skew)

    def interaction(self, products: np.ndarray, model: Span, spread: np.ndarray) -> Test | None:
        """`model` spans the terms of m, under weights that allow for the rows' `spread`."""
        basis, slopes = model.beyond(products) / spread, self.slopes[:1] / self.unit
        found = self._test(basis, self.values[:1], slopes)
        if found is None:
            return None
        weights = self.view.weights / len(spread)
        shifts = basis @ (weights * self.values[0]) / (weights @ self.slopes[0])
        size = np.linalg.norm(shifts) / np.sqrt(weights @ spread**-2)
        # Chance alone gives each degree of freedom a share of the statistic.
        beyond_chance = max(1 - found.df / max(found.statistic, 1e-9), 0)
        return found._replace(effect=float(size * np.sqrt(beyond_chance)))
