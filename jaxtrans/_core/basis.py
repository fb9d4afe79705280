"""The covariates as a sparse basis, and the three passes over it.

A smooth term is a table of values at its nodes, read by linear interpolation; a categorical term
is a table with one value per level. Each row therefore touches a few entries ("slots") of one long
coefficient vector, laid out as curves, surfaces, categorical terms, intercepts, linear columns.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.rows import dot, interleave, split_position, take, tally


@dataclasses.dataclass(frozen=True)
class Shape:
    """How many terms there are of each kind, and the size of their tables."""

    curves: int
    surfaces: int
    levels: tuple[int, ...]
    linear: int
    grid: int  # nodes per curve
    side: int  # nodes per axis of a surface
    intercepts: int = 1

    @property
    def smooth(self) -> int:
        return self.curves + self.surfaces

    @property
    def sizes(self) -> tuple[int, ...]:
        """The table size of each sparse term."""
        return (self.grid,) * self.curves + (self.side**2,) * self.surfaces + self.levels

    @property
    def starts(self) -> tuple[int, ...]:
        """Where each sparse term's table starts; the last entry is where the dense part does."""
        return tuple(itertools.accumulate(self.sizes, initial=0))

    @property
    def curve_size(self) -> int:
        return self.curves * self.grid

    @property
    def size(self) -> int:
        return self.starts[-1] + self.intercepts + self.linear

    @property
    def components(self) -> int:
        """Each sparse term is a component, and so are the linear columns taken together."""
        return len(self.sizes) + (self.linear > 0)

    def block(self, term: int) -> slice:
        """The coefficients of a sparse term, or of the dense part for `term == len(sizes)`."""
        return slice(*(*self.starts, self.size)[term : term + 2])


class Basis(NamedTuple):
    """Per row: positions on the grids, category codes, and standardised linear columns."""

    curves: Array  # (curves, rows)
    surfaces: Array  # (surfaces, 2, rows)
    codes: Array  # (categorical terms, rows)
    linear: Array  # (linear columns, rows)


class Slots(NamedTuple):
    """One chunk of the design matrix. Curves, the common case, have a faster form of their own."""

    cell: Array  # (curves, rows)
    hats: tuple[Array, Array]  # (curves, rows) each: the entries at `cell` and `cell + 1`
    column: Array  # (other slots, rows), counted from the end of the curves
    value: Array  # (other slots, rows)
    dense: Array  # (intercepts + linear columns, rows)

    def scaled(self, shape: Shape, by_term: Array) -> "Slots":
        """Multiply each sparse term's entries by that term's row of `by_term`."""
        curves, surfaces = by_term[: shape.curves], by_term[shape.curves : shape.smooth]
        others = jnp.concatenate([surfaces] * 4 + [by_term[shape.smooth : len(shape.sizes)]])
        hats = (self.hats[0] * curves, self.hats[1] * curves)
        return self._replace(hats=hats, value=self.value * others)


def slots(shape: Shape, basis: Basis) -> Slots:
    """Expand one chunk of the basis."""
    starts = jnp.array(shape.starts[shape.curves : -1], jnp.int32)[:, None] - shape.curve_size
    cell, fraction = split_position(basis.surfaces, shape.side - 1)
    corner = cell[:, 0] * shape.side + cell[:, 1] + starts[: shape.surfaces]
    hats, steps = [1 - fraction, fraction], list(itertools.product((0, 1), repeat=2))
    columns = [corner + i * shape.side + j for i, j in steps]
    values = [hats[i][:, 0] * hats[j][:, 1] for i, j in steps]
    cell, fraction = split_position(basis.curves, shape.grid - 1)
    ones = jnp.ones((shape.intercepts, basis.linear.shape[-1]), fraction.dtype)
    return Slots(
        cell,
        (1 - fraction, fraction),
        jnp.concatenate([*columns, basis.codes + starts[shape.surfaces :]]),
        jnp.concatenate([*values, jnp.ones(basis.codes.shape, fraction.dtype)]),
        jnp.concatenate([ones, basis.linear]),
    )


def _shift(table: Array, axis: int) -> Array:
    """Move every entry to the next node. The last node of a table is never a cell."""
    return jnp.roll(table, 1, axis)


def cross(shape: Shape, design: Slots, values: list[Array], index: Any = 0, size: int = 1) -> Array:
    """Sum each of `values` by sparse coefficient and by `index`: (coefficients, size, values)."""
    tables = [jnp.zeros((0, size, len(values)), values[0].dtype)]
    if shape.curves:
        starts = jnp.array(shape.starts[: shape.curves], jnp.int32)[:, None]
        products = interleave([hat * value for hat in design.hats for value in values])
        table = tally(shape.curve_size * size, (design.cell + starts) * size + index, products)
        table = table.reshape(shape.curve_size, size, 2, -1)
        tables.append(table[:, :, 0] + _shift(table[:, :, 1], 0))
    if len(design.column):
        others = shape.starts[-1] - shape.curve_size
        products = interleave([design.value * value for value in values])
        table = tally(others * size, design.column * size + index, products)
        tables.append(table.reshape(others, size, -1))
    return jnp.concatenate(tables)


def project(shape: Shape, design: Slots, values: Array) -> Array:
    """Bᵀ·values."""
    return jnp.concatenate([cross(shape, design, [values]).ravel(), dot(design.dense, values)])


