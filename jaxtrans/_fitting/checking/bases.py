"""A few functions of each covariate, and projections on them."""

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.checking.view import Covariate, View

LEAST_ROWS = 20  # of a level that is looked at by itself
_MOST_LINEAR = 100


def functions_of(covariate: Covariate, count: int) -> np.ndarray:
    """Polynomials in the rank up to that degree, or that many of the commonest levels."""
    if covariate.levels is not None:
        sizes = np.bincount(covariate.values)
        common = np.argsort(-sizes, kind="stable")[:count]
        return (covariate.values[:, None] == common[sizes[common] >= LEAST_ROWS]).astype(float)
    _, place, sizes = np.unique(covariate.values, return_inverse=True, return_counts=True)
    ranks = (2 * np.cumsum(sizes) - sizes) / len(place) - 1
    degree = max(min(count, int((sizes.sum() - sizes.max()) // LEAST_ROWS)), 0)
    return np.polynomial.legendre.legvander(ranks, degree)[place, 1:]


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


class Span:
    """Some columns and a constant, to be projected out of others under some weights."""

    def __init__(self, columns: list[np.ndarray], weights: np.ndarray) -> None:
        self.weights = weights / weights.sum()
        whole = np.column_stack([np.empty((len(weights), 0)), *columns])
        self.basis = self._orthonormal(whole - self.weights @ whole, whole, 1e-10)

    def _orthonormal(self, columns: np.ndarray, before: np.ndarray, least: float) -> np.ndarray:
        """Without the directions in which less than that share of `before` is left."""
        sizes = np.sqrt(self.weights @ (before - self.weights @ before) ** 2)
        columns = columns[:, sizes > 1e-12] / sizes[sizes > 1e-12]
        values, vectors = np.linalg.eigh(columns.T * self.weights @ columns)
        return columns @ (vectors[:, values > least] / np.sqrt(values[values > least]))

    def without(self, columns: np.ndarray) -> np.ndarray:
        centred = columns - self.weights @ columns
        return centred - self.basis @ (self.basis.T @ (self.weights[:, None] * centred))

    def beyond(self, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis of what the columns add."""
        return self._orthonormal(self.without(columns), columns, 0.01)


def holds(terms: Terms | None, *covariates: Covariate) -> bool:
    """Whether one term has all of these covariates' columns."""
    if terms is None or any(c.variable is None for c in covariates):
        return False
    wanted = {name for c in covariates if c.variable for name in c.variable.columns}
    groups = [*terms.smooth, *terms.products, *((v,) for v in terms.categorical)]
    return any(wanted <= {name for v in group for name in v.columns} for group in groups)


def mean_columns(view: View, sample: Sample) -> list[np.ndarray]:
    """A basis that comes close to holding every term of m."""
    named = view.covariates[:-1]
    columns = [functions_of(c, 6 if c.levels is None else 30) for c in named]
    for column in sample.x.linear[:_MOST_LINEAR]:
        values = view.column(column)
        columns.append((values - values.mean()) / (np.ptp(values) or 1))
    axes = [functions_of(Covariate(None, view.column(c)), 4) for c in sample.x.surfaces]
    return columns + list(map(crossed, axes[::2], axes[1::2]))


def scale_columns(view: View, sample: Sample) -> list[np.ndarray]:
    """The same for log σ."""
    scaled = (c for c in view.covariates if holds(sample.terms.scale, c))
    return [functions_of(c, 4 if c.levels is None else 30) for c in scaled]
