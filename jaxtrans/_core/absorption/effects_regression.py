"""The regression with absorbed effects, and its bandwidths."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.absorption import elimination
from jaxtrans._core.absorption.elimination import Fitted, Normal
from jaxtrans._core.design.factors import Factors
from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.smoothers.binned import Counts, Regression
from jaxtrans._core.smoothers.local import smooth_matrices
from jaxtrans._core.smoothers.smoothing import Smoothing
from jaxtrans._jax import stages
from jaxtrans._jax.stages import row_stage, small_stage, stage

T = TypeVar("T")
U = TypeVar("U")
Pair = tuple[Array, Array]


def on_both(function: Callable[[T], U], pair: Sequence[T]) -> tuple[U, U]:
    """A solve runs on one core, so two of them run side by side."""
    return stages.both(lambda: function(pair[0]), lambda: function(pair[1]), is_serial=True)


@stage
def loads_of(normal: Normal, weights: Array, z: Array) -> tuple[Pair, Pair]:
    return (weights * z, weights * z), no_direct(normal)


@small_stage
def no_direct(normal: Normal) -> Pair:
    return jnp.zeros_like(normal.freedom), jnp.zeros_like(normal.eliminated.projection.totals)


@stage
def _regression(z: Array, found: Fitted) -> Regression:
    fit = found.coefficients
    return Regression(fit[:0], fit, z - found.values, found.effects, found.terms)


def regress(design: Design, normal: Normal, weights: Array, z: Array) -> Regression:
    return _regression(z, elimination.solve(design, normal, weights, *loads_of(normal, weights, z)))


@row_stage
def _without_effects(
    normal: Normal, weights: Weights, found: Regression, shares: list[Array]
) -> tuple[Array, list[Array]]:
    """With the factor by which each term's noise exceeds what its residuals suggest."""
    left = jnp.maximum(1 - normal.eliminated.projection.freedom / weights.rows, 0.25)
    return cast(Array, found.terms) + found.residuals, [1 / (left * share) for share in shares]


def absorb(
    smoothing: Smoothing,
    design: Design,
    factors: Factors,
    weights: Weights,
    counts: Counts,
    z: Array,
) -> tuple[Array, Normal]:
    """The bandwidths for a pilot response z, and the normal equations with them."""
    eliminated = elimination.eliminate(design, factors, weights.values, counts.matrix)

    def equations(widths: Array) -> tuple[Normal, list[Array]]:
        matrices = smooth_matrices(smoothing.local, design, widths, counts.own)
        shares = elimination.within_shares(design.blocks, counts, eliminated.counts, matrices)
        penalty = elimination.penalty_of(design, counts, matrices, weights.size, shares)
        return elimination.normal_equations(eliminated, penalty), shares

    noise = None
    if smoothing.given is None:
        normal, shares = equations(bandwidth.for_pilot(smoothing.local, design, weights))
        found = regress(design, normal, weights.values, z)
        z, noise = _without_effects(normal, weights, found, shares)
    widths = bandwidth.quick(smoothing, design, weights, counts, z, noise)
    return widths, equations(widths)[0]
