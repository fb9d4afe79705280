"""The fitted transformation and regression, applied to any rows."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._core import basis as passes
from jaxtrans._core.blocks import Blocks, Shape
from jaxtrans._core.design import Placement, Stacks
from jaxtrans._core.nonadditive import Mean
from jaxtrans._core.structures import Form
from jaxtrans._core.transforms import Anchor, Family
from jaxtrans._data.terms import Columns
from jaxtrans._prediction.estimable import Estimable
from jaxtrans._prediction.grids import Grids
from jaxtrans._runtime.context import default_device
from jaxtrans._runtime.numbering import blocks_of
from jaxtrans._runtime.programs import Target
from jaxtrans._runtime.room import prediction_room
from jaxtrans._runtime.runner import HostRunner, as_array, to_host


def _block(rows: int) -> int:
    """One of two block lengths, so that new sizes of input need no compilation."""
    return 1024 if rows <= 16_384 else 65_536


def _run(length: int, task: Callable[..., Array], *args: object) -> np.ndarray:
    runner = HostRunner(Target("quick" if length < 2048 else "fast", default_device()), whole=True)
    return np.asarray(to_host(runner.run(task, *args)))


@dataclasses.dataclass(frozen=True)
class Predictor:
    """NumPy in and out, on the working scale z, where Λ = level + slope·z."""

    theta: np.ndarray
    anchor: Anchor
    grids: Grids
    coefficients: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    ranges: np.ndarray  # of the smooth, surface and linear columns
    shape: Shape
    estimable: Estimable
    family: Family
    form: Form
    scale: "Predictor | None" = None  # whose regression is log σ(X)

    def regression(self, x: Columns, rows: int) -> np.ndarray:
        length, parts = _block(rows), [np.zeros(0)]
        held = [
            np.clip(c, *ends) for c, ends in zip(x.smooth + x.surfaces, self.ranges, strict=False)
        ]
        x = x._replace(smooth=held[: len(x.smooth)], surfaces=held[len(x.smooth) :])
        room = prediction_room(self.shape, length)
        coefficients = np.pad(self.coefficients, (0, room.coefficients - self.shape.size))
        mean = None
        if not self.form.is_additive:
            mean = Mean(self.form, self.shape, as_array(self.level), as_array(self.slope))
            room, coefficients = room._replace(linear=self.shape.linear), self.coefficients
        model = (blocks_of(self.shape, room), self.grids.placement(room), mean, coefficients)
        for start in range(0, rows, length):
            block = x.stacks(slice(start, start + length), room, 1, length, np.float64)
            parts.append(_run(length, _regression, *model, block))
        return np.concatenate(parts)[:rows]

    def working(self, y: np.ndarray) -> np.ndarray:
        return self.elementwise(_working, self.member, y)

    def transformed(self, z: np.ndarray) -> np.ndarray:
        """From the working scale to that of Λ."""
        return self.level + self.slope * z

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log ∂z/∂y."""
        return self.elementwise(_log_slope, self.member, y)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return self.elementwise(_inverse, self.member, z)

    def elementwise(
        self, function: Callable[..., Array], first: object, values: np.ndarray
    ) -> np.ndarray:
        """`function(family, first, anchor, values)`."""
        flat, length = np.ravel(values).astype(float, copy=False), _block(np.size(values))
        result = np.empty(len(flat))
        for start in range(0, len(flat), length):
            part = flat[start : start + length]
            block = np.pad(part, (0, length - len(part)), "edge")
            done = _run(length, function, self.family, first, self.anchor, block)
            result[start : start + length] = done[: len(part)]
        return result.reshape(np.shape(values))

    @property
    def member(self) -> np.ndarray:
        return self.theta[0] if len(self.theta) == 1 else self.theta


def _regression(
    blocks: Blocks, placement: Placement, mean: Mean | None, coefficients: Array, x: Stacks
) -> Array:
    basis = placement.basis(blocks.strips, Stacks(x.strips[0], x.linear[0]))
    return (
        passes.read(blocks, basis, coefficients)
        if mean is None
        else mean.fitted(basis, coefficients)
    )


def _working(family: Family, theta: Array, anchor: Anchor, y: Array) -> Array:
    return family.working(theta, family.feature(y, anchor), anchor)


def _log_slope(family: Family, theta: Array, anchor: Anchor, y: Array) -> Array:
    return family.working_log_slope(theta, family.feature(y, anchor), anchor) - jnp.log(anchor.unit)


def _inverse(family: Family, theta: Array, anchor: Anchor, z: Array) -> Array:
    return family.working_inverse(theta, z, anchor)
