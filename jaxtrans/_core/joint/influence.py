"""The infinitesimal jackknife of a joint fit, with its penalties held fixed.

As in `Problem.jackknife`, each function gives a row of the curvature and the rows' pull.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.rule import BoundCriterion, Expansion, Point, expand
from jaxtrans._core.joint import mixture, newton, starts
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.newton import Limits
from jaxtrans._core.joint.state import Joint, Tangent, point, point_and_tangent, standardised
from jaxtrans._core.search.space import Space
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import row_stage, small_stage, stage

_FEW_ROWS = 500  # from here to twice as many, the derivatives take over
_WIDEST = 0.25  # step, as a share of Θ
_STEPS = 60.0


def _losses_along(model: Likelihood, x: Array, step: Array) -> Array:
    return jax.jvp(lambda x: model.each(model.losses, x), (x,), (step,))[1]


@stage
def of_likelihood(model: Likelihood, at: Tangent, direction: Array) -> tuple[Array, Array]:
    """θ̂ minimises the same loss as the other parameters, so its score is each row's own."""
    step = dot(at.drift, direction)
    pull = model.response.pull(_losses_along(model, at.x, step))
    return dot(dot(step, at.hessian), at.drift), pull


@stage
def of_coefficients(model: Likelihood, at: Tangent, gradients: list[Array]) -> tuple[Array, Array]:
    """As `Problem.influence_on`, where m's coefficients are divided by the precision."""

    def combination(x: Array) -> Array:
        p = model.split(x)
        values = [p.mean / p.precision, p.scale][: len(model.parts)]
        if model.law is not None:
            masses = jnp.diff(mixture.distribution(p.logs)[1])
            values.append(jnp.concatenate([-jnp.log(p.precision), masses]))
        return sum(map(dot, gradients, values), jnp.zeros((), x.dtype))

    gradient = jax.grad(combination)(at.x)
    rows = model.response.pull(_losses_along(model, at.x, dot(at.inverted, gradient)))
    return rows, dot(gradient, at.drift)


def of_criterion(
    model: Likelihood, criterion: BoundCriterion, at: Tangent, direction: Array
) -> tuple[Array, Array]:
    """θ̂ minimises a criterion L, subject to the likelihood Q being least in the rest."""
    found = expand(criterion, *point_and_tangent(model, at.x, at.drift, direction))
    return _constrained(model, at, direction, found)


@stage
def _constrained(
    model: Likelihood, at: Tangent, direction: Array, found: Expansion
) -> tuple[Array, Array]:
    """Differentiate the Lagrangian L − λ·∇Q along the path of the minimum."""
    step, gradient = dot(at.drift, direction), found.gradient

    def pulled_back(x: Array, cotangent: Point) -> Array:
        def rows(p: Parameters, here: Additive, chunk: Chunk, by_residual: Array) -> Array:
            residuals, log_slope, _ = standardised(model, p, here, chunk)
            return by_residual * residuals + cotangent.log_jacobian * chunk.weights * log_slope

        return model.gradient_of(rows, x, cotangent.residuals)

    by_x, by_x_along = jax.jvp(pulled_back, (at.x, gradient), (step, found.bend))
    multipliers = dot(at.inverted, by_x)

    def constraint(x: Array) -> Array:
        return jax.jvp(model.gradient, (x,), (multipliers,))[1]

    change = by_x_along - jax.jvp(constraint, (at.x,), (step,))[1]

    def by_weight(x: Array, by_jacobian: Array, multipliers: Array) -> Array:
        log_slope = model.each(lambda *row: standardised(model, *row).log_jacobian, x)
        return by_jacobian * log_slope - _losses_along(model, x, multipliers)

    primals = (at.x, gradient.log_jacobian, multipliers)
    tangents = (step, found.bend.log_jacobian, dot(at.inverted, change))
    mixed = found.mixed + jax.jvp(by_weight, primals, tangents)[1]
    return dot(change, at.drift), model.response.pull(jnp.asarray(mixed))


@small_stage
def _sides(
    at: Tangent, size: Array, space: Space, default: Space, curvature: Array
) -> tuple[Array, Array, Array]:
    """The two θ, the share that the differences get, and the steps that they may take."""
    theta, widest = at.x[:1], _WIDEST * default.stretch(at.x[:1])
    wanted = 2 * (size * abs(curvature) + 4 / widest**2) ** -0.5
    step = jnp.minimum(wanted, jnp.minimum(theta - space.low, space.high - theta))
    share = jnp.clip(2 - size / _FEW_ROWS, 0, 1) * jnp.clip(4 * step[0] / wanted[0] - 1, 0, 1)
    step = jnp.where(share > 0, step, 0)
    thetas = jnp.stack([theta - step, theta + step])
    return thetas, share, jnp.where(share > 0, _STEPS, 1).astype(size.dtype)


@row_stage
def _blended(
    model: Likelihood, at: Tangent, sides: Array, share: Array, local: tuple[Array, Array]
) -> tuple[Array, Array]:
    weights, (low, high) = model.response.weights, sides

    def mean(values: Array) -> Array:
        return model.layout.mean(values, weights)

    rows = [jnp.where(weights > 0, model.each(model.losses, x), 0) for x in (low, at.x, high)]
    below, least, above = (
        mean(losses) + model.penalty(x) for losses, x in zip(rows, (low, at.x, high), strict=True)
    )
    step = jnp.where(share > 0, (high[0] - low[0]) / 2, 1)
    curvature, scores = (below + above - 2 * least) / step**2, (rows[2] - rows[0]) / (2 * step)
    is_usable = (share > 0) & (curvature > 0) & jnp.isfinite(curvature)
    curvature, scores = jnp.where(is_usable, curvature, 1), jnp.where(is_usable, scores, 0)
    scores = mean(scores) - scores
    # In a true model the scores' variance is the curvature. From few rows their ratio is noisy, so
    # it may only widen the interval, and at most double it.
    ratio = mean(scores**2) / curvature + ~is_usable
    pull = weights * scores * jnp.sqrt(jnp.clip(ratio, 1, 4) / ratio)
    share = share * is_usable
    return (1 - share) * local[0] + share * curvature, (1 - share) * local[1] + share * pull


def steadied(joint: Joint, space: Space, local: tuple[Array, Array]) -> tuple[Array, Array]:
    """ML's curvature and pull with few rows: differences across θ̂'s interval, for the `local` ones.

    θ can then trade with the shape of the error law and with the share of gross errors. The profile
    has flat stretches and sharp bends, and its curvature at θ̂ says little about the spread of θ̂.
    So the profile and each row's loss are differenced two standard errors to either side, as in
    Murphy and van der Vaart (2000), "On profile likelihood".
    """
    model, known = joint.model, joint.known
    if model.response.family.n_parameters > 1 or model.layout.is_large:
        return local
    assert known is not None
    thetas, share, steps = _sides(joint.here, model.size, space, joint.default_space, local[0])
    if stages.is_known_zero(share):
        return local

    def least_at(theta: Array) -> Array:
        limits = Limits(point(theta), joint.tolerance, steps)
        found = newton.descend(model, starts.warm(known, theta), limits)
        return newton.implicit(model, found, point(theta))

    return _blended(model, joint.here, stages.over(least_at, thetas), share, local)
