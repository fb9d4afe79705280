"""The shifted Box–Cox family."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms.boxcox import power, power_inverse
from jaxtrans._core.transforms.family import Anchor, Bounded, BuiltIn, End


class ShiftedBoxCox(BuiltIn):
    """((y + θ₂)^θ₁ − 1)/θ₁ (Box and Cox 1964).

    The support of y depends on θ₂, and the likelihood is unbounded as θ₂ approaches −min y.
    """

    name = "shifted_boxcox"
    n_parameters = 2
    regular = False

    def bounds(self, anchor: Anchor) -> tuple[End, End]:
        room = jnp.maximum(anchor.centre - anchor.low, (anchor.high - anchor.low) * 1e-6)
        return (-2.0, 1e-3 * room - anchor.low), (2.0, 10 * room - anchor.low)

    def resolution(self, anchor: Anchor) -> tuple[float, Array]:
        return 1e3, 0.1 * (anchor.centre - anchor.low) + 1e-6 * (anchor.high - anchor.low)

    def is_bounded(self, theta: Array) -> Bounded:
        return False, theta[0] < 0

    def value(self, theta: Array, y: Array) -> Array:
        return power(theta[0], jnp.log(y + theta[1]))

    def log_slope(self, theta: Array, y: Array) -> Array:
        return (theta[0] - 1) * jnp.log(y + theta[1])

    def inverse(self, theta: Array, z: Array) -> Array:
        return jnp.exp(power_inverse(theta[0], z)) - theta[1]

    def working(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        origin = anchor.centre + theta[1]
        return power(theta[0], jnp.log((feature + theta[1]) / origin)) * (origin / anchor.unit)

    def working_inverse(self, theta: Array, z: Array, anchor: Anchor) -> Array:
        origin = anchor.centre + theta[1]
        return origin * jnp.exp(power_inverse(theta[0], z * (anchor.unit / origin))) - theta[1]
