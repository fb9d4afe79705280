"""The rule for rows that have a coefficient to themselves, on the host and in a program alike.

Their residuals are zero at every θ, so they say nothing about it or about the errors. Left in, they
would put a spike in the error density and add their Jacobians to the likelihood.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import take

Rows = TypeVar("Rows")  # an array of JAX or of NumPy


def without_lone_rows(
    kept: Rows,
    groupings: Iterable[tuple[Rows, int]],
    nonzero: Rows,
    is_single: Callable[[Rows, int, Rows], Rows],
    count: Callable[[Rows], Rows],
) -> Rows:
    """Drop each row that is alone in a group, or is the only one where a linear column is not 0.

    That can leave others alone, so the caller repeats it. A grouping is its codes and their number,
    and `is_single` marks the rows whose group has one `kept` row. `nonzero` is (columns, rows), and
    `count` adds up each of its lines.
    """
    marked = cast(Array, nonzero) & cast(Array, kept)
    has_one = cast(Array, count(cast(Rows, marked))) == 1
    left = cast(Array, kept) & ~(marked & has_one[:, None]).any(0)
    for codes, size in groupings:
        left = left & ~cast(Array, is_single(codes, size, kept))
    return cast(Rows, left)


def lone_noise(linear: Rows, scales: Rows) -> Rows:
    """The variance of each linear column's coefficient over an error's, if it rests on one row.

    Otherwise it is 0. `linear` is (columns, rows), and the coefficients are per so many `scales`.
    """
    columns = cast(Array, linear)
    xp = columns.__array_namespace__()
    is_lone = (columns != 0).sum(1) == 1
    return xp.where(is_lone, (cast(Array, scales) / xp.where(is_lone, columns.sum(1), 1)) ** 2, 0)


def informative(
    hardware: Hardware, codes: Array, levels: tuple[int, ...], linear: Array, present: Array
) -> Array:
    """The rows that are not alone, nor become so. `codes` and `linear` have rows first."""

    def is_single(column: Array, size: int, kept: Array) -> Array:
        return take(hardware.tally(size, column, kept.astype(jnp.int32)), column) == 1

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = state[0]
        groupings = zip(codes.T, levels, strict=True)
        left = without_lone_rows(kept, groupings, linear.T != 0, is_single, lambda v: v.sum(1))
        return left, (left != kept).any()

    return jax.lax.while_loop(lambda state: state[1], drop, (present, jnp.array(True)))[0]
