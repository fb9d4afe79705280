"""`interactions=`: the regression, θ̂, what is reported, and the options that go with it."""

import json
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from jaxtrans._fitting.averages import appraisal
from jaxtrans._fitting.checking import view
from tests.designs import INTERACTING, central, from_boxcox, interacting, jit, workers
from tests.optional import pyplot, regressor

thorough = pytest.mark.thorough
DATA = interacting(2000)


def paired(data=DATA, formula=INTERACTING, **options):
    return jt.fit_formula(formula, data, **{"interactions": True} | options)


@pytest.fixture(scope="module")
def fit():
    return paired()


def error_of(fit, new):
    return np.sqrt(np.mean((fit.predict(new, "median") / from_boxcox(new.m - 0.13) - 1) ** 2))


@thorough
def test_the_true_pairs_are_found_and_measured(fit):
    found = fit.interactions
    assert list(found.index[:2]) == ["x:w", "hour:g"]
    assert len(found) == 6
    assert found["size"].is_monotonic_decreasing
    assert np.hypot(*found["relative"][:2]) == pytest.approx(DATA.pairs.std() / 0.7, rel=0.1)
    assert found["relative"].iloc[2] < 0.06
    assert abs(fit.theta - 0.5) < 2.5 * fit.se
    assert "the strongest of 6 pairs tried" in fit.summary()
    assert "adequate for prediction and for θ" in " ".join(fit.summary().split())


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_prediction_gains_with_interactions_and_loses_little_without(fit):
    new = interacting(2000, 1)
    assert error_of(fit, new) < 0.4 * error_of(jt.fit_formula(INTERACTING, DATA), new)
    lower, upper = fit.predict_interval(new, 0.9).T
    assert np.mean((lower < new.y) & (new.y < upper)) == pytest.approx(0.9, abs=0.025)
    data, new = interacting(2000, 2, 0), interacting(2000, 3, 0)
    plain, shrunk = jt.fit_formula(INTERACTING, data), paired(data)
    assert error_of(shrunk, new) < 1.15 * error_of(plain, new)
    assert shrunk.interactions["edf"].sum() < 6
    assert plain.se < shrunk.se < 1.5 * plain.se


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_theta_is_unbiased_where_the_additive_fit_is_not():
    fits = [
        (jt.fit_formula(INTERACTING, d), paired(d))
        for d in map(interacting, [2000] * 12, range(12))
    ]
    plain, shrunk = np.array([[(f.theta - 0.5) for f in both] for both in fits]).T
    assert abs(plain.mean()) > 0.15
    assert abs(shrunk.mean()) < 0.04
    assert 0.6 < shrunk.std(ddof=1) / np.mean([f.se for _, f in fits]) < 1.5


@thorough
def test_the_regression_is_a_ridge_regression_on_centred_products():
    """With lines and levels alone, every column can be written out."""
    fit = paired(formula="y ~ x + w + g", grid=[0.5])
    record, z = fit._record, 2 * (np.sqrt(DATA.y.to_numpy()) - 1)
    products = record.predictor.interactions.jacobian(record.rows.sample.x)
    main = np.column_stack([DATA.x, DATA.w, *(DATA.g == level for level in "abc")])
    own = {(0, 1): [0, 1], (0, 2): [0, 2, 3, 4], (1, 2): [1, 2, 3, 4]}
    for column, pair in zip(products.T, record.predictor.interactions.pairs, strict=True):
        np.testing.assert_allclose(column @ main[:, own[tuple(pair)]] / 2000, 0, atol=1e-5)
    ridge = np.asarray(record.engine.problem.design.blocks.ridge)[-record.engine.products :]
    both, ridge = np.hstack([main, products]), np.r_[[0] * 5, ridge[: products.shape[1]]]
    inverse = np.linalg.inv(both.T @ both + 2000 * np.diag(ridge))
    np.testing.assert_allclose(fit.fitted, both @ inverse @ both.T @ z, atol=1e-6)
    coefficients, freedom = (inverse @ both.T @ z)[5:], (1 - 2000 * ridge * np.diag(inverse))[5:]
    assert fit.interactions["edf"].sum() == pytest.approx(freedom.sum(), rel=1e-5)
    # x × w is one product, and its variance is the fixed point (c² + σ²/n)/(edf + 1).
    (k,) = np.flatnonzero((record.predictor.interactions.pairs == (0, 1)).all(1))
    square = 2000 * coefficients[k] ** 2 / np.var(fit.residuals)
    assert 1 / ridge[5 + k] == pytest.approx((square + 1) / (freedom[k] + 1), rel=0.02)


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_the_main_effects_keep_their_meaning_if_covariates_are_dependent():
    data = DATA.assign(w=DATA.w + 3 * DATA.x + 10)
    plain, shrunk = (
        jt.fit_formula("y ~ s(x) + w", data, grid=[0.5]),
        paired(data, "y ~ s(x) + w", grid=[0.5]),
    )
    for first, second in [
        (f.coefficients for f in (plain, shrunk)),
        (f.component("x") for f in (plain, shrunk)),
    ]:
        assert (abs(first["estimate"] - second["estimate"]) < 1.5 * first["se"]).all()


