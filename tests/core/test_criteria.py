import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._jax.rows import LARGE_ROWS
from tests import literal
from tests.designs import central, close, jit, model_1, stored

SMOOTHER = jt.Backfitting(bandwidth=0.25)


def residuals(theta, X, y, weights=None):
    z = literal.boxcox(theta, y)
    return z - np.asarray(jt.smooth(X, z, SMOOTHER, weights))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.card
def test_profiles_match_a_dense_implementation(degree):
    sample, expected = stored("sample"), stored("profile")
    data, smoother = (sample[["x1", "x2"]], sample.y), jt.Backfitting(degree, "quartic", 0.2)
    pl = jt.profile(expected.theta, *data, smoother=smoother, criterion=jt.PL("gaussian", 1.06))
    md = jt.profile(expected.theta, *data, smoother=smoother, criterion=jt.MD("empirical"))
    np.testing.assert_allclose(pl, expected[f"pl_degree{degree}"], atol=0.0005)
    np.testing.assert_allclose(md, expected[f"md_degree{degree}"], rtol=0.04)


@pytest.mark.parametrize(
    ("kernel", "factor"),
    [("quartic", 1.06), ("epanechnikov", 2.3), ("gaussian", 0.1), ("gaussian4", 1.0)],
)
def test_pl_is_equation_8(kernel, factor):
    X, y = model_1(300)
    found = jt.loss(0.3, X, y, smoother=SMOOTHER, criterion=jt.PL(kernel, factor))
    assert found == pytest.approx(
        literal.pl(0.3, y, residuals(0.3, X, y), kernel, factor), abs=5e-4
    )


@pytest.mark.parametrize("outlier", [30.0, 1e3, 1e6])
def test_the_bins_resolve_the_density_however_far_out_a_residual_is(outlier):
    X, y = model_1(1500, skewed=True)
    y[0] = outlier
    e = residuals(1.0, X, y)
    fixed = jt.loss(1.0, X, y, smoother=SMOOTHER, criterion=jt.PL("gaussian", 1.06))
    assert fixed == pytest.approx(literal.pl(1.0, y, e, "gaussian", 1.06), abs=5e-4)
    assert jt.loss(1.0, X, y, smoother=SMOOTHER) == pytest.approx(
        literal.default_pl(1.0, y, e), abs=2e-3
    )


def test_empirical_md_is_equation_10_with_weights_and_ties():
    X, y = model_1(300)
    X, weights = X.round(1), np.random.default_rng(0).uniform(0.5, 2, 300)
    found = jt.loss(0.2, X, y, smoother=SMOOTHER, criterion=jt.MD("empirical"), weights=weights)
    assert found == pytest.approx(
        literal.empirical_md(X, residuals(0.2, X, y, weights), weights), rel=1e-9
    )


def test_marginal_md_is_its_formula():
    X, y = model_1(3000)
    smooth = jt.loss(0.0, X, y, smoother=SMOOTHER, criterion="md")
    assert smooth == pytest.approx(literal.marginal_md(X, residuals(0.0, X, y), True), rel=0.05)
    design = np.c_[np.ones(3000), X]
    e = np.log(y) - design @ np.linalg.lstsq(design, np.log(y))[0]
    linear = jt.loss(0.0, jt.Covariates(linear=X), y, criterion="md")
    assert linear == pytest.approx(literal.marginal_md(X, e, False), rel=0.05)


def test_iv_is_the_quadratic_form_of_the_normalised_residuals():
    X, y = model_1(300)
    Z, design = np.c_[X.prod(1), X[:, 0] ** 2], np.c_[np.ones(300), X]

    def unexplained(v):
        return v - design @ np.linalg.lstsq(design, v)[0]

    def q3(theta):
        e = unexplained(literal.boxcox(theta, y)) / np.exp((theta - 1) * np.log(y).mean())
        return e @ unexplained(Z) @ np.linalg.lstsq(unexplained(Z), e)[0]

    found = jt.profile([-0.4, 0.5, 1.2], jt.Covariates(linear=X), y, criterion=jt.IV(Z))
    np.testing.assert_allclose(
        found / found[0], np.array([q3(-0.4), q3(0.5), q3(1.2)]) / q3(-0.4), 1e-5
    )


def test_the_score_and_its_pieces_are_equation_11():
    X, y = model_1(300, skewed=True)
    theta, options = 0.3, {"smoother": SMOOTHER, "criterion": jt.PL("gaussian", 1.06)}
    found, e = jt.score(theta, X, y, **options), residuals(0.3, X, y)

    def f(theta=theta, at=e):
        return literal.density(at, residuals(theta, X, y), "gaussian", 1.06)

    lambda_dot = central(lambda t: literal.boxcox(t, y), theta, 1e-5)
    m_dot = lambda_dot - central(lambda t: residuals(t, X, y), theta, 1e-5)
    f_prime, f_dot = central(lambda at: f(at=at), e, 1e-5), central(f, theta, 1e-5)
    expected = {
        "residuals": e,
        "lambda_dot": lambda_dot,
        "m_dot": m_dot,
        "f": f(),
        "f_prime": f_prime,
        "f_dot": f_dot,
    }
    expected["contributions"] = (f_prime * (lambda_dot - m_dot) + f_dot) / f() + np.log(y)
    for name, values in expected.items():
        np.testing.assert_allclose(
            getattr(found, name), values, atol=2e-3 * abs(values).max(), err_msg=name
        )
    slope = central(lambda t: jt.loss(t, X, y, **options), theta, 1e-5)
    assert found.score == close(-slope, rel=1e-6)


@pytest.mark.parametrize(
    ("criterion", "tolerance"), [("pl", {"abs": 1e-4}), ("md", {"rel": 0.01, "abs": 1e-7})]
)
@pytest.mark.thorough
def test_the_rough_profile_of_a_large_sample_is_the_loss(criterion, tolerance):
    X, y = model_1(LARGE_ROWS + 5, skewed=True)
    x = jt.Covariates(smooth=X[:, 1], linear=X[:, 0] ** 2, categorical=X[:, 0] > 0, levels=(2,))
    thetas = [-1.0, 0.0, 0.5, 2.0]
    loss = jit(lambda theta, x, y: jt.loss(theta, x, y, criterion=criterion))
    exact = [float(loss(theta, x, y)) for theta in thetas]
    assert list(jt.profile(thetas, x, y, criterion=criterion)) == pytest.approx(exact, **tolerance)
