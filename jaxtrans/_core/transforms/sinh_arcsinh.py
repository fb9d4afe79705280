"""The sinh–arcsinh family."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms.family import Anchor, BuiltIn, End


class SinhArcsinh(BuiltIn):
    """sinh(θ₂·asinh(y) − θ₁): θ₁ skews and θ₂ > 0 sets the tails (Jones and Pewsey 2009)."""

    name = "sinh_arcsinh"
    n_parameters = 2
    special_values = (("no transformation", (0.0, 1.0)),)

    def bounds(self, anchor: Anchor) -> tuple[End, End]:
        return (-3.0, 0.1), (3.0, 3.0)

    def value(self, theta: Array, y: Array) -> Array:
        return jnp.sinh(theta[1] * jnp.arcsinh(y) - theta[0])

    def log_slope(self, theta: Array, y: Array) -> Array:
        angle = theta[1] * jnp.arcsinh(y) - theta[0]
        return jnp.log(theta[1] / 2) + jnp.logaddexp(angle, -angle) - jnp.log1p(y * y) / 2

    def inverse(self, theta: Array, z: Array) -> Array:
        return jnp.sinh((jnp.arcsinh(z) + theta[0]) / theta[1])
