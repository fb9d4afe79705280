"""What a criterion sees, and what it must provide."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.basis import Shape
from jaxtrans._core.design import Covariates, Design
from jaxtrans._core.rows import Layout, Pass, add_at, dot, interleave, split_position, tally
from jaxtrans._core.smoothers.base import LinearMap
from jaxtrans._core.trees import setting

_OCTAVES = 14  # counting reaches 4,096 standard deviations


def spline_weights(fraction: Array, mass: Any = 1.0) -> Array:
    """`mass` shared among the four bins around a point by a cubic B-spline, on a new last axis."""
    t, s = fraction, 1 - fraction
    shares = [s * s * s, (3 * t - 6) * t * t + 4, (3 * s - 6) * s * s + 4, t * t * t]
    return interleave([share * (mass * (1 / 6)) for share in shares])


def _spread_over_bins(position: Array, mass: Array, bins: int, first: Any, tables: int) -> Array:
    """Add mass into `tables` histograms by cubic B-splines; `first` picks each row's table."""
    cells = bins - 3
    cell, fraction = split_position(jnp.clip(position - 1, 0, cells), cells)
    index = first * cells + cell
    shares = jnp.broadcast_to(spline_weights(fraction, mass), (*index.shape, 4))
    table = tally(tables * cells, index, shares).reshape(tables, cells, 4)
    shifted = [jnp.pad(table[..., k], ((0, 0), (k, 3 - k))) for k in range(4)]
    return sum(shifted[1:], shifted[0])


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

    def centres(self, dtype: Any) -> Array:
        rank = jnp.arange(self.half, dtype=jnp.int32)
        within = ((rank & (2**self.bits - 1)).astype(dtype) + 0.5) / 2**self.bits
        size = (1 + within) * (1 << (rank >> self.bits)).astype(dtype) / 4 - 0.25
        return jnp.concatenate([-size[::-1], size])


class Residuals(NamedTuple):
    """The residuals at one θ, on the working scale."""

    layout: Layout
    values: Any  # per row; or, with `read`, what they are made from
    weights: Array  # these sum to one
    centre: Array
    scale: Array  # the root mean square about the centre
    size: Array  # the effective number of rows
    log_jacobian: Array  # the mean of log ∂z/∂y
    read: Pass | None = None  # makes standardised residuals, if rough values without derivatives do

    def standardise(self, values: Array) -> Array:
        return (values - self.centre) * (1 / self.scale)

    def histogram(
        self, axis: Pass, bins: int, groups: tuple[Array, Array] | None = None, count: int = 1
    ) -> Array:
        """The weight in each of `bins` bins, for each of `count` groups of rows.

        `axis` takes standardised residuals to positions, with bin k at k. Each row is spread over
        four bins by a cubic B-spline, which makes the histogram twice differentiable. For each way
        of dividing the rows, `groups` has their group and the share that goes to the next one.
        """
        if self.read is not None:
            octaves = _Octaves(8 if groups is None else 5)
            nearest = None if groups is None else groups[0] + (groups[1] > 0.5)
            counts = self._count(octaves, nearest, count)
            position = axis(octaves.centres(counts.dtype))
            table = jnp.arange(count, dtype=jnp.int32)[:, None]
            return _spread_over_bins(position, counts, bins, table, count)

        def chunk(values: Array, weights: Array, groups: tuple[Array, Array] | None) -> Array:
            position = axis(self.standardise(values))
            if groups is None:
                return _spread_over_bins(position, weights, bins, 0, count)
            number, onward = groups
            tables = jnp.concatenate([number, jnp.minimum(number + 1, count - 1)])
            mass = jnp.concatenate([1 - onward, onward]) * weights
            return _spread_over_bins(position, mass, bins, tables, count)

        return self.layout.total(chunk, self.values, self.weights, groups)

    def _count(self, octaves: _Octaves, groups: Array | None, count: int) -> Array:
        """Fine histograms at one increment per row, whose bins then stand in for the rows."""
        size, read = 2 * octaves.half, self.read
        assert read is not None

        def chunks(rows: Any, weights: Array, groups: Array | None) -> Array:
            index, weights = octaves.number(read(rows)), weights.ravel()
            if groups is None:
                return tally(size, index, weights)
            table = jnp.zeros(count * size, weights.dtype)
            for j in range(groups.shape[-2]):
                table = add_at(table, groups[..., j, :].ravel() * size + index, weights)
            return table

        # Long float32 sums lose digits.
        at_once = self.weights.dtype == jnp.float64
        counts = self.layout.total(chunks, self.values, self.weights, groups, at_once=at_once)
        return counts.reshape(count, size)


def spread(centre: Array, square: Array) -> Array:
    """The standard deviation from the first two moments, kept off zero for an exact fit."""
    return jnp.sqrt(jnp.maximum(square - centre**2, jnp.finfo(square.dtype).tiny ** 0.25))


def summarise(
    layout: Layout, values: Array, weights: Array, size: Array, log_jacobian: Array
) -> Residuals:
    centre, square = layout.total(lambda e, w: (dot(e, w), dot(e * w, e)), values, weights)
    return Residuals(layout, values, weights, centre, spread(centre, square), size, log_jacobian)


class Context(NamedTuple):
    """What a criterion may use for its θ-free work."""

    design: Design
    x: Covariates
    instruments: Array | None
    weights: Array
    linear: LinearMap
    pilot: Array  # the response under a fixed member of the family
    log_unit: Array  # log of the typical size of y


@setting
class Criterion:
    """A loss for θ. A likelihood defines `_loss`; a distance defines `_moments`."""

    _name: ClassVar[str]
    _is_likelihood: ClassVar[bool] = False

    @property
    def _is_smooth(self) -> bool:
        return True

    @property
    def _bins_residuals(self) -> bool:
        """Whether it reads the residuals only through their histogram."""
        return False

    def _smoothed(self) -> "Criterion":
        """This criterion, or a close one with useful derivatives; it shares the same state."""
        return self

    def _check(self, shape: Shape, rows: int, sharded: bool) -> None:
        """Refuse, before any work, a problem that this criterion cannot do."""

    def _prepare(self, context: Context) -> Any:
        return None

    def _moments(self, state: Any, residuals: Residuals) -> tuple[Array, Array]:
        """Moments that vanish at the true θ, and the measure under which they are squared."""
        raise NotImplementedError

    def _loss(self, state: Any, residuals: Residuals) -> Array:
        moments, measure = self._moments(state, residuals)
        return (measure * moments**2).sum()
