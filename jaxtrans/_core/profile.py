"""The loss at many values of θ."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core import basis as passes
from jaxtrans._core import stages
from jaxtrans._core.basis import Basis
from jaxtrans._core.criteria.base import Point
from jaxtrans._core.criteria.residuals import Residuals, Rough, spread
from jaxtrans._core.guards import sparse_jvp
from jaxtrans._core.loops import pick
from jaxtrans._core.problem import Problem
from jaxtrans._core.rows import COARSE_ROWS, batched_map, clamp, dot, fence, hats, tally
from jaxtrans._core.smoothers.binned import at_rows, cross_tabulate
from jaxtrans._core.stages import stage

_RESPONSE_NODES = 512


def profile(problem: Problem, thetas: Array) -> Array:
    """The loss at each row of `thetas`."""
    if problem.design.layout.capacity >= COARSE_ROWS and problem.is_linear:
        return _coarse_stage(problem, thetas)
    return _exact(problem, thetas)


def _exact(problem: Problem, thetas: Array) -> Array:
    return stages.over(problem.loss, thetas, problem.design.layout.theta_batch)


@stage
def _coarse_stage(problem: Problem, thetas: Array) -> Array:
    return _coarse(problem, thetas)


@jax.custom_jvp
def _coarse(problem: Problem, thetas: Array) -> Array:
    """One pass for all the regressions, and then one for each θ that counts its residuals."""
    design, response, judge = problem.design, problem.response, problem.judge
    family, anchor, blocks = response.family, response.anchor, design.blocks
    table = _by_response(problem)
    counts = problem.linear.counts.matrix
    # The moments of the residuals follow from the table if its counts are the plain ones.
    rough = problem.model.rule.bins_residuals and problem.linear.tilt is None

    # These passes are bound by memory traffic, and single precision resolves a fine bin.
    short = jax.tree.map(_single, design.basis)
    features = _single(response.feature) if family.suits_float32 else response.feature
    weights = judge.weights
    if weights.dtype == jnp.float64:
        weights = lax.optimization_barrier(weights.ravel())

    def loss(theta: Array) -> Array:
        z, log_jacobian = response.z_at(theta, table.nodes), response.log_jacobian(theta)
        binned = dot(table.sums, z)
        fit = dot(problem.linear.solved.operator, binned)
        if not rough:
            point = Point(response.z(theta) - at_rows(design, fit), log_jacobian)
            return judge.loss(judge.residuals(point))

        def read(rows: tuple[Basis, Array]) -> Array:
            """The standardised residuals of one chunk, or of several at once, as a vector."""
            basis, feature = rows
            evaluate = functools.partial(passes.read, blocks, coefficients=_single(fit / scale))

            def fitted() -> Array:
                return jax.vmap(evaluate)(basis) if feature.ndim > 1 else evaluate(basis)

            apart = fence(fitted, fit) if design.layout.theta_batch == 1 else fitted()
            at, shift, factor = (v.astype(feature.dtype) for v in (theta, centre, 1 / scale))
            z = family.working(family.member(at), feature.ravel(), anchor)
            return _single((z - shift) * factor) - apart.ravel()

        intercept, projected = blocks.dense[0], dot(counts, fit)
        square = dot(pick(table.sums, intercept), z * z) - dot(table.between, jnp.diff(z) ** 2)
        error = square - dot(fit, 2 * binned - projected)
        centre = pick(binned - projected, intercept)
        scale = spread(centre, jnp.maximum(error, 100 * jnp.finfo(z.dtype).eps * square))
        moments = (centre, scale, judge.size, log_jacobian, Rough((short, features), read))
        return judge.loss(Residuals(design.layout, features, weights, *moments))

    if design.layout.theta_batch == 1:
        # A histogram takes one core, so two θ at a time keep the other busy.
        pairs = jnp.pad(thetas, ((0, len(thetas) % 2), (0, 0)), "edge").reshape(
            -1, 2, thetas.shape[1]
        )
        return jnp.stack(lax.map(lambda pair: list(map(jax.jit(loss), pair)), pairs), 1).ravel()[
            : len(thetas)
        ]
    return batched_map(loss, thetas, design.layout.theta_batch)


_coarse.defjvp(functools.partial(sparse_jvp, _exact), symbolic_zeros=True)


def _single(values: Array) -> Array:
    return values.astype(jnp.float32) if values.dtype == jnp.float64 else values


class _Table(NamedTuple):
    """The rows binned by y as well: Bᵀ·W·f(y) ≈ sums·f(nodes) for any smooth f."""

    nodes: Array
    sums: Array
    between: Array  # Σ w·t·(1 − t) in each cell, where t is the way through it


def _by_response(problem: Problem) -> _Table:
    design, response, size = problem.design, problem.response, _RESPONSE_NODES
    low, high = response.compressed(response.anchor.low), response.compressed(response.anchor.high)
    position = clamp(
        (response.compressed(response.y) - low) * ((size - 1) / (high - low)), 0, size - 1
    )
    tilted = design._replace(basis=design.basis.scaled(problem.linear.tilt))

    def between(weights: Array, position: Array) -> Array:
        cell, left, right = hats(position)
        return tally(size, cell, weights * left * right)

    return _Table(
        response.expanded(jnp.linspace(low, high, size)),
        cross_tabulate(tilted, response.weights, position, size),
        design.layout.total(between, response.weights, position)[:-1],
    )
