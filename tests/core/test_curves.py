"""Curves with a factor, cycles and a term's own bandwidth, in the pure functions."""

import jax
import numpy as np
import pytest

import jaxtrans as jt
from tests import literal
from tests.designs import central, close, grouped, jit

BY = (("categorical", 0), ("linear", 0), None)


def covariates(data, **options):
    codes = data.g.map({"a": 0, "b": 1, "c": 2}).to_numpy()
    smooth = np.column_stack([data.x, data.year / 30, data.hour / 24])
    given = {"by": BY, "periods": (None, None, 1)} | options
    return jt.Covariates(smooth, data.w.to_numpy(), codes, levels=(3,), **given)


def test_backfitting_with_factors_and_a_cycle_matches_the_iteration():
    data, weights = grouped(300), np.random.default_rng(0).uniform(0.3, 2, 300)
    x, z = covariates(data), np.sqrt(data.y.to_numpy())
    levels = np.eye(3)[x.categorical]
    factors, dense = (
        np.column_stack([levels, data.w, np.ones(300)]),
        np.column_stack([levels, data.w]),
    )
    X, periods = x.smooth[:, [0, 0, 0, 1, 2]], [0, 0, 0, 0, 1]
    expected = literal.varying_backfit(X, factors, z, 0.3, periods, dense, weights)
    np.testing.assert_allclose(
        jt.smooth(x, z, weights=weights, bandwidth=0.3), expected, atol=0.004
    )


def test_a_lone_varying_coefficient_reproduces_a_line():
    x, u = np.random.default_rng(0).normal(size=(2, 200))
    z = 3 + (1 + 2 * x) * (u + 4)
    fitted = jt.smooth(jt.Covariates(x, u + 4, by=(("linear", 0),)), z)
    np.testing.assert_allclose(fitted, z, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"criterion": "ml"}], ids=["pl", "ml"])
def test_the_pure_functions_equal_the_fit(options):
    data = grouped(1000).eval("t = year / 30").eval("day = hour / 24")
    formula = "y ~ s(x, by=g) + s(t, by=w, bandwidth=0.5) + s(day, period=1)"
    fit, x = (
        jt.fit_formula(formula, data, **options),
        covariates(data, bandwidths=(None, 0.5, None)),
    )
    assert jt.estimate(x, data.y, **options) == close(fit.theta, abs=1e-5)
    assert jt.standard_error(x, data.y, **options) == close(fit.se, rel=1e-3)


@pytest.mark.thorough
def test_derivatives_reach_the_factor_and_survive_an_empty_level():
    data = grouped(300)
    x, y = covariates(data), data.y.to_numpy()
    weights, along = (x.categorical != 2) * 1.0, np.random.default_rng(0).normal(size=(2, 300))

    def loss(t):
        smooth, linear = (
            x.smooth + t * along[0, :, None] * np.array([1, 0, 1]),
            x.linear + t * along[1],
        )
        moved = jt.Covariates(smooth, linear, x.categorical, levels=(3,), by=BY, periods=x.periods)
        return jt.loss(0.5, moved, y, weights=weights, criterion="gaussian")

    assert jit(jax.grad(loss))(0.0) == close(central(jit(loss), 0.0, 1e-8), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": (None,)}, "one entry for each of the 3"),
        ({"by": (("categorical", 1), None, None)}, "counts the columns"),
        ({"periods": (None, -1, None)}, "positive number"),
        ({"bandwidths": 2.0}, "one entry for each"),
    ],
)
def test_bad_options_of_covariates_are_named(options, message):
    data = grouped(100)
    with pytest.raises(jt.InputError, match=message):
        jt.estimate(covariates(data, **options), data.y)
