"""Derivatives in everything that is continuous, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._jax.guards import undefined_if
from tests.designs import central, close, from_boxcox, gaussian, jit, least_squares

N, rng = 150, np.random.default_rng(0)
CODES = rng.integers(0, 3, N)
POINT = {
    # The second column is so skewed that its quantiles take several zooms.
    "smooth": np.c_[rng.uniform(-0.5, 0.5, N), rng.lognormal(0, 2, N)],
    "linear": rng.normal(3, 1, (N, 1)),
    "surfaces": rng.uniform(size=(N, 1, 2)),
    "weights": rng.uniform(0.5, 2, N),
    "bandwidth": np.array([0.3, 20.0, 0.6]),
    "closed": np.array([1.3, 0.8, 0.05]),
}
POINT["y"] = from_boxcox(
    8
    + 2 * np.sin(3 * POINT["smooth"][:, 0])
    + np.tanh(POINT["smooth"][:, 1])
    + POINT["linear"][:, 0] / 2
    + POINT["surfaces"].prod((1, 2))
    + rng.gamma(3, size=N) / 2
)


def data(p, surface=False):
    surfaces = p["surfaces"] if surface else None
    return jt.Covariates(p["smooth"], p["linear"], CODES, surfaces, (3,)), p["y"]


def directions(names):
    """A random one for each name and, for covariates, one that moves only the rows at the ends."""
    rng = np.random.default_rng(1)
    for name in names:
        values = POINT[name]
        along = {key: np.zeros_like(value) for key, value in POINT.items()}
        moved = values * rng.normal(size=values.shape)
        yield along | {name: moved}
        if values.ndim > 1:
            yield along | {name: moved * ((values == values.min(0)) | (values == values.max(0)))}


def shifted(along, step):
    return {name: POINT[name] + step * along[name] for name in POINT}


def assert_gradient(function, names):
    both = jit(jax.value_and_grad(function))
    gradient = both(POINT)[1]
    for along in directions(names):
        expected = central(lambda step, along=along: both(shifted(along, step))[0], 0.0, 1e-6)
        assert abs(expected) > 1e-9
        assert sum((gradient[k] * along[k]).sum() for k in POINT) == close(expected, rel=1e-3)


def assert_tangents(function, names):
    both = jit(lambda p, along: jax.jvp(function, (p,), (along,)))
    for along in directions(names):
        expected = central(
            lambda step, along=along: both(shifted(along, step), along)[0], 0.0, 1e-6
        )
        size = abs(expected).max()
        assert size > 1e-9
        np.testing.assert_allclose(both(POINT, along)[1], expected, atol=1e-3 * size)


DATA = ["smooth", "linear", "y", "weights"]


@pytest.mark.thorough
@pytest.mark.card
def test_the_default_estimate_in_reverse_mode():
    assert_gradient(lambda p: jt.estimate(*data(p), weights=p["weights"]), DATA)


@pytest.mark.thorough
@pytest.mark.parametrize("batching", ["cpu", "gpu"])
def test_reverse_mode_passes_a_map_over_covariates(batching):
    def total(p):
        def loss(smooth):
            return jt.loss(0.4, smooth, p["y"], batching=batching)

        # Only the first of these takes several zooms.
        return jax.vmap(loss)(jnp.stack([p["smooth"], jnp.arcsinh(p["smooth"])])).sum()

    assert_gradient(total, ["smooth"])


@pytest.mark.thorough
def test_the_loss_with_a_surface_given_bandwidths_and_kernels_in_reverse_mode():
    def loss(p):
        a, factor, _ = p["closed"]

        def kernel(u):
            return jnp.exp(-((u * u + a) ** 1.5))

        smoother = jt.Backfitting(kernel=kernel, bandwidth=list(p["bandwidth"]), grid_size=12)
        options = {"smoother": smoother, "criterion": jt.PL(kernel, factor)}
        return jt.loss(0.4, *data(p, surface=True), weights=p["weights"], **options)

    assert_gradient(loss, POINT)


@pytest.mark.thorough
def test_a_profile_by_md_in_forward_mode():
    assert_tangents(
        lambda p: jt.profile([0.0, 0.6], *data(p), weights=p["weights"], criterion="md"), DATA
    )


def test_the_smoother_in_forward_mode():
    def smooth(p):
        return jt.smooth(*data(p), weights=p["weights"], bandwidth=p["bandwidth"][:2])

    assert_tangents(smooth, [*DATA, "bandwidth"])


def own(p):
    """A family, a criterion and a smoother, each of which closes over a value."""
    shift, power, ridge = p["closed"]

    def criterion(residuals, X, weights, _):
        # It changes with the scale of the residuals, so that scale's derivative must be right too.
        return weights @ ((residuals**2 + 0.01) ** power * (2 + jnp.tanh(X[:, 0])))

    return {
        "transform": jt.Transform(lambda t, y: (y + shift) ** t / t, (-1.9, 2), domain=(0, np.inf)),
        "criterion": jt.Criterion(criterion),
        "smoother": jt.Smoother(functools.partial(least_squares, ridge=ridge)),
        "weights": p["weights"],
    }


@pytest.mark.thorough
def test_values_that_functions_close_over_in_the_estimate_and_under_an_inner_jit():
    with jax.checking_leaks():
        assert_gradient(jax.jit(lambda p: jt.estimate(*data(p), **own(p))), [*DATA, "closed"])


@pytest.mark.thorough
def test_second_derivatives_of_the_loss_in_the_data_and_in_closed_over_values():
    def gradient(p):
        options = own(p) | {"smoother": jt.Backfitting(bandwidth=p["bandwidth"][0])}
        x = jt.Covariates(p["smooth"][:, 0], p["linear"])
        return jt.loss(0.4, x, p["y"], **options)

    assert_tangents(
        lambda p: jnp.concatenate([part.ravel() for part in jax.grad(gradient)(p).values()]),
        ["linear", "y", "weights", "bandwidth", "closed"],
    )


@pytest.mark.thorough
def test_a_loss_that_depends_on_the_size_of_y_and_a_link_that_closes_over_a_value():
    def loss(p):
        link = jt.Structure.additive(lambda m: m + p["closed"][2] * jnp.tanh(m - 8))
        x = jt.Covariates(linear=jnp.c_[p["linear"], p["smooth"][:, 0]])
        return jt.loss(0.5, x, p["y"], criterion="iv", structure=link)

    assert_tangents(loss, ["linear", "y", "closed"])


PLAIN = {"criterion": jt.Criterion(gaussian), "smoother": jt.Smoother(least_squares)}


def test_an_estimate_on_a_bound_moves_with_the_bound_alone():
    def estimate(y, low):
        return jt.estimate(POINT["linear"], y, bounds=(low, 2.0), **PLAIN)

    theta, (by_y, by_bound) = jit(jax.value_and_grad(estimate, (0, 1)))(POINT["y"], 1.5)
    assert (theta, by_bound) == (1.5, 1)
    assert not by_y.any()


def test_absent_rows_and_unmoved_arguments_put_no_nan_in_a_gradient():
    x, y, weights = POINT["linear"].copy(), POINT["y"].copy(), np.r_[0.0, 0.0, np.ones(N - 2)]
    x[:2, 0], y[0] = [np.nan, 1e300], np.nan

    def criterion(residuals, X, weights, _):
        # The root has no derivative in X at 0, where the absent rows are put.
        return weights @ (residuals**2 * (1 + jnp.sqrt(X[:, 0] ** 2)))

    options = PLAIN | {"criterion": jt.Criterion(criterion), "transform": "yeo_johnson"}
    gradient = jit(jax.grad(lambda y: jt.estimate(x, y, weights=weights, **options)))(y)
    assert not gradient[:2].any()
    assert np.isfinite(gradient).all() and gradient[2:].all()


@pytest.mark.parametrize(
    "function",
    [
        lambda X, y: jt.estimate(X, y, grid=[0, 1], **PLAIN),
        lambda X, y: jt.loss(0.5, X, y, criterion=jt.MD("empirical")),
        lambda X, y: jt.profile(
            [0.5], X, y, criterion=jt.Criterion(lambda e, X, w, _: w @ (e > 0))
        )[0],
        lambda X, y: jt.bootstrap(jax.random.key(0), X, y, 2, **PLAIN)[0],
    ],
)
def test_a_derivative_that_cannot_be_had_is_refused(function):
    with pytest.raises(jt.InputError, match=r"no (useful )?derivative"):
        jax.eval_shape(jax.grad(function), POINT["linear"], POINT["y"])


def spoilt(name, value, rows=3):
    values = POINT[name].copy()
    values[rows] = value
    return POINT | {name: values}


BAD = [
    spoilt("linear", np.nan),
    spoilt("y", np.nan),
    spoilt("y", -1),
    spoilt("y", 2, slice(None)),
    spoilt("weights", -1),
    spoilt("weights", np.inf),
    spoilt("weights", 0, slice(None)),
]


@pytest.mark.parametrize(
    "function",
    [
        lambda X, y, w, a: jt.estimate(X, y, weights=w, bounds=(-a, 2.0), **PLAIN),
        pytest.param(
            lambda X, y, w, a: jt.loss(a, X, y, weights=w, **PLAIN), marks=pytest.mark.thorough
        ),
        pytest.param(
            lambda X, y, w, a: jt.score(a, jt.Covariates(linear=X), y, weights=w).lambda_dot[0],
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["estimate", "loss", "score"],
)
def test_bad_traced_data_give_no_finite_value_or_forward_derivative(function):
    def value(p):
        return function(p["linear"], p["y"], p["weights"], p["closed"][0])

    both = jit(lambda p: jax.jvp(value, (p,), (p,)))
    assert np.isfinite(both(POINT)).all()
    for point in BAD:
        found, tangent = both(point)
        assert not np.isfinite(found) and np.isnan(tangent)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_a_failed_value_has_no_derivative_of_any_order_and_spoils_no_other_lane(outer, inner):
    def cube(x):
        failed = x[0] < 0
        return undefined_if(failed, jnp.where(failed, jnp.inf, x[0] ** 3), (x, jnp.arange(2)))

    lanes = np.array([[2.0, np.nan], [-2.0, 1.0]])
    values, first, second = jit(
        jax.vmap(lambda x: (cube(x), inner(cube)(x), outer(inner(cube))(x)))
    )(lanes)
    np.testing.assert_array_equal(values, [8, np.inf])
    np.testing.assert_array_equal(first, [[12, 0], [np.nan] * 2])
    np.testing.assert_array_equal(second, [[[12, 0], [0, 0]], np.full((2, 2), np.nan)])
