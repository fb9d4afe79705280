"""Shrinking each term of log σ by the evidence for it in the residuals of a pilot fit.

A term's coefficients c get a normal prior, whose variance is estimated as a random effect's is:
τ² = |c|²/edf, where |c|² is the term's mean square over the rows. A change of θ acts on the errors'
spread like a multiple of m. That direction is left free, or the prior would choose θ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import SPARE, masses
from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.joint.roughness import SCALE_INFORMATION, Part
from jaxtrans._core.smoothers.binned import Counts, binned_response
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import light_stage, row_stage, small_stage

_ROUNDS = 6


class _Moments(NamedTuple):
    """Of the sizes |e|/mean|e| − 1, each of which estimates its row's log σ."""

    by_size: Array  # Bᵀ·W·sizes
    by_fit: Array  # Bᵀ·W·m̂
    variance: Array
    kurtosis: Array  # of the residuals


class _Evidence(NamedTuple):
    """A quadratic likelihood for the coefficients, without the free directions."""

    information: Array
    score: Array
    noise: Array  # the variance of the mean size
    metric: Array  # the weight of each coefficient in its term's mean square
    same: Array  # whether two coefficients are of one term
    free: Array


@row_stage
def relative_sizes(layout: Layout, weights: Array, residuals: Array) -> Array:
    return abs(residuals) / layout.mean(abs(residuals), weights) - 1


@row_stage
def _moments(design: Design, weights: Weights, residuals: Array, z: Array) -> _Moments:
    def mean(values: Array) -> Array:
        return design.layout.mean(values, weights.values)

    sizes, fitted = relative_sizes(design.layout, weights.values, residuals), z - residuals
    sums = (binned_response(design, weights.values, v) for v in (sizes, fitted - mean(fitted)))
    kurtosis = mean((residuals**2 / mean(residuals**2)) ** 2)
    return _Moments(next(sums), next(sums), mean(sizes**2), kurtosis)


def _profiled(matrix: Array, vector: Array, free: Array) -> tuple[Array, Array]:
    """A quadratic form and its linear term, once they are minimised along each row of `free`."""
    info = jnp.finfo(matrix.dtype)
    least = info.eps**0.5 * (dot(free, matrix) * free).sum(1) + info.tiny**0.4
    for direction, floor in zip(free, least, strict=True):
        pull = dot(matrix, direction)
        along = pull / (dot(pull, direction) + floor)
        matrix, vector = matrix - pull[:, None] * along, vector - along * dot(direction, vector)
    return matrix, vector


@light_stage
def _evidence(part: Part, counts: Counts, size: Array, found: _Moments) -> tuple[_Evidence, Array]:
    """With the variances to start from."""
    blocks, information = part.design.blocks, SCALE_INFORMATION * counts.matrix
    inverted = inverse(information + part.penalty)
    drift = dot(inverted, found.by_fit)
    # A criterion leaves out the roughness penalty, so that penalty's pull on θ must not change.
    free = jnp.stack([drift, dot(inverted, dot(part.penalty, drift))])
    mass, _ = masses(blocks, counts.matrix)
    is_term = (blocks.kind != SPARE) & (jnp.arange(len(mass), dtype=jnp.int32) != blocks.dense[0])
    same = ((blocks.term[:, None] == blocks.term) & is_term & is_term[:, None]).astype(mass.dtype)
    evidence = _Evidence(
        *_profiled(information, SCALE_INFORMATION * found.by_size, free),
        (found.variance + 1e-3) / size,
        jnp.where(is_term, mass + 1e-3 * dot(same, mass), 0),
        same,
        free,
    )
    return evidence, jnp.full_like(mass, 10) * evidence.noise


@light_stage
def _updated(part: Part, found: _Evidence, variances: Array) -> Array:
    prior = SCALE_INFORMATION * found.noise * found.metric / variances
    inverted = inverse(found.information + part.penalty + jnp.diag(prior))
    squares = found.metric * dot(inverted, found.score) ** 2
    freedom = jnp.where(found.metric > 0, (inverted * found.information).sum(1), 0)
    # Each variance has one more degree of freedom at that of all the terms, so none becomes zero.
    pooled = (squares.sum() + found.noise) / (freedom.sum() + 1)
    return (dot(found.same, squares) + pooled) / (dot(found.same, freedom) + 1)


@small_stage
def _with_prior(
    penalty: Array, found: _Evidence, kurtosis: Array, size: Array, variances: Array
) -> Array:
    # The likelihood overrates its evidence by this factor if the errors have heavy tails.
    dispersion = jnp.maximum(kurtosis - 1, 2) / 2
    prior = dispersion * found.metric / (size * variances)
    return penalty + _profiled(jnp.diag(prior), prior, found.free)[0]


def shrunk(part: Part, counts: Counts, weights: Weights, residuals: Array, z: Array) -> Part:
    """`residuals` are those of the pilot response `z`."""
    moments = _moments(part.design, weights, residuals, z)
    found, first = _evidence(part, counts, weights.size, moments)
    variances = stages.times(_ROUNDS, lambda now: _updated(part, found, now), first)
    penalty = _with_prior(part.penalty, found, moments.kurtosis, weights.size, variances)
    return part._replace(penalty=penalty)
