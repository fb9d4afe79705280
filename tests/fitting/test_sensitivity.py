"""What θ̂ and an average owe to an assumption, or to a few rows."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests.designs import from_boxcox, mixed

FORMULA = "y ~ s(a) + s(b) + w"


def departing(product=0.0, spread=0.0, n=2000):
    rng = np.random.default_rng(0)
    a, b, w = rng.uniform(-1, 1, (3, n))
    errors = 0.3 * (rng.gamma(4, size=n) - 4) * np.exp(spread * a)
    z = 7 + 1.5 * a + np.sin(2 * b) + 0.7 * w + product * a * b + errors
    return pd.DataFrame({"a": a, "b": b, "w": w, "y": from_boxcox(z)})


def said(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("departure", "remedy"),
    [
        ({"product": 0.8}, "interactions"),
        ({"product": -0.6}, "interactions"),
        ({"spread": 0.4}, "scale"),
    ],
)
def test_a_large_move_of_theta_is_sized_and_warned_of(departure, remedy, tmp_path):
    with pytest.warns(jt.FitWarning):
        fit = jt.fit_formula(FORMULA, departing(**departure))
    assert re.search(f"owes much to .* with {remedy}=True", " ".join(fit.warnings))
    moved = re.search(f"try {remedy}=True. θ̂ would then be about (\\S+)\\.", said(fit))[1]
    assert abs(float(moved) - 0.5) < 0.5 * abs(fit.theta - 0.5)
    assert "conventional" not in said(fit)
    fit.save(tmp_path / "fit")
    assert said(jt.load(tmp_path / "fit")) == said(fit)


def test_a_true_model_is_adequate_for_theta_and_has_its_power_named():
    text = said(jt.fit_formula(FORMULA, departing()))
    assert "adequate for prediction and for θ" in text
    assert "square root" in text


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [("y ~ s(x) + w + g", {"bounds": (0.55, 2)}, "on a bound"), ("y ~ noise", {}, "too flat")],
)
def test_a_theta_that_the_data_did_not_set_is_not_called_adequate(formula, options, cause):
    data = mixed(2000).assign(noise=np.random.default_rng(1).normal(size=2000))
    with pytest.warns(jt.FitWarning):
        fit = jt.fit_formula(formula, data, **options)
    assert cause in " ".join(fit.warnings)
    assert "adequate for prediction." in said(fit)
    assert "conventional" not in said(fit)


def houses(n=20_000):
    """Prices fall off a cliff in the last full year, and one house is newer still."""
    rng = np.random.default_rng(0)
    year = np.r_[101, rng.integers(1, 101, n - 1)]
    z = 12 + year / 20 - 2 * (year == 99) - 8 * (year >= 100) + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"year": year, "y": from_boxcox(z)})


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_one_row_at_the_end_of_a_curve_does_not_own_its_slope(sign):
    data = houses().assign(year=lambda t: sign * t.year)
    fit, without = (jt.fit_formula("y ~ s(year)", rows, grid=[0.5]) for rows in (data, data[1:]))
    assert f"held level {'above 100' if sign > 0 else 'below -100'}" in said(fit)
    assert fit.predict()[0] == pytest.approx(without.predict(data[:1]).item(), rel=0.02)
    for method in ("corrected", "model"):
        how = {"intervals": True, "kind": "percent", "method": method}
        both = [each.marginal_effects(**how).iloc[0] for each in (fit, without)]
        assert abs(both[0]["estimate"] - both[1]["estimate"]) < 0.5 * both[1]["se"]


def test_a_row_that_follows_the_trend_is_not_held():
    data = houses(2000)
    data["y"] = from_boxcox(12 + data.year / 5 + 0.1 * np.random.default_rng(1).normal(size=2000))
    assert "held" not in said(jt.fit_formula("y ~ s(year)", data, grid=[0.5]))
