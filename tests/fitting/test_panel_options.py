"""Absorbed effects with the options and the pure functions that need programs of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrans as jt
from tests import literal
from tests.designs import central, jit, workers
from tests.fitting.test_panels import DATA, FORMULA, quietly
from tests.runtime.test_sharding import finish, free_port, start

pytestmark = pytest.mark.thorough


def panel_results(data, **options):
    data = data.assign(size=np.cos(data.firm))
    fit = quietly(FORMULA.replace("|", "+ size |"), data, clusters=["worker", "region"], **options)
    return {"values": [fit.theta, fit.se, *fit.coefficients.se, *fit.fixed_effects["firm"][:3]]}


@pytest.fixture(scope="module")
def expected():
    return panel_results(DATA)["values"]


def test_rows_on_a_mesh_and_over_processes_give_the_same_fit(expected):
    port = free_port()
    processes = (start("panel-processes", rank, port) for rank in (0, 1))
    for found in finish(start("panel"), *processes)[0]:
        np.testing.assert_allclose(found["values"], expected, 1e-5)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"batching": "gpu"}, 1e-5), ({"memory": 2**20}, 1e-5), ({"dtype": "float32"}, 5e-3)],
)
def test_the_arrangement_of_the_work_changes_nothing(expected, options, tolerance):
    np.testing.assert_allclose(
        panel_results(DATA, **options)["values"], expected, tolerance, tolerance / 10
    )


def test_a_category_beyond_the_limit_is_absorbed():
    data = workers(14_000, periods=2)
    fit = jt.fit_formula("y ~ s(x) + w + C(worker) + C(firm) + C(period)", data)
    assert abs(fit.theta - 0.5) < 3 * fit.se and len(fit.fixed_effects["worker"]) == 7000
    assert fit.theta == pytest.approx(
        jt.fit_formula("y ~ s(x) + w | worker + firm + period", data).theta
    )


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("jaxtrans._core.absorption.projection.MOST_STEPS", 2)
    monkeypatch.setenv("JAXTRANS_CACHE", "off")
    with pytest.raises(
        jt.InputError, match="solver for the effects of worker, firm did not converge"
    ):
        jt.fit_formula("y ~ x | worker + firm", workers(6000, periods=2, firms=700))


def test_a_chain_of_firms_and_a_third_factor_are_solved_exactly():
    data = workers(600, periods=3)
    data = data.assign(firm=(data.index + 1) // 6, region=data.region % 35)
    found = quietly("y ~ x + w | worker + firm + region", data, grid=[1])
    columns = np.hstack([data[["x", "w"]], literal.dummies(data.worker, data.firm, data.region)])
    expected = literal.residual_maker(columns, np.ones(600)) @ data.y
    np.testing.assert_allclose(found.residuals, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(x, by=g) + s(hour, period=24) + poly(w, 2)", {}),
        ("s(x, w)", {}),
        ("s(x) + w", {"smoother": jt.Backfitting(degree=0, bandwidth=0.4)}),
        ("s(x) + w", {"transform": "yeo_johnson", "bounds": (0, 1)}),
    ],
)
def test_other_terms_and_families_find_theta(terms, options):
    data = DATA.assign(hour=DATA.index * 7 % 24)
    fit = jt.fit_formula(f"y ~ {terms} | worker + firm + period", data, **options)
    assert abs(fit.theta - 0.5) < 3 * fit.se and fit.se < 0.1
    assert fit.test_terms().pvalue.iloc[0] < 1e-6


@pytest.mark.usefixtures("matplotlib")
def test_a_category_with_many_levels_keeps_the_calls_that_need_other_programs(tmp_path):
    data, formula = workers(600, firms=1), "y ~ s(x) + w + C(worker)"
    fit = jt.fit_formula(formula, data)
    assert fit.test_independence(19, 0).pvalue >= 0.05 and len(fit.ace())
    with pytest.warns(jt.FitWarning, match="rejects too often"):
        assert 0 <= fit.test_family().pvalue <= 1
    assert any(
        "cannot go with scale=" in each for each in quietly(formula, data, scale="s(x)").warnings
    )
    likelihood = quietly("y ~ s(x) + w | worker", data, criterion="ml")
    assert any('bias the θ̂ of "ml"' in each for each in likelihood.warnings)
    assert fit.bootstrap(20, 0, method="recentred").se == pytest.approx(fit.se, rel=0.5)
    assert np.sqrt(fit.covariance("theorem_4.2")[0, 0]) == pytest.approx(fit.se, rel=0.25)
    jt.fit_formula(FORMULA, DATA).report(tmp_path / "page.html")
    assert 'alt="effects"' in (tmp_path / "page.html").read_text("utf-8")


def covariates(data, x):
    return jt.Covariates(
        smooth=x, linear=data.w, absorbed=data[["period", "worker", "firm"]] + 1980
    )


def test_the_pure_functions_agree_with_a_fit():
    ways = [DATA.region.to_numpy(), DATA.worker.to_numpy()]
    fit = jt.fit_formula("y ~ s(x) + w | worker + firm + period", DATA, clusters=ways)
    with jax.enable_x64(True):
        found = jt.standard_error(covariates(DATA, DATA.x), DATA.y, clusters=ways)
    assert found == pytest.approx(fit.se, 1e-4)


def test_the_loss_has_the_right_derivatives_in_all_of_the_data():
    data, rng = workers(400, firms=30), np.random.default_rng(0)
    at, along = data[["x", "y", "weight"]].to_numpy().T, rng.normal(size=(3, 400))

    def loss(x, y, weights):
        return jt.loss(0.3, covariates(data, x), y, weights=weights)

    with jax.enable_x64(True):
        both = jit(jax.value_and_grad(loss, (0, 1, 2)))
        for k, gradient in enumerate(both(*at)[1]):
            moved = along * (np.arange(3) == k)[:, None]
            slope = central(lambda step, moved=moved: both(*(at + step * moved))[0], 0, 1e-6)
            assert float(gradient @ along[k]) == pytest.approx(float(slope), 1e-3)


def test_traced_labels_under_vmap_give_each_samples_estimate():
    samples = [workers(400, seed, firms=30) for seed in range(2)]
    x, labels, y = (
        np.stack([data[name] for data in samples]) for name in (["x", "w"], ["firm", "worker"], "y")
    )

    def estimate(x, labels, y):
        return jt.estimate(jt.Covariates(linear=x, absorbed=labels), y)

    with jax.enable_x64(True):
        found = jit(jax.vmap(estimate))(x, jnp.asarray(7 * labels), y)
    expected = [quietly("y ~ x + w | worker + firm", data).theta for data in samples]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("labels", [[0.5, 1.0], [np.nan, 1.0]])
def test_labels_that_are_not_whole_numbers_are_refused(labels):
    with pytest.raises(jt.InputError, match="absorbed must hold whole numbers"):
        jt.estimate(jt.Covariates(smooth=DATA.x, absorbed=np.tile(labels, 1000)), DATA.y)
