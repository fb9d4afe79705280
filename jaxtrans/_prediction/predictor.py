"""The fitted transformation and regression, applied to any rows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._core.basis import Shape
from jaxtrans._core.design import Covariates, Grids
from jaxtrans._core.nonadditive import Mean
from jaxtrans._core.structures import Structure
from jaxtrans._core.transforms import Anchor, Transform
from jaxtrans._core.trees import record, static
from jaxtrans._data.terms import Columns
from jaxtrans._runtime import programs


def _block(rows: int) -> int:
    """One of two block lengths, so that new sizes of input need no compilation."""
    return 1024 if rows <= 16_384 else 65_536


def _mode(length: int) -> str:
    return "quick" if length < 2048 else "fast"


@record
class Predictor:
    """NumPy in and out, on the working scale z, where Λ = level + slope·z."""

    theta: np.ndarray
    anchor: Anchor
    grids: Grids
    coefficients: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    ranges: np.ndarray  # of the smooth, surface and linear columns
    shape: Shape = static()
    family: Transform = static()
    structure: Structure = static()

    def regression(self, x: Columns, rows: int) -> np.ndarray:
        length, parts = _block(rows), [np.zeros(0)]
        held = [
            np.clip(c, *ends) for c, ends in zip(x.smooth + x.surfaces, self.ranges, strict=False)
        ]
        x = x._replace(smooth=held[: len(x.smooth)], surfaces=held[len(x.smooth) :])
        for start in range(0, rows, length):
            block = x.block(slice(start, start + length), 1, length, np.float64)
            parts.append(np.asarray(programs.run(_regression, self, block, mode=_mode(length))))
        return np.concatenate(parts)[:rows]

    def working(self, y: np.ndarray) -> np.ndarray:
        return self._elementwise(_working, y)

    def transformed(self, z: np.ndarray) -> np.ndarray:
        """From the working scale to that of Λ."""
        return self.level + self.slope * z

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log ∂z/∂y."""
        return self._elementwise(_log_slope, y)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return self._elementwise(_inverse, z)

    def _elementwise(self, function: Callable[..., Array], values: np.ndarray) -> np.ndarray:
        flat, length = np.ravel(values).astype(float, copy=False), _block(np.size(values))
        result = np.empty(len(flat))
        for start in range(0, len(flat), length):
            part = flat[start : start + length]
            block = np.pad(part, (0, length - len(part)), "edge")
            done = programs.run(
                function,
                self.family,
                self.member,
                self.anchor,
                block,
                static=(0,),
                mode=_mode(length),
            )
            result[start : start + length] = np.asarray(done)[: len(part)]
        return result.reshape(np.shape(values))

    @property
    def member(self) -> Any:
        return self.theta[0] if len(self.theta) == 1 else self.theta


def _regression(predictor: Any, x: Covariates) -> Array:
    chunk = Covariates(x.smooth[0], x.linear[0], x.categorical[0], x.surfaces[0], x.levels)
    mean = Mean(predictor.structure, predictor.shape, predictor.level, predictor.slope)
    return mean.fitted(predictor.grids.basis(chunk), predictor.coefficients)


def _working(family: Transform, theta: Array, anchor: Anchor, y: Array) -> Array:
    return family._working(theta, family._feature(y, anchor), anchor)


def _log_slope(family: Transform, theta: Array, anchor: Anchor, y: Array) -> Array:
    return family._working_log_slope(theta, family._feature(y, anchor), anchor) - jnp.log(
        anchor.unit
    )


def _inverse(family: Transform, theta: Array, anchor: Anchor, z: Array) -> Array:
    return family._working_inverse(theta, z, anchor)
