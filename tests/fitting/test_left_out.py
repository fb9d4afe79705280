"""Which redundant column or row is left out, and that it then changes nothing."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests.designs import laws
from tests.fitting.test_panels import quietly

EVENT = laws(np.random.default_rng(0), 200, 6, persistence=0)
EVENT["treated"] = 1 * (EVENT.unit < 100)
EVENT["y"] *= np.exp(0.2 * EVENT.treated * (EVENT.period - 2).clip(lower=0))


@pytest.mark.parametrize("sign", ["*", ":"])
@pytest.mark.parametrize(
    ("labels", "name"), [((0, 1), "arm"), ((False, True), "arm[True]"), ("ct", "arm[t]")]
)
def test_an_event_study_compares_the_treated_with_the_base_period(sign, labels, name):
    data = EVENT.assign(arm=np.array(list(labels))[EVENT.treated])
    fit = quietly(f"y ~ arm{sign}C(period, base=2) + x | unit + period", data, grid=[0])
    effects = fit.coefficients.transformed.drop("x")
    assert list(effects.index) == [f"{name}:C(period, base=2)[{t}]" for t in (0, 1, 3, 4, 5)]
    np.testing.assert_allclose(effects, [0, 0, 0.2, 0.4, 0.6], atol=0.12)
    # Only a main effect that the user wrote is worth a warning.
    assert sum("left out" in message for message in fit.warnings) == (sign == "*")


def test_a_table_knows_the_base_that_was_left_out():
    def table(*terms):
        fits = [quietly(f"y ~ {each} | unit + period", EVENT, grid=[0]) for each in terms]
        return jt.table(fits).to_markdown()

    alike = table("treated:C(period, base=2)", "treated*C(period, base=2)")
    assert alike.count(r"\[5\]") == 1 and "against" not in alike
    unlike = table("treated:C(period, base=2)", "treated:C(period, base=1)")
    assert unlike.count(r"\[5\]") == 2 and "against period = 1" in unlike


def test_a_product_of_two_booleans_keeps_the_cell_where_both_hold():
    data = EVENT.assign(arm=EVENT.treated == 1, post=EVENT.period > 2)
    fit = quietly("y ~ arm:post + x | unit + period", data, grid=[0])
    assert fit.coefficients.transformed["arm[True]:post[True]"] == pytest.approx(0.4, abs=0.07)


def duplicated():
    rng = np.random.default_rng(3)
    a, b = rng.uniform(-1, 1, (2, 1000))
    t = rng.random(1000) < 0.5
    errors = 0.3 * np.exp(0.3 * a) * rng.normal(size=1000)
    y = np.exp(2 + 0.3 * a + 0.2 * b + 0.6 * a * b + 0.2 * t + errors)
    columns = {"a": a, "b": b, "t": t, "twice": 2 * a, "other": 1 * ~t, "total": a + b}
    return pd.DataFrame(columns | {"y": y, "some": y * (rng.random(1000) < 0.7 + 0.2 * a)})


@pytest.mark.parametrize("extra", ["twice", "s(twice)", "other", "total"])
@pytest.mark.parametrize("option", [None, "interactions", "scale", "zeros"])
def test_a_column_that_is_left_out_changes_no_prediction_and_no_effect(extra, option):
    data = duplicated()
    formula = f"{'some' if option == 'zeros' else 'y'} ~ s(a) + s(b) + t"
    options = {"grid": [0]} | ({option: True} if option else {})
    plain = quietly(formula, data, **options)
    fit = quietly(f"{formula} + {extra}", data, **options)
    np.testing.assert_allclose(fit.predict(data), plain.predict(data), 1e-6)
    pd.testing.assert_frame_equal(fit.contrast("a", 0, 0.5), plain.contrast("a", 0, 0.5), rtol=1e-4)


def test_a_column_that_was_left_out_has_no_effect_of_its_own():
    fit = quietly("y ~ s(a) + s(b) + twice", duplicated(), grid=[0])
    with pytest.warns(jt.FitWarning, match="NaN for twice:"):
        assert fit.marginal_effects().isna().to_dict() == {"a": False, "b": False, "twice": True}


@pytest.mark.thorough
@pytest.mark.parametrize("criterion", ["pl", "md"])
def test_a_fit_and_the_pure_function_set_aside_the_same_rows(criterion):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    dummies = np.eye(300)[:, 100:104]
    g = np.r_[5 + np.arange(40), rng.integers(5, size=260)]
    y = np.exp(np.sin(3 * x) + 0.2 * rng.normal(size=300))
    data = pd.DataFrame(dummies, columns=list("abcd")).assign(x=x, g=g, y=y)
    covariates = jt.Covariates(smooth=x, linear=dummies, categorical=g, levels=(45,))
    with jax.enable_x64(True):
        found = jt.estimate(covariates, y, criterion=None if criterion == "pl" else criterion)
    fit = quietly("y ~ s(x) + a + b + c + d + C(g)", data, criterion=criterion)
    assert found == pytest.approx(fit.theta, abs=1e-6)
