import pickle

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests.designs import stored

PANEL = stored("panel")


def design(seed, n=400):
    rng = np.random.default_rng(seed)
    states, size = rng.integers(8, 20), 10.0 ** rng.integers(-6, 7)
    data = pd.DataFrame(
        {"x": rng.gamma(3, size=n), "w": rng.uniform(size=n), "z": rng.normal(size=n)}
    )
    data["state"], data["g"] = rng.integers(states, size=n), rng.choice(list("abc"), n)
    data["region"] = rng.permutation(states)[data.state] % 3
    data["tax"] = size * rng.normal(size=states)[data.state]
    data["mix"] = size * (data.z - 2 * data.x + (data.g == "b") + 5)
    data["short"] = (data.x / 3 + data.z).astype("float32")
    data["copy"], data["stamp"] = data.g + "!", 1.7e9 - 1e5 * data.x
    data["one"], data["weight"] = size, rng.uniform(0.5, 2, n)
    effects = rng.normal(size=states)[data.state] / 2 + (data.g == "a") + np.sin(data.x)
    return data.assign(y=np.exp(effects + data.z / 2 + 0.3 * rng.normal(size=n)))


BASE = ["s(x)", "z", "g", "C(state)"]
EXTRA = ["C(region)", "s(tax)", "tax", "mix", "short", "copy", "s(stamp)", "s(one)", "one", "x"]
EXTRA += ["s(log(x))", "I(x^2)", "sqrt(x)", "C(one)", "s(region)", "I(g == 'c')", "I(z*0)"]
EXTRA += ["s(x, one)", "s(stamp, x)"]


def fit_warning(formula, data, match="collinear|constant", **options):
    with pytest.warns(jt.FitWarning, match=match):
        return jt.fit_formula(formula, data, **options)


def assert_same(fit, other, order=slice(None), rtol=1e-6):
    assert (fit.theta, fit.se) == pytest.approx((other.theta, other.se), rel=rtol, abs=1e-7)
    np.testing.assert_allclose(fit.influence, other.influence[order], atol=rtol * other.se)
    np.testing.assert_allclose(fit.fitted, other.fitted[order], atol=10 * rtol)


@pytest.mark.parametrize("seed", range(len(EXTRA)))
def test_any_redundancy_gives_the_model_without_it(seed):
    data, rng = design(seed), np.random.default_rng(seed)
    options = {"criterion": ["pl", "md"][seed % 2], "weights": "weight" if seed % 3 else None}
    extra = dict.fromkeys([EXTRA[seed], *rng.choice(EXTRA, 2)])
    plain = jt.fit_formula(f"y ~ {' + '.join(BASE)}", data, **options)
    fit = fit_warning(f"y ~ {' + '.join([*BASE, *extra])}", data, **options)
    assert_same(fit, plain)
    pd.testing.assert_frame_equal(fit.coefficients, plain.coefficients)
    pd.testing.assert_frame_equal(fit.component("x"), plain.component("x"))
    np.testing.assert_allclose(fit.predict(data, "transformed"), plain.fitted, atol=1e-9)
    if seed % 2 == 0:
        np.testing.assert_allclose(fit.bootstrap(2, 0).thetas, plain.bootstrap(2, 0).thetas)


def test_a_coarser_category_goes_wherever_it_is_written():
    fit = fit_warning("y_state ~ z + C(region) + C(state)", PANEL, r"C\(region\) is collinear")
    assert fit.se == pytest.approx(0.0655, abs=1e-4)
    moved = PANEL[:2].assign(region=[PANEL.region[0], PANEL.region[1] - 1])
    for model in (fit, pickle.loads(pickle.dumps(fit))):
        with pytest.warns(jt.FitWarning, match=r"1 row that the data cannot.*C\(region\)"):
            assert np.isnan(model.predict(moved)).tolist() == [False, True]


def test_categories_that_partly_overlap_give_the_fit_of_their_span():
    data = design(0)
    data["firm"] = 2 * data.region + (data.w > 0.5)
    data["merged"] = data.firm.where(data.w > 0.5, 0)
    order = np.random.default_rng(0).permutation(400)
    fit = fit_warning("y ~ s(x) + z + C(firm) + C(state)", data.iloc[order], "partly collinear")
    plain = jt.fit_formula("y ~ s(x) + z + C(merged) + C(state)", data)
    assert_same(fit, plain, order)
    np.testing.assert_allclose(fit.coefficients.loc["z"], plain.coefficients.loc["z"], 1e-5)
    assert "C(firm)[1]" in fit.coefficients.index
    assert "C(firm)[2]" not in fit.coefficients.index


