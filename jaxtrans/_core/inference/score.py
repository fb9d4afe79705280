"""PL's score, equation (11), and its pieces."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.pl import Blur, ProfileLikelihood, sharpen
from jaxtrans._core.criteria.residuals import Residuals, spline_weights
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._jax.indexing import dot, split_position, take


class Score(NamedTuple):
    """The score and its pieces. A dot is a derivative in θ, and a prime one in the argument.

    With several parameters, the dotted pieces have one column for each.
    """

    score: Array  # the weighted mean of `contributions`, which is −∂loss/∂θ
    contributions: Array  # [f′·(Λ̇ − ṁ) + ḟ]/f + Λ̇′/Λ′
    residuals: Array  # ε̂ = Λ_θ(y) − m̂_θ(X)
    lambda_dot: Array  # Λ̇_θ(y)
    m_dot: Array  # ṁ_θ(X)
    f: Array  # f̂(ε̂)
    f_prime: Array  # f̂′(ε̂)
    f_dot: Array  # ∂f̂(e)/∂θ at e = ε̂, including the movement of the bandwidth


def _log_density(problem: Problem, residuals: Residuals, at: Array) -> Array:
    """log f̂ of the working-scale residuals, at one point per row."""
    criterion = problem.model.rule
    assert isinstance(criterion, ProfileLikelihood)
    density = criterion.density(cast(Blur, problem.state), residuals)

    def chunk(at: Array) -> Array:
        position = density.axis(residuals.standardise(at)) - 1
        cell, fraction = split_position(position, len(density.mass) - 3)
        around = take(sharpen(density.log_density), cell[:, None] + jnp.arange(4, dtype=cell.dtype))
        return (around * spline_weights(fraction)).sum(-1)

    return residuals.layout.each(chunk, at) - jnp.log(residuals.scale)


def score_pieces(problem: Problem, theta: Array) -> Score:
    family, layout = problem.model.family, problem.design.layout

    def residuals(theta: Array) -> Array:
        return problem.response.affine(theta)[1] * problem.point(theta).residuals

    def log_f(theta: Array, e: Array) -> Array:
        slope = problem.response.affine(theta)[1]
        return _log_density(problem, problem.residuals(theta), e / slope) - jnp.log(slope)

    def moving(theta: Array) -> tuple[Array, ...]:
        at = (family.member(theta), problem.response.y)
        return family.value(*at), residuals(theta), log_f(theta, e), family.log_slope(*at)

    e = residuals(theta)
    value, log_f_prime = jax.jvp(lambda e: log_f(theta, e), (e,), (jnp.ones_like(e),))
    lambda_dot, e_dot, log_f_dot, jacobian_dot = jax.vmap(
        lambda direction: jax.jvp(moving, (theta,), (direction,))[1], out_axes=1
    )(jnp.eye(len(theta), dtype=theta.dtype))
    contributions = log_f_prime[:, None] * e_dot + log_f_dot + jacobian_dot
    f = jnp.exp(value)

    def dotted(rows: Array) -> Array:
        return rows[:, 0] if len(theta) == 1 else rows

    return Score(
        family.member(layout.total(dot, contributions, problem.weights.values)),
        dotted(contributions),
        e,
        dotted(lambda_dot),
        dotted(lambda_dot - e_dot),
        f,
        f * log_f_prime,
        dotted(f[:, None] * log_f_dot),
    )
