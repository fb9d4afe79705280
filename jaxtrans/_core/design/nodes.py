"""Quantiles and smoothing grids for one covariate, without sorting.

Everything here adds across chunks and devices and is continuous in the data, so neither the order
of the rows nor the rounding that comes with a change of units can move the estimate.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._jax.guards import step_if
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import clamp, interleave, split_position, take
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.tracing import rolled

_CELLS = 61
_HEAVY = 0.1373  # a cell that holds more than this share of the rows is looked at more closely
_MAX_ZOOMS = 16


class Distribution(NamedTuple):
    """A piecewise-linear distribution function."""

    knots: Array
    cdf: Array

    def quantile(self, probability: Array) -> Array:
        return interpolate(probability, self.cdf, self.knots)


def interpolate(x: Array, knots: Array, values: Array) -> Array:
    """Linear interpolation at a handful of points, as a sum of ramps, which compiles quickly."""
    width = jnp.diff(knots)
    ramp = jnp.clip((x[..., None] - knots[:-1]) / jnp.where(width > 0, width, 1), 0, 1)
    inside = (x[..., None] >= knots[:-1]) & (x[..., None] < knots[1:])
    within = jnp.where(inside, values[:-1] + ramp * jnp.diff(values), 0).sum(-1)
    return within + jnp.where(x < knots[0], values[0], 0) + jnp.where(x >= knots[-1], values[-1], 0)


def count_below(hardware: Hardware, edges: Array, x: Array) -> Array:
    """How many of the sorted `edges` are at most x: a branch-free binary search."""
    steps = len(edges).bit_length()
    padded = jnp.pad(edges, (1, 2**steps - len(edges) - 1), constant_values=jnp.inf)

    def halve(step: Array, count: Array) -> Array:
        further = count + (2 ** (steps - 1) >> step).astype(jnp.int32)
        return jnp.where(take(padded, further) <= x, further, count)

    count = hardware.short_loop(steps, halve, jnp.zeros(x.shape, jnp.int32))
    return jnp.minimum(count, len(edges))


def locate(hardware: Hardware, nodes: Array, x: Array) -> Array:
    """The position of x among increasing nodes: node k is at k, and outside is clamped."""
    cell = count_below(hardware, nodes[1:-1], x)
    left = hardware.take(nodes, cell)
    width = hardware.take(nodes, cell + 1) - left
    fraction = clamp((x - left) / jnp.where(width > 0, width, 1), 0, 1)
    return cell.astype(x.dtype) + fraction


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def distribution(layout: Layout, x: Array, present: Array, low: Array, high: Array) -> Distribution:
    """The distribution of x over the present rows.

    Starts from even knots and, while one cell holds many rows of different values, moves half of
    the knots to the quantiles found so far. Outliers and gaps of any size take a few such zooms.
    """
    return _zoomed(lax.while_loop, layout, x, present, low, high)


@distribution.defjvp
def _distribution_jvp(layout: Layout, primals: tuple, tangents: tuple) -> tuple:
    """Reverse mode needs a loop of fixed length, in which the steps that are not wanted idle."""

    def loop(
        going: Callable[[_Zoom], Array], step: Callable[[_Zoom], _Zoom], start: _Zoom
    ) -> _Zoom:
        @jax.checkpoint
        def guarded(state: _Zoom, _: None) -> tuple[_Zoom, None]:
            return step_if(going(state), step, state), None

        return rolled(lax.scan)(guarded, start, length=_MAX_ZOOMS)[0]

    (x, present, *ends), (along, _, *ends_along) = primals, tangents
    return jax.jvp(
        lambda x, *ends: _zoomed(loop, layout, x, present, *ends), (x, *ends), (along, *ends_along)
    )


class _Zoom(NamedTuple):
    zooms: Array
    next_knots: Array
    law: Distribution
    again: Array


def _zoomed(
    loop: Callable[..., _Zoom], layout: Layout, x: Array, present: Array, low: Array, high: Array
) -> Distribution:
    even = jnp.arange(_CELLS + 1, dtype=x.dtype) / _CELLS
    # The margin keeps knots off round numbers, where tied rows would fall either side by rounding.
    margin = 1.37e-4 * (high - low)
    first = low - margin + (high - low + 2 * margin) * even

    # These spare most passes over many rows; for a few, they take longer to compile than to do.
    hardware = layout.hardware
    shortcuts = hardware.branches and layout.chunks > 1

    def measure(knots: Array, is_first: Array) -> tuple[Array, Array]:
        def sums(x: Array, present: Array) -> Array:
            def evenly() -> Array:
                return (x - knots[0]) * (_CELLS / (knots[-1] - knots[0]))

            searched = functools.partial(locate, hardware, knots, x)
            position = lax.cond(is_first, evenly, searched) if shortcuts else searched()
            cell, fraction = split_position(position, _CELLS)
            moments = interleave([jnp.ones_like(x), fraction])
            return hardware.tally(_CELLS, cell, jnp.where(present[:, None], moments, 0))

        def any_spread() -> Array:
            """Whether the rows of some heavy cell differ. Few cells can be heavy."""
            edges = jnp.pad(lax.stop_gradient(knots)[1:-1], 1, constant_values=(-jnp.inf, jnp.inf))
            is_kth = heavy & (jnp.cumsum(heavy) == 1 + jnp.arange(int(1 / _HEAVY))[:, None])
            starts = jnp.where(is_kth, edges[:-1], jnp.inf).min(1, keepdims=True)
            stops = jnp.where(is_kth, edges[1:], -jnp.inf).max(1, keepdims=True)

            def ends(x: Array, present: Array) -> list[Array]:
                inside = present & (x >= starts) & (x < stops)
                return [jnp.where(inside, side, -jnp.inf).max(1) for side in (x, -x)]

            greatest, negated_least = layout.maximum(ends, x, present)
            return (greatest + negated_least > 0).any()

        count, upper = layout.total(sums, x, present).T
        heavy = count > _HEAVY * count.sum() + 3
        zoom = lax.cond(heavy.any(), any_spread, heavy.any) if shortcuts else any_spread()
        # Each knot's linearly binned mass is shared between the cells on its two sides.
        mass = jnp.pad(count - upper, (0, 1)) + jnp.pad(upper, (1, 0))
        cdf = (jnp.cumsum(mass) - mass / 2) / count.sum()
        return cdf.at[0].set(0).at[-1].set(1), zoom

    def step(state: _Zoom) -> _Zoom:
        knots = state.next_knots
        cdf, again = measure(knots, state.zooms == 0)
        closer = interpolate(even, (cdf + even) / 2, knots)
        return _Zoom(state.zooms + 1, closer, Distribution(knots, cdf), again)

    start = _Zoom(jnp.array(0), first, Distribution(first, even), jnp.array(True))
    return loop(lambda state: state.again & (state.zooms < _MAX_ZOOMS), step, start).law


def adaptive_nodes(law: Distribution, shares: Array) -> Array:
    """Nodes at the given shares of an axis that is half rank and half compressed distance.

    The rank half puts nodes where the rows are. The distance half keeps the axis close to x for
    well-behaved covariates and sets far-off rows apart, without giving them most of the grid.
    """
    lower, median, upper = law.quantile(jnp.array([0.1, 0.5, 0.9], law.knots.dtype))
    scale = jnp.maximum(1.5 * (upper - lower), jnp.finfo(median.dtype).tiny ** 0.5)
    distance = jnp.arcsinh(jnp.arcsinh((law.knots - median) / scale))
    axis = (law.cdf + (distance - distance[0]) / (distance[-1] - distance[0])) / 2
    return interpolate(shares, axis, law.knots)
