"""Alternating conditional expectations (Breiman and Friedman 1985)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.blocks import Blocks, SparseColumns
from jaxtrans._core.design.placement import Axes, Design, Stacks, build_design
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.smoothers.backfitting import backfit
from jaxtrans._core.smoothers.bandwidth import rule_of_thumb
from jaxtrans._core.smoothers.binned import binned_counts, cross_tabulate
from jaxtrans._core.smoothers.local import Local, smooth_matrices
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled

_SQUARINGS = 12


def ace(problem: Problem, theta: Array, blocks: Blocks) -> tuple[Array, Array, Array]:
    """Nodes in y, the Λ that minimises equation (5) there, and the number of nodes in use.

    ACE alternates E[Λ(Y) | X], by backfitting, with E[m(X) | Y], by a local linear smoother. On the
    grids one round is a small matrix, and squaring it runs thousands of rounds. Λ comes back with
    the mean and the variance of the working response at θ. `blocks` are those of a single curve.
    """
    design, weights, response = problem.design, problem.weights, problem.response
    like: dict[str, Any] = {"linear": len(blocks.dense) - 1, "scaled": design.support is not None}
    x, widths = _as_covariate(response, blocks.sparse, weights.size, **like)
    on_y, _ = build_design(design.layout, blocks, None, x, weights, adaptive=True, sized=True)
    own = binned_counts(on_y, weights.values).own
    given_y, given_x = smooth_matrices(Local(), on_y, widths, own)[0], problem.linear
    if given_x.tilt is not None:
        given_x = backfit(Local(), design, problem.widths, binned_counts(design, weights.values))
    smoothers = (given_x.solved.operator, given_y.estimate, own[0])
    return _alternate(design, response, theta, on_y.basis.position, on_y.placement.axes, *smoothers)


@stage
def _as_covariate(
    response: Response, sparse: SparseColumns, size: Array, *, linear: int, scaled: bool
) -> tuple[Stacks, Array]:
    # Local lines in log y, or in asinh y, do not flatten a transformation with a long tail.
    values = response.compressed(response.y)[:, None]
    stack = jnp.pad(values, ((0, 0), (0, len(sparse.start) - 1), (0, 0)))
    none = jnp.zeros((len(values), linear, values.shape[-1]), values.dtype)
    x = Stacks(stack, none, jnp.ones_like(stack) if scaled else None)
    return x, 0.6 * rule_of_thumb(Local(), sparse, size, None)


@stage
@rolled
def _alternate(
    design: Design,
    response: Response,
    theta: Array,
    position: Array,
    axes: Axes,
    given_x: Array,
    given_y: Array,
    counts: Array,
) -> tuple[Array, Array, Array]:
    given_y, counts, grid = given_y[0], counts[0], counts.shape[-1]
    joint = cross_tabulate(design, response.weights, position[:, 0], grid)
    mass = counts.sum(1)
    one_round = dot(dot(given_y, joint.T), dot(given_x, joint))
    one_round = one_round - dot(mass, one_round)

    def square(_: Array, matrix: Array) -> Array:
        return dot(matrix, matrix) / abs(dot(matrix, matrix)).max()

    nodes = response.expanded(axes.nodes[0] + axes.origin[0])
    start = response.z_at(theta, nodes)
    level = dot(mass, start)
    start = start - level
    curve = dot(lax.fori_loop(0, _SQUARINGS, square, one_round), start)
    ratio = jnp.sqrt(dot(start, dot(counts, start)) / dot(curve, dot(counts, curve)))
    return nodes, level + curve * ratio * jnp.sign(dot(curve, dot(counts, start))), axes.used[0]