@pytest.mark.parametrize("terms", ["s(age) + C(year) + C(state)", "s(age) + s(year) + s(born)"])
def test_age_period_and_cohort_have_a_standard_error_but_no_curves(terms):
    data = PANEL.assign(born=1950 + PANEL.state * 7 % 30).eval("age = year - born")
    fit = fit_warning(f"y_state ~ z + {terms}", data, "partly collinear")
    assert_same(fit, fit_warning(f"y_state ~ z + {terms}", data[::-1]), slice(None, None, -1))
    backwards = fit_warning(f"y_state ~ z + {' + '.join(terms.split(' + ')[::-1])}", data)
    # Which curve is held level matters as much as the binning does.
    assert (backwards.theta, backwards.se) == pytest.approx((fit.theta, fit.se), abs=0.05 * fit.se)
    assert fit.se == pytest.approx(fit.bootstrap(40, 0).se, rel=0.35)
    with pytest.warns(jt.FitWarning, match="cannot tell it from other terms"):
        assert fit.component("age").estimate.isna().all()


def test_a_curve_of_a_function_of_another_predicts_only_on_that_function():
    data = design(0).eval("root = x**0.5").eval("square = x**2")
    fit = fit_warning("y ~ s(x) + s(root) + square + z", data)
    new = pd.DataFrame({"x": 2.0, "root": [2**0.5, 1, 2**0.5], "square": [4, 4, 5], "z": 0})
    with pytest.warns(jt.FitWarning, match="2 rows.*root, square"):
        assert np.isnan(fit.predict(new)).tolist() == [False, True, True]
    assert "left out" in fit.summary().split("Warnings")[0]


@pytest.mark.parametrize("levels", ["abc", "cba"])
def test_a_cell_with_no_rows_has_no_prediction_and_no_effect(levels):
    data = PANEL.assign(g=pd.Categorical(PANEL.g, list(levels)))
    fit = fit_warning("y_cell ~ z + g*h", data, "left out")
    with pytest.warns(jt.FitWarning, match="cannot determine"):
        medians = fit.predict({"z": 0, "g": "c", "h": ["v", "u"]}, "median")
    assert np.isnan(medians).tolist() == [True, False]
    with pytest.warns(jt.FitWarning, match=r"NaN for .*h\[v\]"):
        effects = fit.marginal_effects()
    assert np.isnan(effects["h[v]"])
    assert np.isfinite(effects["z"])


@pytest.mark.parametrize(
    ("terms", "origin", "highest"),
    [
        ("t + I(t^2) + I(t^3)", 1990, "I(t^3)"),
        ("t + I(t^2) + I(t^3) + I(t^4)", 1990 + 1 / 12, "I(t^4)"),
        ("t*g + I(t^2)", 1.7e7, "t:g[b]"),
        ("s(t) + g + t:g", 1.7e9, "t:g[b]"),
    ],
)
def test_badly_scaled_terms_give_the_fit_of_well_scaled_ones(terms, origin, highest):
    near, far = (PANEL.assign(t=PANEL.year - 1990 + shift) for shift in (0, origin))
    fit, plain = (jt.fit_formula(f"y_trend ~ z + {terms}", data) for data in (far, near))
    assert_same(fit, plain, rtol=1e-3)
    for name in ("z", highest):
        np.testing.assert_allclose(
            fit.coefficients.loc[name][:2], plain.coefficients.loc[name][:2], 5e-3
        )
    np.testing.assert_allclose(fit.predict(far, "transformed"), fit.fitted, atol=1e-4)


def test_levels_with_one_row_change_nothing_but_their_own_coefficients():
    data = design(1)
    data["state"] = data.state.where(data.index >= 160, 100 + data.index.to_numpy())
    fit, rest = (jt.fit_formula("y ~ z + g + C(state)", rows) for rows in (data, data[160:]))
    assert (fit.theta, fit.se, fit.n) == pytest.approx((rest.theta, rest.se, 400))
    np.testing.assert_allclose(fit.influence, np.r_[np.zeros(160), rest.influence], atol=1e-9)
    np.testing.assert_allclose(
        fit.predict(data[:160], "transformed"), fit.transform(fit.theta, data.y[:160]), atol=1e-5
    )
    np.testing.assert_allclose(fit.predict_interval(data[160:]), rest.predict_interval(), 1e-5)
    table = fit.coefficients
    assert table.se["z"] / table.estimate["z"] == pytest.approx(
        rest.coefficients.eval("se / estimate")["z"], rel=0.02
    )
    assert table.se["C(state)[100]"] > 2 * table.se["C(state)[1]"]
    assert "160 rows" in fit.summary()
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(fit)).bootstrap(2, 0).thetas, rest.bootstrap(2, 0).thetas
    )


def test_a_cell_or_an_indicator_with_one_row_is_left_out_too():
    data = PANEL.assign(odd=PANEL.index == 5)
    data.loc[0, ["g", "h"]] = "c", "v"
    fit = jt.fit_formula("y ~ z + g*h + I(odd + 0)", data)
    rest = fit_warning("y ~ z + g*h", data.drop([0, 5]), "left out")
    assert (fit.theta, fit.se) == pytest.approx((rest.theta, rest.se))
    table = jt.compare("y ~ z + g*h", data, transforms=["boxcox"], criteria=["pl"])
    assert np.isfinite(table.loglik).all()
