"""The model's averages and a row's intervals: against formulas, refits and closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtrans as jt
from jaxtrans._fitting.averages import appraisal
from tests.designs import from_boxcox, mixed, unequal, with_zeros, workers

thorough = pytest.mark.thorough
MODEL = {"method": "model"}


def restricted(y):
    return jnp.minimum(y, 32)


def every_response(fit, rows):
    """Each row's prediction with each of the fit's residuals, and its chance of no zero."""
    residuals = fit.residuals[~np.isnan(fit.residuals)]
    z = fit.predict(rows, "transformed")[:, None] + residuals
    chance = fit.predict(rows, "positive") if len(residuals) < fit.n else np.ones(len(rows))
    return (1 + fit.theta * z) ** (1 / fit.theta), chance[:, None]


@pytest.mark.parametrize("name", ["mixed_fit", pytest.param("zeros_fit", marks=thorough)])
@pytest.mark.parametrize("rows", [200, 1500], ids=["each row", "nodes"])
def test_an_average_is_over_every_pair_of_a_row_and_a_residual(name, rows, request):
    fit, data = request.getfixturevalue(name), with_zeros(2900 if "zeros" in name else 2000)[:rows]
    y, chance = every_response(fit, data.assign(g="b"))

    def found(of):
        return fit.average(of, {"g": "b"}, data.drop(columns="g"), **MODEL)["estimate"].to_numpy()

    assert found("mean") == pytest.approx((chance * y).mean(), rel=1e-5)
    assert found("mean") == pytest.approx(fit.predict(data.assign(g="b")).mean(), rel=1e-8)
    assert found(restricted) == pytest.approx((chance * np.minimum(y, 32)).mean(), rel=1e-4)
    assert found(lambda y: y < 35) == pytest.approx(1 - (chance * (y >= 35)).mean(), abs=2e-4)
    shares = [1 - (chance * (y > q)).mean() for q in found([0.4, 0.6, 0.95])]
    np.testing.assert_allclose(shares, [0.4, 0.6, 0.95], atol=2e-4)


@pytest.fixture(scope="module")
def lines():
    data = mixed(2000).assign(d=np.arange(2000) % 2, v=lambda t: np.exp(2 * t.x))
    data["y"] *= 1 + 0.2 * data.d
    return data


def least_squares(data, z):
    """Coefficients and their robust errors, with the allowance for few rows."""
    X = pd.DataFrame({"d": data.d, "v": np.log(data.v), "w": data.w, "one": 1.0})
    weights = np.linalg.pinv(X)
    se = np.linalg.norm(weights * (z - X @ (weights @ z)).to_numpy(), axis=1) * 2000 / 1996
    return pd.DataFrame({"estimate": weights @ z, "se": se}, X.columns)


def test_with_no_transformation_every_effect_is_that_of_least_squares(lines):
    lines = lines.assign(y=lines.y + 50)  # so that no prediction with a residual is negative
    fit, expected = (
        jt.fit_formula("y ~ d + log(v) + w", lines, grid=[1]),
        least_squares(lines, lines.y),
    )
    found = fit.contrast("d", 0, 1, **MODEL)
    np.testing.assert_allclose(found[["estimate", "se"]].iloc[0], expected.loc["d"], 1e-6)
    shifts = fit.contrast("d", 0, 1, [0.1, 0.5, 0.9], **MODEL)
    np.testing.assert_allclose(shifts["estimate"], expected.estimate["d"], 1e-3)
    np.testing.assert_allclose(shifts["se"], expected.se["d"], 0.01)
    mean = [lines.y.mean(), lines.y.std(ddof=0) / 2000**0.5 * 2000 / 1996]
    np.testing.assert_allclose(fit.average(**MODEL)[["estimate", "se"]].iloc[0], mean, 1e-4)
    assert (
        list(found) == ["estimate", "se", "lower", "upper", "pvalue"] == [*fit.average(), "pvalue"]
    )


def test_with_the_logarithm_ratios_and_elasticities_are_its_coefficients(lines):
    fit = jt.fit_formula("y ~ d + log(v) + w", lines.assign(w=lines.w + 6), grid=[0])
    expected = least_squares(lines, np.log(lines.y))
    beta, se = expected.loc["d"]
    ends = np.exp(beta + 1.959964 * se * np.array([0, -1, 1]))
    for of in ("mean", 0.9):
        found = fit.contrast("d", 0, 1, of, ratio=True, **MODEL).iloc[0]
        np.testing.assert_allclose(found[["estimate", "lower", "upper"]], ends, 3e-4)
    assert np.log(found["pvalue"]) == pytest.approx(np.log(2 * stats.norm.sf(beta / se)), rel=0.02)
    percent, elastic = (
        fit.marginal_effects(intervals=True, kind=k, **MODEL) for k in ("percent", "elasticity")
    )
    np.testing.assert_allclose(
        percent.loc["d", ["estimate", "lower", "upper"]], 100 * (ends - 1), 1e-5
    )
    np.testing.assert_allclose(percent.loc["w", ["estimate", "se"]], 100 * expected.loc["w"], 1e-5)
    np.testing.assert_allclose(elastic.loc["v", ["estimate", "se"]], expected.loc["v"], 1e-4)


CALLS = [
    lambda fit: fit.average(restricted, {"g": "c"}, **MODEL),
    lambda fit: fit.contrast("g", "a", "b", 0.7, ratio=True, **MODEL).apply(np.log),
    lambda fit: fit.marginal_effects(intervals=True, **MODEL).iloc[:1],
    lambda fit: fit.marginal_effects(
        intervals=True, kind="elasticity", of=restricted, **MODEL
    ).iloc[-1:],
]


@pytest.mark.parametrize(
    ("data", "options", "calls"),
    [
        (mixed(2000), {}, 4),
        pytest.param(unequal(2000), {"scale": True}, 3, marks=thorough),
        pytest.param(with_zeros(2900), {"zeros": "w + g"}, 4, marks=thorough),
        pytest.param(mixed(2000), {"censoring": jt.Censoring(top=45)}, 2, marks=thorough),
        pytest.param(
            mixed(2000), {"structure": "multiplicative", "criterion": "gaussian"}, 3, marks=thorough
        ),
    ],
    ids=["plain", "scale", "zeros", "censored", "product"],
)
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning", "ignore:.*in log")
def test_the_rows_influence_matches_finite_differences(data, options, calls, monkeypatch):
    data = data.assign(w=data.w + 6)  # only a positive column has an elasticity

    def fit(weights):
        return jt.fit_formula("y ~ s(x) + w + g", data, weights=weights, bandwidth=0.3, **options)

    found, covariance_of = [], appraisal.covariance_of
    monkeypatch.setattr(
        appraisal,
        "covariance_of",
        lambda r, rows: found.append(rows[:, 0]) or covariance_of(r, rows),
    )
    plain = fit(np.ones(len(data)))
    for call, place in list(zip(CALLS, (0, 0, 0, -1), strict=True))[:calls]:
        found.clear()
        call(plain)
        # Along its own influence an estimate moves by about one standard error, and so by the most.
        size = np.linalg.norm(influence := found[place])
        up, down = (
            call(fit(1 + step * influence / size))["estimate"].item() for step in (0.5, -0.5)
        )
        assert up - down == pytest.approx(size, rel=0.05)


def test_groups_are_their_own_rows_and_may_come_from_any_column(mixed_fit):
    data = mixed(2000)
    found = mixed_fit.contrast("w", 0, 1, [0.2, 0.8], by="g", **MODEL)
    assert list(found.index) == [(g, q) for g in "abc" for q in (0.2, 0.8)]
    alone = mixed_fit.contrast("w", 0, 1, [0.2, 0.8], data=data[data.g == "b"], **MODEL)
    np.testing.assert_allclose(found.loc["b"][["estimate", "se"]], alone[["estimate", "se"]], 0.02)
    with pytest.raises(jt.InputError, match="2,000 groups"):
        mixed_fit.average(by="m")
    high = mixed_fit.average(by=data.m > 9)
    np.testing.assert_allclose(high["estimate"], data.y.groupby(data.m > 9).mean(), 0.01)


def test_labels_follow_their_rows_past_those_that_were_dropped():
    data = mixed(2000).assign(half=np.arange(2000) < 1000)
    data.loc[:9, "w"] = np.nan
    fit = jt.fit_formula("y ~ s(x) + w + g", data)
    expected = pd.Series(fit.predict()).groupby(data.half.to_numpy()[10:]).mean()
    for by in ("half", data.half, data.half.to_numpy()[10:]):
        np.testing.assert_allclose(fit.average(by=by, **MODEL)["estimate"], expected)


@pytest.mark.parametrize(
    "name",
    [
        "mixed_fit",
        *(pytest.param(n, marks=thorough) for n in ("scaled_fit", "zeros_fit", "spline_fit")),
    ],
)
@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_a_rows_interval_is_that_of_its_average_however_many_rows_there_are(name, request):
    fit, rows = request.getfixturevalue(name), with_zeros(600).query("chance > 0.7")
    rows = pd.concat([rows] * 3)
    for of, tolerance in [("mean", 0.02), ("median", 0.12)]:
        ends = fit.predict_interval(rows[:2], 0.95, of=of)
        assert ((ends[:, 0] < (own := fit.predict(rows[:2], of))) & (own < ends[:, 1])).all()
        expected = fit.average(of, data=rows[:2], by=np.arange(2), **MODEL)
        np.testing.assert_allclose(
            np.diff(ends)[:, 0], expected["upper"] - expected["lower"], tolerance
        )
    np.testing.assert_allclose(fit.predict_interval(rows, 0.95, of=of)[:2], ends, 1e-8)


@thorough
def test_many_rows_give_the_intervals_of_least_squares():
    data = mixed(40_000)
    fit, X = jt.fit_formula("y ~ x + w", data, grid=[1]), np.c_[data[["x", "w"]], np.ones(40_000)]
    weights = X[:3] @ np.linalg.pinv(X)
    se = np.linalg.norm(weights * fit.residuals, axis=1)
    np.testing.assert_allclose(
        np.diff(fit.predict_interval(data[:3], 0.95, of="mean"))[:, 0], 3.92 * se, 0.02
    )
    assert fit.average(data=data[:1], **MODEL)["se"].item() == pytest.approx(se[0], rel=0.01)
    assert fit.average()["se"].item() == pytest.approx(data.y.std() / 200, rel=0.005)


@thorough
def test_copied_rows_add_no_precision_once_they_are_clustered():
    data = with_zeros(725).assign(row=range(725))
    one, copied = (
        jt.fit_formula("y ~ x + w + d + g", rows, zeros=True, clusters="row", grid=[0.5])
        for rows in (data, data.loc[data.index.repeat(4)])
    )
    for call in (lambda fit: fit.contrast("d", 0, 1), lambda fit: fit.zero_coefficients):
        np.testing.assert_allclose(call(one)["se"], call(copied)["se"], 0.02)


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_one_units_mean_is_as_unsure_as_its_effect():
    data = workers(2400)
    fit = jt.fit_formula("y ~ x + w | worker", data, grid=[1])
    rows = (data.worker == data.worker[0]).sum()
    expected = fit.predict(data[:1], "scale").item() / rows**0.5
    assert fit.average(data=data[:1])["se"].item() == pytest.approx(expected, rel=0.1)
    assert np.diff(fit.predict_interval(data[:2], 0.95, of="mean"))[0] == pytest.approx(
        3.92 * expected, rel=0.15
    )
    given = fit.predict(data[:1], "scale").item() / len(data) ** 0.5
    assert fit.average(data=data)["se"].item() == pytest.approx(given, rel=0.1)
    slope = fit.coefficients.loc["w", ["estimate", "se"]]
    np.testing.assert_allclose(fit.contrast("w", 0, 1)[["estimate", "se"]].iloc[0], slope, 0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.average("men"), "of must be"),
        (lambda fit: fit.average([0.5, 90]), "of must be"),
        (lambda fit: fit.average(lambda y: y.mean()), "one number for each"),
        (lambda fit: fit.average(lambda y: 1 if y > 3 else 0), "jax.numpy"),
        (lambda fit: fit.average(lambda y: jnp.log(y - 30)), "not finite at y"),
        (lambda fit: fit.average(at={"G": "a"}), "Did you mean 'g'"),
        (lambda fit: fit.average(at={"w": [0, 1]}), "one value for each"),
        (lambda fit: fit.average(by="region"), "no column 'region'"),
        (lambda fit: fit.contrast("g", "a", "z"), "set to 'z'.*Choose from 'a', 'b'"),
        (lambda fit: fit.contrast("w", "low", 1), "w holds numbers"),
        (lambda fit: fit.contrast("w", None, 1), "is missing"),
        (lambda fit: fit.contrast("w", 0, 1, lambda y: -y, ratio=True), "two positive values"),
        (lambda fit: fit.average(method="plain"), "corrected, model"),
        (lambda fit: fit.marginal_effects(method="plain"), "corrected, model"),
        (lambda fit: fit.marginal_effects(of=0.5), "fit.contrast"),
        (lambda fit: fit.marginal_effects(kind="percent", of=lambda y: y - 30), "zero or negative"),
        (lambda fit: fit.predict_interval(of="mode"), "mean, median"),
    ],
)
def test_a_bad_request_names_its_cause(call, message, mixed_fit):
    with pytest.raises(jt.InputError, match=message):
        call(mixed_fit)


def test_a_setting_outside_the_data_warns_and_a_loaded_model_says_what_it_lacks(
    mixed_fit, tmp_path
):
    with pytest.warns(jt.FitWarning, match="w is outside the fitted range"):
        mixed_fit.contrast("w", 0, 9)
    mixed_fit.save(tmp_path / "bare")
    with pytest.raises(jt.InputError, match="keep_data=True"):
        jt.load(tmp_path / "bare").average(data=mixed(5))
    mixed_fit.save(tmp_path / "whole", keep_data=True)
    np.testing.assert_allclose(jt.load(tmp_path / "whole").average(0.3), mixed_fit.average(0.3))


@pytest.fixture(scope="module")
def durations():
    data = mixed(2000)
    return data.assign(y=from_boxcox(9 + 0.4 * data.w + np.random.default_rng(1).normal(size=2000)))


@thorough
@pytest.mark.usefixtures("matplotlib")
def test_a_hidden_tail_is_refused_and_the_restricted_mean_is_named(durations):
    ended = jt.Censoring(event=durations.y < 28)
    fit = jt.fit_formula(
        "y ~ w", durations.assign(y=durations.y.clip(upper=28)), censoring=ended, grid=[0.5]
    )
    for call in (
        fit.average,
        lambda: fit.contrast("w", 0, 1, 0.9),
        lambda: fit.average(lambda y: y > 35),
        lambda: fit.marginal_effects(intervals=True),
        lambda: fit.predict_interval(of="mean"),
    ):
        with pytest.raises(jt.InputError, match=r"extrapolation.*jnp.minimum\(y, 28\)"):
            call()
    with pytest.warns(jt.FitWarning, match="do not reach the 0.9 quantile"):
        assert list(fit.average([0.2, 0.9])["estimate"].isna()) == [False, True]
    with pytest.warns(jt.FitWarning, match="restricted mean"):
        fit.predict(kind="median")
    for of, seen in [
        (lambda y: jnp.minimum(y, 28), durations.y.clip(upper=28)),
        (lambda y: y > 28, durations.y > 28),
    ]:
        found = fit.average(of).iloc[0]
        assert found["estimate"] == pytest.approx(seen.mean(), abs=found["se"] / 2)
        assert found["se"] == pytest.approx(seen.sem(), rel=0.1)
    ax = fit.plot("prediction").axes[0]
    assert ax.get_ylim()[1] < 30


@thorough
def test_a_quantile_beyond_a_cap_warns_where_other_rows_show_the_whole_law():
    data = mixed(2000)
    fit = jt.fit_formula("y ~ s(x) + w + g", data, censoring=jt.Censoring(top=42))
    with pytest.warns(jt.FitWarning, match=r"reach the 0.97 quantile\. .*above 42.*keeps its form"):
        found = fit.average([0.5, 0.97])
    assert (abs(found["estimate"] - data.y.quantile([0.5, 0.97])) < 2 * found["se"]).all()


@thorough
def test_with_a_floor_the_effect_is_on_the_observed_response(durations):
    fit = jt.fit_formula("y ~ w", durations, censoring=jt.Censoring(bottom=31), grid=[0.5])
    with pytest.warns(jt.FitWarning, match=r"observed max\(y, 31\)"):
        found = fit.marginal_effects(intervals=True)
    assert found.equals(fit.marginal_effects(intervals=True, of=lambda y: jnp.maximum(y, 31)))
    truth = np.mean(0.4 * np.sqrt(durations.y) * (durations.y > 31))
    assert abs(found["estimate"].item() - truth) < 3 * found["se"].item() < 0.3


def test_an_interval_stays_possible_and_a_tail_beyond_the_data_warns(mixed_fit):
    top = mixed(2000).y.max()
    found = mixed_fit.average([lambda y: y > top - 1, "mean", lambda y: y < top - 1], data=mixed(1))
    assert found["lower"].iloc[0] >= 0 and found["upper"].iloc[2] <= 1
    with pytest.warns(jt.FitWarning, match="one value for all of the responses seen"):
        mixed_fit.average(lambda y: y > top + 1)
    with pytest.warns(jt.FitWarning, match="Only about 2.0"):
        mixed_fit.average(0.999)


def test_one_rows_slope_of_a_share_is_its_density(mixed_fit):
    row = mixed(1).assign(w=0.0)
    cut = mixed_fit.predict(row).item()
    found = mixed_fit.marginal_effects(row, of=lambda y: y > cut)["w"]
    assert found == pytest.approx(0.5 * stats.norm.pdf(0), rel=0.15)


@thorough
def test_a_result_that_rests_on_one_cluster_has_no_error():
    data = mixed(2000).assign(cluster=np.arange(2000) % 40)
    with pytest.warns(jt.FitWarning, match="no standard error"):
        fit = jt.fit_formula(
            "y ~ s(x) + w + d", data := data.assign(d=1 * (data.cluster == 1)), clusters="cluster"
        )
    for call in (lambda: fit.contrast("d", 0, 1), lambda: fit.average(at={"d": 1})):
        with pytest.warns(jt.FitWarning, match="single cluster"):
            assert call()["se"].isna().all()
    assert fit.average(at={"d": 0})["se"].item() > 0
    with pytest.warns(jt.FitWarning, match="unbounded for 1 row"):
        assert list(np.isinf(fit.predict_interval(data[:3], of="mean")[:, 1])) == [0, 1, 0]


@pytest.mark.filterwarnings("ignore:There is no standard error for C")
@thorough
def test_an_average_over_clusters_with_their_own_effects_has_the_error_of_their_means():
    data = mixed(2000).assign(k=np.arange(2000) % 20)
    data["y"] += 30 + 3 * np.sin(data.k)
    fit = jt.fit_formula("y ~ x + w + C(k)", data, clusters="k", grid=[1])
    assert fit.average()["se"].item() == pytest.approx(data.groupby("k").y.mean().sem(), rel=0.02)
    assert fit.average(data=data)["se"].item() == pytest.approx(
        fit.residuals.std() / 2000**0.5, rel=0.02
    )


def test_a_mean_far_from_the_responses_is_reported():
    data = mixed(2000)
    data["y"] = np.exp(
        data.m / 3
        + np.exp(data.w.clip(-1.5, 1.5) * -0.7) * np.random.default_rng(1).normal(size=2000) / 2
        + data.w
    )
    with pytest.warns(jt.FitWarning) as caught:
        fit = jt.fit_formula("y ~ s(x) + w + g", data, grid=[0])
    expected = f"is {fit.predict().mean():.4g}, but the average of y is {data.y.mean():.4g}."
    assert fit.predict().mean() > 1.15 * data.y.mean()
    assert any(expected in str(each.message) for each in caught)


def test_several_functions_with_one_name_get_labels_of_their_own(mixed_fit):
    found = mixed_fit.average(of=[lambda y: y > 20, "mean", lambda y: y > 40])
    assert list(found.index) == ["g1(y)", "mean", "g2(y)"]
    assert found.estimate["g1(y)"] > found.estimate["g2(y)"]


@pytest.mark.parametrize("method", ["corrected", "model"])
def test_a_date_or_a_signed_column_has_no_elasticity(method):
    rng = np.random.default_rng(0)
    days, spell = rng.integers(1, 1000, (2, 2000))
    data = pd.DataFrame({"score": rng.normal(size=2000), "spell": pd.to_timedelta(spell, "D")})
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    data["y"] = np.exp((days + spell) / 1000 + 0.3 * data.score + 0.1 * rng.normal(size=2000))
    fit = jt.fit_formula("y ~ date + spell + score", data, grid=[0])
    with pytest.warns(jt.FitWarning, match="NaN for date, score, .* no logarithm"):
        found = fit.marginal_effects(kind="elasticity", intervals=True, method=method)
    assert found.loc[["date", "score"]].isna().all(axis=None)
    assert found.estimate["spell"] == pytest.approx(spell.mean() / 1000, abs=3 * found.se["spell"])


def test_weights_apply_to_given_rows_however_they_were_passed():
    data = mixed(2000)
    data["weight"] = np.exp(data.w / 3)
    for weights in ("weight", data.weight, data.weight.to_numpy()):
        fit = jt.fit_formula("y ~ s(x) + w + g", data, weights=weights)
        own, given = (fit.average(data=rows, **MODEL).estimate.item() for rows in (None, data))
        assert given == pytest.approx(own)
    fit = jt.fit_formula("y ~ s(x) + w + g + weight", data, weights="weight")
    own, given = (fit.contrast("weight", 1, 1.2, data=rows, **MODEL) for rows in (None, data))
    assert given.estimate.item() == pytest.approx(own.estimate.item())
    fit = jt.fit_formula("y ~ s(x) + w + g", data, weights=1 / data.weight)
    with pytest.warns(jt.FitWarning, match="count alike.*put the weights in a column"):
        fit.average(data=data)
