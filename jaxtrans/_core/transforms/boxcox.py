"""The Box–Cox family, (y^θ − 1)/θ, and the series that keep it accurate near θ = 0."""

import math

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms.family import Anchor, Bounded, BuiltIn


def power(theta: Array, log: Array) -> Array:
    """(exp(θ·log) − 1)/θ, with right derivatives of every order at and near θ = 0."""
    x = theta * log
    # The subtraction loses digits as x shrinks, and more with each derivative.
    limit, terms = (0.05, 9) if x.dtype == jnp.float64 else (0.5, 8)
    near = abs(x) < limit
    small = jnp.where(near, x, 0)
    series = jnp.zeros_like(small)
    for k in range(terms, 0, -1):
        series = series * small + 1 / math.factorial(k)
    divisor = jnp.where(abs(theta) < jnp.finfo(x.dtype).eps, 1, theta)
    return jnp.where(near, log * series, (jnp.exp(x) - 1) * (1 / divisor))


def power_inverse(theta: Array, z: Array) -> Array:
    """The `log` for which `power(theta, log)` is z: log(1 + θz)/θ, and ±∞ beyond the range."""
    x = theta * z
    near, beyond = abs(x) < 0.01, x <= -1
    small = jnp.where(near, x, 0)
    series = jnp.zeros_like(small)
    for k in range(10, 0, -1):
        series = 1 / k - series * small
    far = jnp.log1p(jnp.where(beyond, 0, x)) / jnp.where(near, 1, theta)
    log = jnp.where(near, z * series, far)
    return jnp.where(beyond | jnp.isinf(z), jnp.where(z > 0, jnp.inf, -jnp.inf), log)


class BoxCox(BuiltIn):
    """(y^θ − 1)/θ, and log y at θ = 0 (Box and Cox 1964)."""

    name = "boxcox"
    domain = (0.0, math.inf)
    requirement = "y > 0"
    special_values = (("log", 0.0), ("no transformation", 1.0))
    is_power = True
    suits_float32 = True
    log_slope_is_linear = True

    def bounds(self, anchor: Anchor) -> tuple[float, float]:
        return -2.0, 2.0

    def is_bounded(self, theta: Array) -> Bounded:
        return False, theta < 0

    def value(self, theta: Array, y: Array) -> Array:
        return power(theta, jnp.log(y))

    def log_slope(self, theta: Array, y: Array) -> Array:
        return (theta - 1) * jnp.log(y)

    def inverse(self, theta: Array, z: Array) -> Array:
        return jnp.exp(power_inverse(theta, z))

    def feature(self, y: Array, anchor: Anchor) -> Array:
        return jnp.log(y / anchor.unit)

    def working(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        return power(theta, feature)

    def working_log_slope(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        return (theta - 1) * feature

    def working_inverse(self, theta: Array, z: Array, anchor: Anchor) -> Array:
        return anchor.unit * self.inverse(theta, z)
