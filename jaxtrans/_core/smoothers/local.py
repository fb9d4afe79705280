"""The kernel regression of one term, as matrices that act on its binned response."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.blocks import SparseColumns, Tables
from jaxtrans._core.design.kernels import QUARTIC, Kernel
from jaxtrans._core.design.placement import Axes, Design, nodes_per_axis
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.loops import Fixed, pick, stacked
from jaxtrans._jax.stages import row_stage, small_stage
from jaxtrans._jax.trees import record, static

T = TypeVar("T")

_SQUARES = 12  # matrices of a term's size that are held at once


@record
class Local:
    """The local fit that every smooth term uses."""

    kernel: Kernel = QUARTIC
    degree: int = static(default=1)
    # Whether the bandwidths are chosen, on grids that follow the data.
    automatic: bool = static(default=True)


class KernelWindow(NamedTuple):
    """A kernel on a term's nodes, indexed [evaluation node, data node]."""

    kernel: Array  # each column integrates to one
    offsets: Array  # (axes, nodes, nodes): data node minus evaluation node
    quadrature: Array  # the trapezoid rule on the nodes


class TermMatrices(NamedTuple):
    """Maps from a term's binned partial residuals Bᵀ·W·r to tables on its nodes."""

    estimate: Array  # the component itself
    smoothed: Array  # the component integrated against each row's kernel, as other terms see it


Matrices = tuple[TermMatrices, ...]  # one stack for each of `Blocks.tables`


def _axis_window(
    kernel: Kernel, tail: Array, nodes: Array, count: Array, cells: Array, is_cyclic: Array
) -> KernelWindow:
    index = jnp.arange(len(nodes), dtype=nodes.dtype)
    used = (index < count).astype(nodes.dtype)
    quadrature = jnp.where((index == 0) | (index == count - 1), 0.5, used)
    inverse_range = 1 / (nodes[-1] - nodes[0])
    offsets, gaps = (nodes - nodes[:, None]) * inverse_range, jnp.diff(nodes) * inverse_range
    gaps = jnp.where(used[1:] > 0, jnp.maximum(gaps, jnp.finfo(nodes.dtype).eps ** 2), 1)
    narrower = jnp.minimum(jnp.pad(gaps, (1, 0), "edge"), jnp.pad(gaps, (0, 1), "edge"))
    steps, span = index - index[:, None], count - 1

    def around() -> tuple[Array, Array, Array]:
        """A cycle's last node is its first, and its regressor falls to 0 at the far side."""
        near = steps - span * jnp.round(steps / span)
        return near, abs(near), gaps[0] * near * (1 - (2 * near / span) ** 2)

    def along() -> tuple[Array, Array, Array]:
        return steps, abs(offsets) / narrower[:, None], offsets

    apart, distance, regressor = lax.cond(is_cyclic, around, along)
    # Below half a cell of spread, the grid and not the kernel sets the resolution.
    cells = jnp.maximum(cells, 0.45 / kernel.spread)
    # A faint, long tail decides what an empty window or one with a single distinct value holds:
    # the level and the slope of the nearest rows. It falls off faster than their leverage grows.
    distance = jnp.minimum(distance, jnp.finfo(nodes.dtype).max ** 0.15)
    faint = tail / (1 + (distance / (2.6 * kernel.spread * cells)) ** 2) ** 2
    weights = (kernel.shape(apart / cells) + faint) * used
    weights = weights / jnp.where(used > 0, dot(quadrature, weights), 1)
    return KernelWindow(weights, regressor[None], quadrature)


def _product(first: KernelWindow, second: KernelWindow) -> KernelWindow:
    ones = jnp.ones_like(first.kernel)
    offsets = [jnp.kron(first.offsets[0], ones), jnp.kron(ones, second.offsets[0])]
    return KernelWindow(
        jnp.kron(first.kernel, second.kernel),
        jnp.stack(offsets),
        jnp.kron(first.quadrature, second.quadrature),
    )


def _solve_small(matrix: Array, right: Array) -> Array:
    """Solve (axes, axes, nodes) against (axes, nodes, nodes), for one or two axes."""
    if len(matrix) == 1:
        return right / matrix[0, 0][:, None]
    (a, b), (c, d) = matrix[..., None]
    scale = a * d - b * c
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / scale


