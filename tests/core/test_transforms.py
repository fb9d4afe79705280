import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._core.transforms.exported import family_of
from jaxtrans._jax.rows import Layout
from tests.designs import central

POSITIVE, SIGNED = np.array([0.3, 0.9, 2.0, 7.0]), np.array([-4.0, -0.4, 0.2, 1.5, 9.0])


def yeo_johnson(t, y):
    size = 1 + abs(y)
    return np.where(y >= 0, (size**t - 1) / t, -(size ** (2 - t) - 1) / (2 - t))


CASES = [
    ("boxcox", -0.7, POSITIVE, lambda t, y: (y**t - 1) / t),
    ("yeo_johnson", 0.6, SIGNED, yeo_johnson),
    ("yeo_johnson", 2.7, -SIGNED, yeo_johnson),
    ("arcsinh", 0.4, SIGNED, lambda t, y: np.arcsinh(t * y) / t),
    ("zellner_revankar", 0.2, POSITIVE, lambda t, y: np.log(y) + t * y**2),
    ("zellner_revankar_linear", -0.1, POSITIVE, lambda t, y: np.log(y) + t * y),
    ("bickel_doksum", 0.6, SIGNED, lambda t, y: (np.sign(y) * abs(y) ** t - 1) / t),
    ("bickel_doksum", 1.4, -SIGNED, lambda t, y: (np.sign(y) * abs(y) ** t - 1) / t),
    ("shifted_boxcox", (0.3, 5.0), SIGNED, lambda t, y: ((y + t[1]) ** t[0] - 1) / t[0]),
    ("sinh_arcsinh", (0.4, 0.7), SIGNED, lambda t, y: np.sinh(t[1] * np.arcsinh(y) - t[0])),
]


@pytest.mark.parametrize(("name", "theta", "y", "formula"), CASES)
def test_a_family_matches_its_formula_on_both_scales(name, theta, y, formula):
    family, theta = jt.Transform.named(name), np.array(theta)
    inner = family_of(family)

    @jax.jit
    def evaluate(theta, y):
        anchor = inner.anchor(Layout(1, len(y)), y[None], jnp.full((1, len(y)), 1 / len(y)))
        feature, (level, slope) = inner.feature(y, anchor), inner.affine(theta, anchor)
        z, log_slope = (
            inner.working(theta, feature, anchor),
            inner.working_log_slope(theta, feature, anchor),
        )
        return (
            (family(theta, y), level + slope * z),
            (family.log_jacobian(theta, y), log_slope + jnp.log(slope / anchor.unit)),
            (family.inverse(theta, family(theta, y)), inner.working_inverse(theta, z, anchor)),
        )

    expected = formula(theta, y), np.log(central(lambda y: formula(theta, y), y, 1e-6)), y
    for found, truth in zip(evaluate(theta, y), expected, strict=True):
        np.testing.assert_allclose(found, [truth, truth], rtol=1e-7, atol=1e-8)


def derivatives(name, y):
    def value(theta):
        return jt.Transform.named(name)(theta, y)

    return jax.jit(jax.vmap(lambda t: (value(t), jax.grad(value)(t), jax.grad(jax.grad(value))(t))))


NEAR = np.array([0, 1e-300, 1e-12, -1e-8, 1e-4, -0.03, 0.07, 0.0725, 0.4])


@pytest.mark.parametrize(
    ("name", "y", "singular", "log"),
    [
        ("boxcox", 2.0, 0, np.log(2)),
        ("yeo_johnson", 1.0, 0, np.log(2)),
        ("yeo_johnson", -1.0, 2, -np.log(2)),
    ],
)
def test_powers_have_right_derivatives_at_and_near_their_singularities(name, y, singular, log):
    def series(order):
        terms = (
            math.perm(k, order) * NEAR ** (k - order) * log ** (k + 1) / math.factorial(k + 1)
            for k in range(order, 30)
        )
        return sum(terms)

    np.testing.assert_allclose(
        derivatives(name, y)(singular + NEAR), [series(k) for k in range(3)], rtol=1e-9
    )


def test_arcsinh_has_right_derivatives_at_and_near_zero():
    def series(order):
        coefficients = [
            (-1) ** k * math.comb(2 * k, k) / (4**k * (2 * k + 1)) * 1.4 ** (2 * k + 1)
            for k in range(40)
        ]
        even = np.polynomial.Polynomial(np.ravel([coefficients, np.zeros(40)], "F"))
        return even.deriv(order)(NEAR)

    np.testing.assert_allclose(
        derivatives("arcsinh", 1.4)(NEAR), [series(k) for k in range(3)], 1e-9, 1e-14
    )


def test_inverses_give_the_end_of_the_domain_beyond_the_range():
    boxcox, yj = jt.Transform.named("boxcox"), jt.Transform.named("yeo_johnson")
    assert boxcox.inverse(0.5, -3.0) == 0
    assert boxcox.inverse(-0.5, 3.0) == np.inf
    assert yj.inverse(-1.0, 2.0) == np.inf
    assert yj.inverse(3.0, -2.0) == -np.inf


def test_a_users_family_gets_its_jacobian_and_a_differentiable_inverse():
    own = jt.Transform(lambda t, y: (y**t - 1) / t, bounds=(-2, 2))
    y = np.array([1e-6, 0.5, 3.0, 1e9])
    np.testing.assert_allclose(own.log_jacobian(0.3, y), -0.7 * np.log(y))
    np.testing.assert_allclose(own.inverse(0.3, own(0.3, y)), y, rtol=1e-12)
    assert jax.grad(own.inverse, 1)(0.5, 2.0) == pytest.approx(2.0)


def test_default_bounds_follow_the_units_of_y():
    np.testing.assert_array_equal(jt.Transform.named("boxcox").default_bounds(POSITIVE), (-2, 2))
    for name, power in [("arcsinh", 1), ("zellner_revankar", 2), ("zellner_revankar_linear", 1)]:
        bounds = jt.Transform.named(name).default_bounds
        assert bounds(1e3 * POSITIVE)[1] == pytest.approx(bounds(POSITIVE)[1] / 1e3**power)
