"""The loss at many values of θ."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.basis import Basis, additive, cross
from jaxtrans._core.criteria.base import Residuals, spread
from jaxtrans._core.problem import Problem
from jaxtrans._core.rows import Pass, batched_map, dot, fence, interleave, split_position, tally
from jaxtrans._core.smoothers.base import tilted_slots

# From here on, the rounding of single rows averages out to about 1e-6 in the loss.
COARSE_ROWS = 2**17
_RESPONSE_NODES = 512


def profile(problem: Problem, thetas: Array) -> Array:
    """The loss at each row of `thetas`."""
    if problem.design.layout.capacity >= COARSE_ROWS:
        return _coarse(problem, thetas)
    return _exact(problem, thetas)


def _exact(problem: Problem, thetas: Array) -> Array:
    return batched_map(jax.checkpoint(problem.loss), thetas, problem.design.layout.theta_batch)


@jax.custom_jvp
def _coarse(problem: Problem, thetas: Array) -> Array:
    """One pass for all the regressions, and then one for each θ that counts its residuals."""
    if not problem.model.structure._is_additive:
        return _exact(problem, thetas)
    family, design, anchor = problem.model.transform, problem.design, problem.anchor
    table = _cross_tabulate(problem)
    counts = problem.linear.counts
    # The moments of the residuals follow from the table if its counts are the plain ones.
    rough = problem.model.criterion._bins_residuals and problem.linear.tilt is None

    # These passes are bound by memory traffic, and single precision resolves a fine bin.
    short = jax.tree.map(_single, design.basis)
    features = _single(problem.feature) if family._suits_float32 else problem.feature
    weights = problem.weights
    if weights.dtype == jnp.float64:
        weights = lax.optimization_barrier(weights.ravel())

    def loss(theta: Array) -> Array:
        member = problem.member(theta)
        z = family._working(member, family._feature(table.nodes, anchor), anchor)
        response = dot(table.sums, z)
        fit = dot(problem.linear.operator, response)
        if not rough:
            return problem.judge(problem.residuals(theta, problem.working(theta), fit))

        def read(rows: tuple[Basis, Array]) -> Array:
            """The standardised residuals of one chunk, or of several at once, as a vector."""
            basis, feature = rows
            evaluate: Pass = functools.partial(
                additive, design.shape, coefficients=_single(fit / scale)
            )

            def fitted() -> Array:
                return (jax.vmap(evaluate) if feature.ndim > 1 else evaluate)(basis)

            apart = fence(fitted, fit) if design.layout.theta_batch == 1 else fitted()
            at, shift, factor = (v.astype(feature.dtype) for v in (member, centre, 1 / scale))
            z = family._working(at, feature.ravel(), anchor)
            return _single((z - shift) * factor) - apart.ravel()

        intercept, projected = design.shape.starts[-1], dot(counts, fit)
        square = dot(table.sums[intercept], z * z) - dot(table.between, jnp.diff(z) ** 2)
        error = square - dot(fit, 2 * response - projected)
        centre = (response - projected)[intercept]
        scale = spread(centre, jnp.maximum(error, 100 * jnp.finfo(z.dtype).eps * square))
        moments = (centre, scale, problem.size, problem.log_jacobian(theta))
        rows = (short, features)
        return problem.judge(Residuals(design.layout, rows, weights, *moments, read))

    if design.layout.theta_batch == 1:
        # A histogram takes one core, so two θ at a time keep the other busy.
        return lax.scan(lambda _, theta: (None, loss(theta)), None, thetas, unroll=2)[1]
    return batched_map(loss, thetas, design.layout.theta_batch)


@_coarse.defjvp
def _coarse_jvp(primals: tuple[Problem, Array], tangents: tuple[Problem, Array]) -> tuple:
    return jax.jvp(_exact, primals, tangents)


def _single(values: Array) -> Array:
    return values.astype(jnp.float32) if values.dtype == jnp.float64 else values


class _Table(NamedTuple):
    """The rows binned by y as well: Bᵀ·W·f(y) ≈ sums·f(nodes) for any smooth f."""

    nodes: Array
    sums: Array
    between: Array  # Σ w·t·(1 − t) in each cell, where t is the way through it


def _cross_tabulate(problem: Problem) -> _Table:
    design, anchor, size = problem.design, problem.anchor, _RESPONSE_NODES
    positive = problem.model.transform.domain[0] >= 0
    forward, backward = (jnp.log, jnp.exp) if positive else (jnp.arcsinh, jnp.sinh)
    low, high = forward(anchor.low / anchor.unit), forward(anchor.high / anchor.unit)
    nodes = anchor.unit * backward(jnp.linspace(low, high, size))

    def chunk(basis: Basis, tilt: Array | None, weights: Array, scaled: Array) -> list[Array]:
        cell, fraction = split_position((scaled - low) * ((size - 1) / (high - low)), size - 1)
        hats = [weights * (1 - fraction), weights * fraction]
        slots = tilted_slots(design.shape, basis, tilt)
        both = interleave(hats)
        return [
            cross(design.shape, slots, hats, cell, size),
            tally(size, cell, interleave([*hats, hats[0] * fraction])),
            lax.map(lambda column: tally(size, cell, column[:, None] * both), basis.linear),
        ]

    scaled = forward(problem.y / anchor.unit)
    rows = (design.basis, problem.linear.tilt, problem.weights, scaled)
    sparse, margin, linear = design.layout.total(chunk, *rows)
    table = jnp.concatenate([sparse, margin[None, :, :2], linear])
    sums = table[..., 0] + jnp.roll(table[..., 1], 1, axis=1)
    return _Table(jnp.clip(nodes, anchor.low, anchor.high), sums, margin[:-1, 2])
