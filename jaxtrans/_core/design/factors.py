"""Factors whose effects are absorbed: the matrix D of their indicators, held as codes."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._jax.indexing import take
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage
from jaxtrans._jax.trees import record, static

FEWEST_CLUSTERS = 10  # with fewer, clustered errors are themselves unreliable
FEWEST_UNITS = 30  # the within criterion's moments are averages over the units
_FEW_LEVELS, MOST_TABLED = 128, 1000  # beyond these, a table of coefficients is slow, or too slow


def biases_likelihood(levels: int, rows: int) -> bool:
    """Whether so many effects move a likelihood's θ̂, by about 0.4·levels/√n standard errors."""
    return levels >= max(math.sqrt(rows), FEWEST_UNITS)


def needs_absorbing(levels: int, rows: int) -> bool:
    """Whether a factor has too many fixed effects to be fitted as a category."""
    return levels > MOST_TABLED or biases_likelihood(levels, rows)


def to_absorb(levels: Sequence[int], rows: int) -> list[int]:
    """Of some factors, the one with the most levels, which are the units, and any other with many.

    The rest, such as the years of a panel, have effects that are known well enough to count as part
    of the covariates' regression.
    """
    unit, *others = sorted(range(len(levels)), key=lambda k: -levels[k])
    few = max(2 * rows / levels[unit], min(math.sqrt(rows) / 2, _FEW_LEVELS))
    return [unit, *(k for k in others if levels[k] > min(few, MOST_TABLED))]


@record
class Grouping:
    """One division of the rows."""

    of_row: Array
    capacity: int = static()

    def totals(self, layout: Layout, values: Array) -> Array:
        tally = functools.partial(layout.hardware.tally, self.capacity)
        return layout.total(tally, self.of_row, values, at_once=True)


def crossing(codes: Sequence[Array], sizes: Sequence[int] = ()) -> tuple[Array, list[Array], Array]:
    """Sort some vectors of codes together: the order, the sorted codes, and where a cell begins.

    If the codes are known to be below some `sizes`, they may fit one key, which sorts far faster.
    """
    rows = len(codes[0])
    index = jnp.arange(rows, dtype=jnp.int32)
    if sizes and math.prod(sizes) * rows < jnp.iinfo(jnp.result_type(int)).max:
        key = jnp.zeros(rows, int)
        for each, size in zip([*codes, index], [*sizes, rows], strict=True):
            key = key * size + each
        order = (lax.sort(key, is_stable=False) % rows).astype(jnp.int32)
        ordered = [take(each, order) for each in codes]
    else:
        *ordered, order = lax.sort((*codes, index), num_keys=len(codes), is_stable=False)
    changes = functools.reduce(jnp.logical_or, (each != jnp.roll(each, 1) for each in ordered))
    return order, ordered, changes | (index == 0)


class Spells(NamedTuple):
    """The distinct combinations of levels, such as a worker's spell at one firm.

    Those of the movers, the units that have several, come first.
    """

    of_row: Array
    codes: Array  # (factors, as many places as rows); every device holds all of it
    moving: Array
    used: Array


@record
class Factors:
    """The effects are one table, with each factor's levels in turn. The units' come first."""

    layout: Layout
    codes: list[Array]  # per row, each factor's place in the table
    cells: Spells | None  # None for a single factor, whose cells are its units
    sizes: tuple[int, ...] = static()

    @property
    def units(self) -> Grouping:
        return Grouping(self.codes[0], self.sizes[0])

    @property
    def finest(self) -> Grouping:
        """The groups of rows that share all of their effects."""
        return (
            self.units if self.cells is None else Grouping(self.cells.of_row, self.layout.capacity)
        )

    def sums(self, values: Array) -> Array:
        """Dᵀ·values."""
        groups = (Grouping(codes, sum(self.sizes)) for codes in self.codes)
        return functools.reduce(jnp.add, (each.totals(self.layout, values) for each in groups))

    def read(self, effects: Array) -> Array:
        """D·effects."""
        return functools.reduce(
            jnp.add, (self.layout.hardware.take(effects, c) for c in self.codes)
        )


def _cells(layout: Layout, codes: list[Array], sizes: tuple[int, ...]) -> Spells:
    units, ends = sizes[0], list(itertools.accumulate(sizes))
    order, ordered, begins = crossing([layout.everywhere(each.ravel()) for each in codes], ends)
    moves = take(layout.hardware.tally(units, ordered[0], begins.astype(jnp.int32)), ordered[0]) > 1
    movers, stayers = (jnp.cumsum(begins & kind, dtype=jnp.int32) for kind in (moves, ~moves))
    number = jnp.where(moves, movers, movers[-1] + stayers) - 1
    of_row = jnp.zeros_like(order).at[order].set(number, unique_indices=True)
    table = jnp.stack([jnp.full_like(order, each[0]).at[number].set(each) for each in ordered])
    found = (layout.everywhere(table), movers[-1], movers[-1] + stayers[-1])
    return Spells(of_row.reshape(codes[0].shape), *found)


@row_stage
def factors_of(layout: Layout, codes: Array, *, sizes: tuple[int, ...]) -> Factors:
    """From codes (chunks, factors, rows) that are below the `sizes`."""
    starts = itertools.accumulate(sizes[:-1], initial=0)
    places = [codes[:, k] + start for k, start in enumerate(starts)]
    cells = _cells(layout, places, sizes) if len(sizes) > 1 else None
    return Factors(layout, places, cells, sizes)
