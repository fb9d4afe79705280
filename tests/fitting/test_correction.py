"""Corrected effects: against plain statistics, and where the model is wrong."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtrans as jt
from tests.designs import example, mixed

thorough = pytest.mark.thorough
pytestmark = pytest.mark.filterwarnings(
    "ignore:The errors depend on", "ignore:.*owes much to", "ignore:The average prediction"
)
FORMULA = "y ~ s(x) + w + d"
GAIN = 4.0


def trial(n=2000, seed=0):
    """Log-normal responses with a flat gain, which no power of y makes additive."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "w": rng.normal(size=n), "d": rng.integers(0, 2, n)})
    data["unit"] = np.arange(n) // 4
    data["g"] = rng.choice(["a", "b"], n)
    data["base"] = np.exp(2 + np.sin(3 * data.x) + 0.4 * data.w + 0.3 * rng.normal(size=n))
    return data.assign(y=data.base + GAIN * data.d)


def covers(frame, truth, errors=3):
    return bool((abs(frame["estimate"] - truth) < errors * frame["se"]).all())


@pytest.fixture(scope="module")
def trial_fit():
    return jt.fit_formula(FORMULA, trial())


def test_a_groups_average_is_its_plain_mean_share_and_quantile(mixed_fit):
    data = mixed(2000)
    groups = data.y.groupby(data.g)
    means = mixed_fit.average(by="g")
    np.testing.assert_allclose(means["estimate"], groups.mean(), 1e-10)
    np.testing.assert_allclose(means["se"], groups.sem(), 1e-8)
    shares = mixed_fit.average(lambda y: y > 35, by="g")
    np.testing.assert_allclose(shares["estimate"], (data.y > 35).groupby(data.g).mean(), 1e-10)
    quantiles = mixed_fit.average([0.1, 0.5, 0.9], by="g")
    expected = [np.quantile(y, [0.1, 0.5, 0.9], method="inverted_cdf") for _, y in groups]
    np.testing.assert_allclose(quantiles["estimate"], np.ravel(expected), 1e-12)


def test_a_quantiles_interval_runs_between_order_statistics(mixed_fit):
    half = 1.96 * (0.9 * 0.1 / 2000) ** 0.5
    ends = mixed_fit.average(0.9)[["lower", "upper"]].iloc[0]
    shares = [(mixed(2000).y <= end).mean() for end in ends]
    np.testing.assert_allclose(shares, [0.9 - half, 0.9 + half], atol=1 / 2000)


def test_a_share_that_no_row_shows_has_wilsons_interval(mixed_fit):
    data = mixed(2000)
    top = data.y[data.g == "c"].max()
    ends = mixed_fit.average(lambda y: y > top, by="g").loc["c", ["lower", "upper"]]
    wilson = stats.binomtest(0, (data.g == "c").sum()).proportion_ci(method="wilson")
    np.testing.assert_allclose(ends, wilson, 0.01, 1e-12)


def test_without_covariates_a_contrast_is_welchs():
    data = trial()
    result = jt.fit_formula("y ~ d", data, grid=[0]).contrast("d", 0, 1).iloc[0]
    arms = data.y.groupby(data.d)
    assert result["estimate"] == pytest.approx(arms.mean().diff().iloc[-1], rel=1e-9)
    assert result["se"] == pytest.approx(np.hypot(*arms.sem()), rel=1e-4)


def test_a_contrast_is_the_models_plus_a_ridge_regression_of_the_residuals_in_each_arm():
    data = trial(500)
    fit = jt.fit_formula("y ~ w + d", data, grid=[0])
    fitted = fit.predict()
    leverage = 1 / 500  # beyond that of the intercept and the arm
    left_out = data.y - fitted * (1 - leverage / (1 - leverage) * fit.residuals)

    def functions(rows, means):
        mean = (means - fitted.mean()) / fitted.std()
        lines = [(rows[name] - data[name].mean()) / data[name].std(ddof=0) for name in "wd"]
        return np.column_stack([np.ones(len(rows)), mean, *lines, *(mean * x for x in lines)])

    def side(d):
        arm = data.d == d
        Z = functions(data[arm], fitted[arm])
        beta = np.linalg.solve(Z.T @ Z + np.diag([0] + [25] * 5), Z.T @ left_out[arm])
        means = fit.predict(data.assign(d=d))
        return np.mean(means + functions(data.assign(d=d), means) @ beta)

    assert fit.contrast("d", 0, 1)["estimate"].item() == pytest.approx(side(1) - side(0), rel=1e-6)


def test_a_flat_gain_on_real_wages_is_recovered():
    people = example("cps1988")
    people["t"] = np.random.default_rng(0).integers(0, 2, len(people))
    people["wage"] += 60 * people.t
    fit = jt.fit_formula("wage ~ s(education) + s(experience) + parttime + t", people)
    assert covers(fit.contrast("t", 0, 1, ["mean", 0.1, 0.5, 0.9]), 60)
    assert covers(fit.contrast("t", 0, 1, by="parttime"), 60)
    assert not covers(fit.contrast("t", 0, 1, method="model"), 60, 5)


