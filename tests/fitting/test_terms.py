"""Curves by group, cycles, polynomials, bases and a term's own bandwidth."""

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests.designs import GROUPED, from_boxcox, grouped, mixed

pytestmark = pytest.mark.filterwarnings("ignore:The errors depend on the covariates")


def same(first, second, tolerance=1e-6):
    assert (first.theta, first.se) == pytest.approx((second.theta, second.se), abs=tolerance)
    np.testing.assert_allclose(first.fitted, second.fitted, 10 * tolerance)


def holds(band, truth):
    return ((band["simultaneous_lower"] <= truth) & (truth <= band["simultaneous_upper"])).all()


def test_each_level_has_its_own_curve_and_bandwidth(grouped_fit):
    fit = grouped_fit
    assert abs(fit.theta - 0.5) < 3 * fit.se
    assert len({fit.bandwidth[f"s(x, by=g)[{level}]"] for level in "abc"}) == 3
    gap = fit.difference("x", "b", "a", 0.99)
    assert holds(gap, (1 + 8 * gap.index**2) * fit.reference**0.5)
    assert not holds(gap, gap["estimate"].mean())
    pd.testing.assert_frame_equal(fit.component("x").loc["b"], fit.component("s(x, by=g)[b]"))


def test_a_difference_is_that_of_the_predictions(grouped_fit):
    gap = grouped_fit.difference("x", "b", "c")
    rows = {"x": gap.index, "hour": 3.0, "year": 2000, "w": 0.0}
    b, c = (grouped_fit.predict(rows | {"g": level}, "transformed") for level in "bc")
    slope = grouped_fit.reference ** (grouped_fit.theta - 1)
    np.testing.assert_allclose(gap["estimate"], (b - c) / slope, atol=1e-3)
    # The two levels have no rows in common, so their errors are nearly independent.
    own = (grouped_fit.component("x").loc[level, "se"] for level in "bc")
    independent = np.hypot(*(np.interp(gap.index, se.index, se) for se in own))
    np.testing.assert_allclose(gap["se"], independent, 0.15)


def test_curves_by_level_are_the_levels_own_regressions():
    data, fixed = mixed(900), {"grid": [0.5], "bandwidth": 0.2}
    together = jt.fit_formula("y ~ s(x, by=g)", data, **fixed).fitted
    for _, rows in data.groupby("g"):
        alone = jt.fit_formula("y ~ s(x)", rows, **fixed).fitted
        np.testing.assert_allclose(together[rows.index], alone, 1e-6)


def test_a_small_level_gets_a_line_and_says_so():
    data = mixed(1000)
    data.loc[:11, "g"], data.loc[12:13, "g"] = "few", "two"
    with pytest.warns(jt.FitWarning) as caught:
        fit = jt.fit_formula("y ~ s(x, by=g) + w", data)
    assert "in few, so a straight line" in str(caught[0].message)
    assert "in two, so it has no effect" in str(caught[1].message)
    line = fit.component("x").loc["few", "estimate"]
    slope = fit.coefficients.loc["x:g[few]", "estimate"]
    np.testing.assert_allclose(np.diff(line) / np.diff(line.index), slope)
    np.testing.assert_allclose(fit.predict(data, "transformed"), fit.fitted)
    with pytest.warns(jt.FitWarning, match="x for g = few is outside"):
        fit.predict({"x": 0.499, "g": "few", "w": 0})


def test_a_varying_coefficient_is_recovered_whatever_the_units_of_its_covariate():
    data, rng = mixed(2000), np.random.default_rng(5)
    data["y"] = from_boxcox(
        data.m + data.w * np.sin(4 * data.x) + rng.normal(size=2000).clip(-3, 3)
    )
    fit = jt.fit_formula("y ~ s(x) + s(x, by=w) + g", data)
    band = fit.component("x, by=w", 0.99)
    assert holds(band, (0.5 + np.sin(4 * band.index)) * fit.reference**0.5)
    moved = jt.fit_formula("y ~ s(x) + s(x, by=w) + g", data.eval("w = 2000 + 10 * w"))
    same(fit, moved)
    np.testing.assert_allclose(10 * moved.component("x, by=w")["se"], band["se"], 1e-4)


