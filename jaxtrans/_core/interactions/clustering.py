"""How much noisier clustered errors make each pair's coefficients than independent ones do."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.interactions.features import Features, Pairing
from jaxtrans._core.interactions.variances import Kept, ProductMeans, same_pair
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import inner_stage, small_stage

# More clusters are merged into so many. That leaves the expected square of their totals as it is.
GROUPS = 1024


@inner_stage
def score_variances(
    features: Features,
    products: Array,
    found: ProductMeans,
    weights: Array,
    residuals: Array,
    clusters: Array,
) -> tuple[Array, Array]:
    """Of each product's score: clustered, for each way, and for independent rows."""
    hardware = features.layout.hardware

    def chunk(
        rows: Array, products: Array, weights: Array, residuals: Array, clusters: Array
    ) -> tuple[Array, Array]:
        centred = products - dot(found.imitation, rows) - found.means[:, None]
        scores = centred * (weights * residuals)
        totals = [hardware.tally(GROUPS, way % GROUPS, scores.T) for way in clusters]
        return jnp.stack(totals), jnp.square(scores).sum(1)

    given = (features.rows, products, weights, residuals, clusters)
    totals, independent = features.layout.total(chunk, *given)
    return jnp.square(totals).sum(1), independent


@small_stage
def design_effects(pairing: Pairing, kept: Kept, variances: tuple[Array, Array]) -> Array:
    """For each product, its pair's ratio of those variances in the worst way, and at least 1."""
    same = same_pair(pairing, kept).astype(variances[1].dtype)
    clustered, independent = (dot(each, same) for each in variances)
    return jnp.maximum(clustered.max(0) / jnp.where(independent > 0, independent, 1), 1)
