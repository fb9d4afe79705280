"""A few functions of each covariate, and projections on them. Each array is (functions, rows)."""

import copy

import numpy as np

from jaxtrans._data.columns import Columns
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
        return (covariate.values == common[sizes[common] >= LEAST_ROWS, None]).astype(float)
    ranks, varying = covariate.ranks
    return np.polynomial.legendre.legvander(ranks, min(count, varying // LEAST_ROWS)).T[1:]


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, None] * second).reshape(-1, first.shape[1])


class Span:
    """Some functions and a constant, to be projected out of others under some weights."""

    def __init__(self, functions: list[np.ndarray], weights: np.ndarray) -> None:
        self.weights, self.basis = weights / weights.sum(), np.ones((1, len(weights)))
        if functions:
            self.basis = np.vstack([self.basis, self.beyond(np.vstack(functions), 1e-10)])

    def widened(self, functions: list[np.ndarray]) -> "Span":
        wider = copy.copy(self)
        if functions:
            wider.basis = np.vstack([self.basis, self.beyond(np.vstack(functions))])
        return wider

    def without(self, functions: np.ndarray) -> np.ndarray:
        return functions - (functions * self.weights) @ self.basis.T @ self.basis

    def beyond(self, functions: np.ndarray, least: float = 0.01) -> np.ndarray:
        """An orthonormal basis of the directions that keep that share of their variance."""
        weighted = functions * self.weights
        shared, products = weighted @ self.basis.T, weighted @ functions.T
        variances = np.diag(products) - shared[:, 0] ** 2
        scale = np.where(variances > 1e-12, np.maximum(variances, 1e-12) ** -0.5, 0)
        values, vectors = np.linalg.eigh((products - shared @ shared.T) * scale * scale[:, None])
        mix = (vectors[:, values > least] / np.sqrt(values[values > least])).T * scale
        return mix @ functions - mix @ shared @ self.basis


def pair_functions(covariate: Covariate, plain: Span) -> np.ndarray:
    """Those whose products stand for an interaction. `plain` spans the constant."""
    return plain.beyond(functions_of(covariate, 2 if covariate.levels is None else 4))


def holds(terms: Terms | None, *covariates: Covariate) -> bool:
    """Whether one term has all of these covariates' columns."""
    if terms is None or any(c.variable is None for c in covariates):
        return False
    wanted = {name for c in covariates if c.variable for name in c.variable.columns}
    return any(wanted <= {name for v in group for name in v.columns} for group in terms.groups)


def line_columns(view: View, x: Columns) -> list[np.ndarray]:
    lines = map(view.column, x.linear[:_MOST_LINEAR])
    return [(values - values.mean()) / (np.ptp(values) or 1) for values in lines]


def mean_columns(
    view: View, sample: Sample, covariates: list[Covariate] | None = None
) -> list[np.ndarray]:
    """A basis that comes close to holding every term of m, and a curve in each covariate."""
    named = view.covariates[:-1] if covariates is None else covariates
    columns = [functions_of(c, 6 if c.levels is None else 30) for c in named]
    columns += line_columns(view, sample.x)
    for column, (factor, period, _) in zip(sample.x.smooth, sample.x.modifiers, strict=False):
        if factor is not None or period:
            functions = functions_of(Covariate(None, view.column(column)), 6)
            columns.append(functions if factor is None else functions * view.column(factor))
    axes = [functions_of(Covariate(None, view.column(c)), 4) for c in sample.x.surfaces]
    if view.interactions is not None:
        # A product that is mostly shrunk away can imitate little.
        products = view.interactions.jacobian(sample.x.take(view.positions))
        columns.append(view.hosts.joined(products[:, view.interactions.freedom > 0.5]).T)
    return columns + list(map(crossed, axes[::2], axes[1::2]))


def scale_columns(view: View, sample: Sample) -> list[np.ndarray]:
    """The same for log σ."""
    scaled = (c for c in view.covariates if holds(sample.terms.scale, c))
    return [functions_of(c, 4 if c.levels is None else 30) for c in scaled]
