"""The covariates as a sparse basis, and the three passes over it.

A smooth term is a table of values at its nodes, read by linear interpolation; a categorical term
is a table with one value per level. Each row therefore touches a few entries ("slots") of one long
coefficient vector, laid out as curves, surfaces, categorical terms, intercepts, linear columns.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.rows import add_at, dot, split_position, take, tally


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
    def size(self) -> int:
        return self.starts[-1] + self.intercepts + self.linear

    @property
    def slot_terms(self) -> tuple[int, ...]:
        """The term to which each slot belongs."""
        curves, surfaces = range(self.curves), range(self.curves, self.smooth)
        return (*curves, *curves, *(tuple(surfaces) * 4), *range(self.smooth, len(self.sizes)))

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
    """One chunk of the design matrix."""

    column: Array  # (slots, rows)
    value: Array  # (slots, rows)
    dense: Array  # (intercepts + linear columns, rows)

    def scaled(self, shape: Shape, by_term: Array) -> "Slots":
        """Multiply each sparse term's entries by that term's row of `by_term`."""
        return self._replace(value=self.value * by_term[jnp.array(shape.slot_terms, jnp.int32)])


def slots(shape: Shape, basis: Basis) -> Slots:
    """Expand one chunk of the basis."""
    starts = jnp.array(shape.starts[:-1], jnp.int32)[:, None]
    cell, fraction = split_position(basis.curves, shape.grid - 1)
    cell = cell + starts[: shape.curves]
    columns, values = [cell, cell + 1], [1 - fraction, fraction]
    if shape.surfaces:
        cell, fraction = split_position(basis.surfaces, shape.side - 1)
        corner = cell[:, 0] * shape.side + cell[:, 1] + starts[shape.curves : shape.smooth]
        hats = [1 - fraction, fraction]
        for i, j in itertools.product((0, 1), repeat=2):
            columns.append(corner + i * shape.side + j)
            values.append(hats[i][:, 0] * hats[j][:, 1])
    if shape.levels:
        columns.append(basis.codes + starts[shape.smooth :])
        values.append(jnp.ones(basis.codes.shape, fraction.dtype))
    ones = jnp.ones((shape.intercepts, basis.linear.shape[-1]), fraction.dtype)
    return Slots(
        jnp.concatenate(columns), jnp.concatenate(values), jnp.concatenate([ones, basis.linear])
    )


def project(shape: Shape, design: Slots, values: Array) -> Array:
    """Bᵀ·values."""
    sparse = tally(shape.starts[-1], design.column, design.value * values)
    return jnp.concatenate([sparse, dot(design.dense, values)])


def gram(shape: Shape, design: Slots, weights: Array) -> Array:
    """Bᵀ·diag(weights)·B: the one- and two-way binned counts."""
    size, count = shape.starts[-1], len(design.column)
    dense = dot(design.dense * weights, design.dense.T)
    if not count:
        return dense
    weighted = design.value * weights

    # Pairing each slot with the one `shift` further on meets every pair once, or twice at the
    # shifts that are their own mirror image.
    @jax.checkpoint
    def pairs(half: Array, shift: Array) -> tuple[Array, None]:
        partner = (jnp.arange(count) + shift) % count
        share = jnp.where((2 * shift) % count == 0, 0.5, 1).astype(weights.dtype)
        index = design.column * size + take(design.column, partner)
        return add_at(half, index, share * weighted * take(design.value, partner)), None

    half, _ = lax.scan(pairs, jnp.zeros(size * size, weights.dtype), jnp.arange(count // 2 + 1))
    half = half.reshape(size, size)
    cross = lax.map(
        jax.checkpoint(lambda column: tally(size, design.column, weighted * column)), design.dense
    )
    return jnp.block([[half + half.T, cross.T], [cross, dense]])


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
