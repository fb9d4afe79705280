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
from jaxtrans._core.joint.starts import Winsorised
from jaxtrans._core.transforms import Anchor, Family
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.stages import row_stage

_FAR = 4.0  # standard deviations beyond the three at which the regression clips a row
_WIDE_ROWS = 3.0


class GrossLaw(NamedTuple):
    shares: Array
    centres: Array
    widths: Array


@row_stage
def gross_law_of(response: Response, winsorised: Winsorised, size: Array) -> GrossLaw:
    values, usual = response.compressed(response.y), response.compressed(winsorised.response.y)
    mean = functools.partial(response.layout.mean, weights=response.weights)
    middle = mean(usual)
    spread = jnp.sqrt(mean((usual - middle) ** 2))
    found = [(_WIDE_ROWS / size, middle, 2 * spread)]
    for side in (-1, 1):
        far = jax.nn.sigmoid(3 * (side * (values - usual) / winsorised.deviation - _FAR))
        share = mean(far) + 1e-9
        centre = mean(far * values) / share
        width = jnp.sqrt(mean(far * (values - centre) ** 2) / share + (spread / 2) ** 2)
        found.append((share, centre, width))
    shares, centres, widths = map(jnp.stack, zip(*found, strict=True))
    return GrossLaw(shares / shares.sum(), centres, widths)


def gross_cdf(family: Family, gross_law: GrossLaw, anchor: Anchor, y: Array) -> Array:
    values = family.compressed(y, anchor)
    angles = (share * jnp.arctan((values - c) / w) for share, c, w in zip(*gross_law, strict=True))
    return sum(angles, jnp.zeros_like(y)) / math.pi + 0.5


def gross_density(family: Family, gross_law: GrossLaw, anchor: Anchor, y: Array) -> Array:
    cdf = functools.partial(gross_cdf, family, gross_law, anchor)
    return jax.jvp(cdf, (y,), (jnp.ones_like(y),))[1]


@row_stage
def likelihoods(response: Response, gross_law: GrossLaw, ends: Ends | None) -> Array:
    """Each row's, if it is a gross error."""
    law, bounds = (response.family, gross_law, response.anchor), response.observed.bounds
    likelihood = gross_density(*law, response.y) * response.anchor.unit
    if bounds is not None and ends is not None:
        usable = jnp.where(ends.is_open | ends.is_exact[:, None], response.y[:, None], bounds)
        sides = jnp.array([[0], [1]], bounds.dtype)
        low, high = jnp.moveaxis(jnp.where(ends.is_open, sides, gross_cdf(*law, usable)), 1, 0)
        likelihood = jnp.where(ends.is_exact, likelihood, high - low)
    least = jnp.finfo(likelihood.dtype).tiny ** 0.2
    return likelihood + least
