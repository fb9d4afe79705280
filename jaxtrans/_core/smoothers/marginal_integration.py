"""Marginal integration."""

import functools
import itertools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.kernels import Kernel
from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.smoothers.binned import Counts, binned_counts
from jaxtrans._core.smoothers.local import Local, smooth_matrices, widths_in_use
from jaxtrans._core.smoothers.smoothing import LinearMap, SmootherOptions, Smoothing
from jaxtrans._core.smoothers.structures import Form
from jaxtrans._core.smoothers.system import solve_terms
from jaxtrans._errors import InputError
from jaxtrans._jax.indexing import split_position, take
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record, setting

_MAX_CELLS = 2**21
_MAX_UNBINNED_ROWS = 50_000
_NEIGHBOURS = 30


@setting
class MarginalIntegration(SmootherOptions):
    """Internally normalised marginal integration (Hengartner and Sperlich 2005).

    Component j is the kernel regression of z on X_j with row weights w_i·f̂₋ⱼ(X_i,₋ⱼ)/f̂(X_i). That
    is a full-dimensional smoother integrated over the other covariates' empirical distribution
    (Linton and Nielsen 1995), with its weights rescaled to sum to one. It fits additive and
    multiplicative models.

    Args:
        degree: 1 for local linear, 0 for local constant.
        kernel: a name or a function, as for `Backfitting`.
        bandwidth: numbers, None, "cv" or "joint", as for `Backfitting`.
        grid_size: nodes per covariate, if the default is not wanted.

    Examples:
        >>> smoother = jt.MarginalIntegration(bandwidth="cv")
    """


@record
class Integration(Smoothing):
    name: ClassVar[str] = "marginal_integration"
    settings: ClassVar[type[SmootherOptions]] = MarginalIntegration

    @staticmethod
    def is_pairwise(shape: Shape) -> bool:
        return shape.curves > 3

    @staticmethod
    def check(shape: Shape, rows: int, sharded: bool) -> None:
        if shape.surfaces:
            raise InputError(
                "Marginal integration estimates one covariate's effect at a time, so it has no "
                "s(x1, x2) terms. Use the default smoother, jt.Backfitting()."
            )
        if shape.scaled or shape.periods:
            raise InputError(
                "Marginal integration averages over a joint density of distinct covariates on a "
                "line, so it has no by= or period=. Use the default smoother, jt.Backfitting()."
            )
        if not _binnable(shape) and (sharded or rows > _MAX_UNBINNED_ROWS):
            raise InputError(
                f"Marginal integration with {shape.curves} smooth terms compares every pair of "
                f"rows, so it is limited to {_MAX_UNBINNED_ROWS:,} rows on one device; there are "
                f"{rows:,}. Use the default smoother, jt.Backfitting(), which is linear in n."
            )

    @classmethod
    def check_form(cls, form: Form, shape: Shape) -> None:
        if form.function is not None or shape.components > shape.curves:
            raise InputError(
                "Marginal integration recovers a component only from a sum of terms or a product "
                "of smooth terms, because averaging does not pass through a link, a general G or "
                "a parametric factor. Use the default smoother, jt.Backfitting()."
            )

    def linear_map(
        self, design: Design, widths: Array, weights: Weights, counts: Counts
    ) -> LinearMap:
        tilt, tilted = _tilted(self.local, design, widths, weights, counts)
        matrices = smooth_matrices(self.local, design, widths, tilted.own)
        how = {"coupled": False, "literal": False}
        solved = solve_terms(design.blocks, tilted.matrix, matrices, counts.matrix, **how)
        return LinearMap(solved, tilted, matrices, tilt)


@stage
@rolled
def _tilted(
    local: Local, design: Design, widths: Array, weights: Weights, counts: Counts
) -> tuple[Array | None, Counts]:
    """Each term's factors on the weights, and the counts with every curve's rows under its own."""
    shape = design.exact_shape
    if shape.curves < 2:
        return None, counts
    widths = widths_in_use(design.blocks.sparse, design.placement.axes, widths)
    ratios = _density_ratios(local, design, widths[: shape.curves], weights)

    def own_rows(j: Array, tilted: Array) -> Array:
        found = binned_counts(design, weights.values * ratios[:, j]).matrix
        return jnp.where(design.blocks.term[:, None] == j, found, tilted)

    tilted = Counts.of(design.blocks, lax.fori_loop(0, shape.curves, own_rows, counts.matrix))
    return jnp.pad(ratios, ((0, 0), (0, len(shape.levels)), (0, 0)), constant_values=1), tilted


