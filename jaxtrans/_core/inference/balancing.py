"""Correcting an average of a model's means by balanced residuals.

For a target Σ a_j·μ(x_j), some functions Z of the covariates and the residuals r_i = y_i − μ̂(x_i),

    estimate = Σ a_j·μ̂(x_j) + Σ γ_i·r_i,      γ_i = w_i·Z_iᵀ·(ZᵀWZ + P)⁻¹·Σ a_j·Z(x_j).

That equals Σ a_j·(μ̂(x_j) + Z(x_j)ᵀβ), where β is the ridge regression of r on Z. It is
consistent if μ − μ̂ is in the span of Z, or if the weights that turn the rows into the target are,
as in a randomised trial.

Z has the shape (functions, rows). A row of padding has no weight, and a spare function is zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._jax import linalg
from jaxtrans._jax.indexing import dot

_CHUNK = 2**13  # rows at a time, so that there is no weighted copy of all of Z
_SCORING_STEPS = 8  # each gains about a digit


class BalancingRidge(NamedTuple):
    """A weighted regression on Z, before it has a response."""

    functions: Array
    weights: Array
    penalty: Array  # the diagonal of P

    def inverse(self) -> Array:
        """(ZᵀWZ + P)⁻¹."""
        length = math.gcd(len(self.weights), _CHUNK)

        def add(chunk: Array, total: Array) -> Array:
            functions, weights = (
                lax.dynamic_slice_in_dim(each, chunk * length, length, each.ndim - 1)
                for each in (self.functions, self.weights)
            )
            return total + dot(functions * weights, functions.T)

        chunks = len(self.weights) // length
        return linalg.inverse(lax.fori_loop(0, chunks, add, jnp.diag(self.penalty)))

    def project(self, values: Array) -> Array:
        return dot(self.functions, self.weights * values)


class Departure(NamedTuple):
    """How the responses depart from the model's means."""

    coefficients: Array  # β
    errors: Array  # what is left in each row


def additive(ridge: BalancingRidge, inverse: Array, residuals: Array) -> Departure:
    """E[y − μ̂] = Zᵀβ."""
    coefficients = dot(inverse, ridge.project(residuals))
    return Departure(coefficients, residuals - dot(coefficients, ridge.functions))


def multiplicative(ridge: BalancingRidge, inverse: Array, ratios: Array) -> Departure:
    """E[y/μ̂] = exp(Zᵀβ), by the Gamma pseudo-likelihood. The errors are relative ones.

    Fisher's scoring needs no new matrix. Each step gets Newton's length along its direction, and
    moves no row's mean by more than a factor of e.
    """

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coefficients, ratios = state
        score = ridge.project(ratios - 1) - ridge.penalty * coefficients
        direction = dot(inverse, score)
        change = jnp.where(ridge.weights > 0, dot(direction, ridge.functions), 0)
        curvature = dot(ridge.weights * abs(ratios), change**2) + dot(ridge.penalty, direction**2)
        length = dot(direction, score) / jnp.where(curvature > 0, curvature, 1)
        length /= jnp.maximum(1, length * abs(change).max())
        return coefficients + length * direction, ratios * jnp.exp(-length * change)

    start = (jnp.zeros_like(ridge.penalty), ratios)
    coefficients, ratios = lax.fori_loop(0, _SCORING_STEPS, step, start)
    return Departure(coefficients, ratios - 1)


def at_target(functions: Array, factors: Array, coefficients: Array) -> tuple[Array, Array]:
    """Σ a_j·Z(x_j), and Z(x_j)ᵀβ at each of the target's rows."""
    return dot(functions, factors), dot(coefficients, functions)


def balancing_weights(ridge: BalancingRidge, inverse: Array, target: Array) -> tuple[Array, Array]:
    """γ; and the variance that the penalty's imbalance adds, over that of one error.

    The penalty is read as a prior, under which β has that variance times P⁻¹.
    """
    multipliers = dot(inverse, target)
    return ridge.weights * dot(multipliers, ridge.functions), dot(ridge.penalty, multipliers**2)


def leverage(inverse: Array, sums: Array, squares: Array) -> Array:
    """The share of each cluster's part of Σ γ_i·ε_i that the regression takes from its errors.

    `sums` holds Σ γ_i·Z_i in each cluster, and `squares` Σ γ_i²/w_i. For a cluster of one row the
    result is the usual leverage.
    """
    taken = (sums * dot(inverse, sums)).sum(0)
    return jnp.clip(taken / jnp.where(squares > 0, squares, 1), 0, 1)
