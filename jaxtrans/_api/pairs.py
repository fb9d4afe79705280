"""The covariates that may interact, among the arrays of a pure function."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Covariates
from jaxtrans._jax.trees import is_traced
from jaxtrans._runtime.sizing.pairing import Candidates


def as_curves(x: Covariates) -> Covariates:
    """With every numeric column as a plain smooth one: then the surfaces', then the linear ones."""
    axes = x.surfaces.reshape(len(x.smooth), 2 * x.surfaces.shape[1])
    parts: list[Array] = [x.smooth, axes, x.linear]
    xp: Any = jnp if is_traced(parts) or any(isinstance(part, Array) for part in parts) else np
    smooth = xp.concatenate(parts, 1)
    none = (None,) * smooth.shape[1]
    return dataclasses.replace(
        x,
        smooth=smooth,
        linear=x.linear[:, :0],
        surfaces=x.surfaces[:, :0],
        absorbed=x.absorbed[:, :0],
        absorbed_levels=(),
        by=none,
        periods=x.periods + none[len(x.periods) :],
        bandwidths=none,
    )


def candidates_among(x: Covariates) -> Candidates:
    """For `as_curves`. A pair that a `by` or a surface joins already is not tried."""
    smooth, lines = x.smooth.shape[1], x.linear.shape[1]
    axes = smooth + 2 * x.surfaces.shape[1]
    first = {"linear": axes, "categorical": axes + lines}
    held = {(j, first[by[0]] + by[1]) for j, by in enumerate(x.by) if by and by[0] in first}
    held |= {(j, j + 1) for j in range(smooth, axes, 2)}
    periods = [period or 0.0 for period in x.periods] + [0.0] * (axes + lines - smooth)
    terms = Shape(axes + lines, 0, x.levels, 0, 0, 0).having([], periods, [])
    return Candidates(terms, lines, frozenset(held))