@thorough
def test_new_rows_get_the_fitted_values_and_cycles_stay_cyclic(fit):
    np.testing.assert_allclose(fit.predict(DATA, "transformed"), fit.fitted, atol=1e-9)
    at = {"x": 0.2, "w": 1.0, "g": "a", "hour": [0, 24 - 1e-9, 48, 7, 31]}
    found = fit.predict(at)
    np.testing.assert_allclose(found[:3], found[0], 1e-4)
    assert found[3] == pytest.approx(found[4])


@thorough
def test_units_the_order_of_rows_and_absent_rows_change_nothing(fit):
    moved = DATA.assign(y=100 * DATA.y, x=3 + 50 * DATA.x, w=DATA.w / 1000).sample(
        frac=1, random_state=0
    )
    found = paired(moved)
    assert (found.theta, found.se) == pytest.approx((fit.theta, fit.se), rel=1e-5)
    np.testing.assert_allclose(
        found.interactions["relative"], fit.interactions["relative"], atol=1e-5
    )
    weighted, fewer = paired(weights=3.0 * (DATA.index < 1500)), paired(DATA[:1500])
    assert weighted.theta == pytest.approx(fewer.theta, abs=1e-8)


@thorough
def test_terms_limit_the_search_and_a_pair_that_a_term_joins_is_not_tried():
    assert list(paired(interactions="x + w").interactions.index) == ["x:w"]
    for given in (["g", "w", "x"], ". - hour"):
        assert set(paired(interactions=given).interactions.index) == {"x:w", "x:g", "w:g"}
    assert "w:g" not in paired(formula=INTERACTING + " + w:g").interactions.index
    found = paired(formula="y ~ s(x) + s(hour, period=24, by=g) + w + I(w^2)").interactions
    assert {"hour:g", "w:I(w^2)"}.isdisjoint(found.index)
    assert len(found) == 8


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize("term", ["C(rare)", "rare"])
def test_a_rare_level_keeps_its_residuals_and_so_its_standard_error(term):
    data = DATA.assign(rare=DATA.index < 10, u=DATA.index * 7 % 11, v=DATA.index * 5 % 13)
    fit = paired(data.astype({"rare": int}), f"{INTERACTING} + u + v + {term}")
    found = fit.interactions
    assert found["edf"][found.index.str.contains("rare")].sum() < 1


@thorough
def test_redundant_terms_are_left_out_and_change_no_prediction(fit):
    data = DATA.assign(one=1.0, same="a")
    with pytest.warns(jt.FitWarning):
        found = paired(data, INTERACTING + " + one + same")
    assert list(found.interactions.index[:2]) == ["x:w", "hour:g"]
    np.testing.assert_allclose(found.predict(data), fit.predict(), 1e-3)


