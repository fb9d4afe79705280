"""What a panel's errors are clustered by, and what they can say of few clusters."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._api.fit_functions import formula_sample
from jaxtrans._runtime.options import Options
from tests import literal
from tests.designs import laws
from tests.fitting.test_panels import quietly

PANEL = laws(np.random.default_rng(0), 100, 8)


def sample_of(formula, data):
    return formula_sample(formula, data, None, None, Options.parse({}))[0]


@pytest.mark.parametrize(("units", "periods"), [(10, 4), (20, 20), (12, 72), (60, 12), (4, 40)])
@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("t", lambda t: t),
        ("surveyWave", lambda t: "w" + t.astype(str)),
        ("anno", lambda t: 1950 + t),
        ("b", lambda t: pd.Timestamp("2001-01-01") + pd.to_timedelta(t, "D")),
    ],
)
def test_the_default_clusters_are_the_units_in_either_order(units, periods, name, labels):
    data = laws(np.random.default_rng(0), units, periods)
    data[name] = labels(data.period)
    for bar in (f"unit + {name}", f"{name} + unit"):
        found = sample_of(f"y ~ x | {bar}", data)
        assert found.clustered_by == ["unit"]
        np.testing.assert_array_equal(found.clusters, data.unit)


@pytest.mark.parametrize(
    ("bar", "expected"),
    [
        ("a + b", ["b", "a"]),  # nothing tells which is the period
        ("a + sex", ["a"]),
        ("sex + period", ["period"]),  # two sexes are not a panel's units
        ("a + sector_year", ["a"]),
        ("sex", []),
    ],
)
def test_other_factors_are_clustered_by_if_they_have_enough_levels(bar, expected):
    data = laws(np.random.default_rng(0), 12, 30)
    data = data.assign(a=data.unit, b=data.period, sex=data.index % 7 % 2)
    data["sector_year"] = 100 * (data.unit % 3) + data.period
    assert sample_of(f"y ~ x | {bar}", data).clustered_by == expected


@pytest.mark.parametrize(("periods", "expected"), [(12, []), (72, ["unit"])])
def test_the_periods_are_not_the_clusters_where_a_category_marks_the_units(periods, expected):
    data = laws(np.random.default_rng(0), 20, periods)
    assert sample_of("y ~ x + C(unit) | period", data).clustered_by == expected


@pytest.mark.parametrize(("units", "periods", "treated"), [(10, 40, 5), (10, 8, 3), (20, 20, 10)])
def test_a_placebo_with_persistent_errors_is_seldom_significant(units, periods, treated):
    rng = np.random.default_rng(0)
    samples = (laws(rng, units, periods, treated) for _ in range(100))
    fits = (quietly("y ~ law | period + unit", data, grid=[0]) for data in samples)
    # At a true rate of 6%, a hundred samples give more than 13 once in 300 times.
    assert sum(fit.coefficients.pvalue["law"] < 0.05 for fit in fits) <= 13


@pytest.mark.parametrize(("units", "periods"), [(12, 5), (35, 3)])
def test_a_small_panels_errors_are_those_of_fixed_effects_regression(units, periods):
    rng = np.random.default_rng(0)
    data = laws(rng, units, periods).assign(z=rng.uniform(size=units * periods))
    groups = [data.unit.to_numpy(), data.period.to_numpy()]
    columns = (data[["law", "x", "z"]].to_numpy(), np.log(data.y.to_numpy()), np.ones(len(data)))
    _, errors = literal.clustered_errors(*columns, groups, groups[:1])
    fit = quietly("y ~ law + x + z | unit + period", data, grid=[0])
    np.testing.assert_allclose(fit.coefficients.se / fit.reference, errors, 1e-4)


def test_few_clusters_do_not_make_theta_surer_than_independent_rows_would():
    samples = [laws(np.random.default_rng(seed), 20, 4, persistence=0) for seed in range(5)]
    for data in samples:
        clustered = quietly("y ~ x | unit + period", data)
        assert clustered.se >= quietly("y ~ x + C(unit) + C(period)", data).se * (1 - 1e-6)


@pytest.mark.parametrize("method", ["corrected", "model"])
@pytest.mark.parametrize(
    ("formula", "column"), [("y ~ x | unit", "unit"), ("y ~ s(x) | region", "region")]
)
def test_an_estimate_that_rests_on_one_cluster_has_no_error(formula, column, method):
    data = PANEL.assign(region=PANEL.unit % 12)
    fit = quietly(formula, data, grid=[0])
    calls = [
        lambda: fit.contrast(column, 0, 1, method=method),
        lambda: fit.average(at={column: 0}, method=method),
        lambda: fit.average(by=data[column].where(data[column] == 0, 1), method=method),
    ]
    for call in calls:
        with pytest.warns(jt.FitWarning, match="rests on a single cluster"):
            found = call().iloc[0]
        assert np.isfinite(found.estimate) and np.isnan(found.se)
    assert np.isfinite(fit.average(by="period", method=method).se).all()


def test_a_mean_in_a_known_level_is_as_unsure_as_that_levels_effect():
    data = PANEL.assign(region=PANEL.unit % 10)
    fit = quietly("y ~ x | region", data, grid=[0])
    row = data[:1].assign(x=0.0)
    low, high = np.log(fit.predict_interval(row, 0.95, of="mean"))[0]
    assert high - low == pytest.approx(2 * 2.26 * fit.residuals.std() / 80**0.5, rel=0.3)


@pytest.mark.parametrize("terms", ["| unit + pair", "| copy + unit", "+ C(pair) | unit"])
def test_a_factor_that_the_units_determine_changes_nothing(terms):
    data = PANEL.assign(pair=PANEL.unit // 2, copy=PANEL.unit + 7)
    plain = quietly("y ~ x | unit", data)
    fit = quietly(f"y ~ x {terms}", data)
    assert "It was left out" in fit.warnings[0] and fit.warnings[1:] == plain.warnings
    assert (fit.theta, fit.se) == pytest.approx((plain.theta, plain.se))
    pd.testing.assert_frame_equal(fit.coefficients, plain.coefficients)
    np.testing.assert_allclose(fit.predict(data), plain.predict())


@pytest.mark.parametrize("options", [{"scale": True}, {"scale": "C(region)"}, {"zeros": True}])
def test_a_determined_factor_is_left_out_of_every_part_that_has_the_units(options):
    rng = np.random.default_rng(0)
    data = laws(rng, 15, 20)
    data["region"] = data.unit // 5
    data["y"] *= rng.random(300) < (0.7 if "zeros" in options else 1)
    fit = quietly("y ~ s(x) + law | region + unit", data, grid=[0], **options)
    plain = quietly("y ~ s(x) + law | unit", data, grid=[0], **options)
    np.testing.assert_allclose(fit.predict(data), plain.predict(data))


def crossed(seed, shared):
    """Rows in the cells of a and b, where x and the errors have a part for each level of b."""
    rng = np.random.default_rng(seed)
    a, b = np.divmod(np.arange(2000), 40)
    x = rng.normal(size=2000) + shared * rng.normal(size=40)[b]
    errors = rng.normal(size=2000) + 1.5 * shared * rng.normal(size=40)[b]
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": np.exp(0.4 * x + 0.2 * errors)})


@pytest.mark.parametrize("method", ["pairs", "multiplier"])
@pytest.mark.parametrize("shared", [0, 1])
def test_a_bootstrap_draws_every_way_of_clustering(method, shared):
    data = crossed(0, shared)
    both = quietly("y ~ x", data, clusters=["a", "b"])
    assert both.bootstrap(40, 0, method=method).se == pytest.approx(both.se, rel=0.35)
    assert (both.se > 2 * quietly("y ~ x", data, clusters="a").se) == shared


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["pairs", "multiplier"])
def test_the_pure_bootstrap_draws_the_same_ways(method):
    data = crossed(0, 1)
    ways = [data.a.to_numpy(), data.b.to_numpy(), data.a.to_numpy() // 2]
    key = jax.random.key(0)
    with jax.enable_x64(True):
        found = jt.bootstrap(key, jt.Covariates(linear=data.x), data.y, 3, method, clusters=ways)
    expected = quietly("y ~ x", data, clusters=ways).bootstrap(3, key, method=method)
    np.testing.assert_allclose(found, expected.thetas, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(("units", "factors"), [(12, ["period", "unit"]), (200, ["unit", "pair"])])
def test_the_pure_standard_error_is_a_fits(units, factors):
    data = laws(np.random.default_rng(0), units, 4)
    data["pair"] = data.unit // 2
    with jax.enable_x64(True):
        found = jt.standard_error(jt.Covariates(linear=data.x, absorbed=data[factors]), data.y)
    assert found == pytest.approx(quietly(f"y ~ x | {' + '.join(factors)}", data).se, 1e-3)
