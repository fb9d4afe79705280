"""The jackknife of the likelihood with few rows: differences across θ̂'s interval, not derivatives.

θ can then trade with the shape of the error law and with the share of gross errors. The profile has
flat stretches and sharp bends, and its curvature at θ̂ says little about the spread of θ̂. So the
profile and each row's loss are differenced two standard errors to either side, as in Murphy and
van der Vaart (2000), "On profile likelihood".
"""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core import stages
from jaxtrans._core.joint import newton, starts
from jaxtrans._core.joint.likelihood import Likelihood
from jaxtrans._core.joint.newton import Limits
from jaxtrans._core.joint.state import Joint, Tangent, point
from jaxtrans._core.space import Space
from jaxtrans._core.stages import cold_stage, warm_stage
from jaxtrans._core.tracing import flat

_FEW_ROWS = 500  # from here to twice as many, the derivatives take over
_WIDEST = 0.25  # step, as a share of Θ
_STEPS = 60.0


def applies(joint: Joint) -> bool:
    model = joint.model
    return model.response.family.n_parameters == 1 and not model.layout.is_large


@cold_stage
@flat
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


@warm_stage
@flat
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
    """The curvature and the rows' pull, given the `local` ones."""
    model, known = joint.model, joint.known
    assert known is not None
    thetas, share, steps = _sides(joint.here, model.size, space, joint.default_space, local[0])
    if stages.is_known_zero(share):
        return local

    def least_at(theta: Array) -> Array:
        limits = Limits(point(theta), joint.tolerance, steps)
        found = newton.descend(model, starts.warm(known, theta), limits)
        return newton.implicit(model, found, point(theta))

    return _blended(model, joint.here, stages.over(least_at, thetas), share, local)
