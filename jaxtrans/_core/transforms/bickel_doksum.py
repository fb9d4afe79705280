"""The Bickel–Doksum family."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms.boxcox import power, power_inverse
from jaxtrans._core.transforms.family import Anchor, BuiltIn, Values
from jaxtrans._jax.rows import Layout


class BickelDoksum(BuiltIn):
    """(sign(y)·|y|^θ − 1)/θ for θ > 0 (Bickel and Doksum 1981)."""

    name = "bickel_doksum"
    requirement = "y ≠ 0, where its slope is zero or infinite"
    special_values = (("no transformation", 1.0),)
    is_power = True
    least = 1e-6

    def admits(self, y: Values) -> Values:
        return y != 0  # type: ignore[return-value]

    def bounds(self, anchor: Anchor) -> tuple[float, float]:
        return 0.05, 3.0

    def value(self, theta: Array, y: Array) -> Array:
        upper = jnp.where(y == 0, -1 / theta, power(theta, jnp.log(jnp.where(y == 0, 1, abs(y)))))
        return jnp.where(y < 0, -upper - 2 / theta, upper)

    def log_slope(self, theta: Array, y: Array) -> Array:
        return (theta - 1) * jnp.log(abs(y))

    def inverse(self, theta: Array, z: Array) -> Array:
        negative = theta * z < -1
        size = jnp.exp(power_inverse(theta, jnp.where(negative, -z - 2 / theta, z)))
        return jnp.where(negative, -size, size)

    def anchor(self, layout: Layout, y: Array, weights: Array) -> Anchor:
        # The slope is singular at zero, so the anchor keeps away from it.
        anchor = super().anchor(layout, y, weights)
        return anchor._replace(centre=jnp.where(anchor.centre < 0, -anchor.unit, anchor.unit))

    def working(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        side = jnp.sign(anchor.centre)
        return side * self.value(theta, feature / anchor.centre)

    def working_inverse(self, theta: Array, z: Array, anchor: Anchor) -> Array:
        return anchor.centre * self.inverse(theta, jnp.sign(anchor.centre) * z)
