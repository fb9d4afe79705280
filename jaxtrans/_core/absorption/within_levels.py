"""The regression beside a category within whose levels a curve's covariate moves little.

Backfitting with a kernel of variance s² keeps only v/(v + s²/2) of that curve's bends, where v is
the covariate's variance within the levels, and gives the rest to the levels. So this is the
penalised least squares that absorbed effects get, with the levels among the coefficients.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.absorption import elimination
from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.joint.roughness import part_of
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.smoothers.backfitting import Backfit
from jaxtrans._core.smoothers.binned import Counts
from jaxtrans._core.smoothers.local import Matrices, smooth_matrices
from jaxtrans._core.smoothers.smoothing import LinearMap, Smoothing
from jaxtrans._core.smoothers.system import Solved
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import light_stage, small_stage
from jaxtrans._jax.trees import record


@light_stage
def _within(counts: Array, is_level: Array) -> Array:
    """The counts of the columns' departures from their means in each level."""
    is_level = jnp.pad(is_level, (0, len(counts) - len(is_level)))
    sizes = jnp.diag(counts)
    inverted = jnp.where(is_level & (sizes > 0), 1 / jnp.where(sizes > 0, sizes, 1), 0)
    return counts - dot(counts * inverted, counts)


@light_stage
def _solved(counts: Array, penalty: Array) -> Solved:
    inverted, freedom = elimination.inverted(counts, penalty)
    return Solved(inverted, inverted, inverted, freedom)


@small_stage
def _reciprocals(shares: list[Array]) -> list[Array]:
    return [1 / share for share in shares]


def shares_of(design: Design, counts: Counts, matrices: Matrices, is_level: Array) -> list[Array]:
    """Of each term's information, within the levels whose coefficients are marked."""
    within = _within(counts.matrix, is_level)
    return elimination.within_shares(design.blocks, counts, within, matrices)


@record
class BesideLevels(Backfit):
    """It has no jackknife of its own, so it serves only for the regression at a known θ."""

    is_level: Array

    @classmethod
    def of(cls, smoothing: Smoothing, is_level: Array) -> "BesideLevels":
        return cls(smoothing.given, smoothing.local, smoothing.choice, smoothing.sized, is_level)

    def linear_map(
        self, design: Design, widths: Array, weights: Weights, counts: Counts
    ) -> LinearMap:
        matrices = smooth_matrices(self.local, design, widths, counts.own)
        shares = shares_of(design, counts, matrices, self.is_level)
        whole = part_of(design, counts, matrices, weights.size, is_scale=False).penalty
        solved = _solved(counts.matrix, elimination.weakened(design.blocks, whole, shares))
        return LinearMap(solved, counts, matrices)


def bandwidths(
    smoothing: Smoothing,
    design: Design,
    weights: Weights,
    counts: Counts,
    z: Array,
    is_level: Array,
) -> Array:
    """As `bandwidth.quick`, from a pilot that is not flattened either."""
    if smoothing.given is not None:
        return bandwidth.quick(smoothing, design, weights, counts, z)
    first = bandwidth.for_pilot(smoothing.local, design, weights)
    pilot = BesideLevels.of(smoothing, is_level).linear_map(design, first, weights, counts)
    noise = _reciprocals(shares_of(design, counts, pilot.matrices, is_level))
    return bandwidth.quick(smoothing, design, weights, counts, z, noise, pilot.solved)
