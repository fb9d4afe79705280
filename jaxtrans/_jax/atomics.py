"""Adding rows into a small table, and reading them from it, where all rows go at once.

A GPU adds by atomic operations, and those on one address wait for each other. So the rows are dealt
out over copies of the table, which are summed afterwards, and zeros, which are all that a padding
row adds, are left out. The copies are float64 whatever the rows are: long float32 sums lose digits,
and some versions of XLA make each float32 addition a compare-and-swap loop.

Adding and reading are each other's transposes. They are primitives so that derivatives of every
order are made of the same two: autodiff can neither leave out a zero nor use float64 where the
caller has not enabled it.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_FEWEST_ENTRIES = 4096  # in all the copies together
_MOST_COPIES = 128  # four to each thread of a warp


def add_runs(size: int, index: Array, values: Array) -> Array:
    """A table of `size` entries, with each row of `values` added from its index on."""
    return _add.bind(index, values, length=size)


def read_runs(table: Array, index: Array, width: int) -> Array:
    """For each index, `width` entries of a table from there on."""
    return _read.bind(index, table, length=width)


def copies_of(size: int, updates: int) -> int:
    """As many as take less work to clear and to sum than the updates do."""
    return max(min(updates // (2 * size), _MOST_COPIES), -(-_FEWEST_ENTRIES // size))


# Below, any leading axes are those of `vmap`, and each lane has a table of its own.


def _entries(index: Array, width: int, size: int, copies: int = 1) -> Array:
    """Where each row's run lies, with the lanes' tables and their copies laid end to end."""
    *lanes, rows = index.shape
    dtype = jnp.int32 if math.prod(lanes) * copies * size < 2**31 else jnp.int64
    lane = jnp.arange(math.prod(lanes), dtype=dtype).reshape(*lanes, 1)
    first = (lane * copies + jnp.arange(rows, dtype=dtype) % copies) * size + index.astype(dtype)
    return first[..., None] + jnp.arange(width, dtype=dtype)


def _added(index: Array, values: Array, *, length: int) -> Array:
    *lanes, rows, width = values.shape
    copies = copies_of(length, rows * width)
    wide = jnp.float64 if jnp.issubdtype(values.dtype, jnp.floating) else values.dtype
    table = jnp.zeros(math.prod(lanes) * copies * length, wide)
    at = jnp.where(values != 0, _entries(index, width, length, copies), len(table))
    table = table.at[at].add(values.astype(wide), mode="drop", wrap_negative_indices=False)
    return table.reshape(*lanes, copies, length).sum(-2).astype(values.dtype)


def _looked_up(index: Array, table: Array, *, length: int) -> Array:
    at = _entries(index, length, table.shape[-1])
    return table.ravel().at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _linear(name: str, function: Callable[..., Array], kept: int) -> Primitive:
    """A primitive of an index and an operand; its result has `kept` fewer axes than the index."""
    primitive = Primitive(name)

    def in_64_bits(*args: Array, length: int) -> Array:
        with jax.enable_x64(True):
            return function(*args, length=length)

    def result(index: ShapedArray, operand: ShapedArray, *, length: int) -> ShapedArray:
        return ShapedArray((*index.shape[: index.ndim - kept], length), operand.dtype)

    def batched(args: Sequence[Array], axes: Sequence[int | None], *, length: int) -> tuple:
        both = list(zip(args, axes, strict=True))
        size = next(arg.shape[axis] for arg, axis in both if axis is not None)
        fronts = (batching.bdim_at_front(arg, axis, size) for arg, axis in both)
        return primitive.bind(*fronts, length=length), 0

    primitive.def_impl(in_64_bits)
    primitive.def_abstract_eval(result)
    batching.primitive_batchers[primitive] = batched
    ad.defjvp(primitive, None, lambda t, index, _, length: primitive.bind(index, t, length=length))
    mlir.register_lowering(primitive, mlir.lower_fun(in_64_bits, multiple_results=False))
    return primitive


def _transposes(primitive: Primitive, other: Primitive) -> None:
    def transposed(cotangent: Array, index: Array, operand: ad.UndefinedPrimal, **_: int) -> tuple:
        cotangent = ad.instantiate_zeros(cotangent)
        return None, other.bind(index, cotangent, length=operand.aval.shape[-1])

    ad.primitive_transposes[primitive] = transposed


_add, _read = _linear("add_runs", _added, 1), _linear("read_runs", _looked_up, 0)
_transposes(_add, _read)
_transposes(_read, _add)
