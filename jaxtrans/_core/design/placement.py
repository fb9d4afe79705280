"""From covariates to grids and a basis: the part of the design that ignores y and the weights."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.blocks import Blocks, Shape, SparseColumns, Tables
from jaxtrans._core.design.nodes import Distribution, adaptive_nodes, distribution, locate
from jaxtrans._jax.hardware import CPU, Hardware
from jaxtrans._jax.loops import Count, Index, pick, put, repeat, stacked
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage
from jaxtrans._jax.trees import record, static

# For curves and for surfaces: there are scale·n^rate nodes to an axis, up to a limit.
_NODES = ((10.0, 0.2, 128), (4.0, 1 / 6, 24))
_LAW_NUMBERS = 4  # for each row, while a column's law is found


@record
class Covariates:
    """Covariates of several kinds, for the pure functions. Leave out the kinds that are absent.

    Args:
        smooth: (n, d), one smooth term per column.
        linear: (n, q), without a column of ones.
        categorical: (n, c) integer codes; column j takes values from 0 to `levels[j] − 1`.
        surfaces: (n, s, 2), one two-covariate smooth term per pair.
        levels: the number of levels of each categorical column.
        by: for each smooth column, None; ("categorical", j) for a curve in each level of that
            column; ("linear", j) to let that column's coefficient vary; or ("factors", j) to
            multiply the curve by that column of `factors`.
        periods: for each smooth column, None or the length of its cycle.
        bandwidths: for each smooth column, None or a bandwidth of its own.
        absorbed: (n,) or (n, f) whole numbers that label the levels of factors with fixed effects,
            such as workers and firms.
        absorbed_levels: the number of levels of each, if their labels count from 0. It is needed
            only for labels that JAX is tracing: without it, every such factor is taken to have many
            levels, and has room for one in each row.
        factors: (n, k) numbers that `by` refers to. They get no linear term.
        scale: the covariates of log σ, if they are not those of m. `scale=True` then takes these.
        zeros: the same for the logit of `zeros=True`.
        interactions: the same for `interactions=True`.

    Examples:
        >>> x = jt.Covariates(smooth=X[:, 0], categorical=(union == "yes").astype(int), levels=(2,))
    """

    smooth: Any = None
    linear: Any = None
    categorical: Any = None
    surfaces: Any = None
    levels: tuple[int, ...] = static(default=())
    by: tuple[tuple[str, int] | None, ...] = static(default=())
    periods: tuple[float | None, ...] = static(default=())
    bandwidths: tuple[float | None, ...] = static(default=())
    absorbed: Any = None
    absorbed_levels: tuple[int, ...] = static(default=())
    factors: Any = None
    scale: Any = None
    zeros: Any = None
    interactions: Any = None


class Stacks(NamedTuple):
    """The covariates as the core takes them; spare columns hold zeros."""

    sparse: Array  # (..., columns, rows): numbers, or the codes of categories
    linear: Array  # (..., linear columns, rows)
    factors: Array | None = None  # like the sparse columns; 1 unless a curve is scaled


class Weights(NamedTuple):
    values: Array  # per row; these sum to one
    present: Array  # per row, whether its weight is positive
    size: Array  # Kish's effective number of rows
    rows: Array  # how many are present


@row_stage
def weigh(layout: Layout, raw: Array) -> Weights:
    # Dividing by the largest first keeps the squares in range.
    largest = layout.maximum(jnp.max, raw, at_once=True)

    def scaled(raw: Array) -> Array:
        return jnp.where(raw > 0, raw / largest, 0)

    def sums(raw: Array) -> tuple[Array, Array, Array]:
        w = scaled(raw)
        return w, w * w, (w > 0).astype(raw.dtype)

    total, square, rows = layout.sum(sums, raw)
    values = scaled(raw) * (1 / total)
    return Weights(values, values > 0, total**2 / square, rows)


class Survey(NamedTuple):
    """Where each of a stack of columns lies."""

    origin: Array  # subtracted from x first, which keeps the digits of timestamps
    low: Array
    high: Array
    laws: Distribution | None


@row_stage
def survey(layout: Layout, x: Array, present: Array, count: Count, *, quantiles: bool) -> Survey:
    """The ends of columns (chunks, k, rows) and, if asked, the laws of the first `count`.

    The rows that are `present` may be the same for all the columns, or each one's own.
    """
    low, high = layout.extent(x, present)
    origin = lax.stop_gradient(jnp.clip(0, low, high))  # nothing depends on it but the rounding
    low, high = low - origin, jnp.where(high > low, high - origin, low - origin + 1)

    def law(j: Array) -> Distribution:
        rows = present if present.ndim == 2 else pick(present, j, 1)
        column = jnp.where(rows, pick(x, j, 1) - pick(origin, j), pick(low, j))
        return distribution(layout, column, rows, pick(low, j), pick(high, j))

    together = layout.lanes(_LAW_NUMBERS * x.dtype.itemsize * layout.capacity)
    laws = stacked(count, x.shape[1], law, together) if quantiles and x.shape[1] else None
    return Survey(origin, low, high, laws)


@row_stage
def _reached(layout: Layout, factors: Array, weights: Weights) -> tuple[Array, Array]:
    """The rows that each sparse column applies to, or all if there are none, and their share."""
    present = weights.present[:, None]
    rows = layout.sum(lambda u, p: ((u != 0) & p).astype(u.dtype), factors, present)
    return present & ((factors != 0) | (rows == 0)[:, None]), rows / weights.rows


class Axes(NamedTuple):
    """The grids of a stack of covariates."""

    origin: Array  # (...,)
    nodes: Array  # (..., capacity); those from `used` on are spare and hold no rows
    used: Array  # how many nodes are in use


class Placement(NamedTuple):
    """All that is needed to place new rows in the basis."""

    axes: Axes  # of every sparse column
    linear_centre: Array
    linear_scale: Array

    def basis(self, sparse: SparseColumns, x: Stacks, hardware: Hardware = CPU) -> Basis:
        """Place one chunk of covariates. Values outside a grid go to its ends."""

        def place(j: Index, positions: Array) -> Array:
            origin, nodes, used = (pick(part, j) for part in self.axes)
            position = locate(hardware, nodes, pick(x.sparse, j) - origin)
            # At the last node it has no derivative, as the next entry is another term's.
            position = jnp.where(position >= used - 1, used - 1, position)
            position = jnp.where(jnp.isnan(position), 0, position)
            return put(positions, j, position)

        position, share = repeat(sparse.smooth, place, x.sparse, hardware.unrolled), x.factors
        if sparse.half is not None:
            position, paired = _pair_up(sparse, position)
            share = paired if share is None else share * paired
        linear = (x.linear - self.linear_centre[:, None]) / self.linear_scale[:, None]
        # Absent rows can hold anything, and must not overflow in a fitted value.
        linear = jnp.where(abs(linear) < jnp.finfo(linear.dtype).max ** 0.2, linear, 0)
        position = position + sparse.start[:, None].astype(position.dtype)
        return Basis(position, share, linear, hardware=hardware)


def _pair_up(sparse: SparseColumns, position: Array) -> tuple[Array, Array]:
    """Turn each surface's positions on its two axes into its two sparse columns."""
    assert sparse.half is not None
    first, second = sparse.half[:, None] == 1, sparse.half[:, None] == 2
    down = jnp.where(second, jnp.roll(position, 1, 0), position)
    across = jnp.where(first, jnp.roll(position, -1, 0), position)
    side = sparse.nodes[:, None].astype(position.dtype)
    line = jnp.minimum(jnp.floor(down), side - 2)
    paired = jnp.where(second, line + 1, line) * side + across
    share = jnp.where(first, 1 - (down - line), jnp.where(second, down - line, 1))
    return jnp.where(first | second, paired, position), share


