"""The two-part model."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from tests.designs import mixed, with_zeros
from tests.optional import regressor

DATA, FORMULA = with_zeros(2900), "y ~ s(x) + w + d + g"
POSITIVE = DATA[DATA.y > 0]
thorough = pytest.mark.thorough


def test_the_positive_part_is_the_fit_to_the_positive_rows(zeros_fit):
    alone, new = jt.fit_formula(FORMULA, POSITIVE), POSITIVE[:50]
    assert (zeros_fit.theta, zeros_fit.se, zeros_fit.n) == (alone.theta, alone.se, 2900)
    chance = zeros_fit.predict(new, "positive")
    np.testing.assert_allclose(zeros_fit.predict(new), chance * alone.predict(new))
    np.testing.assert_allclose(zeros_fit.cdf(new, new.y), 1 - chance * (1 - alone.cdf(new, new.y)))
    np.testing.assert_allclose(zeros_fit.density(new, new.y), chance * alone.density(new, new.y))
    for at_zero in (zeros_fit.cdf(new, 0), zeros_fit.density(new, 0)):
        np.testing.assert_allclose(at_zero, 1 - chance)
    np.testing.assert_array_equal(zeros_fit.residuals[DATA.y > 0], alone.residuals)
    assert (zeros_fit.cdf(new, -1) == 0).all()
    assert len(zeros_fit.rows) == len(zeros_fit.fitted) == len(zeros_fit.influence) == 2900


def test_quantiles_and_draws_have_the_zeros(zeros_fit):
    chance, q = zeros_fit.predict(DATA, "positive"), zeros_fit.predict_quantile(DATA, 0.3)
    assert np.sqrt(np.mean((chance - DATA.chance) ** 2)) < 0.035
    np.testing.assert_array_equal(q == 0, chance <= 0.7)
    np.testing.assert_allclose(zeros_fit.cdf(DATA, q)[q > 0], 0.3, atol=1e-4)
    assert np.mean(zeros_fit.sample(None, 20, seed=0) == 0) == pytest.approx(
        np.mean(DATA.y == 0), abs=0.01
    )
    assert zeros_fit.average()["estimate"].item() == pytest.approx(DATA.y.mean(), rel=0.005)
    assert zeros_fit.average(lambda y: y > 0)["estimate"].item() == pytest.approx(
        np.mean(DATA.y > 0)
    )


@thorough
def test_a_quantile_at_zero_has_an_interval_only_near_the_share_of_zeros(zeros_fit):
    found = zeros_fit.average([0.05, np.mean(DATA.y == 0) - 0.002])
    assert list(found["estimate"]) == [0, 0]
    assert found["se"].iloc[0] == 0 < found["se"].iloc[1]
    with pytest.warns(jt.FitWarning, match="0.05 quantile is zero"):
        assert list(zeros_fit.contrast("d", 0, 1, [0.05, 0.9], True)["se"].isna()) == [True, False]


@thorough
def test_the_logit_with_lines_is_newtons_with_a_sandwich():
    weights = 1.0 + np.arange(2900) % 3
    fit = jt.fit_formula(FORMULA, DATA, zeros="g + w + d", weights=weights, clusters="cluster")
    X = np.column_stack([DATA.g == "b", DATA.g == "c", DATA.w, DATA.d, np.ones(2900)])
    beta = np.zeros(5)
    for _ in range(20):
        p = 1 / (1 + np.exp(-X @ beta))
        scores = X * (weights * ((DATA.y.to_numpy() > 0) - p))[:, None]
        bread = np.linalg.inv(X.T * (weights * p * (1 - p)) @ X)
        beta = beta + bread @ scores.sum(0)
    sums = pd.DataFrame(scores).groupby(DATA.cluster).sum().to_numpy() @ bread
    np.testing.assert_allclose(fit.zero_coefficients["estimate"], beta[:4], atol=1e-6)
    np.testing.assert_allclose(
        fit.zero_coefficients["se"], np.linalg.norm(sums, axis=0)[:4] * (80 / 79) ** 0.5, 0.003
    )
    # The logit leaves out x, on which the zeros depend.
    worst = fit.check().sort_values("pvalue").iloc[0]
    assert (worst["check"], worst["term"], worst["remedy"]) == (
        "zeros",
        "x",
        'zeros="g + w + d + s(x)"',
    )


@thorough
def test_results_do_not_change_with_the_units(zeros_fit):
    cents = jt.fit_formula(FORMULA, DATA.assign(y=1e4 * DATA.y), zeros=True)
    assert cents.theta == pytest.approx(zeros_fit.theta, abs=1e-6)
    for of in ("mean", 0.8):
        np.testing.assert_allclose(
            *(f.contrast("d", 0, 1, of, True) for f in (cents, zeros_fit)), 1e-4
        )


@thorough
def test_a_right_model_passes_its_check_and_finds_the_logits_curve(zeros_fit):
    assert zeros_fit.check().query("check == 'zeros'")["pvalue"].min() > 0.005
    assert jt.table(zeros_fit).count("smooth***") == 2
    assert "Joint tests of no effect on the log odds" in zeros_fit.summary()
    band = zeros_fit.component("x", zeros=True)
    truth = np.sin(5 * band.index) - np.sin(5 * DATA.x).mean()
    assert ((band["simultaneous_lower"] < truth) & (truth < band["simultaneous_upper"])).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.y, {"zeros": False}, r"Use zeros=True.*yeo_johnson"),
        (lambda d: d.y - 1 * (d.index == d.y.idxmin()), {}, "1 negative value"),
        (lambda d: 0 * d.y, {}, "has only zeros"),
        (lambda d: d.y * (d.index < 8), {}, "almost only zeros"),
        (lambda d: d.y * (d.g != "c"), {}, "zero in every row where g is 'c'. That separates"),
        (lambda d: d.y, {"censoring": jt.Censoring(bottom=0)}, "Leave out zeros= or bottom="),
        (lambda d: d.y, {"censoring": jt.Censoring(event=DATA.d)}, "not known whether they are"),
        (lambda d: d.y, {"absorb": "cluster"}, "cannot go with the 80 effects of cluster"),
        (lambda d: d.y + 2, {"zeros": False, "censoring": jt.Censoring("d")}, r"Censoring\(event="),
        (lambda d: d.y, {"zeros": 1}, "zeros must be True or terms"),
    ],
)
def test_a_response_that_does_not_suit_is_refused(change, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit_formula(FORMULA, DATA.assign(y=change), **{"zeros": True} | options)


def test_the_pure_functions_and_other_models_say_what_to_use(mixed_fit):
    with pytest.raises(jt.InputError, match=r"weights=\(y > 0\)"):
        jt.estimate(DATA.x.to_numpy(), DATA.y.to_numpy(), zeros=True)
    for call in (lambda: mixed_fit.zero_coefficients, lambda: mixed_fit.predict(kind="positive")):
        with pytest.raises(jt.InputError, match="zeros=True"):
            call()
    with pytest.warns(jt.FitWarning, match="no zeros"):
        assert jt.fit_formula("y ~ s(x) + w + g", mixed(2000), zeros=True).theta == mixed_fit.theta


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_separation_and_scarce_rows_are_reported():
    def fitted(y, **options):
        return jt.fit_formula(FORMULA, DATA.assign(y=y), **{"zeros": True} | options)

    whole = mixed(2900).y
    separated = fitted(whole.where((DATA.g == "b") | (DATA.y > 0), 0))
    assert "separate the zeros from the positive rows in g[b]" in separated.warnings[-1]
    assert list(np.isinf(separated.zero_coefficients["se"])) == [True, False, False, False]
    complete = fitted(whole * (DATA.w > -0.5))
    assert any("separate the zeros" in message for message in complete.warnings)
    assert complete.average()["estimate"].item() == pytest.approx(
        (whole * (DATA.w > -0.5)).mean(), rel=0.01
    )
    with pytest.raises(jt.InputError, match="separates the zeros"):
        fitted(DATA.y * DATA.d)
    assert any("only 6 zeros" in message for message in fitted(whole * (DATA.index > 5)).warnings)
    constant = fitted(whole * (DATA.index > 5), zeros="1")
    assert constant.warnings == []
    assert constant.predict(DATA[:1], "positive") == pytest.approx(1 - 6 / 2900)
    first, *rest = fitted(DATA.y, zeros=False, transform="yeo_johnson").warnings
    assert "Use zeros=True" in first and not any("top-coding" in message for message in rest)


@thorough
@pytest.mark.filterwarnings("ignore:The errors depend")
def test_a_family_that_can_go_below_zero_adds_no_zeros_and_no_negatives():
    fit = jt.fit_formula(
        FORMULA, DATA.assign(y=DATA.y**4 / 1e6), zeros=True, transform="yeo_johnson", grid=[0]
    )
    draws = fit.sample(None, 20, seed=0)
    assert draws.min() == 0
    assert np.mean(draws == 0) == pytest.approx(np.mean(DATA.y == 0), abs=0.01)


@thorough
@pytest.mark.usefixtures("matplotlib")
def test_saving_plots_and_the_other_doors_agree(zeros_fit, tmp_path, capsys):
    zeros_fit.save(tmp_path / "bare")
    for copy in (jt.load(tmp_path / "bare"), pickle.loads(pickle.dumps(zeros_fit))):
        assert copy.summary() == zeros_fit.summary()
        np.testing.assert_array_equal(copy.predict(DATA), zeros_fit.predict(DATA))
        assert copy.plot("zeros").axes[-1].get_title() == "Coefficients of the logit"
    expected = zeros_fit.contrast("d", 0, 1, by="g")
    np.testing.assert_allclose(copy.contrast("d", 0, 1, by="g"), expected, 1e-6)

    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    command = ["fit", str(path), FORMULA, "--zeros", "--contrast", "d", "0", "1"]
    assert main([*command, "--by", "g", "--of", "mean", "above:0", "--json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["contrasts"])
    assert list(found["of"]) == ["mean"] * 3 + ["above:0"] * 3
    np.testing.assert_allclose(found[list(expected)][:3], expected, 1e-5)
    assert main([*command, "--method", "model", "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["contrasts"]
    assert found["se"] == pytest.approx(zeros_fit.contrast("d", 0, 1, method="model")["se"].item())
    assert main([*command, "--ratio"]) == 0
    assert "d: 1 against 0, mean" in capsys.readouterr().out

    X = DATA[["x", "w", "g"]]
    learned = regressor(zeros=True).fit(X, DATA.y)
    np.testing.assert_allclose(learned.predict(X), jt.fit(X, DATA.y, zeros=True).predict())


@thorough
def test_compare_scores_the_zeros_too():
    lists = {"transforms": "boxcox", "criteria": "pl", "folds": 2}
    full, constant = (
        jt.compare(FORMULA, DATA, zeros=z, **lists)["loglik"].item() for z in (True, "1")
    )
    event, share = DATA.y > 0, np.mean(DATA.y > 0)
    gain = np.mean(np.log(np.where(event, DATA.chance / share, (1 - DATA.chance) / (1 - share))))
    assert full - constant == pytest.approx(gain, abs=0.012)
