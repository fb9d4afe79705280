"""The Zellner–Revankar families."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.transforms.family import Anchor, BuiltIn, invert


class ZellnerRevankar(BuiltIn):
    """log y + θ·y², the form printed by Linton, Sperlich and Van Keilegom (2008)."""

    name = "zellner_revankar"
    domain = (0.0, math.inf)
    requirement = "y > 0"
    special_values = (("log", 0.0),)
    _exponent = 2

    def bounds(self, anchor: Anchor) -> tuple[float, Array]:
        return 0.0, 100 / anchor.unit**self._exponent

    def resolution(self, anchor: Anchor) -> Array:
        return 0.2 / anchor.high**self._exponent

    def value(self, theta: Array, y: Array) -> Array:
        return jnp.log(y) + theta * y**self._exponent

    def log_slope(self, theta: Array, y: Array) -> Array:
        return jnp.log1p(self._exponent * theta * y**self._exponent) - jnp.log(y)

    def inverse(self, theta: Array, z: Array) -> Array:
        # For θ < 0 the function turns down at `peak`, where its domain ends.
        falling = lax.stop_gradient(jnp.where(theta < 0, -theta, 0))
        peak = (self._exponent * falling) ** (-1 / self._exponent)

        def rising(y: Array) -> Array:
            return jnp.where(y > peak, jnp.nan, self.value(theta, y))

        return invert(rising, z, self.domain, jnp.minimum(peak / 2, 1))


class ZellnerRevankarLinear(ZellnerRevankar):
    """log y + θ·y, the form used for production functions (Zellner and Revankar 1969)."""

    name = "zellner_revankar_linear"
    _exponent = 1