def test_every_way_of_asking_for_a_flat_gain_finds_it(trial_fit):
    data = trial()
    assert not covers(trial_fit.contrast("d", 0, 1, method="model"), GAIN)
    contrast = trial_fit.contrast("d", 0, 1)
    assert covers(contrast, GAIN)
    assert covers(trial_fit.contrast("d", 0, 1, by=["d", "g"]), GAIN)
    assert covers(trial_fit.contrast("d", 0, 1, data=data[data.w < 0]), GAIN)
    assert covers(trial_fit.contrast("d", 0, 1, ratio=True), 1 + GAIN / data.base.mean())
    assert covers(trial_fit.average(at={"d": 0}), data.base.mean())
    effect = trial_fit.marginal_effects(intervals=True).loc[["d"]]
    np.testing.assert_allclose(effect, contrast, 1e-6)


def test_a_group_that_the_model_does_not_know_has_its_own_effect():
    data = trial().assign(y=lambda t: t.base + 8 * t.d * (t.g == "b"))
    fit = jt.fit_formula(FORMULA, data)
    assert covers(fit.contrast("d", 0, 1, by="g"), [0, 8])
    assert covers(fit.contrast("d", 0, 1, by=["d", "g"]), [0, 8, 0, 8])


def test_two_doses_that_many_rows_have_are_compared_directly():
    data = trial().assign(d=np.arange(2000) % 4)
    fit = jt.fit_formula(FORMULA, data.assign(y=data.base + 10 * (data.d == 2)))
    assert covers(fit.contrast("d", 0, 2), 10)
    assert covers(fit.contrast("d", 0, 3), 0)


def test_an_elasticity_is_that_of_the_mean_when_the_spread_is_uneven():
    rng = np.random.default_rng(0)
    x, w = rng.normal(0, 0.5, (2, 5000))
    spread = 0.6 * np.exp(-0.4 * x)
    y = np.exp(0.5 * x + 1.5 * w + spread * rng.normal(size=5000) - spread**2 / 2)
    fit = jt.fit_formula("y ~ log(k) + w", {"y": y, "k": np.exp(x), "w": w + 3})
    how = {"intervals": True, "kind": "elasticity"}
    assert covers(fit.marginal_effects(**how).loc[["k"]], 0.5)
    assert not covers(fit.marginal_effects(**how, method="model").loc[["k"]], 0.5)
    assert covers(fit.marginal_effects(intervals=True, kind="percent").loc[["w"]], 150)


def test_rows_that_hardly_overlap_widen_the_interval(trial_fit):
    data = trial()
    data["d"] = 1 * (data.w + 0.1 * np.random.default_rng(1).normal(size=2000) > 0)
    apart = jt.fit_formula(FORMULA, data.assign(y=data.base + GAIN * data.d)).contrast("d", 0, 1)
    assert apart["se"].item() > 2 * trial_fit.contrast("d", 0, 1)["se"].item()
    assert covers(apart, GAIN)


def test_a_correction_ignores_units_and_the_order_of_the_rows(trial_fit):
    data = trial().sample(frac=1, random_state=0)
    other = jt.fit_formula(FORMULA, data.assign(y=1e6 * data.y, x=50 * data.x + 9, w=-data.w / 7))
    of = ["mean", 0.3]
    expected = trial_fit.contrast("d", 0, 1, of).iloc[:, :4]
    np.testing.assert_allclose(other.contrast("d", 0, 1, of).iloc[:, :4] / 1e6, expected, 1e-4)


