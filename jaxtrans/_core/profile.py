"""The loss at many values of θ."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.basis import Basis
from jaxtrans._core.problem import Problem
from jaxtrans._core.rows import batched_map, dot, split_position, tally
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
    """One pass that bins each θ's residuals by counting, after one pass for all regressions."""
    tabulated = problem.model.structure._is_additive
    family = problem.model.transform
    if tabulated:
        nodes, table = _cross_tabulate(problem)
        feature, operator = family._feature(nodes, problem.anchor), problem.linear.operator

    def loss(theta: Array) -> Array:
        if tabulated:
            z = family._working(problem.member(theta), feature, problem.anchor)
            coefficients = dot(operator, dot(table, z))
        else:
            coefficients = problem.coefficients(theta)
        return problem.judge(problem.residuals(theta, coefficients, coarse=True))

    return batched_map(loss, thetas, problem.design.layout.theta_batch)


@_coarse.defjvp
def _coarse_jvp(primals: tuple[Problem, Array], tangents: tuple[Problem, Array]) -> tuple:
    return jax.jvp(_exact, primals, tangents)


def _cross_tabulate(problem: Problem) -> tuple[Array, Array]:
    """Nodes in y, and the table T for which Bᵀ·W·f(y) ≈ T·f(nodes) for any smooth f."""
    shape, anchor, size = problem.design.shape, problem.anchor, _RESPONSE_NODES
    positive = problem.model.transform.domain[0] >= 0
    forward, backward = (jnp.log, jnp.exp) if positive else (jnp.arcsinh, jnp.sinh)
    low, high = forward(anchor.low / anchor.unit), forward(anchor.high / anchor.unit)
    nodes = anchor.unit * backward(jnp.linspace(low, high, size))
    nodes = jnp.clip(nodes, anchor.low, anchor.high)

    def chunk(basis: Basis, tilt: Array | None, weights: Array, y: Array) -> Array:
        position = (forward(y / anchor.unit) - low) * ((size - 1) / (high - low))
        cell, fraction = split_position(position, size - 1)
        hats = jnp.stack([weights * (1 - fraction), weights * fraction], -1)
        design = tilted_slots(shape, basis, tilt)
        index, values = design.column * size + cell, design.value[..., None] * hats
        sparse = tally(shape.starts[-1] * size, index, values).reshape(-1, size, 2)
        dense = lax.map(lambda column: tally(size, cell, column[:, None] * hats), design.dense)
        return jnp.concatenate([sparse, dense])

    design = problem.design
    table = design.layout.total(chunk, design.basis, problem.linear.tilt, problem.weights, problem.y)
    return nodes, table[..., 0] + jnp.roll(table[..., 1], 1, axis=1)
