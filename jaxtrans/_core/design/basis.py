"""The covariates as a sparse basis B, and the passes over one chunk of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import Blocks, Shape, SparseColumns
from jaxtrans._jax.hardware import CPU, Hardware
from jaxtrans._jax.indexing import Run, add_or_drop, dot, hats, interleave, take_or_zero
from jaxtrans._jax.loops import Index, pick, repeat


class Basis(NamedTuple):
    """The design matrix, by columns. A row at position k + t puts 1 − t at k and t at k + 1."""

    position: Array  # (columns, rows), among all the coefficients
    share: Array | None  # (columns, rows), a factor on both entries
    linear: Array  # (linear columns, rows), standardised
    level: Array | None = None  # (intercepts, rows); None if they are ones
    hardware: Hardware = CPU

    def scaled(self, factors: Array | None) -> "Basis":
        """Multiply each sparse column's entries by its row of `factors`."""
        if factors is None:
            return self
        share = factors if self.share is None else self.share * factors
        return self._replace(share=share, level=jnp.ones_like(factors[..., :1, :]))

    def squared(self, sparse: SparseColumns) -> "Basis":
        """With each curve's factor squared, as it enters a row's weight in its own fit."""
        if self.share is None:
            return self
        is_curve = True if sparse.half is None else sparse.half[:, None] == 0
        return self._replace(share=self.share * jnp.where(is_curve, self.share, 1))


def dense_columns(blocks: Blocks, basis: Basis) -> Array:
    """The intercepts' columns and the linear ones: (columns, rows)."""
    linear, rows = basis.linear.shape
    ones = jnp.ones((len(blocks.dense) - linear, rows), basis.linear.dtype)
    return jnp.concatenate([ones if basis.level is None else basis.level, basis.linear])


def _shared(basis: Basis, j: Index, values: Array) -> Array:
    return values if basis.share is None else values * pick(basis.share, j)


def column_run(basis: Basis, j: Index, weights: Array | None = None) -> Run:
    """One sparse column's two entries in each row, times any weights."""
    cell, *sides = hats(pick(basis.position, j))
    if weights is None:
        return Run(cell, [_shared(basis, j, side) for side in sides])
    return Run(cell, sides).times(_shared(basis, j, weights))


def read_column(basis: Basis, j: Index, table: Array, start: Index = 0) -> Array:
    """One sparse column's part of B·coefficients, where `table` holds those from `start` on."""
    cell, left, right = hats(pick(basis.position, j))
    cell, take = cell - start, basis.hardware.take
    return _shared(basis, j, take(table, cell) * left + take(table, cell + 1) * right)


def read(blocks: Blocks, basis: Basis, coefficients: Array) -> Array:
    """B·coefficients."""
    dense = take_or_zero(coefficients, blocks.dense)
    levels, slopes = jnp.split(dense, [len(dense) - len(basis.linear)])
    level = levels.sum() if basis.level is None else dot(levels, basis.level)
    total = repeat(
        blocks.sparse.count,
        lambda j, total: total + read_column(basis, j, coefficients),
        jnp.broadcast_to(level, basis.linear.shape[-1:]),
        unroll=basis.hardware.unrolled,
    )
    return total + dot(slopes, basis.linear) if len(basis.linear) else total


def components(shape: Shape, basis: Basis, coefficients: Array) -> list[Array]:
    """Each component's value at the rows, without the intercepts."""
    sparse = [read_column(basis, j, coefficients) for j in range(shape.sparse)]
    first, last = shape.curves, shape.smooth_columns
    surfaces = [sparse[j] + sparse[j + 1] for j in range(first, last, 2)]
    linear = [dot(coefficients[-shape.linear :], basis.linear)] if shape.linear else []
    return [*sparse[:first], *surfaces, *sparse[last:], *linear]


def project(blocks: Blocks, basis: Basis, values: Array) -> Array:
    """Bᵀ·values."""

    def add(j: Index, table: Array) -> Array:
        cell, factors = column_run(basis, j, values)
        return basis.hardware.add_runs(table, cell, interleave(factors))

    intercepts = len(blocks.dense) - len(basis.linear)
    levels = jnp.full(intercepts, values.sum()) if basis.level is None else dot(basis.level, values)
    dense = jnp.concatenate([levels, dot(basis.linear, values)])
    table = add_or_drop(jnp.zeros(len(blocks.kind), values.dtype), blocks.dense, dense)
    return repeat(blocks.sparse.count, add, table, unroll=basis.hardware.unrolled)
