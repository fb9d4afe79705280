import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests import literal
from tests.designs import example, from_boxcox, mixed, model_1, stored
from tests.optional import as_polars, polars

quiet = pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")


@quiet
@pytest.mark.parametrize(
    ("name", "formula", "transform", "theta", "se"),
    [
        ("wool", "cycles ~ len + amp + load", "boxcox", -0.059158, 0.0611),
        ("poisons", "time ~ C(poison) + treat", "boxcox", -0.750162, 0.1973),
        ("trees", "Volume ~ Girth + Height", "boxcox", 0.306584, 0.0929),
        ("prestige", "income ~ 1", "boxcox", 0.179290, 0.1108),
        (
            "equipment",
            "I(valueadded/firms) ~ log(capital/firms) + log(labor/firms)",
            "zellner_revankar_linear",
            0.10666,
            0.0585,
        ),
    ],
)
def test_the_gaussian_likelihood_matches_r(name, formula, transform, theta, se):
    fit = jt.fit_formula(formula, stored(name), criterion="gaussian", transform=transform)
    assert fit.theta == pytest.approx(theta, abs=2e-5)
    assert np.sqrt(fit.covariance("curvature")).item() == pytest.approx(se, abs=2e-4)


def test_missing_rows_are_dropped_and_counted():
    data = example("airquality")
    fit = jt.fit_formula("Ozone ~ s(Solar.R) + s(Wind) + s(Temp)", data)
    assert (fit.n, fit.n_dropped) == (111, 42)
    np.testing.assert_array_equal(fit.rows, data.dropna().index)
    assert "42 rows dropped" in fit.summary()
    assert fit.warnings == ["Dropped 42 of 153 rows for missing values: 37 in Ozone; 7 in Solar.R."]
    assert fit.confint()[0] < 0.325 < fit.confint()[1]


def test_pl_is_right_where_the_gaussian_likelihood_is_not():
    data = model_1(2000, skewed=True)
    assert jt.fit(*data).theta == pytest.approx(0.5, abs=0.13)  # three standard deviations
    assert jt.estimate(*data, criterion="gaussian") < 0.15


def test_results_are_float64_and_leave_jax_alone(plain_fit):
    assert not jax.config.jax_enable_x64
    assert jnp.ones(1).dtype == np.float32
    assert type(plain_fit.theta) is type(plain_fit.se) is float
    y = model_1(500)[1]
    np.testing.assert_allclose(
        plain_fit.fitted + plain_fit.residuals, literal.boxcox(plain_fit.theta, y), 1e-12
    )
    assert plain_fit.profile.theta[plain_fit.profile.loss.argmin()] == pytest.approx(
        plain_fit.theta, abs=0.07
    )


@pytest.mark.parametrize("criterion", ["pl", "md"])
@pytest.mark.parametrize("seed", range(3))
def test_theta_ignores_units_order_and_the_scale_of_weights(criterion, seed):
    X, y = model_1(500, seed, skewed=True)
    X[:, 1] = X[:, 1].round(1) if seed else X[:, 1]
    rng = np.random.default_rng(seed)
    weights, order = rng.uniform(0.5, 2, 500), rng.permutation(500)
    base = jt.fit(X, y, weights=weights, criterion=criterion)
    for X2, y2, w2 in [
        (X, 1e8 * y, weights),
        (X, 1e-8 * y, weights),
        (X[order], y[order], weights[order]),
        (X * [3e7, -1e-9] + [1.7e9, 0], y, weights),
        (X + 1.7e9, y, weights),
        (X, y, 1000 * weights),
    ]:
        fit = jt.fit(X2, y2, weights=w2, criterion=criterion)
        assert fit.theta == pytest.approx(base.theta, abs=1e-6)
        assert fit.se == pytest.approx(base.se, rel=1e-4)
        assert fit.test_theta(0.3).pvalue == pytest.approx(base.test_theta(0.3).pvalue, abs=1e-4)
        assert np.isfinite(fit.fitted).all()
        assert len(np.unique(fit.fitted)) == 500


def test_every_container_gives_the_same_fit(plain_fit):
    X, y = model_1(500)
    frame = pd.DataFrame(X, columns=["a", "b"], index=np.arange(500)[::-1] % 7)
    dates = pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(frame.a * 400, "D")
    for covariates, response in [
        (X.tolist(), list(y)),
        (frame.astype("Float64"), pd.Series(y, frame.index, "Float64")),
        (frame.assign(a=dates), y[:, None]),
        ({"a": X[:, 0], "b": X[:, 1].astype(object)}, y),
    ]:
        assert jt.fit(covariates, response).theta == pytest.approx(plain_fit.theta, abs=1e-8)
    assert jt.fit(jnp.asarray(X), jnp.asarray(y)).theta == pytest.approx(plain_fit.theta, abs=1e-5)


