"""The meat of the sandwich covariance, for a design that has had the effects taken out of it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.absorption.elimination import Eliminated, add_by_group
from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.placement import Design
from jaxtrans._core.results.sandwich import Clusters
from jaxtrans._jax.indexing import add_at, dot, take
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled


@stage
@rolled
def cluster_meat(
    design: Design, eliminated: Eliminated, heads: list[Array], scores: Array, clusters: Clusters
) -> Array:
    """Σ s·sᵀ over the clusters' totals of the rows' `heads` and of (B − DΠ)·scores.

    It takes as many clusters at a time as the memory holds.
    """
    layout, size = design.layout, len(design.blocks.kind)
    block = max(1, min(clusters.capacity, layout.memory // (16 * size), 2**30 // size))
    codes = eliminated.projection.factors.codes

    def add(table: Array, basis: Basis, codes: list[Array], scores: Array, index: Array) -> Array:
        def some(table: Array) -> Array:
            table = add_by_group(design.blocks, basis, table, index, scores).reshape(block, size)
            explained = sum(take(eliminated.loadings, each) for each in codes)
            return add_at(table, index, -scores[:, None] * explained).ravel()

        # Where the rows are in the order of their clusters, most chunks have none of a block's.
        if not layout.hardware.branches:
            return some(table)
        return lax.cond((scores != 0).any(), some, lambda table: table, table)

    def add_block(number: Array, total: Array) -> Array:
        index = clusters.of_row - number * block
        index, inside = jnp.clip(index, 0, block - 1), (index >= 0) & (index < block)
        rows = (design.basis, codes, scores * inside, index)
        table = layout.accumulate(add, block * size, scores.dtype, *rows).reshape(block, size)
        first = [
            layout.total(
                lambda *at: layout.hardware.tally(block, *at), index, v * inside, at_once=True
            )
            for v in heads
        ]
        sums = jnp.column_stack([*first, table])
        return total + dot(sums.T, sums)

    empty = jnp.zeros((len(heads) + size,) * 2, scores.dtype)
    return lax.fori_loop(jnp.int32(0), -(-clusters.number // block), add_block, empty)
