"""The covariates as a sparse basis B, and the passes over one chunk of it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.blocks import DENSE, Blocks, Shape, Strips, Visits, entries
from jaxtrans._core.hardware import CPU, Hardware
from jaxtrans._core.loops import Count, Index, accumulate, accumulate_transposed, pick, repeat
from jaxtrans._core.tables import add_or_drop, dot, hats, interleave, take_or_zero


class Basis(NamedTuple):
    """The design matrix, by columns. A row at position k + t puts 1 − t at k and t at k + 1."""

    position: Array  # (strips, rows), among all the coefficients
    share: Array | None  # (strips, rows), a factor on both entries
    linear: Array  # (linear columns, rows), standardised
    level: Array | None = None  # (intercepts, rows); None if they are ones
    hardware: Hardware = CPU

    def scaled(self, factors: Array | None) -> "Basis":
        """Multiply each strip's entries by its row of `factors`."""
        if factors is None:
            return self
        share = factors if self.share is None else self.share * factors
        return self._replace(share=share, level=jnp.ones_like(factors[..., :1, :]))

    def squared(self, strips: Strips) -> "Basis":
        """With each curve's factor squared, as it enters a row's weight in its own fit."""
        if self.share is None:
            return self
        is_curve = True if strips.half is None else strips.half[:, None] == 0
        return self._replace(share=self.share * jnp.where(is_curve, self.share, 1))

    def count_of(self, visits: Visits) -> Count:
        return visits.needed if self.level is None else visits.every


def _levels(blocks: Blocks, basis: Basis) -> Array:
    if basis.level is not None:
        return basis.level
    linear, rows = basis.linear.shape
    return jnp.ones((len(blocks.dense) - linear, rows), basis.linear.dtype)


def _shared(basis: Basis, j: Index, values: Array) -> Array:
    return values if basis.share is None else values * pick(basis.share, j)


def read_strip(basis: Basis, j: Index, table: Array, start: Index = 0) -> Array:
    """One strip's part of B·coefficients, where `table` holds those from `start` on."""
    cell, left, right = hats(pick(basis.position, j))
    cell, take = cell - start, basis.hardware.take
    return _shared(basis, j, take(table, cell) * left + take(table, cell + 1) * right)


def read(blocks: Blocks, basis: Basis, coefficients: Array) -> Array:
    """B·coefficients."""
    dense = take_or_zero(coefficients, blocks.dense)
    intercepts = len(dense) - len(basis.linear)
    level = (
        dense[:intercepts].sum() if basis.level is None else dot(dense[:intercepts], basis.level)
    )
    total = repeat(
        blocks.strips.count,
        lambda j, total: total + read_strip(basis, j, coefficients),
        jnp.broadcast_to(level, basis.linear.shape[-1:]),
        unroll=basis.hardware.unrolled,
    )
    return total + dot(dense[intercepts:], basis.linear) if len(basis.linear) else total


def components(shape: Shape, basis: Basis, coefficients: Array) -> list[Array]:
    """Each component's value at the rows, without the intercepts."""
    strips = [read_strip(basis, j, coefficients) for j in range(shape.strips)]
    first, last = shape.curves, shape.smooth_columns
    surfaces = [strips[j] + strips[j + 1] for j in range(first, last, 2)]
    linear = [dot(coefficients[-shape.linear :], basis.linear)] if shape.linear else []
    return [*strips[:first], *surfaces, *strips[last:], *linear]


def project(blocks: Blocks, basis: Basis, values: Array) -> Array:
    """Bᵀ·values."""

    def add(j: Index, table: Array) -> Array:
        cell, left, right = hats(pick(basis.position, j))
        mass = _shared(basis, j, values)
        return basis.hardware.add_runs(table, cell, interleave([left * mass, right * mass]))

    levels = (_levels(blocks, basis) * values).sum(1)
    dense = jnp.concatenate([levels, dot(basis.linear, values)])
    table = add_or_drop(jnp.zeros(len(blocks.kind), values.dtype), blocks.dense, dense)
    return repeat(blocks.strips.count, add, table, unroll=basis.hardware.unrolled)


