"""What the smoothers share: their options, and the linear map that each one builds."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtrans._core import basis as passes
from jaxtrans._core.basis import Basis, Shape, Slots, term_numbers
from jaxtrans._core.design import Design
from jaxtrans._core.kernels import KERNELS
from jaxtrans._core.rows import dot
from jaxtrans._core.smoothers.local import Bandwidths, TermMatrices, smooth_matrices
from jaxtrans._core.trees import is_traced, record, setting
from jaxtrans._errors import InputError, check_choice


@record
class LinearMap:
    """A smoother with its θ-free work done: coefficients = operator·Bᵀ·W·z."""

    operator: Array
    counts: Array  # Bᵀ·W·B
    tilt: Array | None = None  # per sparse term and row, a further factor on the weights


def tilted_slots(shape: Shape, basis: Basis, tilt: Array | None) -> Slots:
    design = passes.slots(shape, basis)
    return design if tilt is None else design.scaled(shape, tilt)


def binned_counts(design: Design, weights: Array) -> Array:
    """Bᵀ·W·B."""
    shape = design.shape

    def chunk(basis: Basis, weights: Array) -> passes.Counts:
        return passes.count(shape, passes.slots(shape, basis), weights, plain=True)

    return passes.gram(shape, design.layout.total(chunk, design.basis, weights))


def binned_response(design: Design, weights: Array, z: Array, tilt: Array | None = None) -> Array:
    """Bᵀ·W·z."""

    def chunk(basis: Basis, tilt: Array | None, weights: Array, z: Array) -> Array:
        return passes.project(design.shape, tilted_slots(design.shape, basis, tilt), weights * z)

    return design.layout.total(chunk, design.basis, tilt, weights, z)


def regress(design: Design, linear: LinearMap, weights: Array, z: Array) -> Array:
    """The coefficients of the additive regression of z."""
    return dot(linear.operator, binned_response(design, weights, z, linear.tilt))


def leverages(design: Design, linear: LinearMap, weights: Array) -> Array:
    """Each row's approximate weight in its own fitted value."""
    shape, terms = design.shape, term_numbers(design.shape)
    freedom = (linear.operator * linear.counts.T).sum(1)
    mass = jnp.where(terms[:, None] == terms, linear.counts, 0).sum(1)
    dense = shape.starts[-1]
    table = (freedom / jnp.where(mass > 0, mass, 1)).at[dense:].set(0)
    table = table.at[dense].set(freedom[dense:].sum())
    return design.layout.each(
        lambda basis, w: w * passes.additive(shape, basis, table), design.basis, weights
    )


@setting
class Smoother:
    """Options common to all smoothers. A new smoother defines `_linear_map`."""

    degree: int = 1
    kernel: str = "quartic"
    bandwidth: Any = None
    grid_size: int | None = None

    _traced: ClassVar[tuple[str, ...]] = ("bandwidth",)
    _iterates: ClassVar[bool] = True  # whether it can fit any structure, by local scoring

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)
        if self.degree not in (0, 1):
            raise InputError(
                f"degree must be 0 (local constant) or 1 (local linear); got {self.degree!r}."
            )
        if self.degree == 1 and KERNELS[self.kernel].order > 2:
            raise InputError(
                f"The fourth-order kernel {self.kernel!r} has no second moment, so it cannot "
                "determine a local slope. Use it with degree=0."
            )
        size = self.grid_size
        if size is not None and not (hasattr(size, "__index__") and 4 <= size <= 2048):
            raise InputError(f"grid_size must be a whole number from 4 to 2048; got {size!r}.")
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("cv", "joint"))
        elif self.bandwidth is not None and not is_traced(self.bandwidth):
            object.__setattr__(self, "bandwidth", positive_numbers("bandwidth", self.bandwidth))

    @property
    def _automatic(self) -> bool:
        return self.bandwidth is None or isinstance(self.bandwidth, str)

    def _matrices(self, design: Design, widths: Bandwidths, counts: Array) -> list[TermMatrices]:
        # With a given bandwidth the tail only fills empty windows; otherwise it steadies thin ones.
        tail = 1e-3 if self._automatic else 1e-7 if counts.dtype == jnp.float64 else 1e-4
        return smooth_matrices(
            KERNELS[self.kernel], self.degree, tail, design.shape, design.grids, widths, counts
        )

    def _linear_map(
        self, design: Design, widths: Bandwidths, weights: Array, counts: Array
    ) -> LinearMap:
        raise NotImplementedError

    def _check(self, shape: Shape, rows: int, sharded: bool) -> None:
        """Refuse, before any work, a problem that this smoother cannot do."""


def positive_numbers(option: str, value: Any) -> Any:
    """A positive float, or nested tuples of them."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return tuple(positive_numbers(option, item) for item in value)
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{option} must be positive and finite; got {value!r}.")
    return number
