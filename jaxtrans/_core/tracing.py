"""Halving the time that JAX takes to trace a stage.

Every operator of `jax.numpy` is a `jit` of its own, which is traced, differentiated and lowered as
a separate function. With `jit` disabled during the trace, it is just a primitive.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def flat(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function without inner `jit`s. Its loops of fixed length must be `rolled`."""
    return jax.disable_jit()(function)


def rolled(function: Callable[P, T]) -> Callable[P, T]:
    """Undo `flat`, under which a loop of fixed length would be unrolled."""
    return jax.disable_jit(False)(function)
