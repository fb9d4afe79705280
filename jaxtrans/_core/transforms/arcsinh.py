"""The inverse hyperbolic sine family."""

import math

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms.family import Anchor, BuiltIn

# Taylor coefficients in x² of asinh(x)/x and of sinh(x)/x.
_ASINH = [(-1) ** k * math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(8)]
_SINH = [1 / math.factorial(2 * k + 1) for k in range(6)]


def _over_theta(exact: Array, coefficients: list[float], theta: Array, y: Array) -> Array:
    """`exact`/θ, where `exact` is f(θy), by f's series where the quotient is singular."""
    near = abs(theta * y) < 0.1
    square = jnp.where(near, theta * y, 0) ** 2
    series = jnp.zeros_like(square)
    for coefficient in reversed(coefficients):
        series = series * square + coefficient
    return jnp.where(near, y * series, exact / jnp.where(near, 1, theta))


class Arcsinh(BuiltIn):
    """asinh(θy)/θ, and y at θ = 0 (Johnson 1949). It is even in θ, and θ has the units of 1/y."""

    name = "arcsinh"
    least = 0.0
    special_values = (("no transformation", 0.0),)

    def bounds(self, anchor: Anchor) -> tuple[float, Array]:
        return 0.0, 1000 / anchor.unit

    def resolution(self, anchor: Anchor) -> Array:
        return 0.25 / anchor.unit

    def value(self, theta: Array, y: Array) -> Array:
        return _over_theta(jnp.arcsinh(theta * y), _ASINH, theta, y)

    def log_slope(self, theta: Array, y: Array) -> Array:
        return -jnp.log1p((theta * y) ** 2) / 2

    def inverse(self, theta: Array, z: Array) -> Array:
        return _over_theta(jnp.sinh(theta * z), _SINH, theta, z)
