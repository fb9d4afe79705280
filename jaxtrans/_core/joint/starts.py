"""Where Newton's method starts: least squares without gross errors, or a known minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core import stages
from jaxtrans._core.design import Design
from jaxtrans._core.joint import mixture
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.newton import Minimum, Start
from jaxtrans._core.response import Response, working
from jaxtrans._core.smoothers.binned import Regression, regress
from jaxtrans._core.space import Space
from jaxtrans._core.stages import cold_stage, warm_stage
from jaxtrans._core.tables import dot
from jaxtrans._core.tracing import flat

_ROUNDS, _CLIP = 4, 3.0
_NEAR = 0.05  # as a share of Θ


class _Taming(NamedTuple):
    values: Array
    deviation: Array


class Tamed(NamedTuple):
    response: Response
    deviation: Array  # of the errors, on the scale of `Response.compressed`


@warm_stage
@flat
def _untamed(response: Response) -> _Taming:
    return _Taming(response.compressed(response.y), jnp.ones((), response.y.dtype))


@warm_stage
@flat
def _clipped(response: Response, now: _Taming, residuals: Array) -> _Taming:
    fitted, tiny = now.values - residuals, jnp.finfo(residuals.dtype).eps
    deviation = 1.25 * response.layout.mean(abs(residuals), response.weights) + tiny
    gaps = response.compressed(response.y) - fitted
    return _Taming(fitted + jnp.clip(gaps, -_CLIP * deviation, _CLIP * deviation), deviation)


@warm_stage
@flat
def _expanded(response: Response, found: _Taming) -> Tamed:
    return Tamed(response.with_y(response.expanded(found.values)), found.deviation)


def tamed(design: Design, operator: Array, response: Response) -> Tamed:
    """The response with outliers pulled in, by Huber's regression on a scale that is free of θ."""

    def step(now: _Taming) -> _Taming:
        found = regress(design, operator, None, response.weights, now.values)
        return _clipped(response, now, found.residuals)

    return _expanded(response, stages.times(_ROUNDS, step, _untamed(response)))


def least_squares(design: Design, operator: Array, tame: Response, theta: Array) -> Regression:
    return regress(design, operator, None, tame.weights, working(tame, theta).z)


@warm_stage
@flat
def cold(model: Likelihood, theta: Array, plain: Regression) -> Start:
    """From the least squares fit at θ, with a constant scale and nearly normal errors."""
    square = model.layout.mean(plain.residuals**2, model.response.weights)
    precision = (square + jnp.finfo(square.dtype).eps ** 1.5) ** -0.5
    logs = theta[:0] if model.law is None else mixture.start(theta.dtype)
    scale = theta[:0] if model.scale is None else jnp.zeros_like(model.scale.mass)
    x = jnp.concatenate([theta, precision[None], logs, precision * plain.coefficients, scale])
    return Start(x, jnp.array(0.0 if model.law is None else 0.1, x.dtype))


@cold_stage
@flat
def warm(known: Minimum, theta: Array) -> Start:
    k = len(theta)
    step = dot(known.drift, theta - known.x[:k])
    # The precision must stay positive.
    step = step / jnp.maximum(-2 * step[k] / known.x[k], 1)
    return Start((known.x + step).at[:k].set(theta), jnp.zeros((), theta.dtype))


@warm_stage
@flat
def better(model: Likelihood, cold: Start, warm: Start, known: Minimum, space: Space) -> Start:
    """The warm start, if θ is near that of the known minimum and the errors are still of size 1."""
    k = len(space.low)

    def sizes(p: Parameters, at: Additive, chunk: Chunk) -> Array:
        errors = model.locate(p, at, chunk._replace(ends=None)).errors[0]
        return jnp.minimum(abs(errors), 4)

    near = (abs(warm.x[:k] - known.x[:k]) <= _NEAR * space.stretch(known.x[:k])).all()
    near &= model.layout.mean(model.each(sizes, warm.x), model.response.weights) < 1.5
    return Start(*(jnp.where(near, *pair) for pair in zip(warm, cold, strict=True)))