@pytest.mark.filterwarnings("ignore:There is no standard error for (d|C)")
def test_a_group_of_one_cluster_has_no_error_and_one_of_one_row_a_wide_interval(trial_fit):
    data = trial().assign(k=np.arange(2000) % 20)
    fit = jt.fit_formula(FORMULA, data, clusters="k")
    with pytest.warns(jt.FitWarning, match="single cluster"):
        assert fit.average(by=data.k == 0)["se"].isna().tolist() == [False, True]
    lone = trial_fit.average(by=data.index == 0).loc[True]
    assert lone["estimate"] == pytest.approx(data.y[0])
    assert lone["se"] > 0.15 * trial_fit.predict()[0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "weight", "clusters": "unit"}),
        *(
            pytest.param(*case, marks=thorough)
            for case in [
                (FORMULA, {"scale": "w"}),
                (FORMULA, {"criterion": "ml"}),
                (FORMULA, {"transform": "spline"}),
                (FORMULA, {"interactions": True}),
                (FORMULA, {"structure": "multiplicative", "criterion": "gaussian"}),
                ("y ~ s(x, by=g) + s(w, period=9) + d", {}),
                ("y ~ s(x, w) + d", {}),
                (FORMULA + " + C(cell)", {}),
                (FORMULA + " | unit", {}),
                (FORMULA + " | unit + cell", {"weights": "weight"}),
            ]
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_a_flat_gain_is_found_with_every_option(formula, options):
    rng = np.random.default_rng(1)
    data = trial().assign(weight=rng.uniform(0.5, 2, 2000), cell=rng.integers(0, 70, 2000))
    fit = jt.fit_formula(formula, data, **options)
    contrasts = fit.contrast("d", 0, 1, ["mean", 0.5])
    assert covers(contrasts, GAIN)
    assert contrasts["se"].max() < 0.25 * GAIN
    assert covers(fit.contrast("d", 0, 1, by="g"), GAIN)
    assert covers(fit.average(at={"d": 1}, data=data), data.base.mean() + GAIN)
    for kind in ("slope", "percent"):
        assert np.isfinite(fit.marginal_effects(intervals=True, kind=kind)).all(axis=None)


@thorough
def test_with_absorbed_effects_and_no_transformation_a_slope_is_the_within_estimators():
    data = trial().assign(y=lambda t: t.y + 50)
    fit = jt.fit_formula("y ~ w + d | unit", data, grid=[1])
    effects = fit.marginal_effects(intervals=True)
    gaps = effects["estimate"] - fit.coefficients["estimate"]
    assert (abs(gaps) < 0.5 * effects["se"]).all()
    np.testing.assert_allclose(effects["se"], fit.coefficients["se"], 0.2)


@thorough
def test_with_zeros_a_quantile_among_them_is_zero_and_the_gain_is_scaled():
    data = trial()
    data["y"] *= np.random.default_rng(1).random(2000) < 0.7
    fit = jt.fit_formula(FORMULA, data, zeros=True)
    assert covers(fit.contrast("d", 0, 1), 0.7 * GAIN)
    assert covers(fit.contrast("d", 0, 1, 0.6), GAIN)
    assert fit.average(0.1).iloc[0].tolist() == pytest.approx([0, 0, 0, 0], abs=1e-9)
    assert fit.average(lambda y: y > 0)["estimate"].item() == pytest.approx((data.y > 0).mean())


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_survival_is_kaplan_and_meiers_when_the_model_is_wrong():
    data = trial().assign(y=lambda t: t.base + 12 * t.d)
    end = np.minimum(np.random.default_rng(1).exponential(40, 2000), 35)
    data = data.assign(seen=data.y < end, y=np.minimum(data.y, end))
    fit = jt.fit_formula("y ~ w", data, censoring=jt.Censoring(event="seen"), grid=[0])
    for d, rows in data.groupby("d"):
        times = stats.CensoredData.right_censored(rows.y, ~rows.seen)
        curve = stats.ecdf(times).sf
        grid = np.linspace(0, 30, 3001)
        of = [lambda y: y > 20, lambda y: jnp.minimum(y, 30), 0.5]
        median = grid[np.argmax(curve.evaluate(grid) <= 0.5)]
        expected = [curve.evaluate(20), np.trapezoid(curve.evaluate(grid), grid), median]
        assert covers(fit.average(of, by="d").loc[d], expected, 1)
        assert not covers(fit.average(of, by="d", method="model").loc[d], expected, 5)


@thorough
def test_below_a_cap_the_result_is_plain_and_above_it_rests_on_the_model():
    data = mixed(2000)
    fit = jt.fit_formula("y ~ s(x) + w + g", data, censoring=jt.Censoring(top=45))
    seen = fit.average([lambda y: jnp.minimum(y, 45), lambda y: y > 45, 0.5])["estimate"]
    expected = [data.y.clip(upper=45).mean(), (data.y > 45).mean(), np.sort(data.y)[999]]
    np.testing.assert_allclose(seen, expected, 1e-6)
    for call in (fit.average, fit.marginal_effects, lambda: fit.average(0.99)):
        with pytest.warns(jt.FitWarning, match="rests on the model"):
            call()


@thorough
def test_a_gross_error_that_the_fit_set_aside_is_named_when_it_owns_a_mean():
    data = mixed(2000)
    data.loc[0, "y"] = 1e6
    with pytest.warns(jt.FitWarning, match="gross"):
        fit = jt.fit_formula("y ~ s(x) + w + g", data, criterion="ml")
        assert fit.average()["se"].item() > 400
    assert covers(fit.average(method="model"), mixed(2000).y.mean())
    assert covers(fit.average(0.5), mixed(2000).y.median())


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_whether_a_quantile_is_reached_is_judged_by_the_data_and_not_the_model():
    data = trial().assign(y=lambda t: np.where(t.g == "b", 2, 1) * t.base)
    end = 0.95 * data.y[data.g == "b"].median()
    seen = data.assign(seen=data.y < end, y=data.y.clip(upper=end))
    fit = jt.fit_formula("y ~ d", seen, censoring=jt.Censoring(event="seen"), grid=[0])
    assert fit.average(0.5, by="g", method="model")["estimate"].notna().all()
    assert fit.average(0.5, by="g")["estimate"].isna().tolist() == [False, True]
    last = fit.average(seen.seen[data.g == "b"].mean() - 0.01, by="g").loc["b"]
    assert 0.8 * end < last["lower"] < last["estimate"] < end < last["upper"] == np.inf
