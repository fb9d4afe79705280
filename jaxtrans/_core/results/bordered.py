"""A symmetric matrix Σ v·vᵀ over the rows, where v has a head and then the entries of some bases.

The head is some dense entries, and then any runs of entries in a table. Each basis is that of one
part of the model: m, or log σ.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design import products
from jaxtrans._core.design.placement import Design
from jaxtrans._core.design.products import Placed
from jaxtrans._core.smoothers.binned import binned_counts, counts_between
from jaxtrans._jax import stages
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import Run, interleave
from jaxtrans._jax.rows import Layout


class RowSums(NamedTuple):
    """What one pass over the rows gives towards it."""

    head: Array
    border: Array  # (the parts' coefficients, the head)
    weights: list[Array]  # per row, for each part's own block and then for that between them


class Blockwise(NamedTuple):
    """The matrix."""

    head: Array
    border: Array
    own: list[Array]
    between: Array | None

    @classmethod
    def of(cls, designs: list[Design], sums: RowSums) -> "Blockwise":
        def own() -> list[Array]:
            return [binned_counts(d, w).matrix for d, w in zip(designs, sums.weights, strict=False)]

        if len(designs) == 1:
            return cls(sums.head, sums.border, own(), None)
        between = functools.partial(counts_between, designs[0], designs[1], sums.weights[-1])
        return cls(sums.head, sums.border, *stages.both(own, between))

    def whole(self) -> Array:
        inner = self.own[0]
        if self.between is not None:
            inner = bordered(inner, self.between, self.own[1])
        return bordered(self.head, self.border.T, inner)


def by_table(hardware: Hardware, runs: list[Run], size: int) -> Array:
    """The runs' factors, each (columns, rows), added up by entry of the table: (columns, size)."""
    columns = len(runs[0].factors[0])
    table = jnp.zeros(size * columns, runs[0].factors[0].dtype)
    for start, factors in runs:
        by_row = jnp.stack([factor.T for factor in factors], 1)
        table = hardware.add_runs(table, start * columns, by_row.reshape(len(start), -1))
    return table.reshape(size, columns).T


def table_products(hardware: Hardware, runs: list[Run], weights: Array, size: int) -> Array:
    """Σ weight·v·vᵀ over the rows, where v has the runs' factors."""
    half = jnp.zeros(size * size, weights.dtype)
    for first, second in itertools.combinations_with_replacement(runs, 2):
        across = interleave(second.factors) * (weights * (0.5 if first is second else 1))[:, None]
        down = jnp.arange(len(first.factors), dtype=jnp.int32)
        at = (first.start[:, None] + down) * size + second.start[:, None]
        both = interleave(first.factors)[:, :, None] * across[:, None]
        half = hardware.add_runs(half, at.ravel(), both.reshape(at.size, -1))
    return half.reshape(size, size) + half.reshape(size, size).T


def bordered(dense: Array, mixed: Array, table: Array) -> Array:
    return jnp.block([[dense, mixed], [mixed.T, table]])


def by_part(placed: Placed, dense: Array, runs: list[Run], size: int) -> Array:
    """Bᵀ times some dense columns, and times the runs' factors."""
    found = [products.with_columns(*placed, dense)]
    if runs:
        found.append(products.with_runs(*placed, runs, size).matrix(*placed, size))
    return jnp.concatenate(found, 1)


def over_rows(layout: Layout, function: Callable[..., RowSums], *rows: object) -> RowSums:
    """Add up `function(*chunk)`, keeping its per-row weights."""

    def one(*chunk: object) -> tuple[tuple[Array, Array], list[Array]]:
        head, sums, weights = function(*chunk)
        return (head, sums), weights

    sums, weights = layout.total_and_each(one, *rows)
    return RowSums(*sums, weights)
