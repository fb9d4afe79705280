"""The algebra of balanced residuals, against literal formulas and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrans._core.inference import balancing
from jaxtrans._core.inference.balancing import BalancingRidge
from tests.designs import central, jit

rng = np.random.default_rng(0)
Z = np.vstack([np.ones(60), rng.normal(size=(3, 60))])
WEIGHTS = rng.uniform(0.5, 2, 60)
PENALTY = np.array([0, 2.0, 2.0, 5.0])
TARGET = np.array([1, 0.3, -0.2, 0.5])
RATIOS = np.exp(0.8 * Z[1]) * rng.exponential(size=60)
INVERSE = np.linalg.inv(Z * WEIGHTS @ Z.T + np.diag(PENALTY))


def corrections(weights, ratios):
    """By the weights, by the additive regression and by the multiplicative one."""
    ridge = BalancingRidge(jnp.asarray(Z), weights, jnp.asarray(PENALTY))
    inverse = ridge.inverse()
    gamma, _ = balancing.balancing_weights(ridge, inverse, TARGET)
    fits = (f(ridge, inverse, ratios) for f in (balancing.additive, balancing.multiplicative))
    return jnp.stack([gamma @ ratios, *(TARGET @ fit.coefficients for fit in fits)])


@pytest.mark.card
def test_weighting_the_residuals_is_regressing_them():
    expected = TARGET @ INVERSE @ (Z @ (WEIGHTS * RATIOS))
    np.testing.assert_allclose(jit(corrections)(WEIGHTS, RATIOS)[:2], expected, 1e-10)


def test_the_multiplicative_departure_solves_the_gamma_equations():
    ridge = BalancingRidge(Z, WEIGHTS, PENALTY)
    beta, errors = jit(balancing.multiplicative)(ridge, INVERSE, RATIOS)
    np.testing.assert_allclose(errors, RATIOS * np.exp(-beta @ Z) - 1, atol=1e-10)
    np.testing.assert_allclose(Z @ (WEIGHTS * errors), PENALTY * beta, atol=1e-3)


def test_the_penalty_adds_what_is_left_of_the_posterior_variance():
    ridge = BalancingRidge(Z, WEIGHTS, PENALTY)
    gamma, imbalance = jit(balancing.balancing_weights)(ridge, INVERSE, TARGET)
    assert (gamma**2 / WEIGHTS).sum() + imbalance == pytest.approx(TARGET @ INVERSE @ TARGET)


def test_the_leverage_of_a_row_is_the_hat_matrixs_diagonal():
    gamma = WEIGHTS * (TARGET @ INVERSE @ Z)
    leverage = jit(balancing.leverage)(INVERSE, Z * gamma, gamma**2 / WEIGHTS)
    np.testing.assert_allclose(leverage, np.diag(Z.T @ INVERSE @ Z * WEIGHTS), 1e-10)


@pytest.mark.thorough
def test_the_corrections_can_be_differentiated_and_mapped():
    along = np.random.default_rng(1).normal(size=(2, 60))
    mapped = jit(jax.vmap(corrections))

    def moved(step):
        return mapped((WEIGHTS + step * along[0])[None], (RATIOS + step * along[1])[None])[0]

    gradients = jit(jax.jacrev(corrections, (0, 1)))(WEIGHTS, RATIOS)
    slopes = gradients[0] @ along[0] + gradients[1] @ along[1]
    np.testing.assert_allclose(slopes, central(moved, 0.0, 1e-6), 1e-5)
