"""Any number of rows through a compiled program, a block at a time."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtrans._jax.hardware import Hardware
from jaxtrans._runtime.hosts import fetched_rows
from jaxtrans._runtime.row_passes import runs_of
from jaxtrans._runtime.runner import run_alone

T = TypeVar("T")

FEW_ROWS = 1024


def block_length(rows: int, hardware: Hardware, *, is_wide: bool = False) -> int:
    """One of a few lengths, so that new sizes of input need no compilation.

    The work `is_wide` if it holds dozens of numbers for each row.
    """
    if rows <= 2**14:
        return FEW_ROWS
    # A GPU takes about as long over the longest block as over the trip to it and back.
    return 2**20 if hardware.vectorises and rows > 2**17 and not is_wide else 2**16


def blocks_among(rows: int, length: int) -> list[slice]:
    """There is one even if there are no rows."""
    return runs_of(slice(0, rows), length) or [slice(0, 0)]


def padded_block(values: np.ndarray, rows: slice, length: int) -> np.ndarray:
    """The last value is repeated, which leaves a block's range as it is."""
    part = np.asarray(values[rows], float)
    if len(part) == length:
        return part
    block = np.full(length, part[-1] if len(part) else np.nan)
    block[: len(part)] = part
    return block


def joined(blocks: Iterable[T], rows: int) -> T:
    """NumPy arrays from the results for each block. They are all set going before any is read."""

    def join(*parts: jax.Array) -> np.ndarray:
        arrays = list(map(fetched_rows, parts))
        return (arrays[0].copy() if len(arrays) == 1 else np.concatenate(arrays))[:rows]

    return jax.tree.map(join, *blocks)


def by_block(task: Callable[..., T], shared: tuple, columns: tuple, length: int) -> Any:
    """`task(*shared, *columns)`, where the columns are pytrees of vectors of one length."""
    rows = len(jax.tree.leaves(columns)[0])

    def of_block(part: slice) -> T:
        block = jax.tree.map(lambda values: padded_block(values, part, length), columns)
        return run_alone(length, task, *shared, *block)

    return joined(map(of_block, blocks_among(rows, length)), rows)
