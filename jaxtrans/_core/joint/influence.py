"""The infinitesimal jackknife of a joint fit, with its penalties held fixed.

As in `Problem.jackknife`, each function gives a row of the curvature and the rows' pull.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.base import Expansion, Judge, Point, expand
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.state import Tangent, point_and_tangent, standardised
from jaxtrans._core.stages import stage
from jaxtrans._core.tables import dot
from jaxtrans._core.tracing import flat


def _losses_along(model: Likelihood, x: Array, step: Array) -> Array:
    return jax.jvp(lambda x: model.each(model.losses, x), (x,), (step,))[1]


@stage
@flat
def of_likelihood(model: Likelihood, at: Tangent, direction: Array) -> tuple[Array, Array]:
    """θ̂ minimises the same loss as the other parameters, so its score is each row's own."""
    step = dot(at.drift, direction)
    return dot(dot(step, at.hessian), at.drift), model.response.pull(
        _losses_along(model, at.x, step)
    )


@stage
@flat
def of_coefficients(model: Likelihood, at: Tangent, gradients: list[Array]) -> tuple[Array, Array]:
    """As `Problem.influence_on`, where m's coefficients are divided by the precision."""

    def combination(x: Array) -> Array:
        p = model.split(x)
        return sum(map(dot, gradients, (p.mean / p.precision, p.scale)), jnp.zeros((), x.dtype))

    gradient = jax.grad(combination)(at.x)
    rows = model.response.pull(_losses_along(model, at.x, dot(at.undone, gradient)))
    return rows, dot(gradient, at.drift)


def of_criterion(
    model: Likelihood, judge: Judge, at: Tangent, direction: Array
) -> tuple[Array, Array]:
    """θ̂ minimises a criterion L, subject to the likelihood Q being least in the rest."""
    found = expand(judge, *point_and_tangent(model, at.x, at.drift, direction))
    return _constrained(model, at, direction, found)


@stage
@flat
def _constrained(
    model: Likelihood, at: Tangent, direction: Array, found: Expansion
) -> tuple[Array, Array]:
    """Differentiate the Lagrangian L − λ·∇Q along the path of the minimum."""
    step, gradient = dot(at.drift, direction), found.gradient

    def pulled_back(x: Array, cotangent: Point) -> Array:
        def rows(p: Parameters, here: Additive, chunk: Chunk, by_residual: Array) -> Array:
            residuals, log_slope = standardised(model, p, here, chunk)
            return by_residual * residuals + cotangent.log_jacobian * chunk.weights * log_slope

        return model.gradient_of(rows, x, cotangent.residuals)

    by_x, by_x_along = jax.jvp(pulled_back, (at.x, gradient), (step, found.bend))
    multipliers = dot(at.undone, by_x)

    def constraint(x: Array) -> Array:
        return jax.jvp(model.gradient, (x,), (multipliers,))[1]

    change = by_x_along - jax.jvp(constraint, (at.x,), (step,))[1]

    def by_weight(x: Array, by_jacobian: Array, multipliers: Array) -> Array:
        log_slope = model.each(lambda *row: standardised(model, *row).log_jacobian, x)
        return by_jacobian * log_slope - _losses_along(model, x, multipliers)

    primals = (at.x, gradient.log_jacobian, multipliers)
    tangents = (step, found.bend.log_jacobian, dot(at.undone, change))
    mixed = found.mixed + jax.jvp(by_weight, primals, tangents)[1]
    return dot(change, at.drift), model.response.pull(jnp.asarray(mixed))
