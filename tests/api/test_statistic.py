"""`statistic=` in the pure functions and in a fit's bootstrap."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests.api.test_model import fitted, pure_options
from tests.designs import central, close, jit, mixed, model_1, with_zeros, workers

KEY = jax.random.key(0)
X, Y = model_1(500)
LINES = jt.Covariates(linear=X)
ON_LOGS = {"criterion": "gaussian", "grid": [0]}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def slopes_and_mean(model, weights):
    return jnp.append(model.coefficients, weights @ Y)


def least_squares(weights):
    columns = np.column_stack([np.ones(500), X])
    return np.linalg.solve(columns.T * weights @ columns, columns.T * weights @ np.log(Y))


@pytest.mark.card
def test_the_influence_is_that_of_least_squares_and_of_a_mean():
    columns = np.column_stack([np.ones(500), X])
    residuals = np.log(Y) - columns @ least_squares(np.ones(500))
    on_slopes = np.linalg.solve(columns.T @ columns, columns.T * residuals).T[:, 1:]
    expected = np.column_stack([on_slopes, (Y - Y.mean()) / 500])
    influence = jt.influence(LINES, Y, statistic=slopes_and_mean, **ON_LOGS)
    np.testing.assert_allclose(influence, expected, atol=1e-9)


@pytest.mark.card
def test_a_resamples_model_and_weights_go_together():
    def both(model, weights):
        return jnp.append(model.coefficients, weights)

    values = np.asarray(jt.bootstrap(KEY, LINES, Y, 4, statistic=both, **ON_LOGS))
    for own in values:
        counts = 500 * own[2:]
        np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
        assert np.mean(counts < 0.5) == pytest.approx(np.exp(-1), abs=0.07)
        np.testing.assert_allclose(own[:2], least_squares(counts)[1:], 1e-6)


@pytest.mark.parametrize(
    ("statistic", "method", "reason"),
    [
        ("mean", None, "must be a function"),
        (lambda model: model.theta, None, "takes the wrong arguments"),
        (lambda model, weights: {"theta": model.theta}, None, "does not return one array"),
        (lambda model, weights: float(model.theta), None, "cannot be traced"),
        (lambda model, weights: model.mean(X), None, "2 smooth columns, and the model was fitted"),
        (lambda model, weights: weights @ Y[1:], None, "weights for 500 rows"),
        (lambda model, weights: weights[:0], None, "empty array"),
        (slopes_and_mean, "residual", "holds the covariates fixed"),
    ],
)
def test_a_statistic_that_cannot_work_is_refused(statistic, method, reason):
    with pytest.raises(jt.InputError, match=reason):
        jt.bootstrap(KEY, LINES, Y, 4, method, statistic=statistic, **ON_LOGS)


def statistic_results(**options):
    """Of a fit with zeros, to compare across devices and precisions."""
    data = with_zeros(2000)
    data["x"] += 10**6
    fit = jt.fit_formula("y ~ s(x) + w", data, zeros="w", criterion="gaussian", **options)
    gain = gain_in(fit, data)
    methods = ("pairs", "multiplier")
    return [fit.bootstrap(4, 0, method=m, statistic=gain).values.tolist() for m in methods]


def pure_results(place=lambda rows: rows, **options):
    x, y = place((X.astype("float32"), Y.astype("float32")))

    def average(model, weights):
        return weights @ model.mean(x)

    options = options | {"criterion": "gaussian"}
    medians = jt.estimate_model(x, y, **options).quantile(x, 0.5)
    return [
        *np.asarray(medians)[:3].tolist(),
        float(jt.standard_error(x, y, statistic=average, **options)),
    ]


@pytest.mark.thorough
def test_a_fit_in_single_precision_keeps_the_digits_of_a_covariate_far_from_zero():
    np.testing.assert_allclose(statistic_results(dtype="float32"), statistic_results(), 1e-3)


def gain_in(fit, data):
    treated = fit.encode(data.assign(w=1.0))
    untreated = fit.encode(data.assign(w=0.0))

    def gain(model, weights):
        return jnp.stack([model.theta, weights @ (model.mean(treated) - model.mean(untreated))])

    return gain


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize("kind", ["plain", "scale", "zeros", "panel"])
def test_autodiff_gives_the_errors_of_a_fit_and_of_its_contrast(kind):
    fit, data = fitted(kind)
    errors = jt.standard_error(
        fit.encode(), data.y, statistic=gain_in(fit, data), **pure_options(kind)
    )
    assert errors[0] == close(fit.se, rel=2e-3)
    assert errors[1] == close(fit.contrast("w", 0, 1, method="model").se.iloc[0], rel=0.02)


@pytest.mark.card
@pytest.mark.thorough
def test_the_two_kinds_of_error_agree_and_the_resamples_are_those_of_theta(mixed_fit):
    data = mixed(2000)
    gain = gain_in(mixed_fit, data)
    rows = mixed_fit.encode({"x": [0.25, -0.25], "w": 0, "g": "a"})

    def statistic(model, weights):
        curve = jnp.diff(model.regression(rows))
        own = [model.coefficients, curve, model.quantile(rows, 0.9), gain(model, weights)]
        return jnp.concatenate(own)

    boot = mixed_fit.bootstrap(999, KEY, statistic=statistic)
    errors = jt.standard_error(mixed_fit.encode(), data.y, statistic=statistic)
    np.testing.assert_allclose(boot.se, errors, 0.1)
    np.testing.assert_allclose(
        boot.value, statistic(mixed_fit.model, np.full(2000, 1 / 2000)), 1e-6
    )
    assert (abs(boot.values.mean(0) - boot.value) < 0.25 * boot.se).all()
    np.testing.assert_array_equal(boot.values[:, -2], boot.thetas)
    np.testing.assert_allclose(boot.thetas[:5], mixed_fit.bootstrap(5, KEY).thetas, atol=1e-4)
    half = 1.959964 * boot.se
    np.testing.assert_allclose(boot.confint(), np.c_[boot.value - half, boot.value + half], 1e-6)
    ends = boot.confint(0.9, "percentile")
    assert ((boot.values < ends[:, 0]).sum(0) == 49).all()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize("kind", ["zeros", "panel", "cap"])
def test_a_fits_resamples_are_those_of_the_pure_function(kind):
    fit, data = fitted(kind)
    rows = fit.encode(data.head(2))

    def statistic(model, weights):
        return jnp.concatenate([model.coefficients, model.quantile(rows, 0.7), weights[:5]])

    given = (KEY, fit.encode(), data.y, 3)
    expected = jt.bootstrap(*given, statistic=statistic, **pure_options(kind))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(fit.bootstrap(3, KEY, statistic=statistic).values, expected, 2e-3)


@pytest.mark.thorough
def test_a_lone_level_has_its_own_rows_error_and_no_bootstrap_one():
    data = mixed(2000)
    data.loc[0, "g"] = "lone"
    with warnings.catch_warnings(action="ignore"):
        fit = jt.fit_formula("y ~ w + I(2 * w) + g", data, **ON_LOGS)
    table = fit.coefficients
    expected = table.se * table.transformed / table.estimate

    def coefficients(model, weights):
        return model.coefficients

    multiplier = fit.bootstrap(4000, 0, method="multiplier", statistic=coefficients)
    np.testing.assert_allclose(multiplier.se, expected, 0.05)
    with pytest.warns(jt.FitWarning, match="no row in a rare level"):
        refits = fit.bootstrap(400, 0, statistic=coefficients)
    assert list(table.index[np.isnan(refits.se)]) == ["g[lone]"]
    np.testing.assert_allclose(refits.se[[0, 1, 3]], expected.iloc[[0, 1, 3]], 0.12)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_a_units_own_error_counts_once_though_it_lies_within_its_cluster():
    data = workers()
    fit = jt.fit_formula("y ~ x + w | worker", data, **ON_LOGS)
    x = fit.encode()
    row = fit.encode(data.head(1))

    def statistic(model, weights):
        return jnp.append(model.regression(row), weights @ model.regression(x))

    # A unit's mean of four errors; and the mean of log y, which is clustered by unit.
    deviation = np.sqrt(np.square(fit.residuals).sum() / (2000 - 502))
    expected = [deviation / 2, np.log(data.y).groupby(data.worker).mean().sem()]
    errors = jt.standard_error(x, data.y, statistic=statistic, **ON_LOGS)
    np.testing.assert_allclose(errors, expected, 0.02)
    boot = fit.bootstrap(999, 0, statistic=statistic)
    np.testing.assert_allclose(boot.se, expected, 0.07)
    assert (abs(boot.values.mean(0) - boot.value) < 0.1 * boot.se).all()


@pytest.mark.thorough
def test_clusters_in_two_ways_give_one_error_by_either_route():
    rng = np.random.default_rng(0)
    ways = rng.integers(0, 60, (2, 500))
    y = Y * np.exp(0.3 * rng.normal(size=(2, 60))[[[0], [1]], ways].sum(0))

    def mean(model, weights):
        return weights @ y

    options = ON_LOGS | {"clusters": list(ways), "statistic": mean}
    scores = (y - y.mean()) / 500
    parts = [np.square(np.bincount(way, scores)).sum() for way in (*ways, 60 * ways[0] + ways[1])]
    error = np.sqrt(parts[0] + parts[1] - parts[2])
    assert jt.standard_error(LINES, y, **options) == close(error, rel=0.02)
    assert jt.bootstrap(KEY, LINES, y, 999, **options).std() == close(error, rel=0.1)


@pytest.mark.thorough
def test_a_statistic_reads_what_it_closes_over_at_each_call_and_can_be_differentiated():
    point = np.zeros((1, 2))

    def median(model, weights):
        return model.quantile(jt.Covariates(linear=point), 0.5)[0]

    central_error = jt.standard_error(LINES, Y, statistic=median, **ON_LOGS)
    point = np.full((1, 2), 0.5)
    corner_error = jt.standard_error(LINES, Y, statistic=median, **ON_LOGS)
    assert corner_error > 2 * central_error

    def error_at(place):
        x = dataclasses.replace(LINES, linear=jnp.full((1, 2), place))
        return jt.standard_error(
            LINES, Y, statistic=lambda model, _: model.quantile(x, 0.5)[0], **ON_LOGS
        )

    both = jit(jax.value_and_grad(error_at))
    error, slope = both(0.5)
    assert error == close(corner_error, rel=1e-9)
    assert slope == close(central(lambda place: both(place)[0], 0.5, 1e-5), rel=1e-5)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_resamples_keep_the_regression_that_does_not_flatten_a_slow_curve():
    rng = np.random.default_rng(0)
    group = rng.integers(0, 40, 2000)
    x = rng.uniform(-2, 2, 40)[group] + 0.15 * rng.normal(size=2000)
    data = pd.DataFrame({"x": x, "g": group})
    data["y"] = np.exp(np.sin(2 * x) + rng.normal(size=40)[group] + 0.1 * rng.normal(size=2000))
    fit = jt.fit_formula("y ~ s(x) + C(g)", data)
    assert fit._record.reduction.flattening is not None
    rows = fit.encode({"x": [-0.8, 0.8], "g": 0})
    boot = fit.bootstrap(30, 0, statistic=lambda model, _: jnp.diff(model.regression(rows))[0])
    assert abs(boot.values.mean() - boot.value) < 0.6 * boot.se