def test_beside_a_plain_curve_the_levels_curves_are_departures():
    data = grouped(2000)
    fit = jt.fit_formula("y ~ s(x) + s(x, by=g) + w", data)
    assert "departures from that of" in fit.summary()
    assert len(fit.bandwidth) == 3
    assert fit.test_terms().loc["s(x, by=g)", "pvalue"] < 1e-4
    same(fit, jt.fit_formula('y ~ s(x, by=g) + s(x) + C(g, base="b") + w', data))


@pytest.mark.parametrize("extra", ["x", "I(x^2)", "s(exp(x))", "x:g"])
def test_what_the_levels_curves_hold_is_left_out(extra):
    data = mixed(1000)
    with pytest.warns(jt.FitWarning, match="collinear"):
        fit = jt.fit_formula(f"y ~ s(x, by=g) + w + {extra}", data)
    same(fit, jt.fit_formula("y ~ s(x, by=g) + w", data))


def test_a_cycle_joins_smoothly_and_repeats(grouped_fit):
    band = grouped_fit.component("hour", 0.99)
    assert (band.index[0], band.index[-1]) == (0, 24)
    assert holds(band, np.cos(band.index * np.pi / 12) * grouped_fit.reference**0.5)
    np.testing.assert_allclose(band.iloc[0], band.iloc[-1], 1e-7)
    rows = {"x": 0.0, "g": "a", "year": 2000, "w": 0.0, "hour": np.linspace(-12, 60, 145)}
    found = grouped_fit.predict(rows, "transformed")
    np.testing.assert_allclose(found[48:], found[:-48])
    bends = abs(np.diff(found, 2))
    assert bends[23] <= np.delete(bends[:48], 23).max()


def test_a_cycle_does_not_depend_on_where_it_is_cut():
    data, options = grouped(1000), {"smoother": jt.Backfitting(grid_size=49)}
    formula = "y ~ s(x) + s(hour, period=24) + w + g"
    turned = jt.fit_formula(formula, data.eval("hour = hour - 7"), **options)
    same(jt.fit_formula(formula, data, **options), turned)


def test_a_polynomial_spans_the_powers_and_is_the_same_at_prediction(grouped_fit):
    data = grouped(2000).eval("t = (year - 2005) / 10")
    powers = jt.fit_formula(GROUPED.replace("poly(year, 3)", "t + I(t^2) + I(t^3)"), data)
    same(grouped_fit, powers)
    np.testing.assert_allclose(grouped_fit.predict(data[:2], "transformed"), grouped_fit.fitted[:2])
    assert grouped_fit.test_terms().loc["poly(year, 3)", "nonlinear_df"] == 2
    columns = np.array(grouped_fit._record.rows.sample.x.linear[:3])
    np.testing.assert_allclose(np.cov(columns, bias=True), np.eye(3), atol=1e-10)
    with pytest.warns(jt.FitWarning, match="year is outside the fitted range, 1990 to 2020"):
        grouped_fit.predict(data[:1].assign(year=2030))


def test_a_base_changes_the_contrasts_and_nothing_else(mixed_fit):
    fit = jt.fit_formula("y ~ s(x) + w + C(g, base='c')", mixed(2000))
    same(fit, mixed_fit)
    found, usual = fit.coefficients.loc["C(g, base='c')[a]"], mixed_fit.coefficients.loc["g[c]"]
    assert (found["estimate"], found["se"]) == pytest.approx((-usual["estimate"], usual["se"]))
    coded = jt.fit_formula("y ~ s(x) + C(k, base=2.0)", mixed(500).eval("k = index % 3"))
    assert [name[-3:] for name in coded.coefficients.index] == ["[0]", "[1]"]


