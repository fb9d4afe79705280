"""The kernel regression of one term, as matrices that act on its binned response."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.basis import Shape
from jaxtrans._core.design import Axes, Grids
from jaxtrans._core.kernels import Kernel
from jaxtrans._core.rows import dot


class Window(NamedTuple):
    """A kernel on a term's nodes, indexed [evaluation node, data node]."""

    kernel: Array  # each column integrates to one
    offsets: Array  # (axes, nodes, nodes): data node minus evaluation node
    quadrature: Array  # the trapezoid rule on the nodes


class TermMatrices(NamedTuple):
    """Maps from a term's binned partial residuals Bᵀ·W·r to tables on its nodes."""

    estimate: Array  # the component itself
    smoothed: Array  # the component integrated against each row's kernel, as other terms see it


def _axis_window(kernel: Kernel, tail: float, nodes: Array, count: Array, cells: Array) -> Window:
    index = jnp.arange(len(nodes), dtype=nodes.dtype)
    used = (index < count).astype(nodes.dtype)
    quadrature = jnp.where((index == 0) | (index == count - 1), 0.5, used)
    offsets = (nodes - nodes[:, None]) / (nodes[-1] - nodes[0])
    gaps = jnp.diagonal(offsets, 1)
    gaps = jnp.where(used[1:] > 0, jnp.maximum(gaps, jnp.finfo(nodes.dtype).eps ** 2), 1)
    narrower = jnp.minimum(jnp.pad(gaps, (1, 0), "edge"), jnp.pad(gaps, (0, 1), "edge"))
    # Below half a cell of spread, the grid and not the kernel sets the resolution.
    cells = jnp.maximum(cells, 0.45 / kernel.spread)
    # A faint, long tail decides what an empty window or one with a single distinct value holds:
    # the level and the slope of the nearest rows. It falls off faster than their leverage grows.
    distance = jnp.minimum(abs(offsets) / narrower[:, None], jnp.finfo(nodes.dtype).max ** 0.15)
    faint = tail / (1 + (distance / (2.6 * kernel.spread * cells)) ** 2) ** 2
    weights = (kernel.shape((index - index[:, None]) / cells) + faint) * used
    weights = weights / jnp.where(used > 0, dot(quadrature, weights), 1)
    return Window(weights, offsets[None], quadrature)


def _product(first: Window, second: Window) -> Window:
    ones = jnp.ones_like(first.kernel)
    offsets = [jnp.kron(first.offsets[0], ones), jnp.kron(ones, second.offsets[0])]
    return Window(
        jnp.kron(first.kernel, second.kernel),
        jnp.stack(offsets),
        jnp.kron(first.quadrature, second.quadrature),
    )


def window(kernel: Kernel, tail: float, nodes: Array, count: Array, cells: Array) -> Window:
    """The window of a curve (nodes of shape (G,)) or a surface (2, G); `cells` is h in nodes."""
    if nodes.ndim == 1:
        return _axis_window(kernel, tail, nodes, count, cells)
    return _product(*(_axis_window(kernel, tail, nodes[a], count, cells[a]) for a in (0, 1)))


def _solve_small(matrix: Array, right: Array) -> Array:
    """Solve (axes, axes, nodes) against (axes, nodes, nodes), for one or two axes."""
    if len(matrix) == 1:
        return right / matrix[0, 0][:, None]
    (a, b), (c, d) = matrix[..., None]
    scale = a * d - b * c
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / scale


def term_matrices(view: Window, counts: Array, degree: int, signed: bool) -> TermMatrices:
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


class Bandwidths(NamedTuple):
    """Bandwidths as shares of each axis."""

    curves: Array  # (curves,)
    surfaces: Array  # (surfaces, 2)

    def scaled(self, factors: Array) -> "Bandwidths":
        """Multiply by one factor per smooth term."""
        split = len(self.curves)
        return Bandwidths(self.curves * factors[:split], self.surfaces * factors[split:, None])


def own_blocks(shape: Shape, counts: Array) -> list[Array]:
    """The diagonal blocks of `counts`: one stack for the curves and one for the surfaces."""
    groups = (range(shape.curves), range(shape.curves, shape.smooth))
    return [
        jnp.stack([counts[shape.block(term), shape.block(term)] for term in group])
        for group in groups
        if group
    ]


def smooth_matrices(
    kernel: Kernel,
    degree: int,
    tail: float,
    shape: Shape,
    grids: Grids,
    bandwidths: Bandwidths,
    counts: Array,
) -> list[TermMatrices]:
    """The matrices of every smooth term, stacked like `own_blocks`."""

    def stack(axes: Axes, shares: Array, blocks: Array) -> TermMatrices:
        def one(nodes: Array, share: Array, block: Array) -> TermMatrices:
            view = window(kernel, tail, nodes, axes.used, share * (axes.used - 1))
            return term_matrices(view, block, degree, kernel.order > 2)

        return jax.vmap(one)(axes.nodes, shares, blocks)

    kinds = [(grids.curves, bandwidths.curves), (grids.surfaces, bandwidths.surfaces)]
    kinds = [kind for kind in kinds if len(kind[1])]
    return [stack(*k, blocks) for k, blocks in zip(kinds, own_blocks(shape, counts), strict=True)]
