"""Responses that are heaped at round values, under the joint likelihood."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._data.heaps import roundings
from jaxtrans._runtime.hosts import Hosts
from tests.fitting.test_panels import quietly


def heaped(share, seed=0, rows=3000):
    """θ = 0 and a weak slope of 0.15, with a share of the responses rounded to fives."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    y = np.exp(2.5 + 0.15 * x + 0.5 * rng.normal(size=rows))
    is_rounded = (rng.random(rows) < share) & (y > 2.5)
    return pd.DataFrame({"x": x, "y": np.where(is_rounded, 5 * np.round(y / 5), y)})


def halves_of(y):
    return roundings(np.asarray(y), np.ones(len(y), bool), Hosts())


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_a_heap_stands_for_the_values_that_round_to_it(share):
    y = heaped(share).y
    halves = halves_of(y)
    np.testing.assert_array_equal(halves[y.isin([5, 10, 15, 20, 25])], 2.5)
    np.testing.assert_array_equal(halves[y % 5 != 0], 0)


def test_heaps_at_tens_and_at_fives_both_spread_over_ten():
    rng = np.random.default_rng(0)
    y = rng.normal(100, 20, 20_000)
    step = rng.choice([5, 10], 20_000)
    y = step * np.round(y / step)
    np.testing.assert_array_equal(halves_of(y)[abs(y - 100) <= 20], 5)


def test_a_response_with_few_ties_is_left_exact():
    assert halves_of(heaped(0).y.round(1)) is None


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_heaps_do_not_make_spikes_or_take_the_slope(share):
    data = heaped(share)
    fit = quietly("y ~ x", data.assign(y=data.y.clip(upper=60)), censoring=jt.Censoring(top=60))
    slope = fit.coefficients.loc["x"] / fit.reference
    assert slope.se == pytest.approx(0.5 / 3000**0.5, rel=0.25)
    assert abs(slope.estimate - 0.15) < 3 * slope.se and abs(fit.theta) < 3 * fit.se
    assert not any("peaks" in message for message in fit.warnings)


@pytest.mark.thorough
@pytest.mark.parametrize("censoring", [None, jt.Censoring(top=30)])
def test_a_spline_does_not_follow_the_heaps(censoring):
    data = heaped(0.6)
    data = data.assign(y=data.y.clip(upper=30) if censoring else data.y)
    fit = quietly("y ~ x", data, transform="spline", censoring=censoring)
    assert np.ptp(fit.theta) < 2  # every true power is 0
    assert fit.predict({"x": 0.0}, "median").item() == pytest.approx(np.exp(2.5), rel=0.05)


@pytest.mark.thorough
def test_heaped_rows_are_not_censored_ones_outside_the_likelihood():
    data = heaped(0.5)
    fit = quietly("y ~ x", data, criterion="ml")
    expected = fit.transform(fit.theta, data.y) - fit.fitted
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-6)  # transform is in float32
    assert fit.average().estimate.item() == pytest.approx(data.y.mean())
    assert fit.bootstrap(20, 0, method="residual").se == pytest.approx(fit.se, rel=0.5)
    with jax.enable_x64(True):
        found = jt.estimate(jt.Covariates(linear=data.x), data.y, criterion="ml")
    assert found == pytest.approx(fit.theta, abs=1e-3)