def test_a_terms_own_bandwidth_is_used_and_leaves_the_others_automatic():
    data = mixed(2000)
    same(
        jt.fit_formula("y ~ s(x, bandwidth=0.2) + g", data),
        jt.fit_formula("y ~ s(x) + g", data, bandwidth=0.2),
    )
    narrow, wide = (jt.fit_formula(f"y ~ s(x, bandwidth={h}) + s(w) + g", data) for h in (0.1, 0.4))
    assert narrow.bandwidth["s(x, bandwidth=0.1)"] == 0.1
    assert narrow.bandwidth["s(w)"] == pytest.approx(wide.bandwidth["s(w)"], rel=0.1)
    given = jt.fit_formula("y ~ s(x) + s(w) + g", data, bandwidth=[0.1, 2])
    freedom = [fit._record.estimate.term_freedom[0] for fit in (narrow, given, wide)]
    assert freedom[0] == pytest.approx(freedom[1], rel=0.05)
    assert freedom[0] > 2 * freedom[2]
    same(given, jt.fit_formula("y ~ s(x, bandwidth=0.1) + s(w) + g", data, bandwidth=2))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x, by=nope)", {}, "no column 'nope'"),
        ("s(x, w, by=g)", {}, "curves of one covariate"),
        ("s(x, by=x)", {}, "another covariate"),
        ("s(x, by=one)", {}, "one is constant"),
        ("s(one, by=g)", {}, "constant within each level of g"),
        ("s(x, by=g) + g:I(x^2)", {}, "can take the shape"),
        ("s(x):g", {}, "by=g"),
        ("s(hour, period=0)", {}, "period must be a positive number"),
        ("s(x, bandwidth=w)", {}, "bandwidth must be a positive number"),
        ("s(x, by=g, by=w)", {}, "takes one or two covariates"),
        ("poly(x)", {}, "a degree from 1 to 20"),
        ("poly(x, 2, raw=TRUE)", {}, "plain powers"),
        ("poly(I(x > 0), 2)", {}, "Lower the degree to 1"),
        ("s(poly(x, 2))", {}, "several columns"),
        ("log(poly(x, 2))", {}, "stand alone"),
        ("C(g, base='bb')", {}, "Did you mean 'b'"),
        ("C(g, 'b')", {}, "base="),
        ("s(x, by=g)", {"structure": "multiplicative"}, "Leave out structure= or by="),
        ("s(x, period=1)", {"smoother": "marginal_integration"}, "no by= or period="),
        ("s(x, by=g) + s(w)", {"bandwidth": [1, 2, 3, 4]}, "has 2 smooth terms"),
    ],
)
def test_bad_terms_are_refused_with_a_remedy(terms, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit_formula(f"y ~ {terms}", grouped(300).assign(one=1.0), **options)


def test_a_term_is_found_by_any_name_that_is_not_ambiguous(grouped_fit):
    assert grouped_fit.component("s(hour)").equals(grouped_fit.component("s(hour,period=24)"))
    with pytest.raises(jt.InputError, match="no levels to compare"):
        grouped_fit.difference("hour", "a", "b")
    with pytest.raises(jt.InputError, match="no level 'z'"):
        grouped_fit.difference("x", "a", "z")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "md"},
        {"criterion": "iv"},
        {"bandwidth": "joint"},
        {"dtype": "float32"},
        {"scale": True},
        {"censoring": jt.Censoring(top=50), "clusters": np.arange(2000) // 5},
    ],
    ids=lambda options: str(next(iter(options.items())))[:30],
)
def test_the_terms_work_with_the_other_options(options, grouped_fit, tmp_path):
    data = grouped(2000)
    fit = jt.fit_formula(GROUPED, data, **options)
    assert fit.converged
    assert abs(fit.theta - 0.5) < 3 * fit.se
    assert np.corrcoef(fit.fitted, data.m)[0, 1] > 0.985
    assert (fit.test_terms()["pvalue"] < 1e-4).all()
    ends = fit.component("hour").iloc[[0, -1]]
    assert np.ptp(ends["estimate"]) < 0.01 * ends["se"].min()
    assert np.isfinite(fit.bootstrap(3, seed=0).thetas).all()
    fit.save(tmp_path / "model")
    np.testing.assert_allclose(
        jt.load(tmp_path / "model").predict(data, "transformed"), fit.fitted, 1e-4
    )