class Counts(NamedTuple):
    """The parts of Bᵀ·W·B, in the form in which they are cheapest to add up."""

    own: Array  # (curves·grid, 3): sums of hat·hat within a curve
    pairs: Array  # (pairs of curves, grid², 4)
    others: Array  # (sparse coefficients, those that are not curves)
    mixed: Array  # (dense columns that need a pass, sparse coefficients)
    dense: Array


def count(shape: Shape, design: Slots, weights: Array, *, plain: bool) -> Counts:
    """One chunk's counts. If `plain`, the design is unscaled, so the intercept needs no pass."""
    grid, sparse = shape.grid, shape.starts[-1]
    left, right = design.hats
    starts = jnp.array(shape.starts[: shape.curves], jnp.int32)[:, None]
    squares = interleave([weights * left * left, weights * left * right, weights * right * right])

    def pair(terms: Any) -> Array:
        j, k = terms
        products = [weights * a[j] * b[k] for a in design.hats for b in design.hats]
        return tally(grid**2, design.cell[j] * grid + design.cell[k], interleave(products))

    def other(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + cross(shape, design, [weights * slot[1]], slot[0], total.shape[1])[
            ..., 0
        ], None

    def dense(column: Array) -> Array:
        return cross(shape, design, [weights * column]).ravel()

    pairs, own = jnp.zeros((0, grid**2, 4), weights.dtype), jnp.zeros((0, 3), weights.dtype)
    if shape.curves:
        own = tally(shape.curve_size, design.cell + starts, squares)
    if shape.curves == 2:
        pairs = pair((0, 1))[None]
    elif shape.curves > 2:
        pairs = lax.map(jax.checkpoint(pair), jnp.array(_pairs(shape), jnp.int32))
    others = jnp.zeros((sparse, sparse - shape.curve_size), weights.dtype)
    if len(design.column):
        others, _ = lax.scan(jax.checkpoint(other), others, (design.column, design.value))
    columns = design.dense[int(plain) :]
    mixed = jnp.zeros((len(columns), sparse), weights.dtype)
    if mixed.size:
        mixed = lax.map(jax.checkpoint(dense), columns)
    return Counts(own, pairs, others, mixed, dot(design.dense * weights, design.dense.T))


def _pairs(shape: Shape) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(shape.curves), 2))


def term_numbers(shape: Shape) -> Array:
    """The term of each coefficient; the dense block counts as the last."""
    return (jnp.arange(shape.size)[:, None] >= jnp.array(shape.starts[1:], jnp.int32)).sum(1)


def gram(shape: Shape, counts: Counts) -> Array:
    """Assemble Bᵀ·W·B."""
    size, grid = shape.curve_size, shape.grid
    own = counts.own
    diagonal, beside = own[:, 0] + _shift(own[:, 2], 0), own[:, 1]
    index = jnp.arange(size)
    half = jnp.where(index == index[:, None], diagonal / 2, 0)
    half += jnp.where(index == index[:, None] + 1, beside[:, None], 0)
    if shape.curves > 1:
        a, b, c, d = jnp.moveaxis(counts.pairs.reshape(-1, grid, grid, 4), -1, 0)
        blocks = a + _shift(b, 2) + _shift(c + _shift(d, 2), 1)
        j, k = jnp.array(_pairs(shape), jnp.int32).T
        upper = jnp.zeros((shape.curves, shape.curves, grid, grid), own.dtype).at[j, k].set(blocks)
        half += upper.swapaxes(1, 2).reshape(size, size)
    sparse = jnp.concatenate([half + half.T, counts.others[:size].T])
    sparse = jnp.concatenate([sparse, counts.others], 1)
    mixed = counts.mixed
    if len(mixed) < len(counts.dense):
        # A term's entries sum to one in every row, so any one term stands in for the intercept.
        mixed = jnp.concatenate([sparse[shape.block(0)].sum(0, keepdims=True), mixed])
    return jnp.block([[sparse, mixed.T], [mixed, counts.dense]])


def components(shape: Shape, basis: Basis, coefficients: Array) -> list[Array]:
    """Each component's value at the rows of one chunk, without the intercepts."""
    values = []
    for term in range(shape.curves):
        table = coefficients[shape.block(term)]
        cell, fraction = split_position(basis.curves[term], shape.grid - 1)
        values.append(take(table, cell) * (1 - fraction) + take(table, cell + 1) * fraction)
    for number in range(shape.surfaces):
        table = coefficients[shape.block(shape.curves + number)]
        (row, column), (u, v) = split_position(basis.surfaces[number], shape.side - 1)
        edges = [
            take(table, corner) * (1 - v) + take(table, corner + 1) * v
            for corner in (row * shape.side + column, (row + 1) * shape.side + column)
        ]
        values.append(edges[0] * (1 - u) + edges[1] * u)
    for number in range(len(shape.levels)):
        values.append(take(coefficients[shape.block(shape.smooth + number)], basis.codes[number]))
    if shape.linear:
        values.append(dot(coefficients[-shape.linear :], basis.linear))
    return values


def intercepts(shape: Shape, coefficients: Array) -> Array:
    return coefficients[shape.starts[-1] : shape.starts[-1] + shape.intercepts]


def additive(shape: Shape, basis: Basis, coefficients: Array) -> Array:
    """B·coefficients for one chunk."""
    start = jnp.broadcast_to(intercepts(shape, coefficients)[0], basis.linear.shape[-1:])
    return sum(components(shape, basis, coefficients), start)
