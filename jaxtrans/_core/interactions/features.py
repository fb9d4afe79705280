"""A few centred functions of each covariate, whose products are the interactions.

Each is a table on the covariate's nodes or levels. The first is its fitted main effect, so that one
product says "these two effects multiply". The rest are ever quicker and smaller waves, or the
levels' indicators.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.blocks import SMOOTH, Blocks, masses
from jaxtrans._core.design.placement import Axes, Design, Stacks, Weights, build_design
from jaxtrans._core.smoothers.binned import binned_counts, binned_response
from jaxtrans._jax.indexing import dot, hats, take
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.loops import Fixed
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import inner_stage, light_stage
from jaxtrans._jax.tracing import rolled

WAVES = 8  # of a curve; a cycle has so many sines, and as many cosines
# What a feature is. Only the first three are scaled to variance 1, and then bounded.
MAIN, LINE, SWITCH, WAVE, INDICATOR = range(5)
# Standard deviations. Beyond them, the few rows of a tail or of a rare level would be fitted by
# every pair at once.
_LARGEST = 3.0
_SLIGHT = 1e-3  # a penalty on a curve's steps that only fills its empty nodes


class Pairing(NamedTuple):
    """The covariates that may interact, and their features before the rows are seen."""

    blocks: Blocks  # only curves and categories
    tables: Array  # (nodes and levels, features); 1 over its whole term for MAIN and LINE
    owner: Array  # each feature's covariate
    kind: Array
    rank: Array  # its place among that covariate's features
    allowed: Array  # (features, features): the products that may be used, each once
    anchoring: Array  # a penalty that makes the main effects unique, and closes each cycle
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
    layout: Layout, pairing: Pairing, x: Stacks, weights: Weights, pilot: tuple[Array, Array]
) -> Features:
    """The main effects are read from the `pilot`: an additive fit's values and residuals."""
    design, _ = build_design(layout, pairing.blocks, None, x, weights, adaptive=True, sized=False)
    counts, axes = binned_counts(design, weights.values).matrix, design.placement.axes
    tables, products = _tables(pairing, axes, counts, *_binned(design, weights, *pilot))
    return Features(layout, axes, tables, products, _at_rows(design, pairing.owner, tables))


@inner_stage
def _binned(
    design: Design, weights: Weights, fitted: Array, residuals: Array
) -> tuple[Array, Array]:
    """The sums of the standardised fit, and σ²/n on that scale."""
    mean = functools.partial(design.layout.mean, weights=weights.values)
    centred = fitted - mean(fitted)
    square = mean(centred**2) + jnp.finfo(fitted.dtype).eps ** 2
    sums = binned_response(design, weights.values, centred * lax.rsqrt(square))
    return sums, mean(residuals**2) / (weights.size * square)


def _main_effects(pairing: Pairing, counts: Array, binned: Array, noise: Array) -> Array:
    """Each curve is smoothed as a random walk of its own variance would be, so that the wiggles of
    a weak one are not taken for its shape.
    """
    blocks, index = pairing.blocks, jnp.arange(len(counts), dtype=jnp.int32)
    same = blocks.term[:, None] == blocks.term
    links = (same & (abs(index[:, None] - index) == 1) & (blocks.kind == SMOOTH)).astype(
        counts.dtype
    )
    steps, (_, shares) = jnp.diag(links.sum(1)) - links, masses(blocks, counts)

    def smoothed(penalty: Array | float) -> Array:
        return dot(inverse(counts + pairing.anchoring + penalty * steps), binned)

    def by_term(values: Array) -> Array:
        return jnp.where(same, shares * values, 0).sum(1)

    rough = smoothed(_SLIGHT)
    variances = by_term((rough - by_term(rough)) ** 2) + noise + jnp.finfo(noise.dtype).eps
    # A walk of k steps varies about its mean by k/6 times a step's variance.
    return smoothed(_SLIGHT + same.sum(1).astype(noise.dtype) / 6 * noise / variances)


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
def _tables(
    pairing: Pairing, axes: Axes, counts: Array, binned: Array, noise: Array
) -> tuple[Array, Array]:
    blocks, kind, eps = pairing.blocks, pairing.kind, jnp.finfo(counts.dtype).eps
    inside, (_, shares) = blocks.term[:, None] == pairing.owner, masses(blocks, counts)

    def centred(tables: Array) -> Array:
        return jnp.where(inside, tables - dot(shares, tables), 0)

    main = _main_effects(pairing, counts, binned, noise)
    own = jnp.where(kind == LINE, _node_values(blocks, axes)[:, None], 1)
    tables = centred(pairing.tables * jnp.where(kind == MAIN, main[:, None], own))
    variances = (tables * dot(counts, tables)).sum(0)
    standard = tables * lax.rsqrt(abs(variances) + eps)
    # A line must stay straight, so it is scaled down as a whole.
    largest = jnp.maximum(abs(standard).max(0), _LARGEST)
    bounded = jnp.where(
        kind == LINE, standard * (_LARGEST / largest), standard.clip(-_LARGEST, _LARGEST)
    )
    tables = centred(jnp.where(kind <= SWITCH, bounded, tables))
    products = dot(tables.T, dot(counts, tables))
    follows = (pairing.owner[:, None] == pairing.owner) & (pairing.rank[:, None] < pairing.rank)

    def sweep(rank: Array, mix: Array) -> Array:
        """Gram–Schmidt without rescaling, so that a function which adds little stays small."""
        now = dot(mix.T, dot(products, mix))
        slopes = now / (abs(jnp.diag(now)) + 1e-5)[:, None]
        is_pivot = (pairing.rank == rank) & (kind != INDICATOR)
        return mix - dot(mix, jnp.where(follows & is_pivot[:, None], slopes, 0))

    identity = jnp.eye(len(kind), dtype=counts.dtype)
    mix = lax.fori_loop(0, 2 * WAVES, lambda rank, mix: sweep(jnp.int32(rank), mix), identity)
    return dot(tables, mix), dot(mix.T, dot(products, mix))


def features_at(basis: Basis, owner: Array, tables: Array) -> Array:
    """(features, rows) for one chunk."""
    flat = jnp.pad(tables.T, ((0, 0), (0, 1))).ravel()
    first = (len(tables) + 1) * jnp.arange(len(owner), dtype=jnp.int32)[:, None]
    cell, left, right = hats(take(basis.position, jnp.maximum(owner, 0)))
    read = basis.hardware.take
    return read(flat, first + cell) * left + read(flat, first + cell + 1) * right


@inner_stage
def _at_rows(design: Design, owner: Array, tables: Array) -> Array:
    return design.layout.each(lambda basis: features_at(basis, owner, tables), design.basis)