def _density_ratios(local: Local, design: Design, shares: Array, weights: Weights) -> Array:
    """f̂₋ⱼ/f̂ for every term and row, up to a constant."""
    shape, kernel, others = design.exact_shape, local.kernel, shares
    if local.automatic:
        # In several dimensions a window as narrow as h would hold only the row itself.
        width = 3.7 * kernel.spread
        needed = _NEIGHBOURS / (weights.rows * width * shares.mean())
        others = jnp.maximum(shares, needed ** (1 / (len(shares) - 1)) / width)
    span = design.placement.axes.used[0] - 1
    own, others = (jnp.maximum(h * span, 0.45 / kernel.spread) for h in (shares, others))
    starts = jnp.array(shape.starts[: shape.curves], shares.dtype)[:, None]
    position = design.basis.position[:, : shape.curves] - starts
    sums = functools.partial(_binned_sums, shape.grid) if _binnable(shape) else _exact_sums
    without, joint = sums(design.layout, position, kernel, own, others, weights.values)
    usable = joint > jnp.finfo(joint.dtype).tiny ** 0.25
    return jnp.where(usable, without / jnp.where(usable, joint, 1), 0) * shares[:, None]


def _binnable(shape: Shape) -> bool:
    return shape.curves <= 3 and shape.grid**shape.curves <= _MAX_CELLS


def _binned_sums(
    grid: int,
    layout: Layout,
    position: Array,
    kernel: Kernel,
    own: Array,
    others: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """Kernel sums without and with each covariate, from counts on the full grid."""
    d = len(own)

    def corners(position: Array) -> tuple[Array, Array]:
        cell, fraction = split_position(position, grid - 1)
        hats = (1 - fraction, fraction)
        steps = list(itertools.product((0, 1), repeat=d))
        index = [sum((cell[a] + up[a]) * grid ** (d - 1 - a) for a in range(d)) for up in steps]
        share = [math.prod(hats[up[a]][a] for a in range(d)) for up in steps]
        return jnp.array(index), jnp.array(share)

    def count(position: Array, weights: Array) -> Array:
        index, share = corners(position)
        return layout.hardware.tally(grid**d, index, share * weights)

    def smooth(table: Array, axis: int, cells: Array) -> Array:
        index = jnp.arange(grid, dtype=table.dtype)
        matrix = abs(kernel.shape((index - index[:, None]) / cells[axis]))
        smoothed = jnp.tensordot(matrix, table, (1, axis), precision=lax.Precision.HIGHEST)
        return jnp.moveaxis(smoothed, 0, axis)

    counts = layout.total(count, position, weights).reshape((grid,) * d)
    without, joint = [], []
    for j in range(d):
        rest = [axis for axis in range(d) if axis != j]
        table = functools.reduce(lambda table, axis: smooth(table, axis, others), rest, counts)
        without.append(jnp.broadcast_to(table.sum(j, keepdims=True), table.shape).ravel())
        joint.append(smooth(table, j, own).ravel())

    def read(position: Array) -> tuple[Array, Array]:
        index, share = corners(position)
        first, second = (
            jnp.stack([(take(table, index) * share).sum(0) for table in tables])
            for tables in (without, joint)
        )
        return first, second

    return layout.each(read, position)


def _exact_sums(
    layout: Layout, position: Array, kernel: Kernel, own: Array, others: Array, weights: Array
) -> tuple[Array, Array]:
    """The same sums over all pairs of rows, for more covariates than a grid can hold."""
    d = len(own)
    position, weights = layout.join(position), layout.join(weights)
    columns = position.T

    def row(at: Array) -> tuple[Array, Array]:
        gaps = [columns[a] - at[a] for a in range(d)]
        wide = [abs(kernel.shape(gaps[a] / others[a])) for a in range(d)]
        rest = [math.prod(wide[:j] + wide[j + 1 :], start=weights) for j in range(d)]
        joint = [rest[j] * abs(kernel.shape(gaps[j] / own[j])) for j in range(d)]
        return jnp.stack([r.sum() for r in rest]), jnp.stack([k.sum() for k in joint])

    return jax.tree.map(layout.split, layout.pairwise(row, position, 24 * d))