@thorough
@pytest.mark.filterwarnings("ignore:The fit's weights are in no column")
def test_an_effect_in_a_group_has_the_right_value_and_the_rows_influence(fit, monkeypatch):
    found, covariance_of = [], appraisal.covariance_of
    monkeypatch.setattr(
        appraisal,
        "covariance_of",
        lambda r, rows: found.append(rows[:, 0]) or covariance_of(r, rows),
    )
    some, each = DATA[DATA.x > 0.3], []

    def contrast(fit):
        return fit.contrast("w", -1, 1, data=some, method="model").iloc[0]

    estimate, size = contrast(fit), np.linalg.norm(found[0])
    slope = np.polyfit(DATA.w, DATA.m - DATA.pairs, 1)[0] + 1.5 * some.x
    truth = (
        from_boxcox(some.m + slope * (1 - some.w)) - from_boxcox(some.m - slope * (1 + some.w))
    ).mean()
    assert abs(estimate["estimate"] - truth) < 3 * estimate["se"] < 0.25 * truth
    assert estimate["se"] > size  # shrinkage leaves an error of its own
    for step in (0.5, -0.5):
        each.append(contrast(paired(weights=1 + step * found[0] / size))["estimate"])
    assert each[0] - each[1] == pytest.approx(size, rel=0.1)


@thorough
@pytest.mark.usefixtures("matplotlib")
def test_an_empty_corner_is_blank_and_warned_of():
    data = interacting(2600)
    fit = paired(data[(data.x < 0) | (data.w < 0.3)])
    figure = fit.plot("interactions")
    mesh = figure.axes[0].collections[0]
    x, w = mesh.get_coordinates()[:-1, :-1].transpose(2, 0, 1)
    is_blank, in_corner = mesh.get_array().mask, (x > 0) & (w > 0.3)
    assert figure.axes[0].get_title() == "x × w"
    assert in_corner.any() and is_blank[in_corner].all()
    assert is_blank[~in_corner].mean() < 0.1
    assert [text.get_text().strip() for text in figure.axes[2].get_legend().get_texts()] == list(
        "abc"
    )
    pyplot().close(figure)
    with pytest.warns(jt.FitWarning, match="In 1 row, x and w have a combination"):
        fit.predict({"x": [0.4, -0.4], "w": 1.8, "g": "a", "hour": 3})


@thorough
def test_a_large_fit_measures_its_pairs_on_a_sample_of_its_rows(fit, monkeypatch):
    monkeypatch.setattr(view, "MOST_ROWS", 1000)
    found = paired()
    assert found.check()["pvalue"].min() > 1e-3
    np.testing.assert_allclose(found.interactions["size"][:2], fit.interactions["size"][:2], 0.1)


@thorough
@pytest.mark.usefixtures("matplotlib")
def test_it_is_saved_pickled_and_reported(fit, tmp_path):
    fit.save(tmp_path / "model")
    bare, whole = jt.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))
    for copy in (bare, whole):
        assert copy.summary() == fit.summary()
        assert copy.interactions.equals(fit.interactions)
        np.testing.assert_array_equal(copy.predict(DATA), fit.predict(DATA))
    np.testing.assert_allclose(whole.contrast("w", 0, 1), fit.contrast("w", 0, 1), 1e-6)
    bare.report(tmp_path / "fit.html")
    assert 'alt="interactions"' in (tmp_path / "fit.html").read_text("utf-8")
    assert "Pairs tried" in jt.table([fit]).to_markdown()


@thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"scale": True, "weights": 1.0 + DATA.index % 2, "clusters": DATA.index % 80},
        {"censoring": jt.Censoring(top=45)},
        {"criterion": "md", "bandwidth": "cv"},
        {"dtype": "float32"},
    ],
    ids=["scale", "censoring", "md", "float32"],
)
def test_it_goes_with_other_options(options):
    found = paired(**options)
    assert abs(found.theta - 0.5) < 3 * found.se
    assert list(found.interactions.index[:2]) == ["x:w", "hour:g"]
    assert error_of(found, interacting(500, 1)) < 0.03
    assert np.isfinite(found.contrast("g", "a", "b", 0.5)).all(axis=None)


@thorough
def test_it_goes_with_zeros_whose_logit_stays_additive(fit):
    zeros = DATA.head(500).assign(y=0.0)
    found = paired(zeros.merge(DATA, how="outer"), zeros=True)
    assert found.theta == pytest.approx(fit.theta, abs=1e-6)
    assert found._record.zeros.predictor.interactions is None
    assert found.average().loc["mean", "estimate"] == pytest.approx(0.8 * DATA.y.mean(), rel=0.01)