def project_columns(blocks: Blocks, basis: Basis, columns: list[Array]) -> Array:
    """`project` for each of some columns, as one matrix."""
    by_row = interleave(columns) if len(columns) <= 4 else jnp.stack(columns).T

    def add(j: Index, table: Array) -> Array:
        cell, *sides = hats(pick(basis.position, j))
        both = interleave([_shared(basis, j, side) for side in sides])
        runs = (both[:, :, None] * by_row[:, None]).reshape(len(cell), -1)
        return basis.hardware.add_runs(table, cell * len(columns), runs)

    dense = dot(jnp.concatenate([_levels(blocks, basis), basis.linear]), by_row)
    table = jnp.zeros((len(blocks.kind), len(columns)), by_row.dtype)
    table = table.at[blocks.dense].add(dense, mode="drop").ravel()
    return repeat(blocks.strips.count, add, table).reshape(-1, len(columns))


class _Slots(NamedTuple):
    """One chunk, with its dense columns seen as strips that stay on one coefficient."""

    blocks: Blocks
    basis: Basis
    dense: Array

    @classmethod
    def of(cls, blocks: Blocks, basis: Basis) -> "_Slots":
        return cls(blocks, basis, jnp.concatenate([_levels(blocks, basis), basis.linear]))

    def slot(self, number: Index, values: Array) -> tuple[Array, Array]:
        """A slot's positions, and `values` times its factors."""
        beyond = number - self.blocks.strips.count
        column = jnp.maximum(beyond, 0)
        at, scaled = pick(self.blocks.dense, column), values * pick(self.dense, column)
        position = jnp.broadcast_to(at.astype(values.dtype), values.shape)
        if not len(self.basis.position):
            return position, scaled
        return (
            jnp.where(beyond < 0, pick(self.basis.position, number), position),
            jnp.where(beyond < 0, _shared(self.basis, number, values), scaled),
        )


def _add_outer(
    basis: Basis, table: Array, columns: int, down: Array, across: Array, mass: Array
) -> Array:
    """Share each row's mass among four entries of a matrix with that many columns.

    The table holds two numbers for each entry, its own and one for the entry below it. That makes
    the four neighbours, which is three times as fast as adding to the matrix itself.
    """
    (i, *vertical), (j, *horizontal) = hats(down), hats(across)
    products = [mass * b * a for b in horizontal for a in vertical]
    return basis.hardware.add_runs(table, 2 * (i * columns + j), interleave(products))


def _table_size(blocks: Blocks, columns: int) -> int:
    return 2 * len(blocks.kind) * columns + 2


def _unfold(table: Array, columns: int) -> Array:
    both = table[:-2].reshape(-1, columns, 2)
    return both[..., 0] + jnp.pad(both[:-1, :, 1], ((1, 0), (0, 0)))


def _implied(blocks: Blocks, basis: Basis | None, matrix: Array) -> Array:
    """The intercepts' rows of a matrix, if its pass did not visit them: a whole term's sum."""
    if basis is None or basis.level is not None:
        return jnp.zeros_like(matrix)
    offset = jnp.arange(len(matrix), dtype=jnp.int32) - blocks.dense[0]
    is_intercept = (offset >= 0) & (offset < len(blocks.dense) - basis.linear.shape[-2])
    is_whole = blocks.term == blocks.whole
    return jnp.where(is_intercept[:, None], dot(is_whole.astype(matrix.dtype), matrix), 0)


def unfold(blocks: Blocks, basis: Basis, table: Array, nodes: int) -> Array:
    """The matrix that a table from `cross` stands for."""
    matrix = _unfold(table, nodes)
    return matrix + _implied(blocks, basis, matrix)


def cross(blocks: Blocks, basis: Basis, weights: Array, position: Array, nodes: int) -> Array:
    """Bᵀ·W·H as a table for `unfold`, where H places the rows among the nodes of another grid."""
    slots = _Slots.of(blocks, basis)

    def add(number: Index, table: Array) -> Array:
        down, mass = slots.slot(pick(blocks.slots.order, number), weights)
        return _add_outer(basis, table, nodes, down, position, mass)

    return repeat(
        basis.count_of(blocks.slots), add, jnp.zeros(_table_size(blocks, nodes), weights.dtype)
    )


