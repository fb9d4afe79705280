"""A scale, the joint likelihood, censoring and a spline recover what the data were made from."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._core.joint.mixture import stiffness_of
from jaxtrans._runtime.sizing import plan
from tests.designs import bent, from_boxcox, mixed, model_1, unequal

FORMULA = "y ~ s(x) + w + g"


def near(fit, theta=0.5, most=0.2):
    assert fit.converged
    assert fit.se < most
    assert abs(fit.theta - theta) < 3 * fit.se


def skewed(seed):
    data = mixed(2000, seed)
    errors = (np.random.default_rng([seed, 3]).gamma(3, size=len(data)) - 3) / 3**0.5
    return data.assign(y=from_boxcox(data.m + errors))


def test_a_scale_recovers_theta_and_sigma(scaled_fit):
    data = unequal(2000)
    near(scaled_fit, most=0.3)
    assert np.corrcoef(scaled_fit.predict(kind="scale"), data.sigma)[0, 1] > 0.95
    found = scaled_fit.component("x", scale=True)
    # Another θ would add its own multiple of m to log σ.
    assert np.polyfit(found.index, found["estimate"], 1)[0] == pytest.approx(0.8, abs=0.25)
    assert "log σ ~ s(x) + g + w" in scaled_fit.summary()


@pytest.mark.parametrize("name", ["scaled_fit", "censored_fit"])
def test_intervals_hold_new_true_responses_at_every_spread(name, request):
    fit, new = request.getfixturevalue(name), unequal(20_000, seed=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is outside the fitted range")
        (low, high), mean = fit.predict_interval(new, 0.9).T, fit.predict(new)
    held = ((new.y > low) & (new.y < high)).groupby(pd.qcut(new.sigma, 5), observed=True).mean()
    assert held.between(0.86, 0.94).all()
    assert mean.mean() == pytest.approx(new.y.mean(), rel=0.02)


def test_the_grid_points_that_a_scale_skips_are_worse_and_are_found_when_wanted():
    fit = jt.fit_formula(FORMULA, unequal(2000), scale="s(x) + w + g")
    taken = fit._record.estimate.losses
    whole, skipped = fit.profile.loss, np.isnan(taken)
    assert skipped.any()
    np.testing.assert_allclose(whole[~skipped], taken[~skipped], atol=1e-10)
    assert whole[skipped].min() > whole[~skipped].min()


def test_with_a_scale_the_density_the_cdf_the_quantiles_and_the_mean_agree(scaled_fit):
    row, y = unequal(2000).head(1), np.linspace(0.01, 150, 6000)
    density = scaled_fit.density(row, y)
    np.testing.assert_allclose(
        np.cumsum(density) * (y[1] - y[0]), scaled_fit.cdf(row, y), atol=3e-3
    )
    assert scaled_fit.cdf(row, scaled_fit.predict_quantile(row, 0.8)) == pytest.approx(
        0.8, abs=1e-4
    )
    assert scaled_fit.predict(row) == pytest.approx(np.trapezoid(y * density, y), rel=2e-3)


def test_a_scale_gives_finite_quantiles_where_the_transformation_is_bounded():
    data = unequal(2000)
    with pytest.warns(jt.FitWarning, match="The average prediction"):
        fit = jt.fit_formula(FORMULA, data.assign(y=np.exp(data.y / 8)), scale=True, grid=[-0.4])
    quantiles = fit.predict_quantile(None, [0.5, 0.99])
    assert np.isfinite(quantiles).all()
    np.testing.assert_allclose(fit.cdf(None, quantiles[:, 1]), 0.99, atol=1e-3)


def test_near_the_logarithm_one_covariate_cannot_identify_theta_beside_a_scale():
    data = mixed(2000)
    data["y"] = np.exp(2 * data.x + 0.4 * np.random.default_rng(5).normal(size=2000))
    with pytest.warns(jt.FitWarning, match="θ is not identified"):
        fit = jt.fit_formula("y ~ s(x)", data, scale=True)
    assert fit.confint().tolist() == [-2, 2]
    assert fit.test_theta(1.5).pvalue == 1
    low, high = fit.predict_interval(None, 0.9).T
    assert np.mean((data.y > low) & (data.y < high)) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(
    ("rows", "spoilt"),
    [
        (20, lambda y: 100 * y),
        (20, lambda y: y / 100),
        (40, lambda y: 10 * y),
        (100, lambda y: 999_999 + 0 * y),
    ],
)
def test_the_joint_likelihood_sets_gross_errors_aside_and_names_them(rows, spoilt):
    data = skewed(rows)
    clean = jt.fit_formula(FORMULA, data, criterion="ml")
    wrong = np.arange(rows) * 7 + 3
    data.loc[wrong, "y"] = spoilt(data.y[wrong])
    fit = jt.fit_formula(FORMULA, data, criterion="ml")
    near(fit)
    assert fit.theta == pytest.approx(clean.theta, abs=0.6 * clean.se)
    assert set(wrong) <= set(fit.set_aside)
    assert len(fit.set_aside) <= 1.05 * rows + 3
    assert "rows 3, 10, 17" in fit.summary()


def test_an_empty_tail_of_the_error_law_does_not_stall_the_search():
    fits = [jt.fit_formula(FORMULA, skewed(seed), criterion="ml") for seed in range(12)]
    assert all(fit.converged for fit in fits)
    assert max(fit._record.estimate.steps for fit in fits) < 35


def test_many_peaks_in_the_error_law_are_pointed_out_and_two_are_not():
    def fitted(centres):
        data, rng = mixed(2000), np.random.default_rng(11)
        errors = rng.choice(centres, len(data)) + 0.25 * rng.normal(size=len(data))
        return jt.fit_formula(FORMULA, data.assign(y=from_boxcox(data.m + errors)), criterion="ml")

    assert fitted([-1, 1]).warnings == []
    with pytest.warns(jt.FitWarning, match="density has 3 peaks"):
        fitted([-1.2, 0, 1.2])


def test_a_small_hidden_tail_warns_only_if_it_moves_the_mean(plain_fit):
    rows = plain_fit._record.conditional(None)
    law = dataclasses.replace(rows.law, seen=(0.0, 0.992))
    far = np.where(np.cumsum(law.mass) > 0.995, 60 * law.atoms.max(), law.atoms)
    assert not dataclasses.replace(rows, law=law).hides_mean
    with pytest.warns(jt.FitWarning, match="hides the highest 0.8%.*The mean rests"):
        dataclasses.replace(rows, law=dataclasses.replace(law, atoms=far)).mean()


def test_the_law_is_stiffer_only_with_many_coefficients():
    def least(freedom, rows):
        return stiffness_of(1.0, np.float32(freedom), np.float32(rows)).least

    assert max(least(20, 100), least(35, 2000), least(200, 10**6)) < 1 < 10 < least(200, 5000)


def spoil(kind, y, rng):
    """The recorded response, and the arguments of its censoring."""
    limit, edges = y * rng.uniform(0.6, 2, len(y)), np.quantile(y, np.arange(1, 8) / 8)
    bracket, ends = np.searchsorted(edges, y), np.array([0, *edges, np.inf])
    return {
        "top": (np.minimum(y, 36), {"top": 36}),
        "bottom": (np.maximum(y, 22), {"bottom": 22}),
        "caps by row": (np.minimum(y, limit[::-1]), {"top": limit[::-1]}),
        "event": (np.minimum(y, limit[::-1]), {"event": y <= limit[::-1]}),
        "upper": (ends[bracket], {"upper": ends[bracket + 1]}),
        "rounded": (np.round(y / 6) * 6, {"rounded": 6}),
    }[kind]


@pytest.mark.parametrize("kind", ["top", "bottom", "caps by row", "event", "upper", "rounded"])
def test_each_kind_of_censoring_recovers_theta_and_the_true_median(kind):
    data = skewed(1)
    y, limits = spoil(kind, data.y.to_numpy(), np.random.default_rng(9))
    fit = jt.fit_formula(FORMULA, data.assign(y=y), censoring=jt.Censoring(**limits))
    near(fit)
    assert np.mean(data.y < fit.predict(kind="median")) == pytest.approx(0.5, abs=0.03)
    assert "Predictions are for the true y" in fit.summary()


def test_a_censored_fit_ignores_the_units_the_order_and_what_lies_past_the_cap():
    data = skewed(2).assign(cap=36.0)
    fit = jt.fit_formula(FORMULA, data, censoring=jt.Censoring(top="cap"))
    other = data.assign(y=1e4 * data.y.clip(upper=36), x=5 - data.x).sample(frac=1, random_state=0)
    moved = jt.fit_formula(FORMULA, other, censoring=jt.Censoring(event=other.y < 36e4))
    assert (moved.theta, moved.se) == pytest.approx((fit.theta, fit.se), rel=1e-4)


def test_what_a_cap_hides_is_said():
    data = skewed(3)
    data["g"] = np.where(data.y > 55, "rich", data.g)
    with pytest.warns(jt.FitWarning, match=r"Every row of g\[rich\] is censored"):
        fit = jt.fit_formula(FORMULA, data, censoring=jt.Censoring(top=45))
    assert "Nothing was seen above 45" in " ".join(fit.summary().split())
    flat = data.assign(y=from_boxcox(9 + data.x + np.random.default_rng(7).normal(size=2000)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The profile is too flat|θ̂ = .* is on a bound")
        fit = jt.fit_formula("y ~ s(x)", flat, censoring=jt.Censoring(top=30))
    fit.predict(flat.head(), "median")
    for unknown in (fit.predict, fit.predict_interval):
        with pytest.warns(jt.FitWarning, match="Censoring hides the highest"):
            unknown(flat.head())


def test_the_warnings_about_caps_and_gross_values_name_the_remedies():
    data = skewed(4)
    data.loc[:9, "y"] = 1e-4
    with pytest.warns(jt.FitWarning) as caught:
        jt.fit_formula(FORMULA, data.assign(y=data.y.clip(upper=40)))
    text = " ".join(str(each.message) for each in caught)
    assert "censoring=jt.Censoring(top=40)" in text
    assert 'criterion="ml"' in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": {"top": 3}}, "must be a jt.Censoring"),
        ({"censoring": jt.Censoring(event="w")}, "w is neither 0 nor 1 in 100 rows"),
        ({"censoring": jt.Censoring(upper="m")}, "m is below y"),
        ({"censoring": jt.Censoring(rounded=-1)}, "rounded is negative"),
        ({"censoring": jt.Censoring(top=20, bottom=30)}, "top is not above bottom"),
        ({"censoring": jt.Censoring(top=0.5)}, "Every value of y is censored on the same side"),
        ({"censoring": jt.Censoring(top="cap")}, "There is no column 'cap'"),
        ({"censoring": jt.Censoring(top=[1, 2])}, "top has 2 rows"),
        ({"scale": 2.0}, "scale must be True or terms"),
        ({"scale": "y ~ x"}, "scale takes only terms"),
        ({"scale": "1"}, "needs at least one covariate"),
        ({"scale": "s(y)"}, "also appears among the covariates"),
        ({"scale": np.ones(100)}, "In a fit, scale is True or terms"),
    ],
)
def test_bad_remedies_are_refused_by_name(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit_formula(FORMULA, mixed(100), **options)


def test_a_floor_outside_the_family_and_an_empty_censoring_are_refused():
    data = mixed(100)
    with pytest.raises(jt.InputError, match=r"outside the domain of boxcox.*yeo_johnson"):
        jt.fit_formula(FORMULA, data.assign(y=data.y - 25), censoring=jt.Censoring(bottom=0))
    with pytest.raises(jt.InputError, match="at least one of"):
        jt.Censoring()


@pytest.mark.usefixtures("matplotlib")
def test_a_spline_recovers_a_transformation_that_no_power_can(spline_fit):
    data = bent(2000)
    inner = data[data.y.between(*data.y.quantile([0.05, 0.95]))]
    found = spline_fit.transform(spline_fit.theta, inner.y.to_numpy())
    assert np.sqrt(1 - np.corrcoef(found, inner.z)[0, 1] ** 2) < 0.04
    assert spline_fit.test_family().pvalue < 1e-4
    labels = spline_fit.plot("transformation").axes[0].get_legend_handles_labels()[1]
    assert [label.split(",")[0] for label in labels] == ["spline", "95% band", "boxcox"]


def test_the_true_family_passes_its_test_and_a_wrong_member_fails():
    data = skewed(5)
    assert jt.fit_formula(FORMULA, data).test_family().pvalue > 0.01
    with pytest.warns(jt.FitWarning, match="The errors depend on the covariates"):
        logarithm = jt.fit_formula(FORMULA, data, grid=[0])
    assert logarithm.test_family().pvalue < 1e-4


def test_a_spline_takes_a_response_of_either_sign():
    data = bent(2000)
    fit = jt.fit_formula(FORMULA, data.assign(y=np.sinh(data.z - 9)), transform="spline")
    assert np.corrcoef(fit.fitted, data.m)[0, 1] > 0.99
    assert np.mean(np.sinh(data.z - 9) < fit.predict_quantile(None, 0.2)) == pytest.approx(
        0.2, abs=0.02
    )


def test_compare_prefers_the_remedy_that_the_data_need():
    table = jt.compare(
        FORMULA, unequal(2000), transforms="boxcox", criteria="pl", scales=[False, True], folds=2
    )
    assert table["scale"].tolist() == [True, False]
    data = skewed(6)
    data.loc[:19, "y"] *= 100
    table = jt.compare(FORMULA, data, transforms="boxcox", criteria=["pl", "ml"], folds=2)
    assert table["criterion"].tolist() == ["ml", "pl"]


def test_redundant_terms_and_lone_rows_change_no_joint_fit():
    data = skewed(7)
    fit = jt.fit_formula(FORMULA, data, criterion="ml")
    lone = pd.concat([data, data.head(1).assign(g="lone")], ignore_index=True)
    with pytest.warns(jt.FitWarning, match="left out|adds nothing|redundant"):
        other = jt.fit_formula(
            FORMULA + " + copy + I(2*x)", lone.assign(copy=lone.g == "a"), criterion="ml"
        )
    assert (other.theta, other.se) == pytest.approx((fit.theta, fit.se), rel=1e-4)
    np.testing.assert_allclose(other.predict()[:-1], fit.predict(), rtol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"scale": True, "criterion": "md"}, {"criterion": "ml"}])
def test_a_search_that_starts_on_a_sample_of_the_rows_ends_at_the_same_estimate(
    options, monkeypatch
):
    data = unequal(20_000).sort_values("y") if "scale" in options else skewed(8)
    expected = jt.fit_formula(FORMULA, data, **options)
    exact = expected.profile.loss
    monkeypatch.setattr(plan, "LARGE_ROWS", 1000)
    found = jt.fit_formula(FORMULA, data, **options)
    assert not np.array_equal(found.profile.loss, exact)
    assert (found.theta, found.se) == pytest.approx((expected.theta, expected.se), abs=1e-3)


@pytest.mark.thorough
def test_a_large_capped_fit_converges_without_bending_its_hidden_tail():
    X, y = model_1(600_000, skewed=True)
    fit = jt.fit(X, y, censoring=jt.Censoring(top=np.quantile(y, 0.8)), max_steps=30)
    assert fit.converged
    assert abs(fit.theta - 0.5) < 3 * fit.se
