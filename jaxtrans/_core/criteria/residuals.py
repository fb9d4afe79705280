"""The residuals as a criterion sees them, and their histograms."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import (
    add_runs,
    clamp,
    cubic_shares,
    dot,
    hats,
    interleave,
    side_by_side,
    split_position,
)
from jaxtrans._jax.loops import Count, Index, accumulate, accumulate_for_gradient, pick, repeat
from jaxtrans._jax.rows import Elementwise, Layout
from jaxtrans._jax.trees import record, static

_OCTAVES = 14  # counting reaches 4,096 standard deviations


def spline_weights(fraction: Array) -> Array:
    """`cubic_shares`, on a new last axis."""
    return interleave(cubic_shares(fraction, 1.0))


def _cells(position: Array, mass: Array, bins: int, forward: bool = False) -> tuple[Array, Array]:
    """The first of the four bins that each mass is spread over, and their shares."""
    cell, fraction = split_position(clamp(position - 1, 0, bins - 3), bins - 3)
    return cell, (side_by_side if forward else interleave)(cubic_shares(fraction, mass))


@record
class Division:
    """Several ways of dividing the rows into groups, which are numbered through all of them."""

    position: Array  # per way and row: its group, plus the share that goes to the next one
    ways: Count
    groups: int = static()  # more than any number


def _add_way(
    hardware: Hardware, bins: int, j: Index, table: Array, shares: Array, fixed: tuple[Array, Array]
) -> Array:
    """The table holds two numbers for each group and bin: its own and one for the next group."""
    cell, positions = fixed
    group, stays, goes = hats(pick(positions, j))
    both = shares[:, :, None] * interleave([stays, goes])[:, None]
    return hardware.add_runs(table, 2 * (group * bins + cell), both.reshape(-1, 8))


class _Octaves(NamedTuple):
    """Bins for counting that need no logarithm: the leading bits of the float |z| + 1/4."""

    bits: int  # there are 2^bits bins to each doubling

    @property
    def half(self) -> int:
        return _OCTAVES << self.bits

    def number(self, z: Array) -> Array:
        info = jnp.finfo(z.dtype)
        pattern = lax.bitcast_convert_type(abs(z) + 0.25, jnp.dtype(f"int{info.bits}"))
        rank = (pattern >> (info.nmant - self.bits)).astype(jnp.int32)
        rank = jnp.minimum(rank - ((info.maxexp - 3) << self.bits), self.half - 1)
        return jnp.where(z > 0, self.half + rank, self.half - 1 - rank)

    def centres(self, dtype: DTypeLike) -> Array:
        rank = jnp.arange(self.half, dtype=jnp.int32)
        within = ((rank & (2**self.bits - 1)).astype(dtype) + 0.5) / 2**self.bits
        size = (1 + within) * (1 << (rank >> self.bits)).astype(dtype) / 4 - 0.25
        return jnp.concatenate([-size[::-1], size])


class Rough(NamedTuple):
    """Standardised residuals in single precision, made as they are counted."""

    rows: object  # the per-row arrays that they are made from
    read: Callable[..., Array]  # from one chunk of those, or several, to a vector


class Residuals(NamedTuple):
    """The residuals at one θ, on the working scale."""

    layout: Layout
    values: Array  # per row
    weights: Array  # these sum to one
    centre: Array
    scale: Array  # the root mean square about the centre
    size: Array  # the effective number of rows
    log_jacobian: Array  # the mean of log ∂z/∂y
    rough: Rough | None = None  # stands in for `values`, if no derivatives are wanted
    in_reverse: bool = False  # whether a gradient is being taken, and no other derivative first
    in_forward: bool = False  # whether only a derivative along one direction is
    instrument: Array | None = None  # as in `Point`

    def standardise(self, values: Array) -> Array:
        return (values - self.centre) * (1 / self.scale)

    def histogram(self, axis: Elementwise, bins: int) -> Array:
        """The weight in each of `bins` bins.

        `axis` takes standardised residuals to positions, with bin k at k. Each row is spread over
        four bins by a cubic B-spline, which makes the histogram twice differentiable.
        """

        def spread_over_bins(z: Array, mass: Array) -> Array:
            cells = _cells(axis(z), mass, bins, self.in_forward)
            return self.layout.hardware.add_runs(jnp.zeros(bins, mass.dtype), *cells)

        if self.rough is not None:
            octaves = _Octaves(8)
            counts = self._count(self.rough, octaves, None)[0]
            return spread_over_bins(octaves.centres(counts.dtype), counts)

        def chunk(values: Array, weights: Array) -> Array:
            return spread_over_bins(self.standardise(values), weights)

        return self.layout.total(chunk, self.values, self.weights)

    def histograms(self, axis: Elementwise, bins: int, division: Division) -> Array:
        """`histogram` for each group of rows: (groups, bins)."""
        if self.rough is not None:
            octaves = _Octaves(5)
            counts = self._count(self.rough, octaves, division)
            position = axis(octaves.centres(counts.dtype))
            cell, shares = _cells(position, jnp.ones_like(position), bins)
            rows = jnp.arange(len(cell), dtype=cell.dtype)
            empty = jnp.zeros(len(cell) * bins, counts.dtype)
            return dot(counts, add_runs(empty, rows * bins + cell, shares).reshape(-1, bins))

        def chunk(values: Array, weights: Array, positions: Array) -> Array:
            cell, shares = _cells(axis(self.standardise(values)), weights, bins, self.in_forward)
            add_up = accumulate_for_gradient if self.in_reverse else accumulate
            add = functools.partial(_add_way, self.layout.hardware, bins)
            size = 2 * division.groups * bins
            return add_up(add, size, division.ways, shares, (cell, positions))

        table = self.layout.total(chunk, self.values, self.weights, division.position)
        table = table.reshape(-1, bins, 2)
        return table[..., 0] + jnp.pad(table[:-1, :, 1], ((1, 0), (0, 0)))

    def _count(self, rough: Rough, octaves: _Octaves, division: Division | None) -> Array:
        """Fine histograms at one increment per row, whose bins then stand in for the rows."""
        size, hardware = 2 * octaves.half, self.layout.hardware

        def chunks(rows: object, weights: Array, nearest: Array | None) -> Array:
            index, weights = octaves.number(rough.read(rows)), weights.ravel()
            if division is None or nearest is None:
                return hardware.tally(size, index, weights)

            def add(j: Index, table: Array) -> Array:
                at = pick(nearest, j, nearest.ndim - 2).ravel() * size + index
                return hardware.add_runs(table, at, weights[:, None])

            empty = jnp.zeros(division.groups * size, weights.dtype)
            return repeat(division.ways, add, empty, unroll=hardware.unrolled)

        nearest = None if division is None else (division.position + 0.5).astype(jnp.int32)
        at_once = hardware.counts_at_once(self.weights.dtype)
        counts = self.layout.total(chunks, rough.rows, self.weights, nearest, at_once=at_once)
        return counts.reshape(-1, size)


def spread(centre: Array, square: Array) -> Array:
    """The standard deviation from the first two moments, kept off zero for an exact fit."""
    return jnp.sqrt(clamp(square - centre**2, jnp.finfo(square.dtype).tiny ** 0.25, math.inf))


def summarise(
    layout: Layout, values: Array, weights: Array, size: Array, log_jacobian: Array
) -> Residuals:
    centre, square = layout.sum(lambda e, w: (e * w, e * w * e), values, weights)
    return Residuals(layout, values, weights, centre, spread(centre, square), size, log_jacobian)