def term_matrices(view: KernelWindow, counts: Array, degree: int, signed: bool) -> TermMatrices:
    """Local constant or local linear regression, given the term's own block of Bᵀ·W·B.

    The kernel weights are interpolated between nodes but the regressor x is not, so a local linear
    fit reproduces a straight line exactly, however coarse or uneven the grid.
    """
    kernel, offsets, quadrature = view
    info = jnp.finfo(counts.dtype)
    mass = counts.sum(1)
    if signed:
        # Where the negative lobes nearly cancel the rest, a fourth-order window is unusable.
        cancelled = dot(kernel, mass) < 0.3 * dot(abs(kernel), mass)
        kernel = jnp.where(cancelled[:, None], abs(kernel), kernel)
        total = dot(quadrature, kernel)
        kernel = kernel / jnp.where(total != 0, total, 1)
    level = kernel / jnp.maximum(dot(kernel, mass), info.tiny**0.4)[:, None]
    spread = (quadrature[:, None] * kernel).T
    if degree == 0:
        return TermMatrices(level, dot(spread, level))

    drift = (counts * offsets).sum(-1)  # how far each node's rows lie from it
    centre = (level * mass * offsets).sum(-1)
    centred = offsets - centre[..., None]
    instrument = level * centred
    moments = (instrument[:, None] * (drift[:, None] + mass * centred)[None]).sum(-1)
    ridge = 100 * info.eps * (instrument * mass * centred).sum(-1) + info.tiny**0.4
    identity = jnp.eye(len(offsets), dtype=counts.dtype)[..., None]
    slope = _solve_small(moments + identity * ridge, instrument)
    estimate = level - ((centre + dot(drift, level.T))[..., None] * slope).sum(0)
    tilted = dot(spread * offsets.swapaxes(1, 2), slope).sum(0)
    return TermMatrices(estimate, dot(spread, estimate) + tilted)


def widths_in_use(sparse: SparseColumns, axes: Axes, widths: Array) -> Array:
    """Each sparse column's bandwidth as a share of its axis: the term's own if it has one."""
    has_own, span = sparse.bandwidth > 0, (axes.nodes[:, 1] - axes.nodes[:, 0]) * (axes.used - 1)
    return jnp.where(has_own, sparse.bandwidth / jnp.where(has_own, span, 1), widths)


def term_bytes(tables: Tables, like: Array) -> int:
    """What one of a stack of terms takes while its matrices are made."""
    return _SQUARES * like.dtype.itemsize * tables.index.shape[1] ** 2


class _SmoothStack(NamedTuple):
    """Some smooth terms, and all that their matrices depend on but the counts."""

    local: Local
    sparse: SparseColumns
    axes: Axes
    tables: Tables
    widths: Array
    lanes: Fixed  # not the layout, or these programs would be compiled for each class of rows

    @classmethod
    def of(cls, local: Local, design: Design, widths: Array) -> list["_SmoothStack"]:
        blocks, axes = design.blocks, design.placement.axes
        lanes = (Fixed(design.layout.lanes(term_bytes(t, widths))) for t in blocks.tables)
        both = zip(blocks.tables, lanes, strict=True)
        return [cls(local, blocks.sparse, axes, tables, widths, each) for tables, each in both]

    def each(self, function: Callable[[Array], T], own: Array) -> T:
        return stacked(self.tables.count, len(own), function, self.lanes)

    def matrices(self, term: Array, own: Array) -> TermMatrices:
        local, sparse, axes, tables, *_ = self
        kernel, side = local.kernel, nodes_per_axis(tables)
        widths = widths_in_use(sparse, axes, self.widths)
        # With a given bandwidth the tail only fills empty windows; otherwise it steadies thin ones.
        faint = 1e-7 if own.dtype == jnp.float64 else 1e-4
        tails = jnp.where(sparse.bandwidth > 0, faint, 1e-3 if local.automatic else faint)

        def along(column: Array) -> KernelWindow:
            nodes, used = pick(axes.nodes, column)[:side], pick(axes.used, column)
            tail, cells = pick(tails, column).astype(own.dtype), pick(widths, column) * (used - 1)
            return _axis_window(kernel, tail, nodes, used, cells, pick(sparse.period, column) > 0)

        view = functools.reduce(_product, map(along, pick(tables.sparse, term)))
        # A resample can leave a level's curve no rows, and then any finite matrices will do.
        own = lax.cond(own.sum() > 0, lambda: own, lambda: jnp.diag(view.quadrature))
        return term_matrices(view, own, local.degree, kernel.order > 2)


@row_stage
def _matrices(terms: _SmoothStack, own: Array) -> TermMatrices:
    return terms.each(lambda term: terms.matrices(term, pick(own, term)), own)


@small_stage
def _pullback(terms: _SmoothStack, own: Array, cotangent: TermMatrices) -> Array:
    def one(term: Array) -> Array:
        _, pull_back = jax.vjp(functools.partial(terms.matrices, term), pick(own, term))
        return pull_back(TermMatrices(*(pick(stack, term) for stack in cotangent)))[0]

    return terms.each(one, own)


def smooth_matrices(
    local: Local, design: Design, widths: Array, own: tuple[Array, ...]
) -> Matrices:
    """The matrices of every smooth term, stacked like its block of the counts in `own`."""
    return tuple(map(_matrices, _SmoothStack.of(local, design, widths), own))


def matrices_pullback(
    local: Local, design: Design, widths: Array, own: tuple[Array, ...], cotangent: Matrices
) -> tuple[Array, ...]:
    """The gradient in `own` of `cotangent`·`smooth_matrices`."""
    return tuple(map(_pullback, _SmoothStack.of(local, design, widths), own, cotangent))
