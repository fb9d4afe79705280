"""Tests of terms, simultaneous bands, and marginal effects."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtrans as jt
from tests.designs import central, from_boxcox, mixed, unequal


def test_terms_are_indexed_as_written_and_told_from_noise():
    data = mixed(2000).assign(
        noise=np.random.default_rng(9).gamma(2, size=2000), k=np.arange(2000) % 5
    )
    found = jt.fit_formula(
        "y ~ s( x ) + s(w) + s(noise) + g + C(k) + I(x > 0):w", data
    ).test_terms()
    assert list(found.index) == ["s( x )", "s(w)", "s(noise)", "g", "C(k)", "I(x > 0):w"]
    assert list(found["pvalue"] < 0.001) == [True, True, False, True, False, False]
    assert list(found["nonlinear_pvalue"][:3] < 0.001) == [True, False, False]
    assert list(found["df"][3:]) == [2, 4, 1]
    assert found["nonlinear_pvalue"][3:].isna().all()


def test_a_categorys_test_is_the_robust_wald_test_of_least_squares():
    data = mixed(2300).assign(k=np.arange(2300) % 4)
    found = jt.fit_formula("y ~ x + w + g + C(k)", data, grid=[0.5]).test_terms().loc["C(k)"]
    X = np.column_stack(
        [np.eye(4)[data.k][:, 1:], data.g == "b", data.g == "c", data.x, data.w, np.ones(2300)]
    )
    beta = np.linalg.lstsq(X, z := np.sqrt(data.y))[0]
    rows = np.linalg.pinv(X)[:3] * (z - X @ beta).to_numpy()
    statistic = beta[:3] @ np.linalg.solve(rows @ rows.T, beta[:3])
    assert found["statistic"] == pytest.approx(statistic, rel=0.01)
    assert found["pvalue"] == pytest.approx(stats.chi2.sf(found["statistic"], 3))


@pytest.mark.filterwarnings("ignore:The errors depend")  # as copies taken for new rows seem to
def test_copied_rows_add_no_evidence_once_they_are_clustered():
    data = mixed(500).assign(k=np.arange(500) % 4, row=range(500))
    options, copied = {"grid": [0.5], "bandwidth": 0.3}, data.loc[data.index.repeat(4)]
    one, naive, clustered = (
        jt.fit_formula("y ~ s(x) + w + g + C(k)", rows, clusters=clusters, **options).test_terms()
        for rows, clusters in [(data, None), (copied, None), (copied, "row")]
    )
    assert naive.loc["C(k)", "statistic"] > 3.5 * one.loc["C(k)", "statistic"]
    assert clustered.loc["C(k)", "statistic"] == pytest.approx(
        one.loc["C(k)", "statistic"], rel=0.05
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_curves_by_level_and_by_a_skewed_number_keep_their_level():
    rng, found = np.random.default_rng(0), []
    for _ in range(150):
        x, u, v = np.exp((rng.normal(size=(3, 500)) + rng.normal(size=500)) / 2) / 3
        data = {"x": x, "u": u, "v": v, "g": rng.choice(list("abcd"), 500)}
        data["y"] = from_boxcox(8 + np.tanh(3 * x) + 3 * u + rng.normal(size=500))
        tests = jt.fit_formula("y ~ s(x) + u + s(x, by=u) + s(v, by=g)", data).test_terms()
        found.append(tests["pvalue"][["s(x, by=u)", "s(v, by=g)"]] < 0.05)
    assert (stats.binom.sf(np.sum(found, 0) - 1, 150, 0.05) > 0.005).all()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_the_joint_likelihood_keeps_the_level_with_few_rows():
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        data = dict(zip("xv", rng.random((2, 500)), strict=True), g=rng.choice(list("abcd"), 500))
        data["y"] = from_boxcox(8 + 2 * np.sin(4 * data["x"]) + rng.normal(size=500))
        tests = jt.fit_formula("y ~ s(x) + s(v) + g", data, criterion="ml").test_terms()
        found += list(tests["pvalue"][["s(v)", "g"]] < 0.05)
    assert stats.binom.sf(sum(found) - 1, len(found), 0.05) > 0.005


def test_a_term_that_was_left_out_has_no_test():
    with pytest.warns(jt.FitWarning, match="collinear"):
        fit = jt.fit_formula("y ~ s(x) + s(exp(x)) + w + g", mixed(2000))
    with pytest.warns(jt.FitWarning, match=r"NaN for s\(exp"):
        assert list(fit.test_terms()["pvalue"].isna()) == [False, True, False, False]


def test_a_simultaneous_band_widens_where_few_rows_are():
    data = mixed(2000)
    band = jt.fit_formula("y ~ s(x) + s(w) + g", data).component("w")
    critical = (band["simultaneous_upper"] - band["estimate"]) / band["se"]
    assert 2.7 < critical.median() < 3.6 < critical.iloc[[0, -1]].min()


def test_a_simultaneous_band_has_no_spikes_beside_tied_rows():
    rng = np.random.default_rng(0)
    years = np.where(rng.random(2000) < 0.4, 12, rng.integers(8, 19, 2000))
    y = from_boxcox(8 + 2 * np.sin(years / 2) + rng.normal(size=2000))
    band = jt.fit_formula("y ~ s(years)", {"y": y, "years": years}).component("years")
    assert ((band["simultaneous_upper"] - band["estimate"]) / band["se"]).max() < 4


def test_marginal_effects_at_given_rows_leave_out_their_sampling_error(mixed_fit):
    own, given = (
        mixed_fit.marginal_effects(rows, intervals=True, level=0.9, method="model")
        for rows in (None, mixed(2000))
    )
    np.testing.assert_allclose(own["estimate"], given["estimate"])
    np.testing.assert_allclose(given["upper"] - given["estimate"], 1.644854 * given["se"], 1e-6)
    assert own.loc["x", "se"] > given.loc["x", "se"]


def test_the_effect_of_a_level_with_one_row_is_as_unsure_as_its_coefficient():
    data = mixed(2000)
    fit = jt.fit_formula("y ~ s(x) + w + g", data.assign(g=data.g.where(data.index > 0, "lone")))
    effect = fit.marginal_effects(intervals=True).loc["g[lone]", "se"]
    assert effect == pytest.approx(fit.coefficients.loc["g[lone]", "se"], rel=0.3)


def test_an_effect_at_given_rows_is_the_mean_of_their_own_slopes(grouped_fit, tmp_path):
    rows = pd.DataFrame(
        {"x": [-0.4, 0.1, 0.3], "w": [-1.0, 0, 2], "g": "a", "hour": 5, "year": 2000}
    )
    together = grouped_fit.marginal_effects(rows, method="model")
    for method in ("model", "corrected"):
        singly = [grouped_fit.marginal_effects(rows[k : k + 1], method=method) for k in range(3)]
        whole = grouped_fit.marginal_effects(rows, method=method)
        np.testing.assert_allclose(whole, np.mean(singly, 0))
    slope = central(lambda t: grouped_fit.predict(rows.assign(w=rows.w + t)).mean(), 0, 1e-4)
    assert together["w"] == pytest.approx(slope, rel=1e-3)
    grouped_fit.save(tmp_path / "fit")
    with pytest.warns(jt.FitWarning, match="rest on the model.*keep_data=True"):
        np.testing.assert_allclose(jt.load(tmp_path / "fit").marginal_effects(rows), together)


def test_given_rows_are_weighted_by_the_fits_column_of_weights(scaled_fit):
    data = unequal(2000)
    np.testing.assert_allclose(scaled_fit.marginal_effects(data), scaled_fit.marginal_effects())
    two = data[:2].assign(weight=[0, 1])
    np.testing.assert_allclose(
        scaled_fit.marginal_effects(two),
        scaled_fit.marginal_effects(two[1:].drop(columns="weight")),
    )


@pytest.mark.parametrize("shared", [0.0, 0.4, 1.0])
def test_the_slope_where_many_rows_share_a_value_follows_the_trend(shared):
    rng, found = np.random.default_rng(0), []
    for _ in range(8):
        x = np.where(rng.random(2000) < 0.6, shared, rng.random(2000))
        fit = jt.fit_formula(
            "y ~ s(x)", {"x": x, "y": 20 + 2 * x + rng.normal(size=2000)}, grid=[1]
        )
        found.append(fit.marginal_effects({"x": shared})["x"])
    np.testing.assert_allclose(found, 2, atol=1.5)


def test_an_indefinite_covariance_is_given_as_the_reason_for_no_test(tmp_path):
    # The slope in u is a chequerboard, which cancels along both ways but not in their cells.
    data = mixed(2000).assign(a=np.arange(2000) % 10, b=np.arange(2000) // 10 % 10)
    data["u"] = np.sign(data.w)
    data["y"] = 40 + data.m + 10 * (-1.0) ** (data.a + data.b) * data.u
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.FitWarning)
        fit = jt.fit_formula("y ~ x + g:u", data, grid=[1], clusters=["a", "b"])
    fit.save(tmp_path / "fit.jxt")
    for model in (fit, jt.load(tmp_path / "fit.jxt")):
        with pytest.warns(jt.FitWarning, match="NaN for g:u: .* a negative variance") as caught:
            tests = model.test_terms()
        assert "fit.warnings" not in str(caught[0].message)
        assert tests.df["g:u"] == 3 and np.isnan(tests.pvalue["g:u"])
        assert "no test: indefinite covariance" in model.summary()
