"""The law of gross errors, which depends on neither θ nor the covariates.

It is a mixture of three Cauchy laws in log y, or its stand-in. One is wide. The others sit on any
rows that a robust regression leaves far below or above the rest; without them, the error law would
explain such a cluster better, and bend θ̂ to do so.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.joint.likelihood import Ends
from jaxtrans._core.joint.starts import Tamed
from jaxtrans._core.response import Response
from jaxtrans._core.stages import warm_stage
from jaxtrans._core.tracing import flat
from jaxtrans._core.transforms import Anchor, Family

_FAR = 4.0  # standard deviations beyond the three at which the regression clips a row
_WIDE_ROWS = 3.0


class Stray(NamedTuple):
    shares: Array
    centres: Array
    widths: Array


@warm_stage
@flat
def stray_of(response: Response, tame: Tamed, size: Array) -> Stray:
    values, usual = response.compressed(response.y), response.compressed(tame.response.y)
    mean = functools.partial(response.layout.mean, weights=response.weights)
    middle = mean(usual)
    spread = jnp.sqrt(mean((usual - middle) ** 2))
    found = [(_WIDE_ROWS / size, middle, 2 * spread)]
    for side in (-1, 1):
        far = jax.nn.sigmoid(3 * (side * (values - usual) / tame.deviation - _FAR))
        share = mean(far) + 1e-9
        centre = mean(far * values) / share
        width = jnp.sqrt(mean(far * (values - centre) ** 2) / share + (spread / 2) ** 2)
        found.append((share, centre, width))
    shares, centres, widths = map(jnp.stack, zip(*found, strict=True))
    return Stray(shares / shares.sum(), centres, widths)


def stray_cdf(family: Family, stray: Stray, anchor: Anchor, y: Array) -> Array:
    values = family.compressed(y, anchor)
    angles = (share * jnp.arctan((values - c) / w) for share, c, w in zip(*stray, strict=True))
    return sum(angles, jnp.zeros_like(y)) / math.pi + 0.5


def stray_density(family: Family, stray: Stray, anchor: Anchor, y: Array) -> Array:
    cdf = functools.partial(stray_cdf, family, stray, anchor)
    return jax.jvp(cdf, (y,), (jnp.ones_like(y),))[1]


@warm_stage
@flat
def likelihoods(response: Response, stray: Stray, ends: Ends | None) -> Array:
    """Each row's, if it is a gross error."""
    law, bounds = (response.family, stray, response.anchor), response.observed.bounds
    likelihood = stray_density(*law, response.y) * response.anchor.unit
    if bounds is not None and ends is not None:
        usable = jnp.where(ends.is_open | ends.is_exact[:, None], response.y[:, None], bounds)
        sides = jnp.array([[0], [1]], bounds.dtype)
        low, high = jnp.moveaxis(jnp.where(ends.is_open, sides, stray_cdf(*law, usable)), 1, 0)
        likelihood = jnp.where(ends.is_exact, likelihood, high - low)
    least = jnp.finfo(likelihood.dtype).tiny ** 0.2
    return likelihood + least
