"""Passes over the rows, in chunks and across devices.

Every per-row array has the shape (chunks, ..., rows in a chunk), and anything but elementwise
arithmetic on it goes through a `Layout`. That one rule bounds the working memory, keeps float32
sums accurate, and lets the rows be sharded. Padding rows have weight zero.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxtrans._jax.hardware import CPU, MOST_LANES, Hardware
from jaxtrans._jax.indexing import take
from jaxtrans._jax.tracing import flat, rolled

T = TypeVar("T")
U = TypeVar("U")
Elementwise = Callable[[Array], Array]

# From here on, a search takes shortcuts: the rounding of single rows averages out to about 1e-6.
LARGE_ROWS = 120_000


class Footprint(NamedTuple):
    """The bytes that each piece of work takes while it is in flight, where such work is vmapped."""

    theta: int = 1
    counting: int = 1  # a θ whose residuals are only counted
    resample: int = 0  # besides its θ values
    resampled_theta: int = 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How the rows are cut up, and how much is done at once."""

    chunks: int
    chunk_rows: int
    hardware: Hardware = CPU
    memory: int = CPU.memory  # the bytes that the passes may take on each device
    takes: Footprint = Footprint()  # noqa: RUF009
    mesh: Mesh | AbstractMesh | None = None
    is_large: bool = False  # by the number of rows without the padding, which must change no result

    @property
    def capacity(self) -> int:
        return self.chunks * self.chunk_rows

    @property
    def device_rows(self) -> int:
        return self._local_chunks * self.chunk_rows

    def lanes(self, each: int) -> int:
        """How many pieces of work of `each` bytes are vmapped together."""
        return max(1, min(self.memory // each, MOST_LANES)) if self.hardware.vectorises else 1

    @property
    def theta_batch(self) -> int:
        return self.lanes(self.takes.theta)

    def among(self, resamples: int) -> "Layout":
        """With the memory that is left to each of so many resamples in flight."""
        if not self.hardware.vectorises:
            return self
        left = max(self.memory // resamples - self.takes.resample, 1)
        takes = self.takes._replace(theta=self.takes.resampled_theta)
        return dataclasses.replace(self, memory=left, takes=takes)

    def holds_all_rows(self, dtype: DTypeLike) -> bool:
        """Whether the budget holds the 20 numbers a row that unchunked second derivatives keep."""
        return 20 * jnp.dtype(dtype).itemsize * self.capacity <= self.memory

    def split(self, values: Array) -> Array:
        """Pad (n, ...) with zeros and reshape it to (chunks, ..., chunk_rows)."""
        if self.chunks > 1 and values.ndim == 2 and 0 < values.size < 2**31 and self.mesh is None:
            # One gather, where padding and transposing would make two more copies.
            count, width = values.shape
            row = jnp.arange(self.capacity, dtype=jnp.int32).reshape(self.chunks, 1, -1)
            index = (
                jnp.minimum(row, count - 1) * width + jnp.arange(width, dtype=row.dtype)[:, None]
            )
            return jnp.where(row < count, take(values.ravel(), index), 0)
        padding = [(0, self.capacity - len(values))] + [(0, 0)] * (values.ndim - 1)
        blocks = jnp.pad(values, padding).reshape(self.chunks, self.chunk_rows, *values.shape[1:])
        return jnp.moveaxis(blocks, 1, -1)

    def join(self, rows: Array) -> Array:
        """Undo `split`, keeping the padding."""
        return jnp.moveaxis(rows, -1, 1).reshape(self.capacity, *rows.shape[1:-1])

    def scattered(self, count: int, present: Array) -> Array:
        """One row from each of equal stretches, at offsets that no period in the data can match."""
        number = jnp.arange(count, dtype=jnp.uint32)
        jitter = ((number * jnp.uint32(2654435769)) >> 16).astype(jnp.float32) / 2**16
        # Without weights the mask is a constant, which the compiler would take seconds to fold.
        present = lax.optimization_barrier(present)
        last = jnp.where(present.ravel(), jnp.arange(self.capacity, dtype=jnp.int32), 0).max()
        rows = (number.astype(jnp.float32) + jitter) * ((last + 1).astype(jnp.float32) / count)
        return jnp.minimum(rows.astype(jnp.int32), last)

    def taken(self, values: Array, rows: Array) -> Array:
        """Some rows of a per-row array, laid out by `of_sample`."""
        chunk, place = jnp.divmod(rows, self.chunk_rows)
        return jnp.moveaxis(values[chunk, ..., place], 0, -1)[None]

    def of_sample(self, rows: int) -> "Layout":
        return dataclasses.replace(self, chunks=1, chunk_rows=rows, is_large=False)

    def pairwise(self, function: Callable[[U], T], rows: U, bytes_per_pair: int) -> T:
        """Map a function that looks at every row over joined rows, a block of them at a time."""
        block = max(1, min(128, self.memory // (4 * bytes_per_pair * self.capacity)))
        return batched_map(jax.checkpoint(function), rows, block)

    def total(self, function: Callable[..., T], *rows: object, at_once: bool = False) -> T:
        """Add up `function(*chunk)` over all chunks.

        With `at_once`, `function` gets all of a device's chunks, leading axis included. That is
        faster for a pass so simple that it needs no scratch beyond a number or two per row.
        """
        return self._reduce(function, rows, jnp.add, 0.0, lax.psum, at_once)

    def accumulate(
        self, add: Callable[..., Array], size: int, dtype: DTypeLike, *rows: object
    ) -> Array:
        """`total` for a vector too large to make for each chunk, with `add(vector, *chunk)`."""

        def local(rows: tuple[object, ...]) -> Array:
            step = jax.checkpoint(flat(lambda table, chunk: (add(table, *chunk), None)))
            table, _ = rolled(lax.scan)(step, jnp.zeros(size, dtype), rows)
            return table if self.mesh is None else lax.psum(table, self.mesh.axis_names)

        return self._on_devices(local, rows, sharded=False)

    def everywhere(self, values: Array) -> Array:
        """The same array, held whole by every device."""
        if self.mesh is None:
            return values
        return lax.with_sharding_constraint(values, NamedSharding(self.mesh, PartitionSpec()))

    def sum(self, function: Callable[..., T], *rows: object) -> T:
        """Sum each result of an elementwise function over the rows, all chunks at once."""

        def sums(*rows: object) -> T:
            return jax.tree.map(lambda values: jnp.sum(values, (0, -1)), function(*rows))

        return self.total(sums, *rows, at_once=True)

    def maximum(self, function: Callable[..., T], *rows: object, at_once: bool = False) -> T:
        """The elementwise maximum of `function(*chunk)` over all chunks; not differentiable."""
        rows = lax.stop_gradient(rows)
        return self._reduce(function, rows, jnp.maximum, -jnp.inf, lax.pmax, at_once)

    def each(self, function: Callable[..., T], *rows: object) -> T:
        """Apply `function` to every chunk, giving new per-row arrays."""

        def local(rows: tuple[object, ...]) -> T:
            if self._local_chunks == 1:
                return jax.tree.map(lambda leaf: leaf[None], function(*_first(rows)))
            return batched_map(lambda chunk: jax.checkpoint(flat(function))(*chunk), rows, 1)

        return self._on_devices(local, rows, sharded=True)

    def total_and_each(self, function: Callable[..., tuple[T, U]], *rows: object) -> tuple[T, U]:
        """`total` of the first result and `each` of the second, in one pass."""

        def local(rows: tuple[object, ...]) -> tuple[T, U]:
            sums, kept = _fold(function, rows, jnp.add, 0.0)
            return sums if self.mesh is None else lax.psum(sums, self.mesh.axis_names), kept

        return self._on_devices(local, rows, sharded=(False, True))

    def mean(self, values: Array, weights: Array) -> Array:
        """The weighted mean of per-row values, for weights that sum to one."""
        return self.sum(jnp.multiply, values, weights)

    def extent(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """The least and the greatest value among rows of positive weight."""
        shared = weights.ndim < values.ndim
        return _extent(self, values, (weights[:, None] if shared else weights) > 0)

    @property
    def _local_chunks(self) -> int:
        return self.chunks // (1 if self.mesh is None else self.mesh.size)

    def _reduce(
        self,
        function: Callable[..., T],
        rows: tuple[object, ...],
        merge: Callable[[Array, Array], Array],
        empty: float,
        across: Callable[..., T],
        once: bool = False,
    ) -> T:
        def local(rows: tuple[object, ...]) -> T:
            if once:
                result = function(*rows)
            else:
                result, _ = _fold(lambda *chunk: (function(*chunk), None), rows, merge, empty)
            return result if self.mesh is None else across(result, self.mesh.axis_names)

        return self._on_devices(local, rows, sharded=False)

    def _on_devices(
        self, local: Callable[[U], T], rows: U, *, sharded: bool | tuple[bool, ...]
    ) -> T:
        if self.mesh is None:
            return local(rows)
        by_rows = PartitionSpec(self.mesh.axis_names)
        result = jax.tree.map(lambda split: by_rows if split else PartitionSpec(), sharded)
        return jax.shard_map(
            local, mesh=self.mesh, in_specs=(by_rows,), out_specs=result, check_vma=False
        )(rows)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _extent(layout: Layout, values: Array, used: Array) -> tuple[Array, Array]:
    def both(values: Array, used: Array) -> list[Array]:
        return [jnp.where(used, v, -jnp.inf).max(-1) for v in (-values, values)]

    negated, high = layout.maximum(both, values, used)
    return -negated, high


@_extent.defjvp
def _extent_jvp(layout: Layout, primals: tuple[Array, Array], tangents: tuple) -> tuple:
    """An end moves with the row that sets it or, if rows tie there, with their mean."""
    (values, used), ends = primals, _extent(layout, *primals)

    def moved(end: Array) -> Array:
        there = used & (values == end[..., None])
        total = layout.sum(lambda rows: rows, jnp.where(there, tangents[0], 0))
        return total / jnp.maximum(layout.sum(lambda rows: rows.astype(end.dtype), there), 1)

    return ends, tuple(map(moved, ends))


def _fold(
    function: Callable[..., tuple[T, U]],
    rows: tuple[object, ...],
    merge: Callable[[Array, Array], Array],
    empty: float,
) -> tuple[T, U]:
    """Merge the first result of every chunk, and stack the second."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        merged, kept = function(*_first(rows))
        return merged, jax.tree.map(lambda leaf: leaf[None], kept)
    # The inner jit keeps the function from being traced twice.
    traced = jax.jit(flat(function))
    shapes, _ = rolled(jax.eval_shape)(lambda rows: traced(*_first(rows)), rows)
    start = jax.tree.map(lambda leaf: jnp.full(leaf.shape, empty, leaf.dtype), shapes)

    def step(carry: T, chunk: tuple[object, ...]) -> tuple[T, U]:
        merged, kept = jax.checkpoint(traced)(*chunk)
        return jax.tree.map(merge, carry, merged), kept

    return rolled(lax.scan)(step, start, rows)


def _first(rows: U) -> U:
    return jax.tree.map(lambda leaf: leaf[0], rows)


@rolled
def batched_map(function: Callable[[U], T], items: U, batch: int) -> T:
    """Map over a leading axis, vectorised `batch` items at a time, and compiled only once."""
    count = len(jax.tree.leaves(items)[0])
    if batch <= 1:
        return lax.map(function, items)
    if batch >= count:
        return jax.vmap(function)(items)
    steps = -(-count // batch)
    batch = -(-count // steps)
    index = jnp.minimum(jnp.arange(steps * batch), count - 1).reshape(steps, batch)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(steps * batch, *leaf.shape[2:])[:count], results)
