"""From an additive problem to a design with interactions.

A wrong θ looks like an interaction, and an interaction like a wrong θ. Variances that were
estimated at the additive model's θ̂ would therefore hold θ̂ there. So a first round leaves free the
one interaction that a change of θ makes, the square of the fit, and finds a θ that does not rest on
additivity. The second round chooses the products and their variances at that θ.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.placement import Design, Stacks
from jaxtrans._core.estimation.backfitted import Backfitted
from jaxtrans._core.interactions import clustering, variances
from jaxtrans._core.interactions.features import Features, Pairing, features_of
from jaxtrans._core.interactions.variances import Kept, ProductMeans, Ridge
from jaxtrans._core.interactions.widening import Crossing, crossing_of, widened
from jaxtrans._core.search.minimise import Search
from jaxtrans._core.search.space import Space
from jaxtrans._core.smoothers.binned import Regression
from jaxtrans._core.transforms.response import working
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage, small_stage, stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record

# The first round's θ is rounded to one of so many steps. All that the round passes on is then
# constant under a small change of the data, and θ̂'s derivatives need not go through it.
_STEPS = 1024


class _Round(NamedTuple):
    features: Features
    products: Array
    moments: ProductMeans
    ridge: Ridge
    design_effects: Array | None = None

    def coefficients(self, weights: Array, residuals: Array) -> Array:
        scores = variances.kept_scores(*self[:3], weights, residuals)
        return _times(self.ridge.inverted, scores[0])

    def without(self, coefficients: Array, residuals: Array) -> Array:
        return variances.without_products(*self[:3], coefficients, residuals)


@small_stage
def _times(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector)


@record
class _TwoSteps(Backfitted):
    """The additive regression, and then that of its residuals on the products."""

    first: _Round

    @property
    def is_coarse(self) -> bool:
        return False

    def regress(self, z: Array) -> Regression:
        found = super().regress(z)
        fit = self.first.coefficients(self.weights.values, found.residuals)
        return found._replace(residuals=self.first.without(fit, found.residuals))


def _round(
    additive: Backfitted,
    pairing: Pairing,
    features: Features,
    kept: Kept,
    residuals: Array,
    free: Array | None,
    clusters: Array | None = None,
) -> _Round:
    weights, products = additive.weights, variances.product_rows(features, kept, free)
    found = variances.moments_of(features, products, weights)
    scores = variances.kept_scores(features, products, found, weights.values, residuals)
    given = (pairing, kept, found.gram, weights.size, scores)
    ridge_of = functools.partial(variances.ridge_of, *given, last_is_free=free is not None)
    if clusters is None:
        return _Round(features, products, found, ridge_of(None))

    def clustered(left: Array) -> _Round:
        squares = clustering.score_variances(
            features, products, found, weights.values, left, clusters
        )
        effects = clustering.design_effects(pairing, kept, squares)
        return _Round(features, products, found, ridge_of(effects), effects)

    # The additive residuals hold any interaction, and so overstate its design effect at first.
    # Those of a ridge that ignored the clusters would hide it for good.
    first = clustered(residuals)
    return clustered(first.without(_times(first.ridge.inverted, scores[0]), residuals))


@row_stage
def _fit_and_square(
    layout: Layout, weights: Array, z: Array, residuals: Array
) -> tuple[Array, Array]:
    fitted = jnp.where(weights > 0, z - residuals, 0)
    square = (fitted - layout.mean(fitted, weights)) ** 2
    return fitted, square / (layout.mean(square, weights) + jnp.finfo(z.dtype).eps ** 2)


def _rough(problem: Backfitted, search: Search) -> Array:
    return problem.solve(search, rough=True).theta


_rough_in_one_program = stage(rolled(_rough))


@small_stage
def _rounded(theta: Array, space: Space, pilot: Array) -> Array:
    rounded = space.snapped(jnp.round(space.unit(theta) * _STEPS) / _STEPS)
    return jnp.where(
        jnp.isnan(theta).any(), pilot, jnp.where(space.low < space.high, rounded, theta)
    )


@small_stage
def _unfree(coefficients: Array) -> Array:
    return coefficients.at[-1].set(0)


def _first_round(
    additive: Backfitted,
    pairing: Pairing,
    features: Features,
    start: tuple[Array, Array, Array],
    search: Search,
) -> tuple[Array | None, Kept]:
    """θ, unless the criterion is a likelihood that cannot judge residuals; and the products."""
    (pilot, residuals, square), weights, theta = start, additive.weights, None
    given = (pairing, weights.size, variances.product_masses(features, weights.values))
    scores = variances.product_scores(features, weights.values, residuals)
    kept = variances.screened(*given, scores, None)
    first = _round(additive, pairing, features, kept, residuals, square)
    if not additive.model.rule.fits_law:
        problem, search = (
            _TwoSteps(**vars(additive), first=first),
            Search(search.bounds, search.grid),
        )
        found = _rough if problem.searches_in_stages(search) else _rough_in_one_program
        theta = _rounded(found(problem, search), additive.space, pilot)
        residuals = additive.regress(working(additive.response, theta).z).residuals
    fit = _unfree(first.coefficients(weights.values, residuals))
    scores = variances.product_scores(features, weights.values, first.without(fit, residuals))
    return theta, variances.screened(*given, scores, (kept, fit))


def with_interactions(
    additive: Backfitted,
    pairing: Pairing,
    x: Stacks,
    clusters: Array | None,
    pilot: tuple[Array, Array],
    search: Search,
) -> tuple[Design, Crossing]:
    """`pilot` is a fixed θ and the response there."""
    (start, z), layout, weights = pilot, additive.design.layout, additive.weights
    residuals = additive.regress(z).residuals
    fitted, square = _fit_and_square(layout, weights.values, z, residuals)
    features = features_of(layout, pairing, x, weights, (fitted, residuals))
    given = (additive, pairing, features, (start, residuals, square), search)
    theta, kept = _first_round(*stages.constant(given))
    if theta is not None:
        residuals = additive.regress(working(additive.response, theta).z).residuals
    last = _round(additive, pairing, features, kept, residuals, None, clusters)
    crossing = crossing_of(pairing, features, kept, last.moments)
    design = widened(additive.design, features, last.products, crossing, last.ridge.penalty)
    return design, crossing._replace(design_effects=last.design_effects)
