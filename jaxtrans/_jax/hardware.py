"""What suits a CPU, and what a GPU. Every such choice is made here.

A CPU is fastest on one piece of work at a time, in chunks that fit its cache, and it branches and
loops for nothing. A GPU pays for each kernel that is launched and for each flag that the host must
read, so it takes as much at once as its memory holds. The `batching` option picks one of the two,
and either can run on any device.
"""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtrans._jax import atomics
from jaxtrans._jax.indexing import add_at, add_runs, take
from jaxtrans._jax.tracing import flat, rolled
from jaxtrans._jax.trees import constant

T = TypeVar("T")

CACHED_ROWS = 36_864  # a chunk that a CPU's cache holds, and that float32 can add up in order
MOST_LANES = 256
_WIDEST_SCATTER = 32  # XLA's CPU compiler makes a wider one a slow loop over the rows
_PADDED_ROW = 2 * 48 * 8  # bytes: 16 sparse columns, 16 factors and 16 linear ones, raw and placed
# A fit keeps its padded columns for as long as it lives, which at this many rows is 0.4 GiB.
_MOST_PADDED_ROWS = 2**20


class Hardware:
    memory: ClassVar[int]  # the default budget in bytes, if the device cannot be asked
    longest_chunk: ClassVar[int]
    wide_rows: ClassVar[int]  # how many are taken at once, where each holds dozens of numbers
    unrolled: ClassVar[int]  # the most terms that are taken in one kernel
    # Whether θ values, terms and resamples are vmapped as widely as the budget allows.
    vectorises: ClassVar[bool]
    # Whether a conditional that skips work saves more than it costs.
    branches: ClassVar[bool]
    # Whether Python calls a fit's stages one by one; otherwise each task is one program.
    calls_stages: ClassVar[bool]

    def padded_rows(self, budget: int) -> int:
        """Up to this many rows, programs keep room for other formulas, which spares compiling."""
        raise NotImplementedError

    def fits_at_once(self, most: int, rows: int) -> int:
        """How many fits of so many rows are vmapped together, if the memory holds `most`."""
        raise NotImplementedError

    def add_runs(self, table: Array, index: Array, values: Array) -> Array:
        """Add each row of `values` into a vector, from an index at which it is known to fit."""
        raise NotImplementedError

    def tally(self, size: int, index: Array, values: Array) -> Array:
        """Sum `values` by `index`. A further axis of `values` is kept."""
        raise NotImplementedError

    def take(self, table: Array, index: Array) -> Array:
        """Each row's entry of a vector, where the derivative in that vector may be wanted."""
        raise NotImplementedError

    def short_loop(self, count: int, step: Callable[[Array, T], T], state: T) -> T:
        """A few steps of elementwise work."""
        raise NotImplementedError

    def apart(self, function: Callable[[], T], anything: Array) -> T:
        """`function()`, which looks rows up in a table, beside arithmetic that does not."""
        raise NotImplementedError

    def counts_at_once(self, dtype: DTypeLike) -> bool:
        """Whether a plain histogram takes all the chunks in one go."""
        return False


@constant
class Cpu(Hardware):
    memory: ClassVar[int] = 2**28
    longest_chunk: ClassVar[int] = CACHED_ROWS
    wide_rows: ClassVar[int] = 2048
    unrolled: ClassVar[int] = 4
    vectorises: ClassVar[bool] = False
    branches: ClassVar[bool] = True
    calls_stages: ClassVar[bool] = True

    def padded_rows(self, budget: int) -> int:
        return CACHED_ROWS

    def fits_at_once(self, most: int, rows: int) -> int:
        return max(1, min(most, 2**13 // rows, 8))  # a batch that has left the cache gains nothing

    def add_runs(self, table: Array, index: Array, values: Array) -> Array:
        for first in range(0, values.shape[1], _WIDEST_SCATTER):
            at = index + first if first else index
            table = add_runs(table, at, values[:, first : first + _WIDEST_SCATTER])
        return table

    def tally(self, size: int, index: Array, values: Array) -> Array:
        return add_at(jnp.zeros((size, *values.shape[index.ndim :]), values.dtype), index, values)

    def take(self, table: Array, index: Array) -> Array:
        return take(table, index)

    def short_loop(self, count: int, step: Callable[[Array, T], T], state: T) -> T:
        return rolled(lax.fori_loop)(0, count, step, state)

    def apart(self, function: Callable[[], T], anything: Array) -> T:
        # XLA's CPU backend does not vectorise a loop that holds a look-up, so an `exp` fused with
        # one costs four times as much. A conditional that is true for all data keeps them apart.
        traced = rolled(jax.jit(flat(function)))
        shapes = jax.eval_shape(traced)
        always = jnp.nan_to_num(anything.ravel()[0]) < jnp.inf
        return rolled(lax.cond)(always, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))

    def counts_at_once(self, dtype: DTypeLike) -> bool:
        return dtype == jnp.float64  # long float32 sums lose digits


@constant
class Gpu(Hardware):
    memory: ClassVar[int] = 2**32
    longest_chunk: ClassVar[int] = 2**26  # so that 32 bits number the entries of a pass
    wide_rows: ClassVar[int] = 2**16
    unrolled: ClassVar[int] = 16
    vectorises: ClassVar[bool] = True
    branches: ClassVar[bool] = False
    calls_stages: ClassVar[bool] = False

    def padded_rows(self, budget: int) -> int:
        affordable = budget // (2 * _PADDED_ROW)
        return max(CACHED_ROWS, min(affordable, _MOST_PADDED_ROWS))

    def fits_at_once(self, most: int, rows: int) -> int:
        return max(1, min(most, MOST_LANES))

    def add_runs(self, table: Array, index: Array, values: Array) -> Array:
        return table + atomics.add_runs(len(table), index, values)

    def tally(self, size: int, index: Array, values: Array) -> Array:
        kept = values.shape[index.ndim :]
        runs = values.reshape(index.size, -1)
        width = runs.shape[1]
        return atomics.add_runs(size * width, index.ravel() * width, runs).reshape(size, *kept)

    def take(self, table: Array, index: Array) -> Array:
        return atomics.read_runs(table, index.ravel(), 1).reshape(index.shape)

    def short_loop(self, count: int, step: Callable[[Array, T], T], state: T) -> T:
        for number in range(count):
            state = step(jnp.int32(number), state)
        return state

    def apart(self, function: Callable[[], T], anything: Array) -> T:
        return function()


CPU, GPU = Cpu(), Gpu()
