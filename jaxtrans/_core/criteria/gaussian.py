"""The Gaussian profile likelihood."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.base import Criterion, Residuals
from jaxtrans._core.trees import setting


@setting
class Gaussian(Criterion):
    """½·log(2πe·σ̂²) − mean log Λ′_θ(y): Box and Cox's criterion, right for normal errors only."""

    _name: ClassVar[str] = "gaussian"
    _is_likelihood: ClassVar[bool] = True

    def _loss(self, state: Any, residuals: Residuals) -> Array:
        return (
            jnp.log(residuals.scale) + math.log(2 * math.pi * math.e) / 2 - residuals.log_jacobian
        )
