"""From covariates to grids and a basis: the part of the design that ignores y and the weights."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.basis import Basis, Shape
from jaxtrans._core.nodes import Distribution, adaptive_nodes, distribution, locate
from jaxtrans._core.rows import Layout, dot
from jaxtrans._core.trees import record, static


@record
class Covariates:
    """Covariates of several kinds, for the pure functions. Leave out the kinds that are absent.

    Args:
        smooth: (n, d), one smooth term per column.
        linear: (n, q), without a column of ones.
        categorical: (n, c) integer codes; column j takes values from 0 to `levels[j] − 1`.
        surfaces: (n, s, 2), one two-covariate smooth term per pair.
        levels: the number of levels of each categorical column.
    """

    smooth: Any = None
    linear: Any = None
    categorical: Any = None
    surfaces: Any = None
    levels: tuple[int, ...] = static(default=())


class Axes(NamedTuple):
    """The grids of a stack of covariates."""

    origin: Array  # (...,) subtracted from x first, which keeps the digits of timestamps
    nodes: Array  # (..., capacity); those from `used` on are spare and hold no rows
    used: Array  # () how many nodes are in use

    def locate(self, x: Array) -> Array:
        """Positions on the grids of x, shaped (..., rows); values outside go to the ends."""
        if not self.origin.size:
            return x
        find = locate
        for _ in self.origin.shape:
            find = jax.vmap(find)
        position = find(self.nodes, x - self.origin[..., None])
        return jnp.where(jnp.isnan(position), 0, jnp.minimum(position, self.used - 1))


class Grids(NamedTuple):
    """All that is needed to place new rows in the basis."""

    curves: Axes
    surfaces: Axes
    linear_centre: Array
    linear_scale: Array

    def basis(self, x: Covariates) -> Basis:
        """Place one chunk of covariates."""
        linear = (x.linear - self.linear_centre[:, None]) / self.linear_scale[:, None]
        # Absent rows can hold anything, and must not overflow in a fitted value.
        return Basis(
            self.curves.locate(x.smooth),
            self.surfaces.locate(x.surfaces),
            x.categorical,
            jnp.where(abs(linear) < jnp.finfo(linear.dtype).max ** 0.2, linear, 0),
        )


@record
class Design:
    """The covariates, binned."""

    grids: Grids
    basis: Basis
    laws: tuple[Distribution | None, Distribution | None]  # of curves and surfaces, if computed
    present: Array  # per row: 1, or 0 where the weight is zero
    shape: Shape = static()
    layout: Layout = static()


def automatic_grid(rows: Any, axes: int) -> Any:
    """Nodes per axis for automatic bandwidths: several to a bandwidth, which shrinks with n."""
    scale, rate, most = (10.0, 0.2, 128) if axes == 1 else (4.0, 1 / 6, 24)
    if isinstance(rows, int):
        return min(math.ceil(scale * rows**rate) + 1, most)
    return jnp.minimum(jnp.floor(scale * rows**rate + 0.9731), most)


def survey(
    layout: Layout, x: Array, present: Array, *, quantiles: bool
) -> tuple[Array, Array, Array, Distribution | None]:
    """For columns (chunks, k, rows): origins, the ends relative to them, and distributions."""
    x = lax.stop_gradient(x)
    low, high = layout.extent(x, present)
    origin = jnp.clip(0, low, high)
    low, high = low - origin, jnp.where(high > low, high - origin, low - origin + 1)

    def law(j: Array) -> Distribution:
        column = jnp.where(present > 0, x[:, j] - origin[j], low[j])
        return distribution(layout, column, present, low[j], high[j])

    wanted = quantiles and x.shape[1]
    return origin, low, high, lax.map(law, jnp.arange(x.shape[1])) if wanted else None


def _axes(
    layout: Layout, x: Array, present: Array, capacity: int, count: Array, adaptive: bool
) -> tuple[Axes, Distribution | None]:
    stack = x.shape[1:-1]
    if not math.prod(stack):
        return Axes(jnp.zeros(stack, x.dtype), jnp.zeros((*stack, capacity), x.dtype), count), None
    columns = x.reshape(layout.chunks, -1, layout.chunk_rows)
    origin, low, high, laws = survey(layout, columns, present, quantiles=adaptive)
    shares = jnp.arange(capacity, dtype=x.dtype) / (count - 1)
    nodes = low[:, None] + (high - low)[:, None] * shares
    if laws is not None:
        nodes = jnp.where(
            jnp.arange(capacity) < count, jax.vmap(adaptive_nodes, (0, None))(laws, shares), nodes
        )
    return Axes(origin.reshape(stack), nodes.reshape(*stack, capacity), count), laws


def _standardise(layout: Layout, x: Array, present: Array, rows: Array) -> tuple[Array, Array]:
    if not x.shape[1]:
        return jnp.zeros(0, x.dtype), jnp.ones(0, x.dtype)
    x = lax.stop_gradient(x)
    low, high = layout.extent(x, present)
    shift = layout.total(lambda x, p: dot(jnp.where(p > 0, x - low[:, None], 0), p), x, present)
    return low + shift / rows, jnp.where(high > low, high - low, 1)


def build_design(
    layout: Layout, shape: Shape, x: Covariates, weights: Array, *, adaptive: bool, sized: bool
) -> Design:
    """Bin the covariates.

    Grids follow the data if `adaptive`, and are even otherwise. If `sized`, the number of nodes in
    use follows the number of rows present, so that padding and zero weights change nothing.
    """
    present = (weights > 0).astype(weights.dtype)
    rows = layout.total(jnp.sum, present)
    counts = [
        jnp.minimum(automatic_grid(rows, axes), most) if sized else jnp.array(most, rows.dtype)
        for axes, most in [(1, shape.grid), (2, shape.side)]
    ]
    curves, curve_laws = _axes(layout, x.smooth, present, shape.grid, counts[0], adaptive)
    surfaces, surface_laws = _axes(layout, x.surfaces, present, shape.side, counts[1], adaptive)
    grids = Grids(curves, surfaces, *_standardise(layout, x.linear, present, rows))
    basis = layout.each(grids.basis, x)
    return Design(grids, basis, (curve_laws, surface_laws), present, shape, layout)
