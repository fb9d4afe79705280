"""θ̂, the regressions and the error law, with no rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._core.model.regression_function import RegressionFunction
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._jax.indexing import dot


class LevelNoise(NamedTuple):
    """What the rows say of one factor's levels."""

    # For each level: the variance of the mean of its errors, over that of one; 0 if it has no rows.
    variances: Array
    usual: Array  # their mean over the rows

    @classmethod
    def of(cls, totals: Array, squares: Array) -> "LevelNoise":
        """From the sums in each level of the weights, and of their squares."""
        variances = squares / jnp.where(totals > 0, totals, 1) ** 2
        return cls(variances, dot(variances, totals) / totals.sum())


class FittedPart(NamedTuple):
    """m, log σ, or the log odds that y is positive."""

    function: RegressionFunction
    linear_sizes: Array | None = None  # by which a linear column is divided, to scale a curve
    noise: tuple[LevelNoise, ...] = ()  # of the categories, and then of the absorbed factors


class FittedModel(NamedTuple):
    transformation: Transformation
    law: ErrorLaw[Array]
    mean: FittedPart
    scale: FittedPart | None = None
    logit: FittedPart | None = None
    # For m's coefficients and then for its absorbed effects: how far a regression misses known
    # values of them. Where it misses, the rows do not identify them.
    misses: Array | None = None
