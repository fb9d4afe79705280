"""Where Newton's method starts: least squares without gross errors, or a known minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.placement import Design
from jaxtrans._core.joint import mixture
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.newton import Minimum, Start
from jaxtrans._core.search.space import Space
from jaxtrans._core.smoothers.binned import Regression, regress
from jaxtrans._core.transforms.response import Response, working
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import row_stage, small_stage

_ROUNDS, _CLIP = 4, 3.0
_NEAR = 0.05  # as a share of Θ


class _Clipping(NamedTuple):
    values: Array
    deviation: Array


class Winsorised(NamedTuple):
    response: Response
    deviation: Array  # of the errors, on the scale of `Response.compressed`


@row_stage
def _unclipped(response: Response) -> _Clipping:
    return _Clipping(response.compressed(response.y), jnp.ones((), response.y.dtype))


@row_stage
def _clipped(response: Response, now: _Clipping, residuals: Array) -> _Clipping:
    fitted, tiny = now.values - residuals, jnp.finfo(residuals.dtype).eps
    deviation = 1.25 * response.layout.mean(abs(residuals), response.weights) + tiny
    gaps = response.compressed(response.y) - fitted
    return _Clipping(fitted + jnp.clip(gaps, -_CLIP * deviation, _CLIP * deviation), deviation)


@row_stage
def _expanded(response: Response, found: _Clipping) -> Winsorised:
    return Winsorised(response.with_y(response.expanded(found.values)), found.deviation)


def winsorise(design: Design, operator: Array, response: Response) -> Winsorised:
    """The response with outliers pulled in, by Huber's regression on a scale that is free of θ."""

    def step(now: _Clipping) -> _Clipping:
        found = regress(design, operator, None, response.weights, now.values)
        return _clipped(response, now, found.residuals)

    return _expanded(response, stages.times(_ROUNDS, step, _unclipped(response)))


def least_squares(
    design: Design, operator: Array, winsorised: Response, theta: Array
) -> Regression:
    return regress(design, operator, None, winsorised.weights, working(winsorised, theta).z)


@row_stage
def cold(model: Likelihood, theta: Array, plain: Regression) -> Start:
    """From the least squares fit at θ, with a constant scale and nearly normal errors."""
    square = model.layout.mean(plain.residuals**2, model.response.weights)
    precision = (square + jnp.finfo(square.dtype).eps ** 1.5) ** -0.5
    logs = theta[:0] if model.law is None else mixture.start(theta.dtype)
    scale = theta[:0] if model.scale is None else jnp.zeros_like(model.scale.mass)
    x = jnp.concatenate([theta, precision[None], logs, precision * plain.coefficients, scale])
    return Start(x, jnp.array(0.0 if model.law is None else 0.1, x.dtype))


@small_stage
def warm(known: Minimum, theta: Array) -> Start:
    k = len(theta)
    step = dot(known.drift, theta - known.x[:k])
    # The precision must stay positive.
    step = step / jnp.maximum(-2 * step[k] / known.x[k], 1)
    return Start((known.x + step).at[:k].set(theta), jnp.zeros((), theta.dtype))


@row_stage
def better(model: Likelihood, cold: Start, warm: Start, known: Minimum, space: Space) -> Start:
    """The warm start, if θ is near that of the known minimum and the errors are still of size 1."""
    k = len(space.low)

    def sizes(p: Parameters, at: Additive, chunk: Chunk) -> Array:
        errors = model.locate(p, at, chunk._replace(ends=None)).errors[0]
        return jnp.minimum(abs(errors), 4)

    near = (abs(warm.x[:k] - known.x[:k]) <= _NEAR * space.stretch(known.x[:k])).all()
    near &= model.layout.mean(model.each(sizes, warm.x), model.response.weights) < 1.5
    return Start(*(jnp.where(near, *pair) for pair in zip(warm, cold, strict=True)))
