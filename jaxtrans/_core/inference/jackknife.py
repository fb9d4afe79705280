"""The rows' influence on θ̂: by the jackknife, or by the paper's theorems.

Like `Problem.jackknife`, each theorem gives the rows' pull along a direction of θ.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.inference.score import score_pieces
from jaxtrans._core.results.variance import influence_of
from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled


def row_influence(problem: Problem, theta: Array) -> list[Array]:
    """Each row's influence on each parameter; for use inside a stage."""
    directions = jnp.eye(len(theta), dtype=theta.dtype)
    curvature, pull = batched_map(functools.partial(problem.jackknife, theta), directions, 1)
    with jax.default_matmul_precision("highest"):
        moves = influence_of(curvature, jnp.moveaxis(pull, 0, -1))
    is_fixed = problem.space.low == problem.space.high
    return list(jnp.moveaxis(jnp.where(is_fixed, 0, moves), -1, 0))


@stage
@rolled
def likelihood_scores(problem: Problem, theta: Array) -> Array:
    """Theorem 4.1's pull: each row's term of the score (11), as if m and f were known."""
    pieces = score_pieces(problem, theta)
    terms = pieces.contributions.reshape(problem.design.layout.chunks, len(theta), -1)
    return (terms - pieces.score.reshape(-1, 1)) * problem.weights.values[:, None]


@stage
@rolled
def linearised_moments(problem: Problem, theta: Array, direction: Array) -> tuple[Array, Array]:
    """Theorem 4.2: with Γ = ∂G/∂θ, the curvature ∫ΓΓᵀdμ and each row's share of ∫Γ·G dμ."""
    problem = problem.smoothed()
    (_, measure), (slope, _) = jax.jvp(problem.moments, (theta,), (direction,))

    def projection(theta: Array, factors: Array) -> Array:
        return (measure * slope * problem.reweighted(factors).moments(theta)[0]).sum()

    curvature, pull = jax.grad(projection, (0, 1))(theta, jnp.ones_like(problem.weights.values))
    return curvature, -pull
