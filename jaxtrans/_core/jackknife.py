"""The infinitesimal jackknife: how θ̂ responds to the weight of each row.

It needs the derivative along θ of the loss's gradient in θ and in the weights. The grids, the
bandwidths of m̂ and the effective sample size stay fixed. Each function here does one direction of
θ, and returns that row of the curvature and the rows' pull along it: without row i, θ̂ would be
about θ̂ − curvature⁻¹·pull_i.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.base import Expansion, expand
from jaxtrans._core.problem import Problem
from jaxtrans._core.response import Response
from jaxtrans._core.score import score_pieces
from jaxtrans._core.smoothers.backfitting import backfit_pullback
from jaxtrans._core.smoothers.binned import regress
from jaxtrans._core.stages import stage
from jaxtrans._core.tracing import flat


def jackknife(problem: Problem, theta: Array, direction: Array) -> tuple[Array, Array]:
    route = in_stages if problem.has_staged_jackknife else in_one_program
    return route(problem.smoothed(), theta, direction)


@stage
def in_one_program(problem: Problem, theta: Array, direction: Array) -> tuple[Array, Array]:
    """For any model whose blocks have no spare places."""

    def gradients(theta: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(problem.weights.values)
        return jax.grad(lambda t, factors: problem.reweighted(factors).loss(t), (0, 1))(theta, ones)

    curvature, mixed = jax.jvp(gradients, (theta,), (direction,))[1]
    return curvature, -mixed


def in_stages(problem: Problem, theta: Array, direction: Array) -> tuple[Array, Array]:
    """The same for additive backfitting, by the chain rule through the stages' own derivatives.

    The residuals are z − B·operator·Bᵀ·W·z, so a gradient g in them goes back as a regression of g
    with the transposed operator, and likewise its derivative ġ.
    """
    design, linear = problem.design, problem.linear
    at, along = problem.differentiate(theta, direction)
    found = expand(problem.judge, at.point, along.point)
    right = [at.regression.response, along.regression.response]
    del at, along  # to free their rows
    back, back_along = (
        regress(design, linear.solved.transposed, None, problem.weights.present, point.residuals)
        for point in (found.gradient, found.bend)
    )
    # The operator enters the gradient as (Bᵀg)·operator·(BᵀWz); this is the product rule.
    left = [back_along.response, back.response]
    local, weights = problem.model.smoothing.local, problem.weights.values
    by_counts = backfit_pullback(local, design, problem.widths, linear, weights, left, right)
    returned = (back.residuals, back_along.residuals, by_counts)
    return _through_response(problem.response, theta, direction, found, *returned)


@stage
@flat
def _through_response(
    response: Response,
    theta: Array,
    direction: Array,
    found: Expansion,
    unexplained: Array,
    unexplained_along: Array,
    by_counts: Array,
) -> tuple[Array, Array]:
    layout, weights = response.layout, response.weights

    def pulled_back(
        theta: Array, weights: Array, g: Array, rest: Array, by_jacobian: Array
    ) -> Array:
        z = response.z(theta)
        by_z = layout.total(
            lambda g, rest, w, z: ((g - w * (g - rest)) * z).sum(), g, rest, weights, z
        )
        return by_z + by_jacobian * response.reweighted(weights).log_jacobian(theta)

    def gradients(theta: Array, *cotangents: Array) -> tuple[Array, Array]:
        return jax.grad(pulled_back, (0, 1))(theta, weights, *cotangents)

    curvature, mixed = jax.jvp(
        gradients,
        (theta, found.gradient.residuals, unexplained, found.gradient.log_jacobian),
        (direction, found.bend.residuals, unexplained_along, found.bend.log_jacobian),
    )[1]
    mixed = mixed + found.mixed - by_counts
    # The weights are scaled to sum to one.
    return curvature, weights * (layout.mean(mixed, weights) - mixed)


@stage
def likelihood_scores(problem: Problem, theta: Array) -> Array:
    """Theorem 4.1's pull: each row's term of the score (11), as if m and f were known."""
    pieces = score_pieces(problem, theta)
    terms = pieces.contributions.reshape(problem.design.layout.chunks, len(theta), -1)
    return (terms - pieces.score.reshape(-1, 1)) * problem.weights.values[:, None]


@stage
def linearised_moments(problem: Problem, theta: Array, direction: Array) -> tuple[Array, Array]:
    """Theorem 4.2: with Γ = ∂G/∂θ, the curvature ∫ΓΓᵀdμ and each row's share of ∫Γ·G dμ."""
    problem = problem.smoothed()
    (_, measure), (slope, _) = jax.jvp(problem.moments, (theta,), (direction,))

    def projection(theta: Array, factors: Array) -> Array:
        return (measure * slope * problem.reweighted(factors).moments(theta)[0]).sum()

    curvature, pull = jax.grad(projection, (0, 1))(theta, jnp.ones_like(problem.weights.values))
    return curvature, -pull
