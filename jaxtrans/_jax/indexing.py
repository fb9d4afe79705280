"""Small tables: placing rows among their entries, reading them and adding to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


class Run(NamedTuple):
    """For each row, factors on some neighbouring entries of a table."""

    start: Array
    factors: list[Array]

    def times(self, values: Array) -> "Run":
        return Run(self.start, [values * factor for factor in self.factors])


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision: GPUs otherwise round float32 inputs to 10 bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def take(table: Array, index: Array) -> Array:
    """`table[index]` for indices known to be in range, which spares a check per row."""
    # JAX 0.10 cannot index an array that shard_map closes over until some operation has touched it.
    return (table * 1).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_or_zero(table: Array, index: Array) -> Array:
    """`table[index]`, and zero for an index past the end."""
    return jnp.where(index < len(table), take(table, jnp.minimum(index, len(table) - 1)), 0)


def add_or_drop(table: Array, index: Array, values: Array) -> Array:
    """Add `values` into `table`, leaving out those whose index is past the end."""
    inside = index < len(table)
    return add_at(table, jnp.where(inside, index, 0), jnp.where(inside, values, 0))


def add_at(table: Array, index: Array, values: Array) -> Array:
    """Add `values` into `table` at indices known to be in range."""
    return table.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def add_runs(table: Array, index: Array, values: Array) -> Array:
    """Add each row of `values` into a vector, from an index at which the row is known to fit."""
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    return lax.scatter_add(table, index[:, None], values, numbers, mode="promise_in_bounds")


def side_by_side(values: list[Array]) -> Array:
    """`jnp.stack(values, -1)`, written so that XLA fuses it with the work that makes the values."""
    result = values[-1][..., None]
    shape = (*jnp.broadcast_shapes(*(value.shape for value in values)), len(values))
    lane = lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)
    for k, value in enumerate(values[:-1]):
        result = jnp.where(lane == k, value[..., None], result)
    return result


@jax.custom_jvp
def interleave(values: list[Array]) -> Array:
    """The same, with a derivative that is slower in forward mode and far faster in reverse."""
    return side_by_side(values)


@interleave.defjvp
def _interleave_jvp(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple:
    # A stack transposes to slices, where the selects would become slow sums over a short axis.
    return interleave(*primals), jnp.stack(tangents[0], -1)


def clamp(values: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip`, without the divisions that its derivative spends on ties."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def split_position(position: Array, cells: int) -> tuple[Array, Array]:
    """Split positions in [0, cells] into a cell and the fraction of the way through it."""
    cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
    return cell, position - cell.astype(position.dtype)


def hats(position: Array) -> tuple[Array, Array, Array]:
    """For positions from 0 up: the node below each, its weight, and the next node's weight."""
    cell = position.astype(jnp.int32)
    fraction = position - cell.astype(position.dtype)
    return cell, 1 - fraction, fraction


def cubic_shares(fraction: Array, mass: ArrayLike) -> list[Array]:
    """`mass` shared among the four nodes around a point by a cubic B-spline."""
    t, s = fraction, 1 - fraction
    shares = [s * s * s, (3 * t - 6) * t * t + 4, (3 * s - 6) * s * s + 4, t * t * t]
    return [share * (mass * (1 / 6)) for share in shares]