class Design(NamedTuple):
    """The covariates, binned."""

    layout: Layout
    blocks: Blocks
    shape: Shape | None  # None if the blocks have spare places
    placement: Placement
    basis: Basis
    support: Array | None = None  # each sparse column's share of rows with a factor other than 0

    @property
    def exact_shape(self) -> Shape:
        """For the models that are compiled for their own terms."""
        assert self.shape is not None
        return self.shape

    def thinned(self, thin: Callable[[Array], Array], rows: int) -> "Design":
        basis = jax.tree.map(thin, self.basis)
        return self._replace(layout=self.layout.of_sample(rows), basis=basis)


def automatic_grid(rows: int, axes: int) -> int:
    """Nodes per axis for automatic bandwidths: several to a bandwidth, which shrinks with n."""
    scale, rate, most = _NODES[axes - 1]
    return min(math.ceil(scale * rows**rate) + 1, most)


def _nodes_used(sparse: SparseColumns, rows: Array) -> Array:
    """`automatic_grid` or one fewer, for a traced number of rows."""
    curve, surface = (jnp.floor(scale * rows**rate + 0.9731) for scale, rate, _ in _NODES)
    wanted = curve if sparse.half is None else jnp.where(sparse.half > 0, surface, curve)
    return jnp.minimum(wanted, sparse.nodes.astype(rows.dtype))


