import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._jax.linalg import inverse
from tests import literal
from tests.designs import stored


def correlated(n, d=2, seed=1):
    rng = np.random.default_rng(seed)
    X = 0.7 * rng.uniform(size=(n, d)) + 0.3 * rng.uniform(size=(n, 1))
    return X, 3 + np.sin(4 * X[:, 0]) + X[:, 1] ** 2 + 0.3 * rng.normal(size=n), rng


@pytest.mark.card
def test_backfitting_matches_an_independent_implementation():
    data = stored("backfitting")
    fitted = jt.smooth(data[["x1", "x2", "x3"]], data.z, jt.Backfitting(0, "epanechnikov", 0.2))
    np.testing.assert_allclose(fitted, data.fitted, atol=0.003)


@pytest.mark.parametrize(
    ("degree", "kernel", "h"),
    [
        (0, "quartic", 0.3),
        (1, "epanechnikov", 0.3),
        (1, "triweight", 0.35),
        (1, "gaussian", 0.12),
        (0, "gaussian4", 0.2),
    ],
)
def test_weighted_backfitting_with_parametric_terms_matches_the_iteration(degree, kernel, h):
    X, z, rng = correlated(200)
    weights, line, group = (
        rng.uniform(0.2, 3, 200),
        X[:, 0] + rng.normal(size=200),
        rng.integers(0, 3, 200),
    )
    z = z + line + group**2
    x = jt.Covariates(smooth=X, linear=line, categorical=group, levels=(3,))
    expected = literal.backfit(
        X, z, h, degree, kernel, weights, np.c_[line, group == 1, group == 2]
    )
    np.testing.assert_allclose(
        jt.smooth(x, z, jt.Backfitting(degree, kernel, h), weights), expected, atol=0.004
    )


def test_parametric_terms_alone_are_least_squares():
    X, z, rng = correlated(100)
    groups = rng.integers(0, 3, (100, 2))
    design = np.c_[X, np.eye(3)[groups].reshape(100, -1)]
    fitted = jt.smooth(jt.Covariates(linear=X, categorical=groups, levels=(3, 3)), z)
    np.testing.assert_allclose(fitted, design @ np.linalg.lstsq(design, z)[0], atol=1e-6)
    np.testing.assert_allclose(jt.smooth(None, z), z.mean())


AWKWARD = {
    "skewed": lambda u, rng: (np.exp(6 * u), 2 * u),
    "outlying": lambda u, rng: (np.r_[1e12, -1e9, u[2:]], np.sin(6 * u)),
    "gappy": lambda u, rng: (u + 1e4 * (u > 0.5), np.sin(6 * u)),
    "tied": lambda u, rng: (np.round(5 * u), np.sin(2 * np.round(5 * u))),
    "mostly zero": lambda u, rng: (np.where(u < 0.7, 0, np.exp(9 * u)), np.where(u < 0.7, 0, u)),
    "wiggly": lambda u, rng: (u, np.sin(4 * np.pi * u)),
    "constant": lambda u, rng: (0 * u + 7, 0 * u),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_the_automatic_bandwidth_copes_with_awkward_covariates(kind):
    rng = np.random.default_rng(2)
    u, other = rng.uniform(size=(2, 2000))
    x, effect = AWKWARD[kind](u, rng)
    X, truth = np.c_[x, other], effect + np.sin(3 * other)
    # A fifth of the noise: what 80 parameters would cost.
    assert np.std(jt.smooth(X, truth + 0.3 * rng.normal(size=2000)) - truth) < 0.06
    line = x / (x.std() + 1) + other
    np.testing.assert_allclose(jt.smooth(X, line), line, atol=1e-6)


def test_empty_and_single_valued_windows_give_group_means():
    rng = np.random.default_rng(3)
    x, z = rng.choice([0.0, 0.313, 0.5, 1.0], 200), rng.normal(size=200)
    means = [z[x == value].mean() for value in x]
    np.testing.assert_allclose(jt.smooth(x, z, bandwidth=0.05), means, atol=0.01)


@pytest.mark.parametrize(("d", "degree"), [(2, 0), (2, 1), (3, 1), (4, 1)])
def test_marginal_integration_matches_its_formula(d, degree):
    X, z, _ = correlated(300, d)
    effects = literal.marginal_effects(X, z, 0.35, degree)
    expected = z.mean() + (effects - effects.mean(1, keepdims=True)).sum(0)
    fitted = jt.smooth(X, z, jt.MarginalIntegration(degree, bandwidth=0.35))
    np.testing.assert_allclose(fitted, expected, atol=0.005)


def test_multiplicative_marginal_integration_matches_its_formula():
    X, y, _ = correlated(300)
    z = literal.boxcox(0.7, y)
    product = literal.marginal_effects(X, z, 0.35, 1).prod(0)
    e = z - product * (product @ z) / (product @ product)
    options = {"structure": "multiplicative", "smoother": jt.MarginalIntegration(bandwidth=0.35)}
    expected = literal.pl(0.7, y, e, "gaussian", 1.06)
    assert jt.loss(0.7, X, y, criterion=jt.PL("gaussian", 1.06), **options) == pytest.approx(
        expected, abs=1e-3
    )


def test_a_surface_is_the_two_dimensional_local_linear_fit():
    X, z, _ = correlated(300)
    z = z + 3 * X.prod(1)
    K = literal.KERNELS["gaussian"]((X[:, None] - X) / 0.2).prod(2)
    for x in X.T:
        K /= literal.KERNELS["gaussian"](
            (np.linspace(x.min(), x.max(), 500)[:, None] - x) / 0.2
        ).sum(0)
    expected = [
        np.linalg.lstsq(np.c_[np.ones(300), X - at] * root[:, None], z * root)[0][0]
        for at, root in zip(X, np.sqrt(K), strict=True)
    ]
    fitted = jt.smooth(jt.Covariates(surfaces=X), z, jt.Backfitting(1, "gaussian", 0.2))
    np.testing.assert_allclose(fitted, expected, atol=0.02)


@pytest.mark.card
def test_the_inverse_pivots_and_has_the_right_derivative():
    matrices = np.random.default_rng(4).normal(size=(3, 37, 37))
    matrices[:, 0, 0] = 0
    for found, expected in zip(
        *(
            jax.jvp(jax.vmap(f), (matrices,), (matrices[::-1],))
            for f in (inverse, jax.numpy.linalg.inv)
        ),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, 1e-8, 1e-10)


def test_the_inverse_does_no_work_on_spare_places():
    matrix = np.eye(64)
    matrix[:21, :21] = np.random.default_rng(5).normal(size=(21, 21))
    np.testing.assert_allclose(jax.jit(inverse)(matrix, 21), np.linalg.inv(matrix), 1e-8, 1e-10)
