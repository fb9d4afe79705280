"""A few nodes that stand for any number of rows.

An integral over the errors depends on a row only through m̂ and σ̂, and smoothly. It is therefore
taken at a grid of nodes, and read at the rows by cubic interpolation.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.model.response_law import lagrange_cubic
from jaxtrans._prediction.conditional import Conditional
from jaxtrans._runtime.row_passes import by_parts, rowwise, runs_of

_NODES = {1: (256,), 2: (96, 12)}  # along m̂, and along log σ̂
_SHORT_TAILS = 4  # the range over that of the middle 90%; up to it, even nodes are as fine
_SMOOTHED_SCALE = 0.05  # a step in log σ̂ that moves an error about as far
_BLOCK = 2**14  # rows; their temporaries stay in the cache


class Stencil(NamedTuple):
    """Where some rows lie in a grid."""

    first: np.ndarray  # the first of the grid's points around each row
    fractions: list[np.ndarray]  # along each axis; there are none if each row is a node
    shape: tuple[int, ...]
    nodes: np.ndarray  # the grid's points that some row needs

    def take(self, rows: np.ndarray) -> "Stencil":
        return self._replace(first=self.first[rows], fractions=[t[rows] for t in self.fractions])

    @property
    def offsets(self) -> np.ndarray:
        corner = np.arange(np.prod(self.shape)).reshape(self.shape)
        return corner[(slice(4 if self.fractions else 1),) * corner.ndim].ravel()

    def _terms(self, part: slice) -> Iterator[tuple[slice, int, np.ndarray | float]]:
        offsets = self.offsets
        for rows in runs_of(part, _BLOCK):
            each = itertools.product(*(lagrange_cubic(t[rows]) for t in self.fractions))
            for offset, factors in zip(offsets, each, strict=True):
                yield rows, offset, functools.reduce(np.multiply, factors) if factors else 1.0

    def read(self, values: np.ndarray) -> np.ndarray:
        """At the rows, from values at the nodes."""
        table, found = np.zeros(np.prod(self.shape)), np.zeros(len(self.first))
        table[self.nodes] = values

        def add(part: slice) -> None:
            for rows, offset, weights in self._terms(part):
                found[rows] += weights * table[offset:].take(self.first[rows])

        with np.errstate(invalid="ignore"):
            by_parts(add, len(found))
        return found

    def gather(self, factors: np.ndarray) -> np.ndarray:
        """The transpose of `read`: each node's part of some factors on the rows."""
        table = np.zeros(np.prod(self.shape))
        for rows, offset, weights in self._terms(slice(0, len(self.first))):
            table[offset:] += np.bincount(
                self.first[rows], weights * factors[rows], len(table) - offset
            )
        return table[self.nodes]


def _axis(sides: list[np.ndarray], count: int, least: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Nodes that widen in long tails, at `least` so far apart, and each side's places there."""
    low, middle, high = np.quantile(sides[0][:: 1 + len(sides[0]) // 2000], [0.05, 0.5, 0.95])
    ends = np.array([min(map(np.min, sides)), max(map(np.max, sides))])
    width = max(high - low, 1e-3 * np.ptp(ends)) or 1.0
    if np.ptp(ends) < max(_SHORT_TAILS * width, least * (count - 1)):
        step = max(np.ptp(ends) / (count - 1), least)
        places = [rowwise(lambda v: (v - ends[0]) / step, side) for side in sides]
        return ends[0] + step * np.arange(count), places
    first, last = np.arcsinh((ends - middle) / width)
    step = max((last - first) / (count - 1), least / width)

    def place_of(values: np.ndarray) -> np.ndarray:
        return (np.arcsinh((values - middle) / width) - first) / step

    places = [rowwise(place_of, side) for side in sides]
    return middle + width * np.sinh(first + step * np.arange(count)), places


def nodes_for(laws: list[Conditional], *, is_smoothed: bool) -> tuple[Conditional, list[Stencil]]:
    """The law of a positive y at the nodes, and a stencil for each set of rows.

    The mean of a function with a jump rises by an atom at a time. For its slope it `is_smoothed`,
    by keeping the nodes half a bandwidth of the error law apart.
    """
    axes = [[law.centre for law in laws]]
    if laws[0].spread is not None:
        axes.append([np.log(law.spread) for law in laws if law.spread is not None])
    axes = [list(map(_filled, sides)) for sides in axes]
    rows, shape = len(axes[0][0]), _NODES[len(axes)]
    if rows * len(laws) <= np.prod(shape) and not is_smoothed:  # each row is a node
        points, nodes = list(map(np.concatenate, axes)), np.arange(rows * len(laws))
        stencils = [Stencil(own, [], nodes.shape, nodes) for own in np.split(nodes, len(laws))]
    else:
        least = (laws[0].law.bandwidth / 2, _SMOOTHED_SCALE) if is_smoothed else (1e-8, 1e-8)
        grids, places = zip(*map(_axis, axes, shape, least), strict=True)
        stencils = [_stencil(list(own), shape) for own in zip(*places, strict=True)]
        starts = np.flatnonzero(sum(np.bincount(s.first, None, np.prod(shape)) for s in stencils))
        nodes = np.unique(starts[:, None] + stencils[0].offsets)
        stencils = [stencil._replace(nodes=nodes) for stencil in stencils]
        points = [each.ravel()[nodes] for each in np.meshgrid(*grids, indexing="ij")]
    spread = np.exp(points[1]) if len(points) > 1 else None
    positive = None if laws[0].positive is None else np.ones(len(nodes))
    at = {"centre": points[0], "spread": spread, "positive": positive, "widening": None}
    return dataclasses.replace(laws[0], quiet=True, **at), stencils  # type: ignore[arg-type]


def _stencil(places: list[np.ndarray], shape: tuple[int, ...]) -> Stencil:
    def first_of(place: np.ndarray, count: int) -> np.ndarray:
        return rowwise(lambda v: (v - 1).clip(0, count - 4), place, dtype=int)

    firsts = list(map(first_of, places, shape))
    both = zip(places, firsts, strict=True)
    fractions = [rowwise(lambda place, first: place - first - 1, *each) for each in both]
    first = firsts[0] if len(shape) == 1 else firsts[0] * shape[1] + firsts[1]
    return Stencil(first, fractions, shape, np.zeros(0, int))


def _filled(values: np.ndarray) -> np.ndarray:
    """A row without a law still needs a place."""
    is_known = np.isfinite(values)
    if is_known.all():
        return values
    return np.where(is_known, values, values[is_known][0] if is_known.any() else 0.0)
