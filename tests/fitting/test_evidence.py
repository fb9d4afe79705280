"""Where the data hold no evidence, the answer is a wide interval, a warning or no error at all."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._fitting.evidence.separation import separation
from jaxtrans._runtime.hosts import Hosts
from tests.designs import from_boxcox, mixed, stored

N = 2000


def logged(m, rng, **columns):
    return pd.DataFrame(columns).assign(y=np.exp(3 + m + 0.3 * rng.normal(size=len(m))))


def assert_wide_and_right(fit, band, truth, in_hole):
    """On the scale of log y, with the level that the supported points give."""
    error = band["estimate"].to_numpy() / fit.reference - truth
    se = band["se"].to_numpy() / fit.reference
    assert se[in_hole].min() > 2 * np.median(se[~in_hole])
    assert (abs(error - np.median(error[~in_hole])) < 1.96 * se)[in_hole].all()


@pytest.mark.parametrize("period", [12, None])
def test_a_hole_in_a_curve_or_a_cycle_widens_the_band_and_warns(period, tmp_path):
    rng = np.random.default_rng(0)
    t = rng.choice([4, 5, 6, 7, 8, 9] if period else [0, 1, 2, 3, 4, 9, 10, 11, 12], N)
    data = logged(0.6 * np.sin(np.pi * t / 6), rng, t=t)
    fit = jt.fit_formula("y ~ s(t, period=12)" if period else "y ~ s(t)", data)
    at = fit.component("t").index.to_numpy()
    in_hole = (at <= 3) | (at >= 10) if period else (at >= 5) & (at <= 8)
    assert_wide_and_right(fit, fit.component("t"), 0.6 * np.sin(np.pi * at / 6), in_hole)
    fit.save(tmp_path / "fit")
    for model in (fit, jt.load(tmp_path / "fit")):
        model.predict({"t": [4, 4.5, 9, 16] if period else [0, 0.5, 4, 9]})
        with pytest.warns(jt.FitWarning, match="In 1 row, t lies where the fit has no rows"):
            model.predict_interval({"t": [4, 2 if period else 6]})


@pytest.mark.thorough
@pytest.mark.usefixtures("matplotlib")
def test_a_hole_in_a_surface_widens_the_band_warns_and_is_left_blank():
    rng = np.random.default_rng(0)
    u, v = rng.random((2, 3000))
    u, v = u[(u < 0.5) | (v < 0.5)], v[(u < 0.5) | (v < 0.5)]
    fit = jt.fit_formula("y ~ s(u, v)", logged(np.sin(4 * u * v), rng, u=u, v=v))
    band = fit.component(0)
    u, v = map(band.index.get_level_values, (0, 1))
    assert_wide_and_right(fit, band, np.sin(4 * u * v).to_numpy(), (u > 0.65) & (v > 0.65))
    fit.predict({"u": [0.9, 0.2], "v": [0.2, 0.9]})
    with pytest.warns(jt.FitWarning, match=r"\(u, v\) lies where"):
        fit.predict({"u": 0.8, "v": 0.8})
    filled = fit.plot("components").axes[0].collections[0].get_paths()
    assert [any(p.contains_point(at) for p in filled) for at in [(0.8, 0.8), (0.2, 0.8)]] == [0, 1]


def test_skewed_and_discrete_covariates_have_no_holes_among_their_rows():
    rng = np.random.default_rng(0)
    data = logged(np.zeros(N), rng, a=rng.lognormal(size=N), b=rng.poisson(3, N), c=rng.random(N))
    fit = jt.fit_formula("y ~ s(a) + s(b) + s(c)", data, grid=[0])
    fit.predict(data)
    fit.predict(data.quantile(np.linspace(0.001, 0.998, 500)).assign(b=np.linspace(0, 8, 500)))


@pytest.mark.parametrize(
    ("formula", "rare", "name"),
    [
        ("s(x, by=g)", "b", "g[b]"),
        ("s(x, by=g)", "a", "g[b]"),
        ("s(x) + s(x, by=g)", "b", "g[b]"),
        ("s(x) + s(x, by=d)", "b", "d"),
    ],
)
def test_an_effect_that_needs_a_curve_where_it_has_no_rows_warns_and_covers(formula, rare, name):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, N)
    is_b = ((x > 1.6) & (rng.random(N) < 0.8)) == (rare == "b")
    data = logged(np.sin(2 * x), rng, x=x, g=np.where(is_b, "b", "a"), d=is_b * 1.0)
    fit = jt.fit_formula(f"y ~ {formula}", data)
    with pytest.warns(jt.FitWarning, match="partly a guess"):
        effect = fit.marginal_effects(intervals=True).loc[name]
    assert effect["lower"] < 0 < effect["upper"]
    assert ("The levels of g differ in x" in fit.summary()) == (name != "d")
    shared = fit.marginal_effects(data[x > 1.62], intervals=True).loc[name]
    assert shared["se"] < effect["se"] / 5


def test_the_reference_level_has_no_prediction_where_only_others_have_rows():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, N)
    g = np.where((x > 1.5) | (rng.random(N) < 0.1), "b", "a")
    fit = jt.fit_formula("y ~ s(x) + s(x, by=g)", logged(np.sin(2 * x), rng, x=x, g=g))
    fit.predict({"x": 1.9, "g": "b"})
    with pytest.warns(jt.FitWarning, match="x for g = a lies where"):
        fit.predict({"x": 1.9, "g": "a"})


def censored(hidden, side):
    """`mixed`, in which some rows are all censored on one side, and a fifth of the others."""
    data, rng = mixed(N), np.random.default_rng(1)
    data = data.assign(d=rng.random(N) < 0.2, h=rng.choice(["p", "q"], N))
    data = data.assign(trt=data.d * 1.0, dose=data.d * rng.random(N))
    hidden = data.eval(hidden)
    limit = np.where(hidden, 1 if side == "top" else 200, np.where(rng.random(N) < 0.3, 30, np.nan))
    data["limit"] = np.nan_to_num(limit, nan=np.inf if side == "top" else -np.inf)
    data["y"] = (np.minimum if side == "top" else np.maximum)(data.y, data.limit)
    return data, jt.Censoring(**{side: "limit"}), hidden


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("term", "rows", "side", "names"),
    [
        ("trt", "d", "top", ["trt"]),
        ("trt", "d", "bottom", ["trt"]),
        ("dose", "d", "top", ["dose"]),
        ("g", "g == 'a'", "top", ["g[b]", "g[c]"]),
        ("g*h", "g == 'b' and h == 'q'", "top", ["g[b]:h[q]"]),
        ("g*h", "g == 'b' and h == 'p'", "bottom", ["g[b]", "g[b]:h[q]"]),
    ],
)
def test_a_group_that_is_wholly_censored_has_no_finite_error(term, rows, side, names, tmp_path):
    data, censoring, hidden = censored(rows, side)
    with pytest.warns(jt.FitWarning) as caught:
        fit = jt.fit_formula(f"y ~ s(x) + w + {term}", data, censoring=censoring)
    group = "g[a]" if term == "g" else f"a group of {hidden.sum()} rows"
    assert any(f"Every row of {group} is censored" in str(w.message) for w in caught)
    assert list(fit.coefficients.index[np.isinf(fit.coefficients["se"])]) == names
    tests = {test.term: test.pvalue for test in fit._record.term_tests}
    assert not tests[term.replace("*", ":")] < 0.01
    assert fit._record.estimate.r_squared < 0.8 and "no bound" in fit.summary().to_markdown()
    fit.save(tmp_path / "fit")
    for model in (fit, jt.load(tmp_path / "fit")):
        model.predict(data[~hidden].head(), "median")
        with pytest.warns(jt.FitWarning, match="arbitrary for 5 rows"):
            model.predict(data[hidden].head(), "median")
    with pytest.warns(jt.FitWarning) as caught:
        fit.marginal_effects()
    assert any("is arbitrary: it needs" in str(w.message) for w in caught)


@pytest.mark.thorough
@pytest.mark.parametrize(("events", "said"), [(1, "a single uncensored row"), (3, "is only 3.0")])
def test_a_group_with_next_to_no_events_has_no_error_or_a_wide_one(events, said):
    data, censoring, hidden = censored("d", "top")
    seen = np.flatnonzero(hidden)[:events]
    data.loc[seen, "y"], data.loc[seen, "limit"] = mixed(N).y[seen], np.inf
    with pytest.warns(jt.FitWarning, match=said):
        fit = jt.fit_formula("y ~ s(x) + w + g + trt", data, censoring=censoring)
    trt, w = (fit.coefficients.loc[name] for name in ("trt", "w"))
    assert not trt["upper"] - trt["estimate"] < 4 * trt["se"]
    assert w["upper"] - w["estimate"] == pytest.approx(1.959964 * w["se"])


@pytest.mark.thorough
def test_under_censoring_only_clusters_with_events_count():
    data, censoring, _ = censored("d and index % 40 > 0", "top")
    with pytest.warns(jt.FitWarning, match="trt: .* a single cluster with uncensored rows"):
        jt.fit_formula(
            "y ~ s(x) + w + g + trt", data, censoring=censoring, clusters=data.index % 40
        )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Every row of")
def test_a_wholly_censored_level_leaves_no_rounding_error_in_the_others():
    data, censoring, _ = censored("g == 'c'", "top")
    one, other = (
        jt.fit_formula("y ~ s(x) + w + g", rows, censoring=censoring).coefficients["se"]["g[b]"]
        for rows in (data, data[::-1])
    )
    assert one == pytest.approx(other, rel=1e-3)


@pytest.mark.thorough
def test_a_stretch_of_a_curve_that_is_wholly_censored_is_a_hole():
    data, censoring, _ = censored("x > 0.2", "top")
    fit = jt.fit_formula("y ~ s(x) + w + g", data, censoring=censoring)
    se = fit.component("x")["se"]
    assert se[se.index > 0.35].min() > 3 * se[se.index < 0.2].median()
    with pytest.warns(jt.FitWarning, match="no uncensored rows"):
        fit.predict({"x": 0.4, "w": 0, "g": "a"}, "median")


@pytest.mark.parametrize("is_separated", [False, True])
def test_with_no_exact_rows_only_a_group_on_one_side_is_unbounded(mixed_fit, is_separated):
    sample, family = mixed_fit._record.rows.sample, mixed_fit._record.options.family
    seen, group = np.random.default_rng(0).uniform(15, 50, N), sample.x.categorical[0] == 2
    above = (sample.y > seen) | (group & is_separated)
    bounds = [np.where(above, seen, 0), np.where(above, np.inf, seen)]
    found = separation(type(sample)(**vars(sample) | {"bounds": bounds}), family, [], Hosts())
    assert (found.names, found.group) == ((["g[c]"], "g[c]") if is_separated else ([], ""))


def clustered(treated, clusters=40):
    data = mixed(N).assign(c=np.arange(N) % clusters)
    return data.assign(trt=(data.c < treated) * 1.0, control=(data.c >= treated) * 1.0)


@pytest.mark.parametrize(
    ("terms", "name"),
    [("trt", "trt"), ("C(trt)", "C(trt)[1]"), ("control", "control"), ("C(c)", "C(c)[7]")],
)
def test_a_coefficient_that_rests_on_one_cluster_has_no_error(terms, name):
    with pytest.warns(jt.FitWarning, match="no standard error .* single cluster"):
        fit = jt.fit_formula(f"y ~ s(x) + w + g + {terms}", clustered(1), clusters="c")
    assert fit.coefficients.loc[name, ["se", "lower", "upper", "pvalue"]].isna().all()
    assert fit.coefficients.loc[["w", "g[b]"]].notna().all(axis=None)
    assert "nan" not in fit.summary()
    with pytest.warns(jt.FitWarning, match="cannot measure its error"):
        assert list(fit.test_terms().query("pvalue.isna()").index) == [terms]


@pytest.mark.usefixtures("matplotlib")
def test_an_effect_or_a_curve_that_rests_on_one_cluster_has_no_error():
    data = clustered(1, 20).assign(k=lambda rows: rows.trt > 0)
    with pytest.warns(jt.FitWarning, match="no (standard error|band)"):
        fit = jt.fit_formula("y ~ s(x, by=k) + w + g", data, clusters="c")
    assert [text.get_text() for text in fit.plot("categories").axes[1].texts] == ["not determined"]
    assert list(np.isinf(fit.component("x")["se"]).groupby("k").all()) == [False, True]
    with pytest.warns(jt.FitWarning, match=r"effect of k\[True\], which rests on a single"):
        assert list(fit.marginal_effects(intervals=True)["se"].isna()) == [0, 1, 0, 0, 0]


@pytest.mark.parametrize("clusters", [40, 500])
def test_the_effective_number_of_clusters_is_its_formula(clusters):
    data = clustered(3, clusters)
    with pytest.warns(jt.FitWarning, match=r"number of clusters is only 3\.\d for trt"):
        fit = jt.fit_formula("y ~ x + w + trt", data, clusters="c")
    X = np.column_stack([np.ones(N), data.x, data.w, data.trt])
    row, left = np.linalg.pinv(X)[-1], np.eye(N) - X @ np.linalg.pinv(X)
    parts = np.bincount(data.c, row**2)
    seen = np.square((np.eye(clusters)[data.c].T * row) @ left).sum()
    found = fit._record.clustering[0].reliance
    assert found.effective[-1] == pytest.approx(parts.sum() ** 2 / (parts @ parts), rel=0.01)
    assert found.visible[-1] == pytest.approx(seen / parts.sum(), rel=0.01)


@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.thorough
@pytest.mark.parametrize("treated", [2, 4])
def test_a_few_treated_clusters_keep_the_level(treated):
    from scipy import stats

    data, rng, rejected = clustered(treated), np.random.default_rng(0), 0
    for _ in range(100):
        data["y"] = from_boxcox(data.m + rng.normal(size=N) + 0.5 * rng.normal(size=40)[data.c])
        fit = jt.fit_formula("y ~ s(x) + w + g + trt", data, clusters="c")
        rejected += fit.coefficients["pvalue"]["trt"] < 0.05
    assert stats.binom.sf(rejected - 1, 100, 0.05) > 0.005


def test_one_cluster_that_holds_most_rows_is_warned_of():
    data = mixed(N).assign(c=np.maximum(np.arange(N) - 1500, 0) % 50)
    with pytest.warns(jt.FitWarning) as caught:
        jt.fit_formula("y ~ s(x) + w + g", data, clusters="c")
    assert any("so uneven that they count as 1.8" in str(w.message) for w in caught)


@pytest.mark.thorough
def test_with_few_censored_rows_no_one_row_sets_the_standard_error():
    data, censoring = stored("lung"), jt.Censoring(event="dead")
    errors = [
        jt.fit_formula("time ~ age + sex + ph.ecog", data.drop(row), censoring=censoring).se
        for row in range(30)
    ]
    bootstrap = 0.24
    assert bootstrap / 1.5 < min(errors) <= max(errors) < 1.5 * bootstrap


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize("slope", [0, 0.6])
def test_a_scale_with_many_terms_keeps_only_what_the_rows_support(slope):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2300, 7)) + rng.normal(size=(2300, 1))
    e = np.exp(slope * np.tanh(X[:, 6])) * rng.standard_t(4, 2300)
    y = np.exp(0.3 * np.sin(X[:, 2:5]).sum(1) + 0.1 * X[:, 0] + 0.15 * e)
    X[:, :2] = np.exp(X[:, :2])
    plain, scaled = (jt.fit(X[:300], y[:300], scale=scale) for scale in (None, True))
    low, high = scaled.predict_interval(X[300:], 0.9).T
    assert 0.86 < np.mean((low < y[300:]) & (y[300:] < high)) < 0.95
    cost = np.log(plain.density(X[300:], y[300:]) / scaled.density(X[300:], y[300:])).mean()
    assert cost < (0 if slope else 0.05)


@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_prediction_intervals_keep_their_level_over_holes_in_many_places():
    rng = np.random.default_rng(0)
    held = []
    for middle in np.linspace(0.25, 0.75, 11):
        x = rng.uniform(size=1500)
        data = pd.DataFrame({"x": x, "y": np.exp(np.sin(7 * x) + 0.1 * rng.normal(size=1500))})
        is_inside = abs(x - middle) < 0.15
        fit = jt.fit_formula("y ~ s(x)", data[~is_inside], grid=[0])
        low, high = fit.predict_interval(data[is_inside], 0.9).T
        held.append(data.y[is_inside].between(low, high).mean())
    assert np.mean(held) > 0.85


def test_a_prediction_interval_widens_in_a_hole_about_the_same_median(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=1500)
    data = pd.DataFrame({"x": x, "y": np.exp(np.sin(7 * x) + 0.1 * rng.normal(size=1500))})
    is_inside = abs(x - 0.65) < 0.15
    hole = data[is_inside]
    with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
        fit = jt.fit_formula("y ~ s(x)", data[~is_inside], grid=[0])
        fit.save(tmp_path / "model")
        low, high = fit.predict_interval(hole, 0.9).T
        np.testing.assert_allclose(
            jt.load(tmp_path / "model").predict_interval(hole, 0.9).T[0], low
        )
        np.testing.assert_allclose(fit.cdf(hole, low), 0.05, atol=1e-5)
        slopes = (fit.cdf(hole, high * 1.0001) - fit.cdf(hole, high / 1.0001)) / (2e-4 * high)
        np.testing.assert_allclose(fit.density(hole, high), slopes, 0.02)
        middles = np.log(fit.predict(hole, "median")) - fit.predict(hole, "transformed")
    assert np.ptp(middles) < 1e-9
    assert np.log(high / low).max() > 3 * np.ptp(
        np.log(fit.predict_interval(data[x < 0.4][:1], 0.9))
    )