def test_polars_gives_the_same_fit(plain_fit):
    X, y = model_1(500)
    found = jt.fit(polars().DataFrame({"a": X[:, 0], "b": X[:, 1]}), polars().Series(y))
    assert found.theta == pytest.approx(plain_fit.theta, abs=1e-8)


@pytest.mark.parametrize(
    "hold",
    [
        lambda data: data.assign(g=pd.Categorical(data.g, ["unused", "c", "b", "a"])),
        lambda data: as_polars(data).cast({"g": polars().Categorical}),
    ],
)
def test_categories_may_be_text_categorical_or_polars(hold, mixed_fit):
    found = jt.fit_formula("y ~ s(x) + w + g", hold(mixed(2000)))
    assert found.theta == pytest.approx(mixed_fit.theta, abs=1e-7)


def test_a_grid_is_searched_without_refinement():
    grid = np.linspace(-0.5, 1.5, 33)
    fit = jt.fit(*model_1(500), grid=grid)
    np.testing.assert_array_equal(fit.profile.theta, grid)
    assert fit.theta == grid[fit.profile.loss.argmin()]


def test_large_y_with_very_negative_powers_allowed():
    X, y = model_1(500)
    fit = jt.fit(X, 1e6 * y / y.mean(), bounds=(-5, 5))
    assert np.isfinite(fit.profile.loss).all()
    assert fit.theta == pytest.approx(jt.fit(X, y, bounds=(-5, 5)).theta, abs=1e-6)


def test_yeo_johnson_on_huge_values_is_box_cox(plain_fit):
    X, y = model_1(500)
    fit = jt.fit(X, 1e6 * y, transform="yeo_johnson")
    assert fit.theta == pytest.approx(plain_fit.theta, abs=1e-4)
    np.testing.assert_allclose(fit.predict(X[:5]), 1e6 * plain_fit.predict(X[:5]), 1e-4)


def test_float32_keeps_timestamps_and_agrees_with_float64(plain_fit):
    X, y = model_1(500)
    fit = jt.fit(X + 1.7e9, y, dtype="float32")
    assert fit.theta == pytest.approx(plain_fit.theta, abs=0.01 * plain_fit.se)
    assert fit.se == pytest.approx(plain_fit.se, rel=0.01)
    np.testing.assert_allclose(fit.predict(X[:5] + 1.7e9), plain_fit.predict(X[:5]), 1e-3)


def components(n=1500):
    rng = np.random.default_rng(5)
    X = rng.uniform(size=(n, 2))
    return (
        X,
        1 + 0.8 * np.sin(3 * X[:, 0]),
        0.5 + 1.5 * X[:, 1] ** 2,
        0.5 * rng.normal(size=n).clip(-3, 3),
    )


@pytest.mark.parametrize(
    ("options", "mean"),
    [
        ({"structure": "multiplicative"}, lambda a, b: 4 * a * b),
        (
            {
                "structure": "multiplicative",
                "smoother": jt.MarginalIntegration(),
                "criterion": "md",
            },
            lambda a, b: 4 * a * b,
        ),
        (
            {"structure": jt.Structure.additive(jnp.exp), "criterion": "md"},
            lambda a, b: np.exp(a + 0.6 * b),
        ),
        ({"structure": jt.Structure(lambda a, b: a * (1 + b**2))}, lambda a, b: 3 * a * (1 + b**2)),
        ({"bandwidth": "joint"}, lambda a, b: 3 * a + 3 * b),
        ({"criterion": "iv"}, lambda a, b: 3 * a + 3 * b),
        ({"criterion": jt.MD("empirical")}, lambda a, b: 3 * a + 3 * b),
    ],
)
@pytest.mark.thorough
def test_each_model_recovers_theta_and_its_components(options, mean):
    X, a, b, e = components()
    fit = jt.fit(X, from_boxcox(mean(a, b) + e), bounds=(-0.5, 1.5), **options)
    assert 0 < fit.se < 0.15
    assert abs(fit.theta - 0.5) < 3 * fit.se
    curve = fit.component("x2")
    assert np.corrcoef(curve.estimate, curve.index**2)[0, 1] > 0.99
    truth = from_boxcox(mean(a, b))
    # The responses themselves are off by 9%. Marginal integration is the less efficient smoother.
    limit = 0.04 if "smoother" in options else 0.02
    assert np.mean(abs(fit.predict(X, "median") / truth - 1)) < limit