def project_runs(
    blocks: Blocks, basis: Basis, runs: Sequence[tuple[Array, list[Array]]], columns: int
) -> Array:
    """Bᵀ·V, where each row of V is zero but for runs of values, each from some column on."""
    slots, stacked = _Slots.of(blocks, basis), [(start, interleave(v)) for start, v in runs]

    def add(number: Index, table: Array) -> Array:
        position, share = slots.slot(pick(blocks.slots.order, number), jnp.ones_like(runs[0][1][0]))
        cell, *sides = hats(position)
        for start, values in stacked:
            both = values[:, :, None] * (share[:, None] * interleave(sides))[:, None]
            at = 2 * (cell * columns + start)
            table = basis.hardware.add_runs(table, at, both.reshape(len(cell), -1))
        return table

    empty = jnp.zeros(_table_size(blocks, columns), basis.linear.dtype)
    return unfold(blocks, basis, repeat(basis.count_of(blocks.slots), add, empty), columns)


def between(first: tuple[Blocks, Basis], second: tuple[Blocks, Basis], weights: Array) -> Array:
    """B₁ᵀ·W·B₂ for two bases, as a table for `unfold_between`."""
    (blocks, basis), (other_blocks, other) = first, second
    down, across, nodes = _Slots.of(*first), _Slots.of(*second), len(other_blocks.kind)

    def add_row(number: Index, table: Array) -> Array:
        position, mass = down.slot(pick(blocks.slots.order, number), weights)

        def add(number: Index, table: Array) -> Array:
            at, shared = across.slot(pick(other_blocks.slots.order, number), mass)
            return _add_outer(basis, table, nodes, position, at, shared)

        return repeat(other.count_of(other_blocks.slots), add, table)

    empty = jnp.zeros(_table_size(blocks, nodes), weights.dtype)
    return repeat(basis.count_of(blocks.slots), add_row, empty)


def unfold_between(
    first: tuple[Blocks, Basis], second: tuple[Blocks, Basis], table: Array
) -> Array:
    matrix = unfold(*first, table, len(second[0].kind)).T
    return (matrix + _implied(*second, matrix)).T


class Sums(NamedTuple):
    """The parts of Bᵀ·W·B, in the form in which they are cheapest to add up."""

    pairs: Array  # a table of a matrix that is added to its transpose
    dense: Array


def _add_pair(number: Index, table: Array, weights: Array, slots: _Slots) -> Array:
    j, k = pick(slots.blocks.pairs.order, number)
    across, mass = slots.slot(k, _shared(slots.basis, j, weights * jnp.where(j == k, 0.5, 1)))
    down = pick(slots.basis.position, j)
    return _add_outer(slots.basis, table, len(slots.blocks.kind), down, across, mass)


def count(blocks: Blocks, basis: Basis, weights: Array) -> Sums:
    slots, size = _Slots.of(blocks, basis), _table_size(blocks, len(blocks.kind))
    pairs = accumulate(_add_pair, size, basis.count_of(blocks.pairs), weights, slots)
    return Sums(pairs, dot(slots.dense * weights, slots.dense.T))


def count_transposed(blocks: Blocks, basis: Basis, weights: Array, cotangent: Sums) -> Array:
    """The gradient in the weights of `cotangent`·`count`."""
    slots = _Slots.of(blocks, basis)
    pairs = accumulate_transposed(
        _add_pair, cotangent.pairs, basis.count_of(blocks.pairs), weights, slots
    )
    return pairs + (dot(cotangent.dense, slots.dense) * slots.dense).sum(0)


def empty_sums(blocks: Blocks, like: Array) -> Sums:
    table = jnp.zeros(_table_size(blocks, len(blocks.kind)), like.dtype)
    return Sums(table, jnp.zeros((len(blocks.dense),) * 2, like.dtype))


def gram(blocks: Blocks, basis: Basis | None, sums: Sums) -> Array:
    """Assemble Bᵀ·W·B. None stands for a basis with intercept columns of its own."""
    half = _unfold(sums.pairs, len(blocks.kind))
    implied = _implied(blocks, basis, half + half.T)
    half = half + jnp.where(blocks.kind < DENSE, implied, 0)
    at = entries(blocks.dense, len(half))
    return add_or_drop((half + half.T).ravel(), at, sums.dense).reshape(half.shape)
