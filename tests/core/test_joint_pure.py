"""A scale, ML, censoring and a spline in the pure functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrans as jt
from tests.designs import central, jit, model_1

pytestmark = pytest.mark.thorough

X, Y = model_1(500, skewed=True)
TOP = float(np.quantile(Y, 0.85))
OPTIONS = {
    "scale": {"scale": True},
    "censoring": {"censoring": jt.Censoring(top=TOP)},
    "spline": {"transform": "spline"},
}


@pytest.mark.filterwarnings("ignore:With this scale")
@pytest.mark.parametrize("name", OPTIONS)
def test_the_standard_error_is_the_fits(name):
    found = jit(lambda y: jt.standard_error(X, y, **OPTIONS[name]))(Y)
    np.testing.assert_allclose(found, jt.fit(X, Y, **OPTIONS[name]).se, rtol=1e-4)


@pytest.mark.parametrize("name", ["scale", "ml"])
def test_the_estimate_has_a_gradient_in_the_data(name):
    options, rng = (
        {"scale": True} if name == "scale" else {"criterion": "ml"},
        np.random.default_rng(0),
    )
    both = jit(jax.value_and_grad(lambda y, w: jt.estimate(X, y, weights=w, **options), (0, 1)))
    along, weights = rng.normal(size=(2, len(Y))), np.ones(len(Y))
    gradient = np.array(both(Y, weights)[1])
    change = central(lambda t: both(Y + t * along[0], weights + t * along[1])[0], 0, 1e-4)
    assert (gradient * along).sum() == pytest.approx(float(change), rel=2e-3)


@pytest.mark.filterwarnings("ignore:With this scale")
def test_single_precision_under_vmap_agrees_and_bad_brackets_give_nan():
    def estimate(upper):
        low = (Y // 2 * 2).astype(np.float32)
        censoring = jt.Censoring(upper=low + upper)
        return jt.estimate(X.astype(np.float32), low, censoring=censoring, scale=X[:, :1])

    found = jit(jax.vmap(estimate))(jnp.array([2, -1], jnp.float32))
    fit = jt.fit(X, Y // 2 * 2, censoring=jt.Censoring(upper=Y // 2 * 2 + 2), scale="s(x1)")
    assert found.dtype == np.float32
    assert found[0] == pytest.approx(fit.theta, abs=0.05 * fit.se)
    assert np.isnan(found[1])


def test_the_pure_bootstrap_draws_the_fits_resamples():
    key, options = jax.random.key(1), OPTIONS["censoring"]
    found = jit(lambda y: jt.bootstrap(key, X, y, 4, **options))(Y)
    np.testing.assert_allclose(found, jt.fit(X, Y, **options).bootstrap(4, key).thetas, atol=1e-3)


def test_the_loss_is_least_at_the_estimate_and_has_a_slope():
    fit = jt.fit(X, Y, criterion="ml")
    both = jit(jax.value_and_grad(lambda theta: jt.loss(theta, X, Y, criterion="ml")))
    loss, slope = both(fit.theta)
    assert (loss, slope) == pytest.approx((fit._record.estimate.loss, 0), abs=1e-6)
    assert both(0.8)[1] == pytest.approx(float(central(lambda t: both(t)[0], 0.8, 1e-4)), rel=1e-4)
