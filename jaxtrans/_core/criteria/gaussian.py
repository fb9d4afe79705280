"""The Gaussian profile likelihood."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import Assumes, CriterionOptions, Rule
from jaxtrans._jax.trees import record, setting


@setting
class Gaussian(CriterionOptions):
    """½·log(2πe·σ̂²) − mean log Λ′_θ(y): Box and Cox's criterion, right for normal errors only."""


@record
class GaussianLikelihood(Rule[None]):
    name: ClassVar[str] = "gaussian"
    title: ClassVar[str] = "Gaussian likelihood"
    settings: ClassVar[type[CriterionOptions]] = Gaussian
    assumes: ClassVar[Assumes] = Assumes.NORMALITY

    def loss(self, state: None, residuals: Residuals) -> Array:
        entropy = jnp.log(residuals.scale) + math.log(2 * math.pi * math.e) / 2
        return entropy - residuals.log_jacobian
