"""The host's passes over all of the rows, a part at a time and on several cores.

Beside a GPU these passes would otherwise take twenty times as long as the fit itself. A part's
temporary arrays stay in the cache, and NumPy lets other threads run while it works on one.
"""

import contextvars
import functools
import itertools
import os
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxtrans._runtime.environment import CORES
from jaxtrans._runtime.threads import Pool

T = TypeVar("T")

PART_ROWS = 2**18
_THREADS = min(CORES, 8)  # more only wait for the memory, or for Python's lock


@functools.cache
def _pool_of(process: int) -> Pool:
    """A forked process needs its own, since it has none of its parent's threads."""
    return Pool(_THREADS, "jaxtrans-rows")


def runs_of(rows: slice, length: int) -> list[slice]:
    """Some consecutive rows, cut into runs of at most that length."""
    starts = range(rows.start, rows.stop, length)
    return [slice(start, min(start + length, rows.stop)) for start in starts]


def by_parts(function: Callable[[slice], T], rows: int) -> list[T]:
    """A function of each run of rows, in order. It is called at least once, and may not nest.

    The parts do not depend on the number of cores, so neither does a sum over them.
    """
    if rows <= PART_ROWS:
        return [function(slice(0, rows))]
    parts = runs_of(slice(0, rows), PART_ROWS)
    each = -(-len(parts) // _THREADS)
    context = contextvars.copy_context()  # it holds the caller's `np.errstate`

    def share(first: int) -> list[T]:
        return [context.copy().run(function, part) for part in parts[first : first + each]]

    shares = _pool_of(os.getpid()).map(share, range(0, len(parts), each))
    return list(itertools.chain.from_iterable(shares))


def rowwise(
    function: Callable[..., ArrayLike], *arrays: np.ndarray, dtype: DTypeLike = float
) -> np.ndarray:
    """`function(*arrays)`, where it takes each row by itself and keeps the first one's shape."""
    result = np.empty(arrays[0].shape, dtype)

    def fill(part: slice) -> None:
        result[part] = function(*(array[part] for array in arrays))

    by_parts(fill, len(result))
    return result


def row_numbers(rows: int) -> np.ndarray:
    """`np.arange`, whose time goes into touching fresh memory."""
    numbers = np.empty(rows, int)
    by_parts(lambda part: np.copyto(numbers[part], np.arange(part.start, part.stop)), rows)
    return numbers


def rows_where(condition: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """The positions of the rows in which `condition(*arrays)` holds, once for each such entry."""

    def positions(part: slice) -> np.ndarray:
        return part.start + condition(*(array[part] for array in arrays)).nonzero()[0]

    return np.concatenate(by_parts(positions, len(arrays[0])))


def extremes(column: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value."""

    def of_part(part: slice) -> tuple[float, float]:
        values = np.ascontiguousarray(column[part])  # a matrix's column is slow to read twice
        return values.min(initial=np.inf), values.max(initial=-np.inf)

    lows, highs = np.transpose(by_parts(of_part, len(column)))
    return float(lows.min()), float(highs.max())


def cross_products(matrix: np.ndarray) -> np.ndarray:
    """AᵀA."""

    def of_part(part: slice) -> np.ndarray:
        # BLAS pays only for many columns.
        return np.einsum("ij,ik->jk", matrix[part], matrix[part], optimize=matrix.shape[1] > 8)

    return np.sum(by_parts(of_part, len(matrix)), 0)
