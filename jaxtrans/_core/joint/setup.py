"""θ-free work for a joint fit: the rows' intervals, and the scale's design."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import Blocks
from jaxtrans._core.design.placement import Stacks, Weights, build_design
from jaxtrans._core.joint.likelihood import Ends
from jaxtrans._core.joint.roughness import Part, part_of
from jaxtrans._core.joint.shrinkage import relative_sizes, shrunk
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.smoothers.backfitting import Backfit
from jaxtrans._core.smoothers.binned import binned_counts
from jaxtrans._core.smoothers.local import Local, smooth_matrices
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage, small_stage

_WIDER = 4.0  # log σ's bandwidths, against those that m would get for the same response
# A curve's degrees of freedom go about as the fourth root of its rows' weights 1/σ², which makes
# this 1/8. With few rows to a degree of freedom, twice that predicts better.
OVERFIT_RATE, _FEW_ROWS = 1 / 8, 10


@row_stage
def intervals(response: Response) -> Ends:
    """An end outside the family's domain is open."""
    y, family, bounds = response.y[:, None], response.family, response.observed.bounds
    assert bounds is not None
    bounds = jnp.where(response.weights[:, None] > 0, bounds, y)
    is_open = ~family.admits(bounds)
    # The difference of the distribution function over a narrower one would be lost to rounding.
    narrow = jnp.finfo(y.dtype).eps ** 0.6 * (abs(response.y) + response.anchor.unit)
    features = family.feature(jnp.where(is_open, y, bounds), response.anchor)
    return Ends(features, is_open, bounds[:, 1] - bounds[:, 0] <= narrow)


@small_stage
def _widened(widths: Array) -> Array:
    return _WIDER * widths


@small_stage
def optimism(freedom: Array, size: Array, rate: float) -> Array:
    """What an uneven σ adds to m's degrees of freedom, per row and per unit of var(log σ)."""
    share = freedom.sum() / size
    return rate * share * (1 + jnp.minimum(_FEW_ROWS * share, 1))


def scale_part(
    layout: Layout, blocks: Blocks, x: Stacks, weights: Weights, pilot: Array, z: Array
) -> Part:
    """The terms of log σ, smoothed and shrunk as the `pilot` residuals of a response z ask."""
    design, _ = build_design(layout, blocks, None, x, weights, adaptive=True, sized=False)
    counts, local = binned_counts(design, weights.values), Local()
    sizes = relative_sizes(layout, weights.values, pilot)
    smoothing = Backfit(None, local, choice=None, sized=False)
    widths = _widened(bandwidth.quick(smoothing, design, weights, counts, sizes))
    matrices = smooth_matrices(local, design, widths, counts.own)
    part = part_of(design, counts, matrices, weights.size, is_scale=True)
    return shrunk(part, counts, weights, pilot, z)
