"""The fitted transformation and regression, applied to any rows."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Stacks
from jaxtrans._core.model.regression_function import EncodedRows, PairedRows, RegressionFunction
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._core.smoothers.nonadditive import Mean
from jaxtrans._core.smoothers.structures import Form
from jaxtrans._core.transforms import Anchor, Family
from jaxtrans._data.columns import Columns, split
from jaxtrans._jax.hardware import Hardware
from jaxtrans._prediction.absorbed_effects import AbsorbedEffects
from jaxtrans._prediction.estimable import Estimable
from jaxtrans._prediction.grids import Grids
from jaxtrans._prediction.pair_effects import PairEffects
from jaxtrans._prediction.row_blocks import block_length, blocks_among, by_block, joined
from jaxtrans._runtime.context import default_device, hardware_for
from jaxtrans._runtime.runner import as_array, run_alone, to_host
from jaxtrans._runtime.sizing.numbering import blocks_of
from jaxtrans._runtime.sizing.size_classes import SizeClass, prediction_class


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

    @property
    def hardware(self) -> Hardware:
        return hardware_for(self.batching, default_device())

    @property
    def transformation(self) -> Transformation:
        return Transformation(self.family, as_array(self.theta), self.anchor)

    def function(self, size_class: SizeClass | None = None) -> RegressionFunction:
        """The regression as the core takes it, without any absorbed effects or interactions."""
        shape = self.shape
        size_class = size_class or SizeClass(
            shape.sparse, shape.linear, max(shape.grid, shape.side), shape.size
        )
        ends = np.zeros((size_class.sparse, 2))
        ends[: shape.smooth_columns] = self.ranges[: shape.smooth_columns]
        ends[shape.smooth_columns : shape.sparse, 1] = np.array(shape.levels) - 1
        coefficients = np.pad(self.coefficients, (0, size_class.coefficients - shape.size))
        structure = None
        if not self.form.is_additive:
            structure = Mean(self.form, shape, as_array(self.level), as_array(self.slope))
        placement = self.grids.placement(size_class)
        return RegressionFunction(placement, as_array(coefficients), as_array(ends), structure)

    def _size_class(self, length: int) -> SizeClass:
        shape = self.shape
        usual = prediction_class(shape, length)
        if self.form.is_additive:
            return usual
        return SizeClass(max(shape.sparse, 1), shape.linear, usual.nodes, shape.size)

    def encoded(
        self, x: Columns, rows: slice, length: int
    ) -> tuple[RegressionFunction, EncodedRows]:
        """The regression and a block of rows, in a size class that other models share."""

        def chunk(x: Columns, size_class: SizeClass) -> Stacks:
            stacks = x.stacks(rows, size_class, 1, length, np.float64)
            return jax.tree.map(lambda stack: stack[0], stacks)

        size_class = self._size_class(length)
        function = self.function(size_class)
        encoded = EncodedRows(
            blocks_of(self.shape, size_class), self.hardware, chunk(x, size_class)
        )
        if self.interactions is None or x.paired is None:
            return function, encoded
        shape = self.interactions.shape
        size_class = prediction_class(shape, length)._replace(linear=0, factors=False)
        owner = as_array(self.interactions.owners(size_class))
        paired = PairedRows(blocks_of(shape, size_class).sparse, owner, chunk(x.paired, size_class))
        products = self.interactions.products(size_class)
        return function._replace(products=products), encoded._replace(paired=paired)

    def _by_block(
        self, task: Callable[..., Any], x: Columns, rows: int, *columns: np.ndarray
    ) -> Iterator[Any]:
        length = block_length(rows, self.hardware, is_wide=self.interactions is not None)
        for part in blocks_among(rows, length):
            padded = [split([column[part]], 1, 1, length, np.float64)[0, 0] for column in columns]
            yield run_alone(length, task, *self.encoded(x, part, length), *padded)

    def regression(self, x: Columns, rows: int) -> np.ndarray:
        terms = joined(self._by_block(RegressionFunction.at, x, rows), rows)
        return terms if self.effects is None else terms + x.read(self.effects.values)

    def gradient(self, x: Columns, factors: np.ndarray) -> np.ndarray:
        """Of `factors`·`regression` in the coefficients."""
        parts = to_host(list(self._by_block(RegressionFunction.gradient, x, len(factors), factors)))
        own, products = (np.sum(each, 0) for each in zip(*parts, strict=True))
        return np.r_[own[: self.shape.size], products][: self.size]

    def working(self, y: np.ndarray) -> np.ndarray:
        return self.elementwise(Transformation.working, y)

    def tangents(self, y: np.ndarray) -> Iterator[np.ndarray]:
        """The derivative of `working` in each parameter."""
        for direction in np.eye(len(self.theta)):
            yield self.elementwise(Transformation.tangent, y, direction)

    def drifts(self, z: np.ndarray) -> Iterator[np.ndarray]:
        """As `Transformation.drift`, in each parameter."""
        for direction in np.eye(len(self.theta)):
            yield self.elementwise(Transformation.drift, z, direction)

    def transformed(self, z: np.ndarray) -> np.ndarray:
        """From the working scale to that of Λ."""
        return self.level + self.slope * z

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log ∂z/∂y."""
        return self.elementwise(Transformation.log_slope, y)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return self.elementwise(Transformation.inverse, z)

    def elementwise(
        self, function: Callable[..., Array], values: np.ndarray, *shared: object
    ) -> np.ndarray:
        """`function(transformation, *shared, values)`."""
        length = block_length(np.size(values), self.hardware)
        flat = by_block(function, (self.transformation, *shared), (np.ravel(values),), length)
        return flat.reshape(np.shape(values))
