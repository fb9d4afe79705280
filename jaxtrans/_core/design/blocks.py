"""Where each term lies, among the columns of the data and among the coefficients.

A smooth term is a table of values at its nodes, read by linear interpolation, and a categorical
term is a table whose rows sit exactly on its nodes. A curve may be multiplied by a factor, such as
a level's indicator. The coefficients are one vector: curves, surfaces, categorical terms,
intercepts, linear columns. `Shape` says this in Python numbers, and `Blocks` says it in arrays,
which may have spare places, so that one program serves many models.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._jax.loops import Count
from jaxtrans._jax.trees import constant, record

# What a coefficient belongs to. LOOSE is one of several intercepts, which need not be identified.
SMOOTH, LEVEL, DENSE, LOOSE, SPARE = range(5)
PANEL = 8  # dense columns that a pass takes at once


@constant
class Shape:
    """How many terms there are of each kind, and the size of their tables."""

    curves: int
    surfaces: int
    levels: tuple[int, ...]
    linear: int
    grid: int  # nodes per curve
    side: int  # nodes per axis of a surface
    intercepts: int = 1
    scaled: tuple[int, ...] = ()  # the curves that are multiplied by a factor in each row
    # For each smooth column, or empty if all are 0:
    periods: tuple[float, ...] = ()  # 0 unless it is cyclic
    bandwidths: tuple[float, ...] = ()  # 0 unless the term has its own
    absorbed: tuple[int, ...] = ()  # the levels of each absorbed factor, which has no coefficients

    def having(self, scaled: list[bool], periods: list[float], bandwidths: list[float]) -> "Shape":
        """From an entry for every smooth term, or for every smooth column."""
        return dataclasses.replace(
            self,
            scaled=tuple(term for term, flag in enumerate(scaled) if flag),
            periods=tuple(periods) if any(periods) else (),
            bandwidths=tuple(bandwidths) if any(bandwidths) else (),
        )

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
    def smooth_columns(self) -> int:
        return self.curves + 2 * self.surfaces

    @property
    def sparse(self) -> int:
        return self.smooth_columns + len(self.levels)

    @property
    def owners(self) -> list[int]:
        """The term of each sparse column."""
        return sorted([*range(len(self.sizes)), *range(self.curves, self.smooth)])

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


@record
class SparseColumns:
    """The stack of covariates that are read from tables: curves, then surfaces, then categories.

    In each of these columns, a row touches two neighbouring coefficients. A surface takes two of
    them, one for each line of its table beside the row.
    """

    start: Array  # (columns,) the first coefficient of each sparse column's term
    nodes: Array  # (columns,) the nodes along its covariate; 0 for a category
    levels: Array  # (columns,) 0 unless it is a category
    half: Array | None  # (columns,) 1 and 2 for those of a surface; None if there is none
    period: Array  # (columns,) as in `Shape`
    bandwidth: Array
    count: Count
    smooth: Count  # how many are smooth
    smooth_terms: Count
    linear: Count  # how many linear columns there are besides


@record
class Tables:
    """The smooth terms with one number of covariates. Spare indices are out of range."""

    index: Array  # (terms, nodes) the coefficient at each node
    sparse: Array  # (terms, covariates)
    count: Count


class Blocks(NamedTuple):
    """A model's terms, as arrays."""

    sparse: SparseColumns
    tables: tuple[Tables, ...]
    dense: Array  # the coefficients of the intercepts and the linear columns
    pairs: Array  # (pairs, 2) each sparse column with itself and with every later one
    pair_count: Count
    panels: Count  # of dense columns; 0 if they are all ones and some term is `whole`
    size: Count  # of the coefficients in use
    whole: Array  # the term that stands for the intercepts in the passes; −2 if none does
    # For each coefficient:
    kind: Array
    term: Array  # every intercept and linear column is a term of its own
    twin: Array  # the coefficient that it is held equal to, if terms overlap; otherwise itself
    trend: Array  # (2, coefficients): its place along each axis on which its term is held level
    ridge: Array | None = None  # the penalty on its square, if there are shrunk interactions


def entries(index: Array, size: int) -> Array:
    """Where the block with these rows and columns lies in a flattened (size, size) matrix."""
    down, across = index[..., :, None], index[..., None, :]
    return jnp.where((down < size) & (across < size), down * size + across, size * size)


def masses(blocks: Blocks, counts: Array) -> tuple[Array, Array]:
    """From Bᵀ·W·B: the weight on each node or level, and its share of that on its whole table."""
    same = blocks.term[:, None] == blocks.term
    mass = jnp.where(same, counts, 0).sum(1)
    total = jnp.where(same, mass, 0).sum(1)
    return mass, jnp.where(blocks.kind >= DENSE, 0, mass / jnp.where(total > 0, total, 1))
