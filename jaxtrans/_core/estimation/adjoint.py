"""The infinitesimal jackknife of a least squares regression.

It needs the derivative along θ of the loss's gradient in θ and in the weights.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.rule import Expansion, expand
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.smoothers.backfitting import backfit_pullback
from jaxtrans._core.smoothers.binned import regress
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.stages import row_stage, stage
from jaxtrans._jax.tracing import rolled

if TYPE_CHECKING:
    from jaxtrans._core.estimation.backfitted import Backfitted


@stage
@rolled
def in_one_program(problem: Problem, theta: Array, direction: Array) -> tuple[Array, Array]:
    """For any model whose blocks have no spare places."""

    def gradients(theta: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(problem.weights.values)
        return jax.grad(lambda t, factors: problem.reweighted(factors).loss(t), (0, 1))(theta, ones)

    curvature, mixed = jax.jvp(gradients, (theta,), (direction,))[1]
    return curvature, -mixed


def in_stages(problem: "Backfitted", theta: Array, direction: Array) -> tuple[Array, Array]:
    """The same for additive backfitting, by the chain rule through the stages' own derivatives.

    The residuals are z − B·operator·Bᵀ·W·z, so a gradient g in them goes back as a regression of g
    with the transposed operator, and likewise its derivative ġ.
    """
    design, linear = problem.design, problem.linear
    at, along = problem.differentiate(theta, direction)
    found = expand(problem.criterion, at.point, along.point)
    right = [at.regression.response, along.regression.response]
    del at, along  # to free their rows
    ones = _ones_like(problem.weights.values)
    back, back_along = (
        regress(design, linear.solved.transposed, None, ones, point.residuals)
        for point in (found.gradient, found.bend)
    )
    # The operator enters the gradient as (Bᵀg)·operator·(BᵀWz); this is the product rule.
    left = [back_along.response, back.response]
    local, weights = problem.model.smoothing.local, problem.weights.values
    by_counts = backfit_pullback(local, design, problem.widths, linear, weights, left, right)
    unexplained = (back.residuals, back_along.residuals)
    return _through_response(problem.response, theta, direction, found, unexplained, by_counts)


@stage
def _ones_like(rows: Array) -> Array:
    return jnp.ones_like(rows)


@row_stage
def _through_response(
    response: Response,
    theta: Array,
    direction: Array,
    found: Expansion,
    unexplained: tuple[Array, Array],
    by_counts: Array,
) -> tuple[Array, Array]:
    """The last link: with g the gradient in the residuals and v its fit, that in z is g − w·v."""
    layout, weights = response.layout, response.weights

    def by_rows(theta: Array, chunk: tuple[Array, ...]) -> Array:
        feature, w, g, g_along, rest, rest_along = chunk

        def pulled_back(theta: Array, g: Array, rest: Array) -> Array:
            return (g - w * (g - rest)) * response.transform(theta, feature)

        return jax.jvp(pulled_back, (theta, g, rest), (direction, g_along, rest_along))[1].sum()

    def by_weight(chunk: tuple[Array, ...]) -> Array:
        feature, _, g, g_along, rest, rest_along = chunk

        def pulled_back(theta: Array, explained: Array) -> Array:
            return explained * response.transform(theta, feature)

        return jax.jvp(pulled_back, (theta, g - rest), (direction, g_along - rest_along))[1]

    def by_jacobian(theta: Array, factor: Array) -> tuple[Array, Array]:
        def term(theta: Array, weights: Array) -> Array:
            return factor * response.reweighted(weights).log_jacobian(theta)

        return jax.grad(term, (0, 1))(theta, weights)

    gradient, bend = found.gradient, found.bend
    rows = (response.feature, weights, gradient.residuals, bend.residuals, *unexplained)
    at, along = (theta, gradient.log_jacobian), (direction, bend.log_jacobian)
    _, (curvature, mixed) = jax.jvp(by_jacobian, at, along)
    curvature += layout.total(lambda chunk: jax.jacfwd(by_rows)(theta, chunk), rows)
    mixed += found.mixed - by_counts - layout.each(by_weight, rows)
    return curvature, response.pull(mixed)
