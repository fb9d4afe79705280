"""Following a message's advice leads to a fit that runs, and to no bias."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests.designs import mixed, with_zeros, workers

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
LEAST_SQUARES = 'put id after the bar and pass transform="yeo_johnson", grid=[1]'


def said(formula, data, **options):
    """The refusal, or else the warnings."""
    try:
        return " ".join(jt.fit_formula(formula, data, **options).warnings)
    except jt.InputError as error:
        return str(error)


def spending(units=500, periods=4):
    """A third of zeros. x does nothing, but goes with the units' effects on both parts."""
    rng = np.random.default_rng(0)
    unit = np.arange(units * periods) // periods
    effect = rng.normal(size=units)[unit]
    x = effect + rng.normal(size=len(unit)) > 0
    is_positive = effect + rng.logistic(size=len(unit)) > -0.7
    y = is_positive * np.exp(2 + 0.7 * effect + 0.5 * rng.normal(size=len(unit)))
    return pd.DataFrame({"id": unit, "x": x * 1, "y": y})


PANEL = spending()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | id", {}),
        ("y ~ x", {"absorb": "id"}),
        ("y ~ x | id", {"zeros": True}),
        ("y ~ x | id", {"zeros": "x"}),
        ("y ~ x + C(id)", {"zeros": True}),
        ("y ~ x | id", {"censoring": jt.Censoring(bottom=0)}),
        ("y ~ x | id", {"transform": "yeo_johnson"}),
        ("I(y > 0) ~ x | id", {"transform": "yeo_johnson", "grid": [0]}),
    ],
)
def test_every_message_about_zeros_in_a_panel_gives_the_same_remedy(formula, options):
    message = said(formula, PANEL, **options)
    assert LEAST_SQUARES in message
    assert not re.search("zeros=True|censoring=jt|scale=True|Leave out the effects", message)


def test_that_remedy_is_the_within_estimator_and_asks_for_nothing_more():
    fit = jt.fit_formula("y ~ x | id", PANEL, transform="yeo_johnson", grid=[1])
    x, y = (PANEL[name] - PANEL.groupby("id")[name].transform("mean") for name in "xy")
    assert fit.contrast("x", 0, 1).estimate.item() == pytest.approx(x @ y / (x @ x), rel=1e-3)
    ratio = fit.contrast("x", 0, 1, ratio=True)
    assert ratio.lower.item() < 1 < ratio.upper.item() < 1.5
    pooled = PANEL.groupby("x").y.mean()
    assert pooled[1] / pooled[0] > 2
    assert "there is no remedy for that here" in fit.warnings[0]
    assert not re.search(r"\w=", " ".join(fit.warnings))


def test_a_panel_is_not_sent_to_censoring_or_to_ml():
    data = workers()
    capped = data.assign(y=data.y.clip(upper=data.y.quantile(0.9)))
    message = said("y ~ x + w | worker", capped)
    assert "a cap (top-coding)" in message and "There is no other remedy here" in message
    assert "censoring=" not in message
    refusal = said("y ~ x + w | worker", capped, censoring=jt.Censoring(top=capped.y.max()))
    assert "takes the recorded values for true ones" in refusal

    coded = data.assign(y=data.y.mask(data.index == 5, 999999))
    message = said("y ~ x + w | worker", coded)
    assert "missing-value codes." in message and '"ml"' not in message


def test_a_model_with_zeros_is_not_sent_to_a_floor():
    data = with_zeros(2900)
    floor = data.y[data.y > 0].quantile(0.1)
    data["y"] = data.y.where(data.y == 0, data.y.clip(lower=floor))
    message = said("y ~ s(x) + w + d + g", data, zeros=True)
    assert "cannot have a floor" in message and "bottom=" not in message


def test_a_floor_at_zero_is_sent_to_a_family_that_can_have_one():
    data = mixed(2000)
    data["y"] = (data.m - 8 + np.random.default_rng(1).normal(size=2000)).clip(lower=0)
    floor = jt.Censoring(bottom=0)
    assert 'use transform="yeo_johnson"' in said("y ~ s(x) + w + g", data, censoring=floor)
    fit = jt.fit_formula("y ~ s(x) + w + g", data, censoring=floor, transform="yeo_johnson")
    assert abs(fit.theta - 1) < 3 * fit.se


def test_negative_responses_are_not_to_be_dropped():
    data = mixed(2000)
    message = said("y ~ s(x) + w + g", data.assign(y=data.y - 20))
    assert "yeo_johnson" in message and "dropping true responses would bias" in message


def test_an_identifier_with_few_rows_to_a_unit_is_sent_after_the_bar():
    data = workers(periods=2)
    data["worker"] = data.worker.where(data.index < 1200, data.index)
    assert "put it after the bar" in said("y ~ x + w + C(worker)", data)
    fit = jt.fit_formula("y ~ x + w | worker", data)
    assert abs(fit.theta - 0.5) < 3 * fit.se


def test_the_rate_that_is_offered_for_an_offset_recovers_the_model(mixed_fit):
    data = mixed(2000).assign(exposure=np.random.default_rng(1).uniform(1, 9, 2000))
    data["y"] *= data.exposure
    refusal = said("y ~ s(x) + w + g + offset(log(exposure))", data)
    rate = re.search(r"write (I\(.*?\)) on the left", refusal)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = jt.fit_formula(f"{rate} ~ s(x) + w + g", data)
    assert fit.theta == pytest.approx(mixed_fit.theta, abs=1e-6)
    pd.testing.assert_frame_equal(fit.coefficients, mixed_fit.coefficients, rtol=1e-5)