@thorough
def test_the_bootstrap_agrees_with_the_jackknife(fit):
    assert fit.bootstrap(40, 0).se == pytest.approx(fit.se, rel=0.3)


@thorough
def test_the_front_ends_take_it(fit, tmp_path, capsys):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), INTERACTING, "--json", "--interactions"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["theta"] == pytest.approx(fit.theta, abs=1e-6)
    assert (result["interactions"][0]["first"], len(result["interactions"])) == ("x", 6)
    with pytest.warns(jt.FitWarning, match="owes much"):  # as it lacks the hour
        learned = regressor(interactions=True).fit(DATA[["x", "w", "g"]], DATA.y)
    assert learned.fit_.interactions.index[0] == "x:w"
    lists = {"transforms": "boxcox", "criteria": "pl", "folds": 2}
    scores = [
        jt.compare(INTERACTING, DATA, interactions=i, **lists)["loglik"][0] for i in (None, True)
    ]
    assert scores[1] > scores[0]


@thorough
def test_the_pure_estimate_is_the_fits_and_has_a_gradient(fit):
    smooth, codes = DATA[["x", "hour"]].to_numpy(), DATA.g.astype("category").cat.codes.to_numpy()
    x = jt.Covariates(smooth, DATA.w.to_numpy(), codes, levels=(3,), periods=(None, 24))
    y, along = DATA.y.to_numpy(), np.random.default_rng(0).normal(size=2000)
    with jax.enable_x64(True):
        both = jit(jax.value_and_grad(lambda y: jt.estimate(x, y, interactions=True)))
        theta, gradient = both(y)
        change = central(lambda t: both(y + t * along)[0], 0, 1e-5)
        assert theta == pytest.approx(fit.theta, abs=1e-6)
        assert gradient @ along == pytest.approx(float(change), rel=2e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x)", {}, "needs two covariates"),
        ("y ~ s(x, by=g)", {}, "no term of the model joins already"),
        ("y ~ s(x) + w", {"interactions": "x + g"}, "names g, .* needs its main effects"),
        ("y ~ s(x) + w", {"interactions": "x:w"}, "tries every pair"),
        ("y ~ s(x) + w", {"interactions": "all"}, "interactions= is True, or terms .* no column"),
        ("y ~ s(x) + w", {"interactions": 2}, "must be True or terms"),
        ("y ~ s(x) + w", {"structure": "multiplicative"}, "only backfitting"),
        ("y ~ s(x) + w", {"smoother": jt.MarginalIntegration()}, "only backfitting"),
        ("y ~ s(x) + w", {"criterion": "iv"}, "making the mean additive"),
        ("y ~ s(x) + w | worker", {}, "interactions= cannot go with the 500 effects of worker"),
    ],
)
def test_what_cannot_work_is_refused(formula, options, message):
    with pytest.raises(jt.InputError, match=message):
        paired(workers(), formula, **options)


@pytest.mark.usefixtures("matplotlib")
def test_a_model_without_them_says_so(mixed_fit):
    for use in (lambda: mixed_fit.interactions, lambda: mixed_fit.plot("interactions")):
        with pytest.raises(jt.InputError, match="Fit it with interactions=True"):
            use()
    with pytest.raises(jt.InputError, match="Here interactions is True"):
        jt.estimate(DATA[["x", "w"]].to_numpy(), DATA.y.to_numpy(), interactions="x + w")


@pytest.mark.thorough
@pytest.mark.parametrize(("terms", "size"), [("s(a) + s(b)", 0), ("a + b", 0.3)])
def test_a_pair_is_judged_against_the_clusters_errors(terms, size):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(200), 9)
    a, b, shared = rng.normal(size=(3, 200))[:, cluster]
    z = 0.3 * (a + b + shared + rng.normal(size=1800)) + size * a * b
    data = pd.DataFrame({"a": a, "b": b, "cluster": cluster, "y": np.exp(z)})
    with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
        fit = jt.fit_formula(f"y ~ {terms}", data, grid=[0], interactions=True, clusters=cluster)
    found = fit.interactions["size"].item() / fit.reference
    assert found == pytest.approx(size * (a * b).std(), abs=0.03, rel=0.25)
