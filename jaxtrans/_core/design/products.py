"""Products of the basis B with itself and with other matrices, over one chunk of rows.

A pass adds into tables of the form that is cheapest to add up, and a second function turns the
tables of all chunks into the matrix. The dense columns are taken a panel at a time. If the only one
is a column of ones, it is not visited: the entries of any term without a factor sum to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.basis import Basis, column_run, dense_columns
from jaxtrans._core.design.blocks import DENSE, PANEL, Blocks, entries
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import Run, add_or_drop, dot, interleave
from jaxtrans._jax.loops import Count, Fixed, Index, accumulate, accumulate_transposed, pick, repeat


def _panels(columns: Array) -> Array:
    """(columns, rows) as (panels, rows, columns in a panel)."""
    width = min(len(columns), PANEL)
    padded = jnp.pad(columns, ((0, -len(columns) % width), (0, 0)))
    return padded.reshape(-1, width, columns.shape[1]).mT


def _joined(table: Array, columns: int) -> Array:
    """The matrix with that many columns, from a table of its panels."""
    width = min(columns, PANEL)
    panels = table.reshape(-(-columns // width), -1, width)
    return panels.swapaxes(0, 1).reshape(panels.shape[1], -1)[:, :columns]


def _table_size(rows: int, columns: int) -> int:
    return rows * (columns + -columns % min(columns, PANEL))


def add_run(hardware: Hardware, table: Array, run: Run, by_row: Array) -> Array:
    """Add Vᵀ·by_row to a flattened matrix, where each row of V is zero outside the run."""
    rows, width = by_row.shape
    if len(run.factors) > 2 or width < PANEL:
        both = interleave(run.factors)[:, :, None] * by_row[:, None]
        return hardware.add_runs(table, run.start * width, both.reshape(rows, -1))
    # For a sparse column's wide additions, two scatters are up to three times as fast as one.
    for j, factor in enumerate(run.factors):
        table = hardware.add_runs(table, (run.start + j) * width, factor[:, None] * by_row)
    return table


def _panels_in_use(blocks: Blocks, basis: Basis) -> Count:
    return blocks.panels if basis.level is None else Fixed(-(-len(blocks.dense) // PANEL))


def _visits(blocks: Blocks, panels: Count) -> Count:
    count = blocks.sparse.count * panels
    return Fixed(count) if isinstance(count, int) else count


def _add_panel(
    number: Index, table: Array, weights: Array, fixed: tuple[Blocks, Basis, Array]
) -> Array:
    blocks, basis, panels = fixed
    panel, column = divmod(number, blocks.sparse.count * 1)  # see `indexing.take` on shard_map
    start, factors = column_run(basis, column, weights)
    run = Run(start + panel * len(blocks.kind), factors)
    return add_run(basis.hardware, table, run, pick(panels, panel))


def _sparse_by(blocks: Blocks, basis: Basis, weights: Array, columns: Array, used: Count) -> Array:
    """The sparse rows of Bᵀ·W·columnsᵀ, as a table of panels of which so many are `used`."""
    size, fixed = _table_size(len(blocks.kind), len(columns)), (blocks, basis, _panels(columns))
    return accumulate(_add_panel, size, _visits(blocks, used), weights, fixed)


def with_columns(blocks: Blocks, basis: Basis, columns: Array, used: Count | None = None) -> Array:
    """Bᵀ·columnsᵀ. In its sparse rows, only the first `used` panels are filled."""
    used = Fixed(-(-len(columns) // PANEL)) if used is None else used
    table = _sparse_by(blocks, basis, jnp.ones_like(columns[0]), columns, used)
    dense = dot(dense_columns(blocks, basis), columns.T)
    return _joined(table, len(columns)).at[blocks.dense].add(dense, mode="drop")


def _add_outer(hardware: Hardware, table: Array, columns: int, down: Run, across: Run) -> Array:
    """Add each row's products of two entries with a run, in a matrix of so many columns.

    The table holds two numbers for each entry, its own and one for the entry below it. That makes
    a row's additions neighbours, which is three times as fast as adding to the matrix itself.
    """
    if len(across.factors) == 2:
        both = interleave([a * b for b in across.factors for a in down.factors])
    else:
        both = interleave(across.factors)[:, :, None] * interleave(down.factors)[:, None]
    at = 2 * (down.start * columns + across.start)
    return hardware.add_runs(table, at, both.reshape(len(at), -1))


def _paired_size(blocks: Blocks, columns: int) -> int:
    return 2 * len(blocks.kind) * columns + 2


def _unpaired(table: Array, columns: int) -> Array:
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


class RunSums(NamedTuple):
    """The tables of Bᵀ·V, where each row of V is zero but for some runs."""

    sparse: Array
    dense: Array

    @classmethod
    def empty(cls, blocks: Blocks, columns: int, like: Array) -> "RunSums":
        # A row on the last node of a grid adds zeros one place beyond it.
        sizes = _paired_size(blocks, columns), _table_size(columns + 1, len(blocks.dense))
        return cls(*(jnp.zeros(size, like.dtype) for size in sizes))

    def plus(self, blocks: Blocks, basis: Basis, runs: list[Run], columns: int) -> "RunSums":
        hardware, panels = basis.hardware, _panels(dense_columns(blocks, basis))

        def add_column(j: Index, table: Array) -> Array:
            for run in runs:
                table = _add_outer(hardware, table, columns, column_run(basis, j), run)
            return table

        def add_panel(j: Index, table: Array) -> Array:
            for start, factors in runs:
                run = Run(start + j * (columns + 1), factors)
                table = add_run(hardware, table, run, pick(panels, j))
            return table

        return RunSums(
            repeat(blocks.sparse.count, add_column, self.sparse),
            repeat(_panels_in_use(blocks, basis), add_panel, self.dense),
        )

    def matrix(self, blocks: Blocks, basis: Basis, columns: int) -> Array:
        matrix, dense = _unpaired(self.sparse, columns), _joined(self.dense, len(blocks.dense))
        matrix = matrix + _implied(blocks, basis, matrix)
        return matrix.at[blocks.dense].add(dense[:-1].T, mode="drop")


def with_runs(blocks: Blocks, basis: Basis, runs: list[Run], columns: int) -> RunSums:
    return RunSums.empty(blocks, columns, basis.linear).plus(blocks, basis, runs, columns)


Placed = tuple[Blocks, Basis]


def between(first: Placed, second: Placed, weights: Array) -> tuple[RunSums, Array]:
    """The tables of B₁ᵀ·W·B₂: those of the second basis's sparse columns, and of its dense ones."""
    (blocks, basis), columns = second, len(second[0].kind)

    def add(j: Index, sums: RunSums) -> RunSums:
        return sums.plus(*first, [column_run(basis, j, weights)], columns)

    sums = repeat(blocks.sparse.count, add, RunSums.empty(first[0], columns, weights))
    dense = dense_columns(blocks, basis) * weights
    return sums, with_columns(*first, dense, _panels_in_use(blocks, basis))


