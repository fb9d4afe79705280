"""The sinh–arcsinh family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms.base import Anchor, BuiltIn


class SinhArcsinh(BuiltIn):
    """sinh(θ₂·asinh(y) − θ₁): θ₁ skews and θ₂ > 0 sets the tails (Jones and Pewsey 2009)."""

    name = "sinh_arcsinh"
    n_parameters = 2
    _special_values = (("no transformation", (0.0, 1.0)),)

    def _bounds(self, anchor: Anchor) -> tuple[Any, Any]:
        return (-3.0, 0.1), (3.0, 3.0)

    def _value(self, theta: Array, y: Array) -> Array:
        return jnp.sinh(theta[1] * jnp.arcsinh(y) - theta[0])

    def _log_slope(self, theta: Array, y: Array) -> Array:
        angle = theta[1] * jnp.arcsinh(y) - theta[0]
        return jnp.log(theta[1] / 2) + jnp.logaddexp(angle, -angle) - jnp.log1p(y * y) / 2

    def _inverse(self, theta: Array, z: Array) -> Array:
        return jnp.sinh((jnp.arcsinh(z) + theta[0]) / theta[1])
