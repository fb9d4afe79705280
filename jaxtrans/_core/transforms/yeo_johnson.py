"""The Yeo–Johnson family."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms.boxcox import power, power_inverse
from jaxtrans._core.transforms.family import Anchor, Bounded, BuiltIn


def _sign(y: Array) -> Array:
    """±1, and +1 at zero, so that |y| = sign·y has a derivative there."""
    return jnp.where(y >= 0, 1, -1).astype(y.dtype)


def _signed_log(y: Array) -> Array:
    return _sign(y) * jnp.log1p(_sign(y) * y)


def _signed_exp(log: Array) -> Array:
    return _sign(log) * jnp.expm1(_sign(log) * log)


def _rate(theta: Array, log: Array) -> Array:
    """The power that acts on the signed logarithm, on the side of zero where `log` lies."""
    return jnp.where(log >= 0, theta, theta - 2)


class YeoJohnson(BuiltIn):
    """Box–Cox of 1 + y for y ≥ 0, and its mirror image with power 2 − θ below zero.

    Yeo and Johnson (2000). On the anchor's side of zero the working scale is formed from a
    difference of logarithms, since Λ_θ itself rounds to a constant for large y and negative θ.
    """

    name = "yeo_johnson"
    special_values = (("log(1 + y)", 0.0), ("no transformation", 1.0))
    is_power = True
    log_slope_is_linear = True

    def bounds(self, anchor: Anchor) -> tuple[float, Array]:
        # Negative responses see the power 2 − θ, so they need the mirror image of (−2, 2).
        return -2.0, jnp.where(anchor.low < 0, 4.0, 2.0)

    def is_bounded(self, theta: Array) -> Bounded:
        return theta > 2, theta < 0

    def value(self, theta: Array, y: Array) -> Array:
        log = _signed_log(y)
        return power(_rate(theta, log), log)

    def log_slope(self, theta: Array, y: Array) -> Array:
        return (theta - 1) * _signed_log(y)

    def inverse(self, theta: Array, z: Array) -> Array:
        return _signed_exp(power_inverse(_rate(theta, z), z))

    def feature(self, y: Array, anchor: Anchor) -> Array:
        return _signed_log(y)

    def _pieces(self, theta: Array, anchor: Anchor) -> tuple[Array, Array, Array, Array]:
        """The anchor's signed log; z's slope in it at the anchor and at y = 0; and z at y = 0."""
        log = _signed_log(anchor.centre)
        rate = _rate(theta, log)
        slope = (1 + abs(anchor.centre)) / anchor.unit
        return log, slope, slope * jnp.exp(-rate * log), slope * power(rate, -log)

    def working(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        log, slope, slope_at_zero, at_zero = self._pieces(theta, anchor)
        same = (feature >= 0) == (log >= 0)
        step = power(_rate(theta, feature), jnp.where(same, feature - log, feature))
        return jnp.where(same, slope * step, at_zero + slope_at_zero * step)

    def working_log_slope(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        return (theta - 1) * (feature - _signed_log(anchor.centre))

    def working_inverse(self, theta: Array, z: Array, anchor: Anchor) -> Array:
        log, slope, slope_at_zero, at_zero = self._pieces(theta, anchor)
        side = z - at_zero
        same = (side >= 0) == (log >= 0)
        step = power_inverse(_rate(theta, side), jnp.where(same, z / slope, side / slope_at_zero))
        return _signed_exp(jnp.where(same, log + step, step))
