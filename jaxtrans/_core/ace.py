"""Alternating conditional expectations (Breiman and Friedman 1985)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core import basis as passes
from jaxtrans._core.basis import Basis, Shape
from jaxtrans._core.design import Covariates, automatic_grid
from jaxtrans._core.problem import Problem
from jaxtrans._core.rows import dot, interleave, tally
from jaxtrans._core.smoothers.backfitting import Backfitting
from jaxtrans._core.smoothers.bandwidth import rule_of_thumb
from jaxtrans._core.smoothers.base import binned_counts
from jaxtrans._core.solver import weigh

_SQUARINGS = 12


def ace(problem: Problem, theta: Array) -> tuple[Array, Array, Array]:
    """Nodes in y, the Λ that minimises equation (5) there, and the number of nodes in use.

    ACE alternates E[Λ(Y) | X], by backfitting, with E[m(X) | Y], by a local linear smoother. On the
    grids one round is a small matrix, and squaring it runs thousands of rounds. Λ comes back with
    the mean and the variance of the working response at θ.
    """
    design, layout, weights = problem.design, problem.design.layout, problem.weights
    smoother, grid = Backfitting(), automatic_grid(layout.capacity, 1)
    # Local lines in log y, or in asinh y, do not flatten a transformation with a long tail.
    positive = problem.model.transform.domain[0] >= 0
    forward, backward = (jnp.log, jnp.exp) if positive else (jnp.arcsinh, jnp.sinh)
    scaled = forward(problem.y / problem.anchor.unit)[:, None]
    none = scaled[:, :0]
    as_covariate = Covariates(scaled, none, none.astype(jnp.int32), jnp.stack([none, none], 2))
    on_y, _, counts, size = weigh(
        layout, Shape(1, 0, (), 0, grid, 2), smoother, as_covariate, weights
    )
    widths = rule_of_thumb(smoother, on_y, size).scaled(jnp.full(1, 0.6, size.dtype))
    given_y = smoother._matrices(on_y, widths, counts)[0].estimate[0]
    counts = counts[:grid, :grid]

    def chunk(basis: Basis, response: Basis, weights: Array) -> Array:
        slots, at = passes.slots(design.shape, basis), passes.slots(on_y.shape, response)
        hats = [weights * hat[0] for hat in at.hats]
        dense = lax.map(
            lambda x: tally(grid, at.cell[0], x[:, None] * interleave(hats)), slots.dense
        )
        table = jnp.concatenate([passes.cross(design.shape, slots, hats, at.cell[0], grid), dense])
        return table[..., 0] + jnp.roll(table[..., 1], 1, axis=1)

    joint = layout.total(chunk, design.basis, on_y.basis, weights)
    given_x = problem.linear.operator
    if problem.linear.tilt is not None:
        plain = binned_counts(design, weights)
        given_x = smoother._linear_map(design, problem.widths, weights, plain).operator
    mass = counts.sum(1)
    one_round = dot(dot(given_y, joint.T), dot(given_x, joint))
    one_round = one_round - dot(mass, one_round)

    def square(_: Array, matrix: Array) -> Array:
        return dot(matrix, matrix) / abs(dot(matrix, matrix)).max()

    axes, family = on_y.grids.curves, problem.model.transform
    nodes = problem.anchor.unit * backward(axes.nodes[0] + axes.origin[0])
    nodes = jnp.clip(nodes, problem.anchor.low, problem.anchor.high)
    start = family._working(
        problem.member(theta), family._feature(nodes, problem.anchor), problem.anchor
    )
    level = dot(mass, start)
    start = start - level
    curve = dot(lax.fori_loop(0, _SQUARINGS, square, one_round), start)
    ratio = jnp.sqrt(dot(start, dot(counts, start)) / dot(curve, dot(counts, curve)))
    return nodes, level + curve * ratio * jnp.sign(dot(curve, dot(counts, start))), axes.used
