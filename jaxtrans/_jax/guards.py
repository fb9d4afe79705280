"""How functions behave under the caller's vmap and grad, where JAX's own way would not do."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxtrans._errors import InputError
from jaxtrans._jax.rows import batched_map

T = TypeVar("T")


def _in_some(
    function: Callable[..., T], args: tuple, chosen: list[bool]
) -> tuple[Callable[[list[Array]], T], list[Array]]:
    """A function of the chosen leaves of `args` alone, and those leaves."""
    leaves, structure = jax.tree.flatten(args)

    def of_some(some: list[Array]) -> T:
        given = iter(some)
        both = zip(leaves, chosen, strict=True)
        merged = [next(given) if new else old for old, new in both]
        return function(*jax.tree.unflatten(structure, merged))

    return of_some, [leaf for leaf, wanted in zip(leaves, chosen, strict=True) if wanted]


def sparse_jvp(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    """`jax.jvp` that skips symbolic zeros: an infinite derivative times zero would be NaN."""
    along = jax.tree.leaves(tangents)
    moving = [not isinstance(tangent, SymbolicZero) for tangent in along]
    of_some, some = _in_some(function, primals, moving)
    return jax.jvp(of_some, (some,), ([t for t in along if not isinstance(t, SymbolicZero)],))


def without_derivative(function: Callable[..., T], reason: str) -> Callable[..., T]:
    def refuse(*_: object) -> NoReturn:
        raise InputError(reason)

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


@jax.custom_jvp
def undefined_if(failed: Array, value: Array, inputs: object) -> Array:
    """`value`. If it has `failed`, its derivatives of every order in all the inputs are NaN.

    Otherwise they would be 0 wherever a `where` stands between an input and the value.
    """
    return value


@functools.partial(undefined_if.defjvp, symbolic_zeros=True)
def _undefined_if_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (failed, value, inputs), (_, change, moves) = primals, tangents
    if isinstance(change, SymbolicZero):
        change = jnp.zeros_like(value)
    slope = undefined_if(failed, jnp.where(failed, jnp.nan, 0).astype(value.dtype), inputs)
    for move in jax.tree.leaves(moves):
        if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0:
            change += slope * jnp.where(failed, move, 0).sum().astype(value.dtype)
    return undefined_if(*primals), change


def in_turns(
    function: Callable[..., T], lanes: int, *, last_is_free: bool = False
) -> Callable[..., T]:
    """`function`, which any nest of `vmap`s runs at most `lanes` at a time.

    If `last_is_free`, a map over the last argument alone is left to the function, which can then
    share the rest of its work.
    """
    turns = custom_vmap(function)

    @turns.def_vmap
    def _(size: int, batched: list, *args: object) -> tuple[T, object]:
        def mapped(*args: object) -> T:
            of_some, some = _in_some(function, args, jax.tree.leaves(batched))
            is_free = last_is_free and not any(jax.tree.leaves(batched[:-1]))
            return batched_map(of_some, some, size if is_free else lanes)

        result = in_turns(mapped, max(1, lanes // size))(*args)
        return result, jax.tree.map(lambda _: True, result)

    # Reverse mode cannot pass a custom vmap, so derivatives go round it.
    whole = jax.custom_jvp(turns)
    whole.defjvp(functools.partial(sparse_jvp, function), symbolic_zeros=True)
    return whole


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _(size: int, batched: list, flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any(0)), False


def step_if(wanted: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if it is wanted, and otherwise `state`, for use in a `custom_jvp` rule.

    There, `vmap` would turn a conditional whose lanes differ into one that stops the gradients of
    its tangents, which reverse mode cannot transpose. So all of the lanes take the step together.
    """
    moved = jax.lax.cond(_in_any_lane(wanted), step, lambda state: state, state)
    return jax.tree.map(functools.partial(jnp.where, wanted), moved, state)
