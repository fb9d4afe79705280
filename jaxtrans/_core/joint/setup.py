"""The θ-free work of a joint fit: its penalties, the rows' intervals, and the scale's design."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.blocks import Blocks
from jaxtrans._core.design import Stacks, Weights, build_design
from jaxtrans._core.joint.likelihood import Ends, Law
from jaxtrans._core.joint.roughness import Part, shrunk_part
from jaxtrans._core.response import Response
from jaxtrans._core.rows import Layout
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.smoothers.backfitting import Backfit
from jaxtrans._core.smoothers.binned import binned_counts
from jaxtrans._core.smoothers.local import Local, smooth_matrices
from jaxtrans._core.stages import cold_stage, warm_stage
from jaxtrans._core.tracing import flat
from jaxtrans._core.transforms import Anchor, Family

_WIDER = 4.0  # log σ's bandwidths, against those that m would get for the same response


@warm_stage
@flat
def intervals(response: Response, bounds: Array) -> Ends:
    """`bounds` is (chunks, 2, rows). An end outside the family's domain is open."""
    y, family = response.y[:, None], response.family
    bounds = jnp.where(response.weights[:, None] > 0, bounds, y)
    is_open = ~family.admits(bounds)
    # The difference of the distribution function over a narrower one would be lost to rounding.
    narrow = jnp.finfo(y.dtype).eps ** 0.6 * (abs(response.y) + response.anchor.unit)
    features = family.feature(jnp.where(is_open, y, bounds), response.anchor)
    return Ends(features, is_open, bounds[:, 1] - bounds[:, 0] <= narrow)


class Stray(NamedTuple):
    """The law of gross errors: Cauchy's, in log y or its stand-in."""

    centre: Array
    width: Array


def stray_cdf(family: Family, stray: Stray, anchor: Anchor, y: Array) -> Array:
    return 0.5 + jnp.arctan((family.compressed(y, anchor) - stray.centre) / stray.width) / math.pi


def stray_density(family: Family, stray: Stray, anchor: Anchor, y: Array) -> Array:
    cdf = functools.partial(stray_cdf, family, stray, anchor)
    return jax.jvp(cdf, (y,), (jnp.ones_like(y),))[1]


@warm_stage
@flat
def stray_of(tame: Response) -> Stray:
    values, mean = (
        tame.compressed(tame.y),
        functools.partial(tame.layout.mean, weights=tame.weights),
    )
    centre = mean(values)
    return Stray(centre, 2 * jnp.sqrt(mean((values - centre) ** 2)))


@warm_stage
@flat
def law_of(
    response: Response,
    stiffness: Array | float,
    stray: Stray,
    bounds: Array | None,
    ends: Ends | None,
) -> Law:
    law = (response.family, stray, response.anchor)
    likelihood = stray_density(*law, response.y) * response.anchor.unit
    if bounds is not None and ends is not None:
        usable = jnp.where(ends.is_open | ends.is_exact[:, None], response.y[:, None], bounds)
        sides = jnp.array([[0], [1]], bounds.dtype)
        low, high = jnp.moveaxis(jnp.where(ends.is_open, sides, stray_cdf(*law, usable)), 1, 0)
        likelihood = jnp.where(ends.is_exact, likelihood, high - low)
    least = jnp.finfo(likelihood.dtype).tiny ** 0.2
    return Law(jnp.asarray(stiffness, likelihood.dtype), likelihood + least)


@warm_stage
@flat
def _sizes(layout: Layout, weights: Array, residuals: Array) -> Array:
    return abs(residuals) / layout.mean(abs(residuals), weights) - 1


@cold_stage
@flat
def _widened(widths: Array) -> Array:
    return _WIDER * widths


def scale_part(layout: Layout, blocks: Blocks, x: Stacks, weights: Weights, pilot: Array) -> Part:
    """The terms of log σ, with bandwidths that follow the size of some `pilot` residuals."""
    design, _ = build_design(layout, blocks, None, x, weights, adaptive=True, sized=False)
    counts, local = binned_counts(design, weights.values), Local()
    sizes = _sizes(layout, weights.values, pilot)
    smoothing = Backfit(None, local, choice=None, sized=False)
    widths = _widened(bandwidth.quick(smoothing, design, weights, counts, sizes))
    matrices = smooth_matrices(local, design, widths, counts.own)
    return shrunk_part(design, counts, matrices, weights.size)
