"""The sandwich covariance of any linear map of the rows' scores."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.placement import Design
from jaxtrans._core.results.bordered import (
    Blockwise,
    RowSums,
    bordered,
    by_part,
    by_table,
    over_rows,
    table_products,
)
from jaxtrans._core.smoothers.binned import cross_tabulate
from jaxtrans._jax.indexing import Run, dot
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record, static

Meat = Blockwise | Array


@record
class Clusters:
    of_row: Array
    number: Array
    capacity: int = static()  # at least `number`


class RowScores(NamedTuple):
    """Each row's weighted score: a head as in `bordered`, and a factor on each part's basis."""

    dense: Array  # (chunks, entries, rows)
    table: list[Run]
    parts: list[Array]


def meat(
    designs: list[Design], scores: RowScores, clusters: Clusters | None, table_size: int = 0
) -> Meat:
    """Σ s·sᵀ over the rows' scores, or over their totals in each cluster."""
    if clusters is not None:
        return _cluster_products(designs, scores, clusters, size=table_size)
    return Blockwise.of(designs, _row_products(designs, scores, size=table_size))


def around(moves: Array, meat: Meat) -> Array:
    """The covariance of moves·s; for use inside a stage."""
    return dot(dot(moves, meat.whole() if isinstance(meat, Blockwise) else meat), moves.T)


def _times(runs: list[Run], values: Array) -> list[Run]:
    return [run.times(values) for run in runs]


@stage
def _row_products(designs: list[Design], scores: RowScores, *, size: int) -> RowSums:
    layout = designs[0].layout

    def one(bases: list[Basis], scores: RowScores) -> RowSums:
        (dense, runs, parts), hardware = scores, layout.hardware
        head = dot(dense, dense.T)
        if runs:
            border = by_table(hardware, _times(runs, dense), size)
            own = table_products(hardware, runs, jnp.ones_like(parts[0]), size)
            head = bordered(head, border, own)
        sums = [
            by_part((design.blocks, basis), dense * v, _times(runs, v), size)
            for design, basis, v in zip(designs, bases, parts, strict=True)
        ]
        weights = [v * v for v in parts] + [parts[0] * v for v in parts[1:]]
        return RowSums(head, jnp.concatenate(sums), weights)

    return over_rows(layout, one, [design.basis for design in designs], scores)


@stage
@rolled
def _cluster_products(
    designs: list[Design], scores: RowScores, clusters: Clusters, *, size: int
) -> Array:
    """As many clusters at a time as the memory holds."""
    layout, dtype = designs[0].layout, scores.dense.dtype
    length = scores.dense.shape[1] + size + sum(len(design.blocks.kind) for design in designs)
    block = max(1, min(clusters.capacity, layout.memory // (64 * length)))

    def head(scores: RowScores, index: Array, inside: Array) -> Array:
        sums = layout.hardware.tally(block, index, (scores.dense * inside).T)
        if not scores.table:
            return sums
        runs = [Run(index * size + start, v) for start, v in _times(scores.table, inside[None])]
        tables = by_table(layout.hardware, runs, block * size).reshape(block, -1)
        return jnp.concatenate([sums, tables], 1)

    def add_block(number: Array, total: Array) -> Array:
        index = clusters.of_row - number * block
        index, inside = jnp.clip(index, 0, block - 1), (index >= 0) & (index < block)
        sums = [layout.total(head, scores, index, inside).T]
        for design, values in zip(designs, scores.parts, strict=True):
            sums.append(cross_tabulate(design, values * inside, index.astype(dtype), block))
        return total + dot(jnp.concatenate(sums), jnp.concatenate(sums).T)

    empty = jnp.zeros((length, length), dtype)
    return lax.fori_loop(jnp.int32(0), -(-clusters.number // block), add_block, empty)
