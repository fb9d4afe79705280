"""Loops over the terms of a model, whose number may be known only when the program runs.

A stack of terms may have spare places, which a loop with a traced count never visits. JAX cannot
differentiate such a loop in reverse, so the pure functions use `Fixed` counts and no spare places.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.tracing import flat, rolled

T = TypeVar("T")
U = TypeVar("U")


@jax.tree_util.register_static
class Fixed(int):
    """A count that is part of the program."""


Count = Fixed | Array
Index = int | Array


def pick(stack: Array, j: Index, axis: int = 0) -> Array:
    """`stack[j]` along an axis; an index past the end gives the last."""
    return lax.dynamic_index_in_dim(stack, j, axis, False, allow_negative_indices=False)


def put(stack: Array, j: Index, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, j, 0, allow_negative_indices=False)


def repeat(count: Count, body: Callable[[Index, T], T], state: T, unroll: int = 1) -> T:
    """`body(j, state)` for j below `count`. Up to `unroll` fixed steps fuse into one."""
    if not isinstance(count, Fixed):
        return lax.fori_loop(jnp.zeros((), count.dtype), count, body, state)
    if count <= unroll:
        return functools.reduce(lambda state, j: body(j, state), range(count), state)
    step = jax.checkpoint(flat(body))
    return rolled(lax.scan)(lambda state, j: (step(j, state), None), state, _steps(count))[0]


def _steps(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


@rolled
def stacked(count: Count, capacity: int, function: Callable[[Array], T], batch: int = 1) -> T:
    """`function(j)` for j below `count`, stacked, with zeros in the places that are left.

    A `batch` of them are vmapped together. With a traced count, that works on the spare places too.
    """
    if isinstance(count, Fixed) and count == capacity:
        return batched_map(jax.checkpoint(flat(function)), _steps(count), batch)
    if batch > 1:
        places = _steps(max(count, 1) if isinstance(count, Fixed) else capacity)
        found = batched_map(jax.checkpoint(flat(function)), places, batch)

        def in_use(leaf: Array) -> Array:
            used = (places < jnp.asarray(count, jnp.int32)).reshape(-1, *(1,) * (leaf.ndim - 1))
            spare = [(0, capacity - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(jnp.where(used, leaf, 0), spare)

        return jax.tree.map(in_use, found)
    # The inner jit keeps the function from being traced twice.
    traced = jax.jit(flat(function))
    shapes = traced.eval_shape(jax.ShapeDtypeStruct((), jnp.int32))
    empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)

    def fill(j: Index, stacks: T) -> T:
        found = traced(jnp.asarray(j, jnp.int32))
        return jax.tree.map(lambda stack, value: put(stack, j, value), stacks, found)

    return repeat(count, fill, empty)


# `add(j, table, values, fixed)` adds to a table something that is linear in `values`.
Add = Callable[[Index, Array, Array, U], Array]


def accumulate(add: Add[U], size: int, count: Count, values: Array, fixed: U) -> Array:
    """A table of `size` entries to which `add` has added once for each j below `count`."""
    empty = jnp.zeros(size, values.dtype)
    return repeat(count, lambda j, table: add(j, table, values, fixed), empty)


def accumulate_transposed(
    add: Add[U], cotangent: Array, count: Count, values: Array, fixed: U
) -> Array:
    """The gradient in `values` of `cotangent`·`accumulate`, by autodiff of one step at a time."""

    def step(j: Index, total: Array) -> Array:
        _, pull_back = jax.vjp(lambda values: add(j, cotangent, values, fixed), values)
        return total + pull_back(cotangent)[0]

    return repeat(count, step, jnp.zeros_like(values))


# The same sum for reverse mode alone, which it allows whatever the count.
accumulate_for_gradient = jax.custom_vjp(accumulate, nondiff_argnums=(0, 1))
accumulate_for_gradient.defvjp(
    lambda add, size, *args: (accumulate(add, size, *args), args),
    lambda add, size, args, bar: (None, accumulate_transposed(add, bar, *args), None),
)
