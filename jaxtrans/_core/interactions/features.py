"""A few centred functions of each covariate, whose products are the interactions.

Each is a table on the covariate's nodes or levels. The first is its fitted main effect, so that one
product says "these two effects multiply". The rest are ever quicker and smaller waves, or the
levels' indicators.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.blocks import Blocks, masses
from jaxtrans._core.design.placement import Axes, Design, Stacks, Weights, build_design
from jaxtrans._core.smoothers.binned import binned_counts, binned_response
from jaxtrans._jax.indexing import dot, hats, take
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.loops import Fixed
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import inner_stage, light_stage
from jaxtrans._jax.tracing import rolled

WAVES = 8  # of a curve
# What a feature is. Only the first three are scaled to variance 1.
MAIN, LINE, SWITCH, WAVE, INDICATOR = range(5)
_LARGEST = 3.0  # standard deviations of a main effect, so that a few rows cannot lever a product


class Pairing(NamedTuple):
    """The covariates that may interact, and their features before the rows are seen."""

    blocks: Blocks  # only curves and categories
    tables: Array  # (nodes and levels, features); 1 over its whole term for MAIN and LINE
    owner: Array  # each feature's covariate
    kind: Array
    rank: Array  # its place among that covariate's features
    allowed: Array  # (features, features): the products that may be used, each once
    roughness: Array  # a slight penalty on the nodes, which fills the empty ones
    columns: Fixed  # how many products are kept

    @property
    def membership(self) -> Array:
        """(features, covariates) of 0 and 1; for use inside a stage."""
        covariates = jnp.arange(len(self.blocks.sparse.start), dtype=self.owner.dtype)
        return (self.owner[:, None] == covariates).astype(self.tables.dtype)


class Features(NamedTuple):
    layout: Layout
    axes: Axes
    tables: Array
    products: Array  # (features, features), averaged over the rows
    rows: Array  # (chunks, features, rows)


def features_of(
    layout: Layout, pairing: Pairing, x: Stacks, weights: Weights, fitted: Array
) -> Features:
    """`fitted` are the values of an additive fit, from which the main effects are read."""
    design, _ = build_design(layout, pairing.blocks, None, x, weights, adaptive=True, sized=False)
    counts, axes = binned_counts(design, weights.values).matrix, design.placement.axes
    tables, products = _tables(pairing, axes, counts, _binned(design, weights.values, fitted))
    return Features(layout, axes, tables, products, _at_rows(design, pairing.owner, tables))


@inner_stage
def _binned(design: Design, weights: Array, fitted: Array) -> Array:
    centred = fitted - design.layout.mean(fitted, weights)
    square = design.layout.mean(centred**2, weights) + jnp.finfo(fitted.dtype).eps ** 2
    return binned_response(design, weights, centred * lax.rsqrt(square))


def _node_values(blocks: Blocks, axes: Axes) -> Array:
    """Where each node lies in its covariate's range, from 0 to 1."""
    nodes = axes.nodes - axes.nodes[:, :1]
    last = (axes.used[:, None] - 1).astype(jnp.int32)
    span = jnp.where(jnp.arange(nodes.shape[1], dtype=jnp.int32) == last, nodes, 0).sum(1)
    shares = jnp.where(blocks.sparse.nodes[:, None] > 0, nodes, 0)
    shares /= jnp.where(span > 0, span, 1)[:, None]
    term = jnp.clip(blocks.term, 0, len(nodes) - 1)
    place = jnp.arange(len(term), dtype=jnp.int32) - take(blocks.sparse.start, term)
    return take(shares.ravel(), term * nodes.shape[1] + jnp.clip(place, 0, nodes.shape[1] - 1))


@light_stage
@rolled
def _tables(pairing: Pairing, axes: Axes, counts: Array, binned: Array) -> tuple[Array, Array]:
    blocks, kind, eps = pairing.blocks, pairing.kind, jnp.finfo(counts.dtype).eps
    inside, (_, shares) = blocks.term[:, None] == pairing.owner, masses(blocks, counts)

    def standardised(tables: Array) -> Array:
        tables = jnp.where(inside, tables - dot(shares, tables), 0)
        variances = (tables * dot(counts, tables)).sum(0)
        return tables * jnp.where(kind <= SWITCH, lax.rsqrt(abs(variances) + eps), 1)

    main = dot(inverse(counts + pairing.roughness), binned)
    own = jnp.where(kind == LINE, _node_values(blocks, axes)[:, None], 1)
    tables = standardised(pairing.tables * jnp.where(kind == MAIN, main[:, None], own))
    tables = standardised(jnp.where(kind == MAIN, jnp.clip(tables, -_LARGEST, _LARGEST), tables))
    products = dot(tables.T, dot(counts, tables))
    follows = (pairing.owner[:, None] == pairing.owner) & (pairing.rank[:, None] < pairing.rank)

    def sweep(rank: Array, mix: Array) -> Array:
        """Gram–Schmidt without rescaling, so that a function which adds little stays small."""
        now = dot(mix.T, dot(products, mix))
        slopes = now / (abs(jnp.diag(now)) + 1e-5)[:, None]
        is_pivot = (pairing.rank == rank) & (kind != INDICATOR)
        return mix - dot(mix, jnp.where(follows & is_pivot[:, None], slopes, 0))

    identity = jnp.eye(len(kind), dtype=counts.dtype)
    mix = lax.fori_loop(0, WAVES, lambda rank, mix: sweep(jnp.int32(rank), mix), identity)
    return dot(tables, mix), dot(mix.T, dot(products, mix))


@inner_stage
def _at_rows(design: Design, owner: Array, tables: Array) -> Array:
    flat, size = jnp.pad(tables.T, ((0, 0), (0, 1))).ravel(), len(tables) + 1
    first = size * jnp.arange(len(owner), dtype=jnp.int32)[:, None]

    def chunk(basis: Basis) -> Array:
        cell, left, right = hats(take(basis.position, jnp.maximum(owner, 0)))
        read = basis.hardware.take
        return read(flat, first + cell) * left + read(flat, first + cell + 1) * right

    return design.layout.each(chunk, design.basis)
