"""What the smoothers share: their options, and the linear map that each one builds."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import DENSE, Shape, masses
from jaxtrans._core.design.kernels import Choice, checked_order
from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._core.smoothers.binned import Counts, Regression, at_rows, regress
from jaxtrans._core.smoothers.local import Local, Matrices
from jaxtrans._core.smoothers.structures import Form
from jaxtrans._core.smoothers.system import Solved
from jaxtrans._errors import InputError, check_choice
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.stages import stage
from jaxtrans._jax.trees import is_traced, record, setting, static


class LinearMap(NamedTuple):
    """A smoother with its θ-free work done: coefficients = operator·Bᵀ·W·z."""

    solved: Solved
    counts: Counts
    matrices: Matrices
    tilt: Array | None = None  # per sparse column and row, a further factor on the weights

    @classmethod
    def of(cls, operator: Array, counts: Counts) -> "LinearMap":
        """For a smoother that is just an operator; for use inside a stage."""
        return cls(Solved.of(operator, operator[:0], counts.matrix), counts, ())


@stage
def leverages(design: Design, linear: LinearMap, weights: Array) -> Array:
    """Each row's approximate weight in its own fitted value."""
    blocks, freedom = design.blocks, linear.solved.freedom
    mass, _ = masses(blocks, linear.counts.matrix)
    design = design._replace(basis=design.basis.squared(blocks.sparse))
    dense = blocks.kind >= DENSE
    table = jnp.where(dense, 0, freedom / jnp.where(mass > 0, mass, 1))
    return weights * at_rows(design, table.at[blocks.dense[0]].set(freedom.sum(where=dense)))


@setting
class SmootherOptions:
    """The options that users give to any smoother."""

    degree: int = 1
    kernel: Choice = "quartic"
    bandwidth: Any = None
    grid_size: int | None = None

    _traced: ClassVar[tuple[str, ...]] = ("bandwidth",)

    def __post_init__(self) -> None:
        order = checked_order(self.kernel)
        if self.degree not in (0, 1):
            raise InputError(
                f"degree must be 0 (local constant) or 1 (local linear); got {self.degree!r}."
            )
        if self.degree == 1 and order > 2:
            raise InputError(
                "A fourth-order kernel, or any with negative values, may have no second moment, so "
                "it cannot determine a local slope. Use it with degree=0."
            )
        size = self.grid_size
        if size is not None and not (hasattr(size, "__index__") and 4 <= size <= 2048):
            raise InputError(f"grid_size must be a whole number from 4 to 2048; got {size!r}.")
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("cv", "joint"))
        elif self.bandwidth is not None and not is_traced(self.bandwidth):
            object.__setattr__(self, "bandwidth", positive_numbers("bandwidth", self.bandwidth))


@record
class Smoothing:
    """A smoother as the core uses it. A new one names its options and defines `linear_map`."""

    given: Array | None  # each sparse column's bandwidth in its covariate's units
    local: Local
    choice: str | None = static()  # "cv" or "joint", for a bandwidth that is searched for
    sized: bool = static()  # whether the number of nodes follows the number of rows

    name: ClassVar[str]
    title: ClassVar[str] = "This smoother"
    settings: ClassVar[type[SmootherOptions]]
    # Backfitting fits any structure, by local scoring, and has stages for every step of a fit.
    backfits: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True  # whether it is a `LinearMap`

    def linear_map(
        self, design: Design, widths: Array, weights: Weights, counts: Counts
    ) -> LinearMap:
        raise NotImplementedError

    def regress(self, design: Design, linear: LinearMap, weights: Array, z: Array) -> Regression:
        return regress(design, linear.solved.operator, linear.tilt, weights, z)

    def freedom(self, design: Design, linear: LinearMap, weights: Array, z: Array) -> Array:
        """The degrees of freedom of the regression of z."""
        return linear.solved.freedom.sum()

    def for_model(self, settings: SmootherOptions, sizes: Sizes) -> Self:
        """Take up any options of its own."""
        return self

    def seeing(self, columns: Array | None) -> Self:
        """Take up the covariates as one plain array, if it works from those."""
        return self

    @property
    def own_function(self) -> Closure | None:
        """The user's function, if it is made from one."""
        return None

    def check_derivative(self) -> None:
        """Refuse if the fitted values cannot be differentiated in z."""

    @staticmethod
    def check(shape: Shape, rows: int, sharded: bool) -> None:
        """Refuse, before any work, a problem that this smoother cannot do."""

    @classmethod
    def check_form(cls, form: Form, shape: Shape) -> None:
        """The same for a structure that is not additive."""
        if not cls.backfits:
            raise InputError(
                f"{cls.title} cannot fit a {form.name} structure. Leave out structure=, or use the "
                "default smoother, jt.Backfitting()."
            )

    @staticmethod
    def is_pairwise(shape: Shape) -> bool:
        """Whether it compares every pair of rows."""
        return False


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