def test_a_surface_recovers_an_interaction():
    X, _, _, e = components()
    truth = 6 + 3 * np.sin(4 * X.prod(1)) + 3 * X[:, 0]
    fit = jt.fit_formula("y ~ s(a, b)", {"y": from_boxcox(truth + e), "a": X[:, 0], "b": X[:, 1]})
    assert abs(fit.theta - 0.5) < 3 * fit.se < 0.3
    assert np.corrcoef(fit.fitted, truth)[0, 1] > 0.995
    assert fit.component("s(a, b)").index.names == ["a", "b"]


@pytest.mark.thorough
def test_a_two_parameter_family_has_a_covariance_and_a_bootstrap():
    X, a, b, e = components()
    fit = jt.fit(
        X, np.sinh((np.arcsinh(3 * a + 3 * b - 7.5 + e) + 0.4) / 0.7), transform="sinh_arcsinh"
    )
    assert fit.converged
    assert fit.test_theta([0.4, 0.7]).pvalue > 0.003 > 1e-10 > fit.test_theta([0, 1]).pvalue
    assert fit.confint().shape == fit.covariance().shape == (2, 2)
    assert fit.influence.shape == (1500, 2)
    np.testing.assert_allclose(fit.bootstrap(24, seed=0).se, fit.se, rtol=0.45)


def test_a_users_family_matches_the_built_in_one(plain_fit):
    own = jt.Transform(lambda theta, y: (y**theta - 1) / theta, bounds=(-2, 2))
    X, y = model_1(500)
    fit = jt.fit(X, y, transform=own)
    assert (fit.theta, fit.se) == pytest.approx((plain_fit.theta, plain_fit.se), abs=1e-6)
    np.testing.assert_allclose(fit.predict(X[:3]), plain_fit.predict(X[:3]), 1e-6)


def test_cross_validation_picks_a_bandwidth_for_each_term():
    X, _, _, e = components()
    fit = jt.fit(X, from_boxcox(8 + 2 * np.sin(12 * X[:, 0]) + 3 * X[:, 1] + e), bandwidth="cv")
    wiggly, straight = fit.bandwidth.values()
    assert wiggly < 0.07 < 0.2 < straight


def test_ace_follows_the_true_transformation():
    X, a, b, e = components()
    curves = jt.fit(X, from_boxcox(3 * a + 3 * b + e / 2)).ace()
    assert np.corrcoef(curves.ace, np.sqrt(curves.index))[0, 1] > 0.999
    assert np.std(curves.ace - curves.fitted) < 0.1 * curves.fitted.std()


def test_compare_ranks_models_by_held_out_likelihood():
    X, y = model_1(560)
    table = jt.compare(X, y - 10, transforms=["boxcox", "yeo_johnson"], criteria=["pl"], folds=10)
    assert list(table["transform"]) == ["yeo_johnson", "boxcox"]
    assert table.loglik[1] == -np.inf
    assert "outside the domain" in table.note[1]
    table = jt.compare(X, y, transforms=["boxcox"], criteria=["pl", "md"], folds=10)
    truth = -np.log(1.5 * np.sqrt(2 * np.pi * np.e)) - np.log(y).mean() / 2
    np.testing.assert_allclose(table.loglik, truth, atol=0.09)
    assert table.difference[0] == 0 > table.difference[1]


@pytest.mark.thorough
def test_means_identify_the_components_of_a_general_structure():
    X, a, b, e = components()
    structure = jt.Structure(lambda a, b: a * (1 + b**2), means=(None, b.mean()))
    fit = jt.fit(X, from_boxcox(3 * a * (1 + b**2) + e), structure=structure, grid=[0.5])
    curve = fit.component("x2")
    assert np.std(curve.estimate - (0.5 + 1.5 * curve.index**2)) < 0.05 * b.std()
    assert np.interp(X[:, 1], curve.index, curve.estimate).mean() == pytest.approx(
        b.mean(), abs=1e-3
    )


@pytest.mark.parametrize("kind", ["arrays", "a dict", "a frame"])
def test_editing_the_data_after_a_fit_changes_none_of_its_results(kind):
    def fitted():
        X, y = model_1(500)
        weights = 1 + np.arange(500.0) % 3
        columns = {"x1": X[:, 0], "x2": X[:, 1], "y": y, "weight": weights}
        if kind == "arrays":
            return jt.fit(X, y, weights=weights), columns
        data = columns if kind == "a dict" else pd.DataFrame(columns)
        return jt.fit_formula("y ~ s(x1) + x2", data, weights="weight"), data

    untouched, _ = fitted()
    fit, data = fitted()
    for name in ("x1", "x2", "y", "weight"):
        if kind == "a frame":
            data.loc[:249, name] *= 2
        else:
            data[name][:250] *= 2
    for result in (lambda f: f.contrast("x1", -0.2, 0.2), lambda f: f.marginal_effects()):
        np.testing.assert_array_equal(result(fit), result(untouched))
