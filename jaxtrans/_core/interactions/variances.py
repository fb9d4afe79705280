"""Each pair's variance: roughly for all the pairs, and then exactly for the products that are kept.

The coefficients c of a pair's products have a normal prior whose variance is estimated as a random
effect's is, τ² = |c|²/edf. Variances here are in units of σ²/n, so that the ridge on a mean square
is 1/τ².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.placement import Weights
from jaxtrans._core.interactions.features import Features, Pairing
from jaxtrans._jax.indexing import add_at, dot, take
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.stages import inner_stage, light_stage
from jaxtrans._jax.tracing import rolled

_ROUNDS, _FIRST = 10, 10.0
_LEAST = 1e-3  # variance
UNDETECTED = 1.0  # a variance that the data seldom reveal, and that any pair may therefore have
_WEAKEST = 0.1  # a product's signal over its noise; leaving it out costs about the square of that


class Kept(NamedTuple):
    """The two features of each product."""

    first: Array
    second: Array
    is_used: Array  # False for the spare places, which come last


class ProductMeans(NamedTuple):
    """Averages over the rows, of products Z less what an additive function can imitate."""

    means: Array
    with_features: Array  # (products, features), before that is taken out
    imitation: Array  # (products, features): the coefficients of that function
    gram: Array


class Ridge(NamedTuple):
    penalty: Array  # of each product
    inverted: Array  # (gram + penalty)⁻¹


def _updated(squares: Array, freedom: Array, every_square: Array, all_freedom: Array) -> Array:
    """Each variance has one more degree of freedom, at a value that is small unless many pairs
    interact. So a pair needs real evidence of its own to leave the rest.
    """
    pooled = every_square / (all_freedom + 1)
    return (squares + pooled / (1 + pooled)) / (freedom + 1) + _LEAST


@inner_stage
def product_masses(features: Features, weights: Array) -> Array:
    """The mean square of every product."""

    def chunk(rows: Array, weights: Array) -> Array:
        return dot(rows**2 * weights, (rows**2).T)

    return features.layout.total(chunk, features.rows, weights)


@inner_stage
def product_scores(features: Features, weights: Array, residuals: Array) -> tuple[Array, Array]:
    """The mean of the residuals times every product, and their mean square."""

    def chunk(rows: Array, weights: Array, residuals: Array) -> tuple[Array, Array]:
        return dot(rows * (weights * residuals), rows.T), dot(weights, residuals**2)

    return features.layout.total(chunk, features.rows, weights, residuals)


@light_stage
@rolled
def screened(
    pairing: Pairing,
    size: Array,
    masses: Array,
    scores: tuple[Array, Array],
    known: tuple[Kept, Array] | None,
) -> Kept:
    """The products that would get most degrees of freedom, were they all orthogonal.

    A product is kept for its pair's variance and its own mass, and not for its own score, so the
    choice fits little noise. The residuals are without any `known` products and coefficients.
    """
    (score, square), members = scores, pairing.membership
    masses, count = jnp.where(pairing.allowed, masses, 0), len(masses)
    if known is not None:
        kept, coefficients = known
        own = add_at(jnp.zeros(count**2, score.dtype), _places(kept, count), coefficients)
        score += masses * own.reshape(count, count)
    score = jnp.where(pairing.allowed, score, 0) * lax.rsqrt(_positive(square) / size)

    def by_pair(values: Array) -> Array:
        return dot(dot(members, dot(members.T, dot(values, members))), members.T)

    def step(_: Array, variances: Array) -> Array:
        inverted = variances / (1 + masses * variances)
        squares, freedom = (inverted * score) ** 2, inverted * masses
        return _updated(by_pair(squares), by_pair(freedom), squares.sum(), freedom.sum())

    variances = lax.fori_loop(0, _ROUNDS, step, jnp.full_like(masses, _FIRST))
    strengths = jnp.where(pairing.allowed, (variances + UNDETECTED) * masses, -1)
    strengths, places = lax.top_k(strengths.ravel(), int(pairing.columns))
    return Kept(*jnp.divmod(places, jnp.int32(count)), strengths > _WEAKEST)


def _places(kept: Kept, features: int) -> Array:
    return kept.first * features + kept.second


def same_pair(pairing: Pairing, kept: Kept) -> Array:
    """(products, products)."""
    first, second = (take(pairing.owner, each) for each in (kept.first, kept.second))
    return (first[:, None] == first) & (second[:, None] == second)


def _positive(square: Array) -> Array:
    return square + jnp.finfo(square.dtype).eps ** 2


@inner_stage
def product_rows(features: Features, kept: Kept, last: Array | None) -> Array:
    """(chunks, products, rows). Any `last` column takes the place of the weakest."""

    def chunk(rows: Array, last: Array | None) -> Array:
        found = jnp.where(
            kept.is_used[:, None], take(rows, kept.first) * take(rows, kept.second), 0
        )
        return found if last is None else found.at[-1].set(last)

    return features.layout.each(chunk, features.rows, last)


@inner_stage
def moments_of(features: Features, products: Array, weights: Weights) -> ProductMeans:
    def chunk(rows: Array, products: Array, weights: Array) -> tuple[Array, Array, Array]:
        weighted = products * weights
        return weighted.sum(1), dot(weighted, rows.T), dot(weighted, products.T)

    means, cross, gram = features.layout.total(chunk, features.rows, products, weights.values)
    least = jnp.maximum(1 / weights.size, 1000 * jnp.finfo(gram.dtype).eps)
    own = features.products + least * jnp.eye(len(features.products), dtype=gram.dtype)
    imitation = dot(cross, inverse(own))
    return ProductMeans(
        means, cross, imitation, gram - means[:, None] * means - dot(imitation, cross.T)
    )


def _score(features: Features, products: Array, found: ProductMeans, values: Array) -> Array:
    def chunk(rows: Array, products: Array, values: Array) -> Array:
        imitated = dot(found.imitation, dot(rows, values)) + found.means * values.sum()
        return dot(products, values) - imitated

    return features.layout.total(chunk, features.rows, products, values)


@light_stage
@rolled
def ridge_of(
    pairing: Pairing,
    kept: Kept,
    gram: Array,
    size: Array,
    scores: tuple[Array, Array],
    design_effects: Array | None,
    *,
    last_is_free: bool,
) -> Ridge:
    """`scores` are those of the additive residuals, and their mean square.

    With clusters, each product's noise is σ²/n times its design effect.
    """
    (score, square), count = scores, len(gram)
    is_free = (jnp.arange(count, dtype=jnp.int32) == count - 1) & last_is_free
    counted = kept.is_used & ~is_free
    same = same_pair(pairing, kept).astype(gram.dtype)
    # Rounding must not make the matrix indefinite.
    least = 1000 * jnp.finfo(gram.dtype).eps * (abs(jnp.diag(gram)) + 1e-3)

    def ridge(variances: Array) -> Ridge:
        penalty = least + jnp.where(is_free, 1e-3 / size, 1 / variances)
        return Ridge(penalty, inverse(gram + jnp.diag(penalty)))

    def step(_: Array, variances: Array) -> Array:
        penalty, inverted = ridge(variances)
        fit = dot(inverted, score)
        freedom = jnp.where(counted, jnp.clip(1 - penalty * jnp.diag(inverted), 0, 1), 0)
        left = jnp.maximum(square - dot(fit, 2 * score - dot(gram, fit)), 1e-6 * square)
        noise = _positive(left) / jnp.maximum(size - freedom.sum(), size / 4)
        noise *= 1 if design_effects is None else design_effects
        squares = jnp.where(counted, fit**2 / noise, 0)
        return _updated(dot(same, squares), dot(same, freedom), squares.sum(), freedom.sum())

    return ridge(lax.fori_loop(0, _ROUNDS, step, jnp.full_like(score, _FIRST)))


@inner_stage
def kept_scores(
    features: Features, products: Array, found: ProductMeans, weights: Array, residuals: Array
) -> tuple[Array, Array]:
    square = features.layout.mean(residuals**2, weights)
    return _score(features, products, found, weights * residuals), square


@inner_stage
def without_products(
    features: Features, products: Array, found: ProductMeans, fit: Array, residuals: Array
) -> Array:
    by_feature, level = dot(fit, found.imitation), dot(fit, found.means)

    def chunk(rows: Array, products: Array, residuals: Array) -> Array:
        return residuals - dot(fit, products) + dot(by_feature, rows) + level

    return features.layout.each(chunk, features.rows, products, residuals)
