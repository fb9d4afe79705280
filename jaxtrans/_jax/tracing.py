"""The JAX settings under which the core is traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def flat(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function in half the time. Its loops of fixed length must be `rolled`.

    Every operator of `jax.numpy` is a `jit` of its own, which is traced, differentiated and lowered
    as a separate function. With `jit` disabled during the trace, it is just a primitive.
    """
    return jax.disable_jit()(function)


def rolled(function: Callable[P, T]) -> Callable[P, T]:
    """Undo `flat`, under which a loop of fixed length would be unrolled."""
    return jax.disable_jit(False)(function)


@contextlib.contextmanager
def core_settings() -> Iterator[None]:
    """Lift the debugging aids that the core cannot work under, for this thread and this block."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield
