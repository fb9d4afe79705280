"""What a criterion or a smoother is told about a problem before any work is done."""

from typing import NamedTuple

import jax
from jax.typing import DTypeLike

from jaxtrans._core.design.blocks import Shape
from jaxtrans._errors import InputError


class Sizes(NamedTuple):
    shape: Shape
    rows: int
    dtype: DTypeLike
    sharded: bool = False  # whether the rows are divided over devices
    is_padded: bool = False  # whether tables should leave room for other models
    scaled: bool = False  # whether the errors have been divided by a fitted σ(X)
    interacts: bool = False  # whether m has shrunk interactions

    @classmethod
    def trial(cls) -> "Sizes":
        """For trying a user's function before there are any data."""
        return cls(Shape(3, 0, (), 0, 0, 0), 7, jax.dtypes.canonicalize_dtype(float))

    @property
    def vector(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.rows,), self.dtype)

    @property
    def matrix(self) -> jax.ShapeDtypeStruct:
        """The covariates, as a user's function sees them."""
        return jax.ShapeDtypeStruct((self.rows, self.shape.sparse + self.shape.linear), self.dtype)

    def refuse_sharded(self, name: str) -> None:
        if self.sharded:
            raise InputError(
                f"Your {name} takes all of the rows at once, so they cannot be divided over a "
                'mesh. Leave out mesh=, or pass shard="resamples" to divide only the bootstrap.'
            )
