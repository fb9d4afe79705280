"""A criterion, a smoother, a kernel and a family with many parameters, all written by the user."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtrans as jt
from tests import literal
from tests.designs import close, gaussian, jit, least_squares, mixed, model_1

X, Y = model_1(500)
OWN = jt.Criterion(gaussian)
LINES = jt.Smoother(least_squares)


def bump(u):
    return 15 / 16 * jnp.maximum(1 - u * u, 0) ** 2


def bell(u):
    return jnp.exp(-u * u / 2)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("criterion", [OWN, jt.Criterion(lambda e, X, w, _: w @ e**2)])
def test_a_gaussian_criterion_of_ones_own_is_the_built_in_one(criterion):
    options = {"transform": "yeo_johnson", "weights": 1 + np.arange(500) % 3}
    own, built_in = (jt.fit(X, Y, criterion=c, **options) for c in (criterion, "gaussian"))
    assert (own.theta, own.se) == pytest.approx((built_in.theta, built_in.se), abs=1e-6)
    np.testing.assert_allclose(own.influence, built_in.influence, atol=1e-8)
    np.testing.assert_allclose(*(fit.bootstrap(4, 0).thetas for fit in (own, built_in)), atol=1e-3)
    assert "your own" in own.summary()
    for method in ("curvature", "profile", "theorem_4.2"):
        with pytest.raises(jt.InputError, match="jackknife"):
            own.confint(method=method)


def test_a_criterion_sees_the_rows_and_columns_as_given_and_residuals_without_units():
    data = mixed(500)
    expected = np.c_[data.x, data.w, data.g.map({"a": 0, "b": 1, "c": 2})]

    def criterion(residuals, X, weights, log_jacobian):
        wrong = abs(X - expected).max() + abs(weights.sum() - 1) + abs(weights @ residuals)
        return jnp.where(wrong < 1e-9, weights @ residuals**2 - log_jacobian, jnp.nan)

    profiles = [
        jt.fit_formula("y ~ g + w + s(x)", rows, criterion=jt.Criterion(criterion)).profile.loss
        for rows in (data, data.assign(y=1e6 * data.y))
    ]
    assert np.isfinite(profiles).all()
    np.testing.assert_allclose(*profiles, 1e-8)


def test_a_number_that_a_function_reads_is_read_again_at_each_call():
    settings = {"factor": 1.0}
    criterion = jt.Criterion(lambda e, X, w, _: settings["factor"] * (w @ e**2))
    first = jt.loss(0.5, X, Y, criterion=criterion, smoother=LINES)
    settings["factor"] = 3.0
    assert jt.loss(0.5, X, Y, criterion=criterion, smoother=LINES) == close(3 * first)


@pytest.mark.parametrize("criterion", ["pl", "md", "iv"])
def test_a_least_squares_smoother_is_linear_terms_under_every_criterion(criterion):
    data = mixed(500)
    x = jt.Covariates(linear=data[["x", "w"]])
    expected = jt.fit_formula("y ~ x + w", data, criterion=criterion).theta
    assert jt.estimate(x, data.y, smoother=LINES, criterion=criterion) == close(expected, abs=1e-6)


def test_a_smoother_of_ones_own_has_a_standard_error_and_fitted_values():
    fit = jt.fit_formula("y ~ x + w", data := mixed(500), criterion=OWN)
    x = data[["x", "w"]]
    assert jt.standard_error(x, data.y, smoother=LINES, criterion=OWN) == close(fit.se, rel=5e-3)
    np.testing.assert_allclose(
        jt.smooth(X, Y, jt.Smoother(lambda X, z, w: z * X[:, 1])), Y * X[:, 1]
    )


def test_kernels_as_functions_are_the_named_ones(plain_fit, tmp_path):
    options = {"smoother": jt.Backfitting(kernel=bump), "criterion": jt.PL(kernel=bell)}
    fit = jt.fit(X, Y, **options)
    assert (fit.theta, fit.se) == pytest.approx((plain_fit.theta, plain_fit.se), abs=1e-6)
    fit.save(path := tmp_path / "model", keep_data=True)
    np.testing.assert_array_equal(jt.load(path).predict(X), fit.predict(X))
    np.testing.assert_allclose(
        jt.load(path, **options).covariance("curvature"), fit.covariance("curvature")
    )
    with pytest.raises(jt.InputError, match=r"jt.load\(path, smoother="):
        jt.load(path, criterion=options["criterion"]).bootstrap(4)


def test_kernels_with_negative_lobes_or_a_formula_that_overflows(monkeypatch):
    def logistic(u, xp=jnp):
        return xp.exp(u) / (1 + xp.exp(u)) ** 2

    monkeypatch.setitem(literal.KERNELS, "logistic", lambda u: logistic(u, np))
    z = literal.boxcox(0.3, Y)
    e = z - np.asarray(least_squares(X, z, np.ones(500)))
    for name, kernel in [("logistic", logistic), ("gaussian4", lambda u: (3 - u * u) * bell(u))]:
        found = jt.loss(0.3, X, Y, smoother=LINES, criterion=jt.PL(kernel, 1.0))
        assert found == pytest.approx(literal.pl(0.3, Y, e, name, 1.0), abs=5e-4)


def test_a_model_with_ones_own_criterion_is_saved_without_its_code(tmp_path):
    fit = jt.fit(X, Y, criterion=OWN)
    fit.save(path := tmp_path / "model", keep_data=True)
    assert jt.load(path).summary() == fit.summary()
    for again in (jt.load(path, criterion=OWN), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(again.bootstrap(3, 0).thetas, fit.bootstrap(3, 0).thetas)
    for given, message in [
        ({}, r"jt.load\(path, criterion="),
        ({"criterion": jt.Criterion(lambda e, X, w, _: w @ e**2)}, "another loss"),
        ({"smoother": jt.Backfitting(kernel=bump)}, "not fitted with"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.load(path, **given).bootstrap(3)


def test_a_criterion_with_corners_is_warned_of_and_a_step_function_still_has_an_estimate():
    with pytest.warns(jt.FitWarning, match="corners"):
        jt.fit(X, Y, criterion=jt.Criterion(lambda e, X, w, _: w @ abs(e)))
    steps = jt.Criterion(lambda e, X, w, j: jnp.round(gaussian(e, X, w, j), 5))
    smooth = jt.estimate(X, Y, smoother=LINES, criterion=OWN)
    assert jt.estimate(X, Y, smoother=LINES, criterion=steps) == close(smooth, abs=0.02)


MESH = jax.make_mesh((1,), ("rows",))
UNWEIGHTED = jt.Criterion(lambda e, X, w, _: jnp.mean(e**2))
REFUSALS = [
    (lambda: jt.Criterion("pl"), "must be a function"),
    (lambda: jt.Criterion(lambda e, w: w @ e), "wrong arguments"),
    (lambda: jt.Criterion(lambda e, X, w, _: w * e), "one number"),
    (lambda: jt.Criterion(lambda e, X, w, _: (w @ e, 0.0)), "one array"),
    (lambda: jt.Criterion(lambda e, X, w, _: np.asarray(e).var()), "jax.numpy"),
    (lambda: jt.Criterion(lambda e, X, w, _: 1.0 if w @ e > 0 else 0.0), "jnp.where"),
    (lambda: jt.Smoother(lambda X, z, w: w @ z), "each row"),
    (lambda: jt.Transform(lambda t, y: np.log(y), (0, 1)), "jax.numpy"),
    (lambda: jt.PL(kernel=lambda u: np.exp(-u * u)), "jax.numpy"),
    (lambda: jt.PL(kernel=lambda u: bell(u - 1)), "symmetric about"),
    (lambda: jt.Backfitting(kernel=lambda u: 1 / (1 + u * u)), "too slowly"),
    (lambda: jt.Backfitting(kernel=lambda u: (3 - u * u) * bell(u)), "degree=0"),
    (lambda: jt.fit(X, Y, criterion=gaussian), r"jt.Criterion\(function\)"),
    (lambda: jt.fit(X, Y, criterion=jt.Criterion(lambda e, X, w, _: e @ jnp.ones(9))), r"\(500,\)"),
    (lambda: jt.fit(X, Y, criterion=UNWEIGHTED), "does not use its weights"),
    (lambda: jt.bootstrap(jax.random.key(0), X, Y, 9, criterion=UNWEIGHTED), "its weights"),
    (lambda: jt.loss(0.5, X, Y, weights=Y, smoother=jt.Smoother(lambda X, z, w: z)), "its weights"),
    (lambda: jt.fit(X, Y, criterion=jt.Criterion(lambda e, X, w, _: w @ (e > 0))), "sigmoid"),
    (
        lambda: jt.estimate(X, Y, smoother=jt.Smoother(lambda X, z, w: jnp.round(z))),
        "derivative in z",
    ),
    (lambda: jax.grad(lambda a: jt.Structure(jnp.add, (a, None)))(1.0), "cannot be traced"),
    (lambda: jt.fit(X, Y, smoother=LINES), "jt.estimate"),
    (lambda: jt.fit(X, Y, criterion=OWN, mesh=MESH), "mesh"),
    (lambda: jt.estimate(X, Y, smoother=LINES, mesh=MESH), "mesh"),
    (lambda: jt.estimate(X, Y, smoother=LINES, bandwidth=0.3), "close over"),
    (lambda: jt.estimate(X, Y, smoother=LINES, structure="multiplicative"), "structure="),
    (
        lambda: jax.grad(
            lambda a: jt.fit(X, Y, transform=jt.Transform(lambda t, y: a * y**t, (0.1, 1))).theta
        )(1.0),
        "cannot run under",
    ),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS)
def test_what_cannot_work_is_refused_with_the_remedy(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


@pytest.mark.thorough
def test_a_monotone_network_is_trained_by_optax_and_by_the_search():
    def network(theta, y):
        height, slope, shift = theta.reshape(3, -1)
        return jax.nn.sigmoid(y[:, None] * jnp.exp(slope) + shift) @ jnp.exp(height)

    data = mixed(2000)
    x = np.c_[np.sin(np.pi * data.x), data.w, data.g == "b", data.g == "c"]
    z = np.sqrt(data.y.to_numpy())
    y = np.arcsinh(2 * z - 11)  # far from any power
    # Sigmoids bend like sinh only if they can be centred beyond the data.
    family = jt.Transform(network, ([-3] * 16 + [-8] * 8, [3] * 16 + [8] * 8))
    options = {"transform": family, "smoother": LINES, "criterion": OWN}
    adam, theta = optax.adam(0.05), np.random.default_rng(0).normal(size=24)

    @jit
    def step(theta, state):
        update, state = adam.update(jax.grad(jt.loss)(theta, x, y, **options), state)
        return theta + update, state

    def error(theta):
        return 1 - np.corrcoef(network(theta, y), z)[0, 1] ** 2

    state, start = adam.init(theta), error(theta)
    for _ in range(300):
        theta, state = step(theta, state)
    assert error(theta) < start / 20
    assert error(jt.estimate(x, y, max_steps=60, **options)) < start / 20
