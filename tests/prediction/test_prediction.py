import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtrans as jt
from tests.designs import example, from_boxcox, mixed, stored

NEW = mixed(3000, seed=1).query("abs(x) < 0.49 and abs(w) < 2.5")


@pytest.mark.card
def test_the_mean_is_duans_smearing_estimate(mixed_fit):
    theta, centre = mixed_fit.theta, mixed_fit.predict(NEW[:50], "transformed")
    smeared = ((1 + theta * (centre[:, None] + mixed_fit.residuals)) ** (1 / theta)).mean(1)
    np.testing.assert_allclose(mixed_fit.predict(NEW[:50]), smeared, 1e-5)


def test_many_rows_get_the_same_means_as_a_few(mixed_fit):
    many = mixed(12_000, seed=2).query("abs(x) < 0.49 and abs(w) < 2.5")
    np.testing.assert_allclose(mixed_fit.predict(many)[:50], mixed_fit.predict(many[:50]), 1e-8)


def test_predictions_approach_the_true_law(mixed_fit):
    np.testing.assert_allclose(mixed_fit.predict(NEW), from_boxcox(NEW.m) + 0.25, rtol=0.08)
    quantiles = from_boxcox(NEW.m.to_numpy()[:, None] + stats.norm.ppf([0.1, 0.5, 0.9]))
    np.testing.assert_allclose(
        mixed_fit.predict_quantile(NEW, [0.1, 0.5, 0.9]), quantiles, rtol=0.09
    )
    assert stats.kstest(mixed_fit.cdf(NEW, NEW.y), "uniform").statistic < 0.05
    np.testing.assert_allclose(
        mixed_fit.predict(mixed(2000), "transformed"), mixed_fit.fitted, 1e-10
    )


@pytest.mark.card
def test_quantiles_cdf_density_and_draws_are_one_law(mixed_fit):
    row, shares = NEW[:1], np.array([0.01, 0.3, 0.5, 0.95])
    np.testing.assert_allclose(
        mixed_fit.cdf(row, mixed_fit.predict_quantile(row, shares)[0]), shares, atol=1e-5
    )
    y = np.linspace(0.01, 120, 12_000)
    np.testing.assert_allclose(
        np.cumsum(mixed_fit.density(row, y)) * 0.01, mixed_fit.cdf(row, y), atol=1e-3
    )
    assert (mixed_fit.cdf(row, -1), mixed_fit.density(row, -1)) == (0, 0)
    draws = mixed_fit.sample(row, 5000, seed=0)[0]
    assert stats.kstest(mixed_fit.cdf(row, draws), "uniform").pvalue > 0.003


def test_marginal_effects_are_averaged_derivatives_and_contrasts(mixed_fit):
    data, effects = mixed(2000), mixed_fit.marginal_effects()
    slope, base = 1 + data.m / 2, data.m - data.g.map({"a": 0, "b": 1, "c": -1})
    assert effects["w"] == pytest.approx(0.5 * slope.mean(), rel=0.14)
    assert effects["x"] == pytest.approx(
        (2 * np.pi * np.cos(np.pi * data.x) * slope).mean(), rel=0.1
    )
    assert effects["g[b]"] == pytest.approx(
        (from_boxcox(base + 1) - from_boxcox(base)).mean(), rel=0.17
    )


def test_outside_the_range_a_smooth_term_is_held_and_a_line_extended(mixed_fit):
    edge = NEW[:1].assign(x=mixed(2000).x.max())
    with pytest.warns(jt.FitWarning, match="x is outside.*held"):
        assert mixed_fit.predict(edge.assign(x=7)) == mixed_fit.predict(edge)
    with pytest.warns(jt.FitWarning, match="w is outside.*extrapolated"):
        change = mixed_fit.predict(edge.assign(w=edge.w + 10), "transformed") - mixed_fit.predict(
            edge, "transformed"
        )
    assert change == pytest.approx(10 * mixed_fit.coefficients.transformed["w"])


def test_a_row_with_a_missing_covariate_keeps_its_place(mixed_fit):
    holes = NEW[:4].assign(x=[0, np.nan, 0, 0], g=["a", "a", None, "b"])
    with pytest.warns(jt.FitWarning, match="2 rows with a missing x, g"):
        means, ends = mixed_fit.predict(holes), mixed_fit.predict_interval(holes)
    assert np.isnan(means).tolist() == np.isnan(ends).all(1).tolist() == [False, True, True, False]
    assert means[3] == mixed_fit.predict(holes[3:])
    assert mixed_fit.predict(NEW[:0]).shape == (0,)


