"""The infinitesimal jackknife: how θ̂ responds to the weight of each row.

It needs the derivative along θ of the loss's gradient in θ and in the weights. The grids, the
bandwidths of m̂ and the effective sample size stay fixed. Each function here does one direction of
θ, and returns that row of the curvature and the rows' pull along it: without row i, θ̂ would be
about θ̂ − curvature⁻¹·pull_i.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.base import Expansion, expand
from jaxtrans._core.joint import chord, influence
from jaxtrans._core.problem import Problem
from jaxtrans._core.response import Response
from jaxtrans._core.rows import batched_map
from jaxtrans._core.score import score_pieces
from jaxtrans._core.smoothers.backfitting import backfit_pullback
from jaxtrans._core.smoothers.binned import regress
from jaxtrans._core.stages import stage, warm_stage
from jaxtrans._core.tracing import flat
from jaxtrans._core.variance import influence_of


def jackknife(problem: Problem, theta: Array, direction: Array) -> tuple[Array, Array]:
    """A joint problem must be `at` θ."""
    if problem.joint is not None:
        model, here = problem.joint.model, problem.joint.here
        if problem.model.rule.fits_law:
            local = influence.of_likelihood(model, here, direction)
            if chord.applies(problem.joint):
                return chord.steadied(problem.joint, problem.space, local)
            return local
        return influence.of_criterion(model, problem.smoothed().judge, here, direction)
    route = in_stages if problem.has_staged_jackknife else in_one_program
    return route(problem.smoothed(), theta, direction)


def row_influence(problem: Problem, theta: Array) -> list[Array]:
    """Each row's influence on each parameter; for use inside a stage."""
    directions = jnp.eye(len(theta), dtype=theta.dtype)
    curvature, pull = batched_map(functools.partial(jackknife, problem, theta), directions, 1)
    with jax.default_matmul_precision("highest"):
        moves = influence_of(curvature, jnp.moveaxis(pull, 0, -1))
    is_fixed = problem.space.low == problem.space.high
    return list(jnp.moveaxis(jnp.where(is_fixed, 0, moves), -1, 0))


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
    ones = _ones_like(problem.weights.values)
    back, back_along = (
        regress(design, linear.solved.transposed, None, ones, point.residuals)
        for point in (found.gradient, found.bend)
    )
    # The operator enters the gradient as (Bᵀg)·operator·(BᵀWz); this is the product rule.
    left = [back_along.response, back.response]
    local, weights = problem.model.smoothing.local, problem.weights.values
    by_counts = backfit_pullback(local, design, problem.widths, linear, weights, left, right)
    returned = (back.residuals, back_along.residuals, by_counts)
    return _through_response(problem.response, theta, direction, found, *returned)


@stage
def _ones_like(rows: Array) -> Array:
    return jnp.ones_like(rows)


@warm_stage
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
    rows = (
        response.feature,
        weights,
        gradient.residuals,
        bend.residuals,
        unexplained,
        unexplained_along,
    )
    curvature, mixed = jax.jvp(
        by_jacobian, (theta, gradient.log_jacobian), (direction, bend.log_jacobian)
    )[1]
    curvature += layout.total(lambda chunk: jax.jacfwd(by_rows)(theta, chunk), rows)
    mixed += found.mixed - by_counts - layout.each(by_weight, rows)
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
