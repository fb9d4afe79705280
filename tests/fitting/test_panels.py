"""Fixed effects, the within criterion and clustering in several ways, on shared programs."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from jaxtrans._core.design.factors import to_absorb
from jaxtrans._data.panels.ways import repaired
from tests import literal
from tests.designs import from_boxcox, workers
from tests.optional import regressor

DATA = workers()
TERMS = "y ~ s(x) + w + g"
FORMULA = f"{TERMS} | worker + firm + period"


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
        return jt.fit_formula(*arguments, **options)


@pytest.fixture(scope="module")
def fit():
    return jt.fit_formula(FORMULA, DATA)


def test_theta_is_unbiased_where_the_profile_likelihood_is_not():
    fits = [jt.fit_formula(FORMULA, workers(seed=seed, periods=2)) for seed in range(12)]
    thetas, errors = np.array([(each.theta, each.se) for each in fits]).T
    assert abs(thetas.mean() - 0.5) < 3 * errors.mean() / 12**0.5
    assert 0.5 < thetas.std() / errors.mean() < 1.6
    with pytest.warns(jt.FitWarning, match='worker has 500 levels.* bias the θ̂ of "pl".*"within"'):
        biased = jt.fit_formula(FORMULA, DATA, criterion="pl")
    assert biased.theta < 0.4


def test_the_loss_is_its_formula():
    data = workers(640, firms=30).sample(600, random_state=0).sort_index()
    data = data[data.groupby("worker").y.transform("size") > 1]
    found = jt.fit_formula(
        "y ~ x + w | worker + firm", data, weights="weight", grid=[-0.3, 0.5, 1.2]
    )
    columns = (data[name].to_numpy() for name in (["x", "w"], "y", "weight"))
    arguments = (*columns, [data.worker.to_numpy(), data.firm.to_numpy()])
    expected = [literal.within_loss(theta, *arguments) for theta in found.profile.theta]
    np.testing.assert_allclose(found.profile.loss, expected, 1e-5)


def test_the_influence_is_the_derivative_in_the_weights():
    data = workers(drift=0.1)  # so that the moments are not near zero
    found = quietly(FORMULA, data, weights="weight")
    engine, direction = found._record.engine, np.random.default_rng(0).normal(size=len(data))

    def theta(step):
        problem = engine.run(
            type(engine.problem).reweighted, engine.problem, engine.place(1 + step * direction)
        )
        return engine.solve(problem).theta[0]

    assert found.influence @ direction == pytest.approx((theta(0.01) - theta(-0.01)) / 0.02, 2e-3)


def test_nothing_depends_on_the_order_the_labels_or_the_units(fit):
    data = DATA.sample(frac=1, random_state=0)
    data = data.assign(
        worker="w" + (-data.worker).astype(str), firm=7 * data.firm % 60, y=100 * data.y
    )
    other = jt.fit_formula(f"{TERMS} | period + firm + worker", data)
    assert (other.theta, other.se) == pytest.approx((fit.theta, fit.se), 1e-5)
    np.testing.assert_allclose(other.coefficients.se, 100 * fit.coefficients.se, 1e-5)


def test_one_gross_value_does_not_carry_theta_away(fit):
    for factor in (30, 1 / 300):
        data = DATA.assign(y=DATA.y * np.where(DATA.index == 7, factor, 1))
        assert abs(quietly(FORMULA, data).theta - fit.theta) < 2 * fit.se


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("| worker + firm", {}),
        ("+ C(worker) + C(firm)", {}),
        pytest.param("+ C(worker) + C(firm)", {"scale": "w"}, marks=pytest.mark.thorough),
    ],
)
def test_a_slowly_moving_covariate_keeps_its_curve(terms, options):
    data = workers(800, periods=2, firms=30)
    data["age"] = np.random.default_rng(0).integers(20, 60, 400)[data.worker] + data.period
    data["y"] = from_boxcox(
        2 * (data.y**0.5 - 1) - 0.2 * data.period + 12 + 8 * np.sin(data.age / 5)
    )
    found = quietly(f"y ~ s(age) + s(x) + w {terms}", data, grid=[0.5], **options)
    curve = found.component("age").estimate / found.reference**0.5
    assert np.polyfit(np.sin(curve.index / 5), curve, 1)[0] == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize("periods", [2, pytest.param(5, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("clusters", [["worker"], ["region"], ["firm"], ["worker", "region"]])
def test_errors_at_a_fixed_theta_are_those_of_fixed_effects_regression(periods, clusters):
    data, names = workers(600, periods=periods, firms=30), ["worker", "firm", "period"]
    options = {"clusters": clusters, "weights": "weight", "grid": [0]}
    columns = (data[["x", "w"]].to_numpy(), np.log(data.y.to_numpy()), data.weight.to_numpy())
    groups = ([data[name].to_numpy() for name in each] for each in (names, clusters))
    slopes, errors = literal.clustered_errors(*columns, *groups)
    for terms in ("| worker + firm + period", "+ C(worker) + C(firm) + C(period)"):
        found = quietly(f"y ~ x + w {terms}", data, **options)
        table = found.coefficients.loc[["x", "w"]]
        np.testing.assert_allclose(table.transformed, slopes, 1e-4)
        np.testing.assert_allclose(table.se / found.reference, errors, 0.01)


def test_two_way_clusters_reach_theta_the_bands_and_the_effects(fit):
    def variances(found):
        band, effects = found.component("x").se, found.marginal_effects(intervals=True).se
        return np.square([found.se, effects["w"], band.iloc[50]])

    cells = DATA.groupby(["worker", "region"]).ngroup()
    both = jt.fit_formula(FORMULA, DATA, clusters=["worker", "region"])
    sums = [
        pd.Series(both.influence).groupby(way).sum() for way in (DATA.worker, DATA.region, cells)
    ]
    factor = 2000 / (2000 - 62) * 40 / 39
    assert both.se**2 == pytest.approx(factor * np.dot([1, 1, -1], [s @ s for s in sums]), rel=0.03)
    assert "500 × 40 clusters" in both.summary()
    ratios = variances(both) / variances(fit)
    assert (abs(np.log(ratios)) < 0.8).all() and (abs(np.log(ratios)) > 1e-3).all()
    nested = jt.fit_formula(FORMULA, DATA.assign(row=DATA.index), clusters=["row", "worker"])
    np.testing.assert_allclose(variances(nested), variances(fit), 1e-8)
    np.testing.assert_allclose(nested.bootstrap(3, 0).thetas, fit.bootstrap(3, 0).thetas)


def test_a_negative_variance_gives_way_to_the_sum_over_the_ways():
    np.testing.assert_allclose(repaired(np.diag([2.0, -1]), np.diag([5.0, 3])), np.diag([2, 3]))


def test_a_bootstrap_draws_whole_units(fit):
    for method in (None, "multiplier"):
        assert fit.bootstrap(40, 0, method=method).se == pytest.approx(fit.se, rel=0.35)
    across = jt.fit_formula(FORMULA, DATA, clusters="firm")
    assert across.bootstrap(40, 0).se == pytest.approx(across.se, rel=0.35)


def test_the_effects_add_up_to_the_fit():
    found = quietly("y ~ x + w + g | worker + firm + period", DATA)
    effects, slopes = found.fixed_effects, found.coefficients.transformed
    total = sum(effects[name][DATA[name]].to_numpy() for name in ("worker", "firm", "period"))
    total += DATA[["x", "w"]] @ slopes[["x", "w"]] + DATA.g.map(lambda g: slopes.get(f"g[{g}]", 0))
    np.testing.assert_allclose(total, found.fitted, 1e-8)
    np.testing.assert_allclose(found.predict(DATA, "transformed"), found.fitted, 1e-8)
    assert [effects[name][DATA[name]].mean() for name in ("firm", "period")] == pytest.approx(
        [0, 0], abs=1e-6
    )
    assert list(slopes.index) == ["g[b]", "g[c]", "x", "w"]


def test_intervals_allow_for_how_well_a_units_effect_is_known():
    data = workers(6000, periods=10)
    few = data.worker < 500
    used = data.period < np.where(few, 2, 9)
    new = data[~used]
    found = jt.fit_formula("y ~ s(x) + w + period | worker + firm", data[used])
    with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
        ends = found.predict_interval(new, 0.9)
    assert np.nanmean((ends[:, 0] < new.y) & (new.y < ends[:, 1])) == pytest.approx(0.9, abs=0.03)
    widths = (
        pd.Series(np.diff(found.transform(found.theta, ends))[:, 0])
        .groupby(few[~used].to_numpy())
        .median()
    )
    assert widths[True] / widths[False] == pytest.approx((1.5 / (1 + 1 / 9)) ** 0.5, rel=0.02)


def test_marginal_effects_find_the_truth_and_leave_out_the_factors(fit):
    found = fit.marginal_effects(intervals=True)
    assert list(found.index) == ["x", "g[b]", "g[c]", "w"]
    assert abs(found.estimate["w"] - 0.6 * (1 + DATA.m.mean() / 2)) < 3 * found.se["w"]
    assert found.se["w"] == pytest.approx(fit.coefficients.se["w"], rel=0.25)


def test_an_unseen_unit_is_refused_and_a_missing_one_is_nan(fit):
    with pytest.raises(
        jt.InputError, match=r"worker has 1 level that the fit never saw: '999'.*own rows"
    ):
        fit.predict(DATA.head().assign(worker=999))
    with pytest.raises(jt.InputError, match="no column 'firm', whose fixed effects"):
        fit.predict(DATA.drop(columns="firm"))
    with pytest.warns(jt.FitWarning, match="1 row with a missing worker"):
        assert list(np.isnan(fit.predict(DATA[:2].assign(worker=[0, None])))) == [False, True]


def test_rows_that_are_alone_are_set_aside_repeatedly(fit):
    # Once the first row has gone, each of the others is alone in turn.
    chain = DATA[:3].assign(worker=[900, 901, 901], firm=[70, 70, 0])
    found = jt.fit_formula(FORMULA, pd.concat([DATA, chain]))
    assert (found.theta, found.se) == pytest.approx((fit.theta, fit.se))
    assert list(found.set_aside) == [2000, 2001, 2002] and "3 set aside" in found.summary()
    np.testing.assert_allclose(found.residuals[-3:], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("term", "by"),
    [
        ("school", "worker"),
        ("s(school)", "worker"),
        ("sex", "worker"),
        ("size", "firm"),
        ("age", "period, worker"),
        ("period", "period"),
    ],
)
def test_a_term_that_the_effects_absorb_is_named_and_left_out(fit, term, by):
    data = DATA.assign(school=np.sin(DATA.worker), sex=DATA.worker % 2 == 0, size=np.cos(DATA.firm))
    data["age"] = data.worker % 30 + data.period
    with pytest.warns(jt.FitWarning, match=f"is absorbed by the effects of .*{by}.* left out"):
        found = jt.fit_formula(FORMULA.replace("|", f"+ {term} |"), data)
    assert found.warnings[0].startswith(term) and found.theta == pytest.approx(fit.theta, abs=1e-5)
    assert list(found.coefficients.index) == list(fit.coefficients.index)
    np.testing.assert_allclose(found.predict(data), fit.predict(), 1e-5)
    if term == "school":
        with pytest.warns(jt.FitWarning, match="NaN for school"):
            assert found.marginal_effects().isna().sum() == 1


def test_a_curve_whose_line_is_absorbed_keeps_its_bends():
    data = DATA.assign(age=DATA.worker % 30 + DATA.period, sex=DATA.worker % 2 == 0)
    data["y"] = from_boxcox(2 * (data.y**0.5 - 1) + 6 - 0.02 * (data.age - 16) ** 2)
    with pytest.warns(
        jt.FitWarning, match=r"straight line in s\(age\) is absorbed|up to a constant"
    ):
        found = jt.fit_formula(
            "y ~ s(age) + s(x, by=sex) + w | worker + firm + period", data, grid=[0.5]
        )
    curve, test = found.component("age"), found.test_terms().loc["s(age)"]
    bend = np.polyfit(curve.index, curve.estimate / found.reference**0.5, 2)[0]
    assert bend == pytest.approx(-0.02, rel=0.15) and test.pvalue == test.nonlinear_pvalue < 1e-6
    assert len(found.warnings) == 2
    with pytest.warns(jt.FitWarning, match="effects of worker, period are not identified"):
        assert len(found.fixed_effects) == 3


def test_a_large_sample_is_screened_for_absorbed_terms_by_whole_units(monkeypatch):
    monkeypatch.setattr("jaxtrans._fitting.redundancy.aliasing._SCREENED_ROWS", 400)
    with pytest.warns(jt.FitWarning, match="size is absorbed"):
        jt.fit_formula(FORMULA.replace("|", "+ size |"), DATA.assign(size=np.cos(DATA.firm)))


def test_disconnected_groups_are_reported_and_never_mixed():
    data = DATA.assign(firm=DATA.firm % 30 + 30 * (DATA.worker >= 250))
    found = jt.fit_formula(FORMULA, data)
    assert "2 disconnected groups" in " ".join(found.summary().split())
    with pytest.warns(jt.FitWarning, match="compared only within a group"):
        assert found.fixed_effects["firm"][data.firm[:1000]].mean() == pytest.approx(0, abs=1e-8)
    with pytest.warns(jt.FitWarning, match="worker and firm.*no rows connect"):
        assert list(np.isnan(found.predict(data[:2].assign(firm=[3, 33])))) == [False, True]


def test_the_check_finds_moments_that_disagree(fit):
    assert fit.check().set_index("check").pvalue["moments"] > 0.01
    data = workers(drift=0.3)
    found = quietly(FORMULA, data)
    assert found.check().set_index("check").pvalue["moments"] < 0.001
    assert any("θ̂ is a compromise" in message for message in found.warnings)


def test_the_checks_advice_keeps_a_numbered_factor_a_factor(fit):
    assert "the term C(period):w" in list(fit.check().remedy)


def test_covariates_that_hardly_move_within_units_are_warned_of():
    data = DATA.assign(x=np.random.default_rng(0).normal(size=2000))
    found = quietly("y ~ s(x) | worker + firm", data)
    assert any("weakly identified" in message for message in found.warnings)
    with pytest.raises(jt.InputError, match="No covariate varies within the levels of worker"):
        jt.fit_formula("y ~ 1 | worker", DATA)
    found = quietly("y ~ C(worker)", DATA[:600])
    assert any("needs a covariate that varies" in message for message in found.warnings)


def test_a_category_with_many_levels_gets_the_same_theta_and_keeps_its_calls():
    data = workers(600, firms=30)
    terms = "y ~ s(x) + w + g + C(worker) + C(firm)"
    found, same = jt.fit_formula(terms, data), jt.fit_formula(f"{TERMS} | worker + firm", data)
    assert (found.theta, found.se) == pytest.approx((same.theta, same.se))
    text = " ".join(found.summary().split())
    assert '"within" was chosen because worker has 150 levels' in text
    assert "g[b]" in text and "C(worker)[" not in text and "C(worker) 150 <0.0001" in text
    assert len(found.coefficients) == 2 + 149 + 29 + 1 and len(found.fixed_effects["worker"]) == 150
    for method in ("profile", "curvature", "theorem_4.1"):
        with pytest.warns(jt.FitWarning, match="needs a likelihood"):
            np.testing.assert_allclose(found.confint(method=method), found.confint())
    assert found.bootstrap(20, 0, method="residual").se == pytest.approx(found.se, rel=0.6)
    clustered = quietly(terms, data, clusters="worker")
    assert "no test: nested in the clusters" in clustered.summary()
    with pytest.warns(jt.FitWarning, match="within one cluster"):
        assert np.isnan(clustered.test_terms().pvalue["C(worker)"])


def test_few_levels_are_categories_under_any_criterion():
    found, plain = (
        jt.fit_formula(f"y ~ s(x) + w {terms}", DATA) for terms in ("| period", "+ C(period)")
    )
    assert found.theta == pytest.approx(plain.theta) and "profile likelihood" in found.summary()
    assert "not clustered" in found.summary()
    effects = found.fixed_effects["period"]
    np.testing.assert_allclose((effects - effects[0])[1:], plain.coefficients.transformed[:3])


def test_only_factors_with_many_levels_go_to_the_solver():
    assert to_absorb([8, 125_000, 10_000], 10**6) == [1, 2]
    assert to_absorb([50, 60], 3000) == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": True}, "scale= cannot go with the 500 effects of worker"),
        ({"censoring": jt.Censoring(top=90)}, "censoring= cannot go with"),
        ({"transform": "spline"}, '"spline" cannot go with'),
        ({"smoother": "marginal_integration"}, "smoother= cannot go with"),
        ({"bandwidth": "cv"}, '"cv" cannot go with'),
        ({"structure": "multiplicative"}, "Fixed effects add to m"),
        ({"clusters": "worker+firm"}, r"pass clusters=\['worker', 'firm'\]"),
        ({"absorb": np.arange(2000)}, "looks like an identifier"),
        ({"absorb": DATA.region.rename("x")}, "different columns named 'x'"),
    ],
)
def test_what_cannot_go_with_absorbed_effects_is_refused_with_the_reason(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit_formula(FORMULA, DATA, **options)


def test_the_within_criterion_needs_units_and_least_squares():
    with pytest.raises(jt.InputError, match="no factor marks the units"):
        jt.fit_formula("y ~ s(x)", DATA, criterion="within")
    with pytest.raises(jt.InputError, match="cannot go with scale="):
        jt.fit_formula("y ~ s(x) + g", DATA, criterion="within", scale=True)


@pytest.mark.thorough
def test_arrays_the_adapter_and_compare_take_absorb():
    X, labels = DATA[["x", "w"]], DATA[["worker", "firm"]]
    expected = jt.fit_formula("y ~ s(x) + s(w) | worker + firm", DATA)
    arrays = jt.fit(X.to_numpy(), DATA.y, absorb=labels.to_numpy())
    adapter = regressor(absorb=list(labels)).fit(X.join(labels), DATA.y)
    listed = jt.fit(X, DATA.y, absorb=[DATA.worker, DATA.firm], clusters=labels[["worker"]])
    assert [arrays.theta, adapter.theta_, listed.theta] == pytest.approx([expected.theta] * 3)
    for found in (arrays.predict(X.join(labels).to_numpy()), adapter.predict(X.join(labels))):
        np.testing.assert_allclose(found, expected.predict(), 1e-6)
    table = jt.compare(X, DATA.y, absorb=labels, transforms="boxcox", folds=10)
    assert list(table.criterion) == ["within"] and table.theta[0] == pytest.approx(expected.theta)
    assert np.isfinite(table.loglik[0])


@pytest.mark.usefixtures("matplotlib")
def test_a_panel_is_saved_drawn_and_reported(fit, tmp_path):
    fit.save(tmp_path / "model")
    loaded, copy = jt.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))
    assert loaded.summary() == fit.summary() and "worker[" not in fit.summary().to_latex()
    np.testing.assert_array_equal(loaded.predict_interval(DATA), fit.predict_interval(DATA))
    pd.testing.assert_series_equal(loaded.fixed_effects["firm"], fit.fixed_effects["firm"])
    np.testing.assert_allclose(copy.bootstrap(2, 0).thetas, fit.bootstrap(2, 0).thetas)
    assert [ax.get_title() for ax in loaded.plot("effects").axes][:2] == [
        "500 effects of worker",
        "60 effects of firm",
    ]


@pytest.mark.usefixtures("matplotlib")
def test_the_panels_of_a_prediction_plot_meet_at_the_typical_row(fit):
    lines = [ax.lines[0].get_xydata().T for ax in fit.plot("prediction").axes[::2]]
    middles = [np.interp(DATA[name].median(), *xy) for name, xy in zip("xw", lines, strict=True)]
    assert middles[0] == pytest.approx(middles[1], rel=0.005)


def test_the_command_line_fits_and_predicts_a_panel(fit, tmp_path, capsys):
    rows, model = str(tmp_path / "rows.csv"), str(tmp_path / "model")
    DATA.to_csv(rows, index=False)
    flags = ["--absorb", "period", "--clusters", "worker", "--clusters", "region", "--json"]
    assert main(["fit", rows, f"{TERMS} | worker + firm", *flags, "--save", model]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["theta"] == pytest.approx(fit.theta) and found["criterion"] == "within"
    assert found["fixed_effects"] == {"worker": 500, "firm": 60, "period": 4}
    assert main(["predict", model, rows]) == 0
    last = capsys.readouterr().out.splitlines()[-1]
    assert float(last.split(",")[-1]) == pytest.approx(fit.predict()[-1])