def _axes(sparse: SparseColumns, found: Survey, used: Array, capacity: int) -> Axes:
    index = jnp.arange(capacity, dtype=used.dtype)
    shares = index / (used[:, None] - 1)
    is_cyclic = sparse.period > 0
    origin, low = (jnp.where(is_cyclic, 0, end) for end in (found.origin, found.low))
    high = jnp.where(is_cyclic, sparse.period, found.high)
    nodes = low[:, None] + (high - low)[:, None] * shares
    if found.laws is not None:
        follows = (index < used[:, None]) & (sparse.period + sparse.bandwidth == 0)[:, None]
        nodes = jnp.where(follows, jax.vmap(adaptive_nodes)(found.laws, shares), nodes)
    return Axes(origin, nodes, used)


def _standardise(layout: Layout, x: Array, weights: Weights) -> tuple[Array, Array]:
    present = weights.present
    low, high = layout.extent(x, present)
    shift = layout.sum(lambda x, p: jnp.where(p[:, None], x - low[:, None], 0), x, present)
    return low + shift / weights.rows, jnp.where(high > low, high - low, 1)


@row_stage
def _place(
    layout: Layout,
    sparse: SparseColumns,
    x: Stacks,
    weights: Weights,
    found: Survey,
    *,
    capacity: int,
    sized: bool,
) -> tuple[Placement, Basis]:
    rows = weights.rows
    used = _nodes_used(sparse, rows) if sized else sparse.nodes.astype(rows.dtype)
    axes = _axes(sparse, found, used, capacity)
    placement = Placement(axes, *_standardise(layout, x.linear, weights))
    return placement, layout.each(lambda x: placement.basis(sparse, x, layout.hardware), x)


def nodes_per_axis(tables: Tables) -> int:
    nodes = tables.index.shape[1]
    return nodes if tables.sparse.shape[1] == 1 else math.isqrt(nodes)


def build_design(
    layout: Layout,
    blocks: Blocks,
    shape: Shape | None,
    x: Stacks,
    weights: Weights,
    *,
    adaptive: bool,
    sized: bool,
) -> tuple[Design, Survey]:
    """Bin the covariates.

    Grids follow the data if `adaptive`, unless their term has a period or a bandwidth, and are
    even otherwise. If `sized`, the number of nodes in use follows the number of rows present, so
    that padding and zero weights change nothing.
    """
    rows, support = weights.present, None
    if x.factors is not None:
        rows, support = _reached(layout, x.factors, weights)
    found = survey(layout, x.sparse, rows, blocks.sparse.smooth, quantiles=adaptive)
    capacity = max(map(nodes_per_axis, blocks.tables), default=2)
    placed = _place(layout, blocks.sparse, x, weights, found, capacity=capacity, sized=sized)
    return Design(layout, blocks, shape, *placed, support), found
