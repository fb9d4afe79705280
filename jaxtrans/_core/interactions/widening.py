"""The kept products as further linear columns of a design, centred and with their ridge."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.blocks import DENSE, PANEL, Blocks
from jaxtrans._core.design.placement import Axes, Design
from jaxtrans._core.interactions.features import Features, Pairing
from jaxtrans._core.interactions.variances import Kept, ProductMeans
from jaxtrans._jax.indexing import dot, take
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.loops import Count, Fixed
from jaxtrans._jax.stages import inner_stage, light_stage
from jaxtrans._jax.tracing import rolled

_STEPS = 48


class Crossing(NamedTuple):
    """All that is needed to make the columns at new rows: f_first·f_second − centring·f − mean."""

    axes: Axes
    tables: Array
    kept: Kept
    centring: Array  # (products, features)
    means: Array
    design_effects: Array | None = None  # of the products, if there are clusters


@light_stage
@rolled
def crossing_of(pairing: Pairing, features: Features, kept: Kept, found: ProductMeans) -> Crossing:
    """Each product loses its regression on the features of its own two covariates.

    That is found by backfitting. If the two are nearly collinear it stops short, and so leaves
    alone the directions in which the rows cannot tell their functions apart.
    """
    owner, gram = pairing.owner, features.products
    own = jnp.where(owner[:, None] == owner, gram, 0) + 1e-5 * jnp.eye(len(gram), dtype=gram.dtype)
    inverted = inverse(own)
    first, second = (take(owner, each)[:, None] for each in (kept.first, kept.second))
    is_own = (first == owner) | (second == owner)

    def step(_: Array, now: Array) -> Array:
        change = dot(found.with_features - dot(now, gram) - 1e-5 * now, inverted)
        return now + jnp.where(is_own, 2 / 3 * change, 0)

    centring = lax.fori_loop(0, _STEPS, step, jnp.zeros_like(found.with_features))
    return Crossing(features.axes, features.tables, kept, centring, found.means)


def _with_ridge(blocks: Blocks, ridge: Array, used: Array) -> Blocks:
    """The new coefficients come last, after any spare places. The first `used` have columns."""
    size, count = len(blocks.kind), len(ridge)
    numbers = size + jnp.arange(count, dtype=jnp.int32)

    panels: Count = -(-(len(blocks.dense) + used) // PANEL)
    if isinstance(blocks.panels, Fixed):
        panels = Fixed(-(-(len(blocks.dense) + count) // PANEL))

    def moved(index: Array) -> Array:
        return jnp.where(index < size, index, size + count)

    return blocks._replace(
        tables=tuple(dataclasses.replace(t, index=moved(t.index)) for t in blocks.tables),
        dense=jnp.concatenate([moved(blocks.dense), numbers]),
        panels=panels,
        size=Fixed(size + count),
        whole=jnp.int32(-2),
        kind=jnp.pad(blocks.kind, (0, count), constant_values=DENSE),
        term=jnp.concatenate([blocks.term, numbers]),
        twin=jnp.concatenate([blocks.twin, numbers]),
        trend=jnp.pad(blocks.trend, ((0, 0), (0, count))),
        ridge=jnp.pad(ridge, (size, 0)),
    )


@inner_stage
def widened(
    design: Design, features: Features, products: Array, crossing: Crossing, ridge: Array
) -> Design:
    def chunk(linear: Array, rows: Array, products: Array) -> Array:
        centred = products - dot(crossing.centring, rows) - crossing.means[:, None]
        return jnp.concatenate([linear, centred])

    linear = design.layout.each(chunk, design.basis.linear, features.rows, products)
    blocks, basis = (
        _with_ridge(design.blocks, ridge, crossing.kept.is_used.sum(dtype=jnp.int32)),
        design.basis._replace(linear=linear),
    )
    return design._replace(blocks=blocks, shape=None, basis=basis)
