"""The fitted transformation and regression, applied to any rows."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._core.design import basis as passes
from jaxtrans._core.design.blocks import Blocks, Shape
from jaxtrans._core.design.placement import Placement, Stacks
from jaxtrans._core.smoothers.nonadditive import Mean
from jaxtrans._core.smoothers.structures import Form
from jaxtrans._core.transforms import Anchor, Family
from jaxtrans._data.columns import Columns, split
from jaxtrans._jax.hardware import Hardware
from jaxtrans._prediction.absorbed_effects import AbsorbedEffects
from jaxtrans._prediction.estimable import Estimable
from jaxtrans._prediction.grids import Grids
from jaxtrans._prediction.pair_effects import PairEffects
from jaxtrans._runtime.context import default_device, hardware_for
from jaxtrans._runtime.runner import as_array, run_alone, to_host
from jaxtrans._runtime.sizing.numbering import blocks_of
from jaxtrans._runtime.sizing.size_classes import SizeClass, prediction_class, rounded_up


def _block(rows: int) -> int:
    """One of two block lengths, so that new sizes of input need no compilation."""
    return 1024 if rows <= 16_384 else 65_536


def _run(length: int, task: Callable[..., Array], *args: object) -> np.ndarray:
    return np.asarray(to_host(run_alone(length, task, *args)))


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
    effects: AbsorbedEffects | None = None
    interactions: PairEffects | None = None
    batching: str = "auto"

    @property
    def size(self) -> int:
        """The number of coefficients, with those of any interactions last."""
        return self.shape.size + (len(self.interactions.means) if self.interactions else 0)

    @property
    def unit(self) -> float:
        """What takes a coefficient from the working scale to the one that is reported."""
        return float(self.anchor.unit) if self.form.is_additive else 1.0

    def just_beyond(self, ends: tuple[float, float]) -> tuple[float, float]:
        """Where a response is taken to lie, if censoring shows only that it is past an end."""
        slack = 1e-6 * float(self.anchor.unit)
        return ends[0] - slack, ends[1] + slack

    def _by_block(
        self,
        task: Callable[..., Array],
        x: Columns,
        rows: int,
        *columns: np.ndarray,
        fewest: int = 0,
    ) -> Iterator[np.ndarray]:
        """A task that pays for spare coefficients has room for only the `fewest` that it can."""
        length = _block(rows)
        held = [
            np.clip(c, *ends) for c, ends in zip(x.smooth + x.surfaces, self.ranges, strict=False)
        ]
        x = x._replace(smooth=held[: len(x.smooth)], surfaces=held[len(x.smooth) :])
        size_class = prediction_class(self.shape, length)
        if fewest:
            size_class = size_class._replace(coefficients=rounded_up(self.shape.size + 1, fewest))
        coefficients = np.pad(self.coefficients, (0, size_class.coefficients - self.shape.size))
        mean = None
        if not self.form.is_additive:
            mean = Mean(self.form, self.shape, as_array(self.level), as_array(self.slope))
            size_class = SizeClass(
                max(self.shape.sparse, 1), self.shape.linear, size_class.nodes, self.shape.size
            )
            coefficients = self.coefficients
        blocks, placement = blocks_of(self.shape, size_class), self.grids.placement(size_class)
        hardware = hardware_for(self.batching, default_device())
        model = _Evaluator(blocks, placement, mean, as_array(coefficients), hardware)
        for start in range(0, rows, length):
            part = slice(start, start + length)
            padded = [split([column[part]], 1, 1, length, np.float64)[0, 0] for column in columns]
            stacks = x.stacks(part, size_class, 1, length, np.float64)
            yield _run(length, task, model, stacks, *padded)

    def regression(self, x: Columns, rows: int) -> np.ndarray:
        terms = np.concatenate([np.zeros(0), *self._by_block(_Evaluator.fitted, x, rows)])[:rows]
        terms = terms + self.interactions.read(x) if self.interactions else terms
        return terms if self.effects is None else terms + x.read(self.effects.values)

    def gradient(self, x: Columns, factors: np.ndarray) -> np.ndarray:
        """Of `factors`·`regression` in the coefficients."""
        parts = self._by_block(_Evaluator.gradient, x, len(factors), factors)
        own = np.sum(list(parts), 0)[: self.shape.size]
        return np.r_[own, self.interactions.gradient(x, factors)] if self.interactions else own

    def jacobian(self, x: Columns, rows: int) -> np.ndarray:
        """Of `regression` in the coefficients: (rows, coefficients)."""
        parts = self._by_block(_Evaluator.jacobian, x, rows, fewest=128)
        own = np.concatenate(list(parts))[:rows, : self.shape.size]
        return np.hstack([own, self.interactions.jacobian(x)]) if self.interactions else own

    def working(self, y: np.ndarray) -> np.ndarray:
        return self.elementwise(_working, self.member, y)

    def tangents(self, y: np.ndarray) -> Iterator[np.ndarray]:
        """The derivative of `working` in each parameter."""
        for direction in np.eye(len(self.theta)):
            yield self.elementwise(_tangent, (self.theta, direction), y)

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


class _Evaluator(NamedTuple):
    """Its methods take one chunk of covariates."""

    blocks: Blocks
    placement: Placement
    mean: Mean | None
    coefficients: Array
    hardware: Hardware

    def _basis(self, x: Stacks) -> passes.Basis:
        chunk = jax.tree.map(lambda stack: stack[0], x)
        return self.placement.basis(self.blocks.sparse, chunk, self.hardware)

    def fitted(self, x: Stacks) -> Array:
        if self.mean is None:
            return passes.read(self.blocks, self._basis(x), self.coefficients)
        return self.mean.fitted(self._basis(x), self.coefficients)

    def gradient(self, x: Stacks, factors: Array) -> Array:
        basis = self._basis(x)
        if self.mean is not None:
            _, basis = self.mean.linearise(basis, self.coefficients)
        return passes.project(self.blocks, basis, factors)

    def jacobian(self, x: Stacks) -> Array:
        return jax.jacfwd(lambda c: self._replace(coefficients=c).fitted(x))(self.coefficients)


def _tangent(family: Family, along: tuple[Array, Array], anchor: Anchor, y: Array) -> Array:
    def working(theta: Array) -> Array:
        return _working(family, family.member(theta), anchor, y)

    return jax.jvp(working, along[:1], along[1:])[1]


def _working(family: Family, theta: Array, anchor: Anchor, y: Array) -> Array:
    return family.working(theta, family.feature(y, anchor), anchor)


def _log_slope(family: Family, theta: Array, anchor: Anchor, y: Array) -> Array:
    return family.working_log_slope(theta, family.feature(y, anchor), anchor) - jnp.log(anchor.unit)


def _inverse(family: Family, theta: Array, anchor: Anchor, z: Array) -> Array:
    return family.working_inverse(theta, z, anchor)