def between_matrix(first: Placed, second: Placed, sums: RunSums, dense: Array) -> Array:
    matrix = sums.matrix(*first, len(second[0].kind)).T
    matrix = matrix + jnp.where(first[0].kind < DENSE, _implied(*second, matrix), 0)
    return matrix.at[second[0].dense].add(dense.T, mode="drop").T


class GramSums(NamedTuple):
    """The tables of Bᵀ·W·B."""

    pairs: Array  # of sparse columns: a matrix that is added to its transpose
    border: Array  # of the sparse columns with the dense columns
    dense: Array

    @classmethod
    def empty(cls, blocks: Blocks, like: Array) -> "GramSums":
        size, dense = len(blocks.kind), len(blocks.dense)
        shapes = _paired_size(blocks, size), _table_size(size, dense), (dense, dense)
        return cls(*(jnp.zeros(shape, like.dtype) for shape in shapes))

    def matrix(self, blocks: Blocks, basis: Basis | None) -> Array:
        """None stands for a basis with intercept columns of its own."""
        half = _unpaired(self.pairs, len(blocks.kind))
        implied = _implied(blocks, basis, half + half.T)
        half = half + jnp.where(blocks.kind < DENSE, implied, 0)
        half = half.at[blocks.dense].add(_joined(self.border, len(blocks.dense)).T, mode="drop")
        at = entries(blocks.dense, len(half))
        return add_or_drop((half + half.T).ravel(), at, self.dense).reshape(half.shape)


def _add_pair(number: Index, table: Array, weights: Array, placed: Placed) -> Array:
    blocks, basis = placed
    j, k = pick(blocks.pairs, number)
    across = column_run(basis, k, weights * jnp.where(j == k, 0.5, 1))
    return _add_outer(basis.hardware, table, len(blocks.kind), column_run(basis, j), across)


def gram(blocks: Blocks, basis: Basis, weights: Array) -> GramSums:
    dense, size = dense_columns(blocks, basis), _paired_size(blocks, len(blocks.kind))
    return GramSums(
        accumulate(_add_pair, size, blocks.pair_count, weights, (blocks, basis)),
        _sparse_by(blocks, basis, weights, dense, _panels_in_use(blocks, basis)),
        dot(dense * weights, dense.T),
    )


def gram_transposed(blocks: Blocks, basis: Basis, weights: Array, cotangent: GramSums) -> Array:
    """The gradient in the weights of `cotangent`·`gram`."""
    dense = dense_columns(blocks, basis)
    visits, fixed = _visits(blocks, _panels_in_use(blocks, basis)), (blocks, basis, _panels(dense))
    return (
        accumulate_transposed(_add_pair, cotangent.pairs, blocks.pair_count, weights, fixed[:2])
        + accumulate_transposed(_add_panel, cotangent.border, visits, weights, fixed)
        + (dot(cotangent.dense, dense) * dense).sum(0)
    )