def test_new_data_that_does_not_fit_is_named(mixed_fit, plain_fit):
    with pytest.raises(jt.InputError, match=r"g has categories.*'zebra'"):
        mixed_fit.predict(NEW.assign(g="zebra"))
    with pytest.raises(jt.InputError, match="no column 'w'"):
        mixed_fit.predict(NEW.drop(columns="w"))
    with pytest.raises(jt.InputError, match="3 columns"):
        plain_fit.predict(np.zeros((2, 3)))


def test_an_inverse_that_does_not_exist_gives_its_limit_and_a_warning(mixed_fit):
    with pytest.warns(jt.FitWarning) as caught:
        assert mixed_fit.predict(NEW[:1].assign(w=-500), "median") == 0
    assert "set to the limit 0" in str(caught[-1].message)


def test_predictions_are_continuous_through_the_logarithm():
    data, row = stored("panel"), {"x": 0.5, "z": 2.5, "g": "b"}
    fits = [jt.fit_formula("y ~ s(x) + z + g", data, grid=[theta]) for theta in (-1e-3, 0, 1e-3)]
    found = [np.r_[fit.predict(row), fit.predict_interval(row)[0]] for fit in fits]
    np.testing.assert_allclose(found[::2], [found[1]] * 2, 3e-3)
    assert found[0][-1] == pytest.approx(117, abs=0.5)
    assert data.y.max() < 87


def test_a_bounded_transformation_limits_only_a_mean_that_does_not_exist():
    data = stored("panel")
    with pytest.warns(jt.FitWarning, match="The average prediction"):
        fit = jt.fit_formula("y ~ s(x) + z + g", data, grid=[-0.5])
    rows = data.loc[[fit.fitted.argmin(), fit.fitted.argmax()]]
    inside = 1 - (fit.predict(rows, "transformed")[:, None] + fit.residuals) / 2
    assert inside[0].min() > 0 > inside[1].min()
    assert fit.predict(rows[:1]) == pytest.approx((inside[0] ** -2).mean(), rel=1e-3)
    with pytest.warns(jt.FitWarning, match="need not exist"):
        assert (
            fit.predict(rows, "median")[1]
            < fit.predict(rows)[1]
            < 4 * fit.predict(rows, "median")[1]
        )
    shares = np.array([0.25, 0.5, 1 - 1e-6])
    with pytest.warns(jt.FitWarning, match="infinite for 1 row"):
        quantiles = fit.predict_quantile(rows[1:], shares)[0]
    assert data.y.max() < quantiles[1] < quantiles[2] == np.inf
    np.testing.assert_allclose(fit.cdf(rows[1:], quantiles[:2]), shares[:2], atol=1e-5)


def test_one_row_may_be_a_series_a_dict_or_a_record(mixed_fit, plain_fit):
    expected, records = mixed_fit.predict(NEW[:2]), NEW[:2].to_dict("records")
    assert mixed_fit.predict(NEW.iloc[0]) == mixed_fit.predict(records[0]) == expected[0]
    np.testing.assert_array_equal(mixed_fit.predict(records), expected)
    assert mixed_fit.predict(records[0] | {"x": [records[0]["x"]] * 2})[1] == expected[0]
    row = np.array([0.1, 0.2])
    assert plain_fit.predict(row) == plain_fit.predict(pd.Series(row)) == plain_fit.predict([row])


@pytest.mark.parametrize("method", ["cdf", "density"])
def test_a_response_in_another_order_is_refused(method, mixed_fit):
    for new, y in [(NEW, NEW.y), (None, mixed(2000).y)]:
        with pytest.raises(jt.InputError, match="in another order"):
            getattr(mixed_fit, method)(new, y.sort_values())


def test_intervals_cover_held_out_wages():
    data = example("cps1988").sample(frac=1, random_state=0)
    with pytest.warns(jt.FitWarning, match="where experience is from 4|owes much"):
        fit = jt.fit_formula("wage ~ s(education) + s(experience)", data[:20_000])
    assert "where experience is from 4" in fit.warnings[0]
    assert fit.theta == pytest.approx(0.1, abs=0.05)
    held = data[20_000:].query("-2 < experience < 60")
    lower, upper = fit.predict_interval(held, 0.9).T
    assert 0.88 < np.mean((lower <= held.wage) & (held.wage <= upper)) < 0.92
