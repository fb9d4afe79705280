"""Agreement between the processes that share a fit. With one process, it costs nothing."""

import contextlib
import functools
import json
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from jaxtrans._errors import InputError
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.row_passes import PART_ROWS, extremes, rowwise

T = TypeVar("T")


@functools.lru_cache(8)
def some_rows(rows: int, total: int, most: int) -> np.ndarray:
    """A host's share of about `most` of all hosts' rows: in order, and the same at every call."""
    if total <= most:
        chosen = np.arange(rows)
    else:
        share = round(rows * most / total)
        chosen = np.sort(np.random.default_rng(0).choice(rows, share, replace=False))
    chosen.flags.writeable = False
    return chosen


class Hosts(NamedTuple):
    """The processes among which the rows are divided: those of `mesh`."""

    mesh: Mesh | None = None

    @property
    def several(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def _owners(self) -> list[int]:
        """The process of each device."""
        return [0] if self.mesh is None else [d.process_index for d in self.mesh.devices.flat]

    @property
    def processes(self) -> list[int]:
        """In the order in which `gather` gives their values. They need not be all of the job's."""
        return list(dict.fromkeys(self._owners))

    @property
    def rank(self) -> int:
        return self.processes.index(jax.process_index()) if self.several else 0

    @property
    def local_devices(self) -> int:
        return 1 if self.mesh is None else len(self.mesh.local_devices)

    def gather(self, value: T) -> list[T]:
        """Every process's value, in order. Values travel as JSON."""
        if not self.several:
            return [value]
        message = np.frombuffer(json.dumps(value).encode(), np.uint8)
        lengths = self._all_gather(np.array(len(message), np.int32))
        size = 2 ** int(lengths.max()).bit_length()
        messages = self._all_gather(np.pad(message, (0, size - len(message))))
        return [json.loads(bytes(row[:n])) for row, n in zip(messages, lengths, strict=True)]

    def _all_gather(self, value: np.ndarray) -> np.ndarray:
        assert self.mesh is not None
        with host_settings():
            shares = self.place(np.stack([value] * self.local_devices))
            whole = jax.jit(_same, out_shardings=NamedSharding(self.mesh, PartitionSpec()))(shares)
            return np.asarray(whole)[[self._owners.index(process) for process in self.processes]]

    def joined(self, values: np.ndarray) -> np.ndarray:
        """Every process's rows, one after another."""
        if not self.several:
            return values
        rows = [row for share in self.gather(values.tolist()) for row in share]
        return np.array(rows, values.dtype).reshape(-1, *values.shape[1:])

    def total(self, value: ArrayLike) -> np.ndarray:
        """The sum over processes of a number or an array."""
        value = np.asarray(value)
        if not self.several or not value.size:
            return value
        is_matrix = value.ndim == 2 and value.dtype == np.float64  # too large to go as text
        return np.sum(self._all_gather(value) if is_matrix else self.gather(value.tolist()), 0)

    def even_moments(self, column: np.ndarray) -> np.ndarray:
        """The number of values over all processes, and the sums of their 2nd and 4th powers."""
        squares = np.square(column)
        return self.total([len(squares), squares.sum(), squares @ squares])

    def ends(self, column: np.ndarray) -> tuple[float, float]:
        """The least and the greatest of a column over all processes."""
        lows, highs = zip(*self.gather(extremes(column)), strict=True)
        return min(lows), max(highs)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every process if one finds bad input, so that none is left waiting."""
        try:
            yield
        except InputError as error:
            self.gather(str(error))
            raise
        for process, message in zip(self.processes, self.gather(None), strict=False):
            if message is not None:
                raise InputError(f"Process {process}: {message}")

    def place(self, rows: np.ndarray) -> jax.Array:
        """Put this process's chunks on its devices, as its share of one array."""
        if self.mesh is None:
            return jax.device_put(rows)
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        shape = (len(rows) // self.local_devices * self.mesh.size, *rows.shape[1:])
        shares = zip(np.split(rows, self.local_devices), self.mesh.local_devices, strict=True)
        parts = [jax.device_put(share, device) for share, device in shares]
        return jax.make_array_from_single_device_arrays(shape, sharding, parts)

    def replicate(self, value: ArrayLike) -> jax.Array:
        """Put a value that every process holds on every device."""
        assert self.mesh is not None
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = self.replicate(jax.random.key_data(value))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
        value = np.asarray(value)
        parts = [jax.device_put(value, device) for device in self.mesh.local_devices]
        sharding = NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_single_device_arrays(value.shape, sharding, parts)

    def local_rows(self, rows: jax.Array, count: int) -> np.ndarray:
        """This process's rows of a per-row array, as float64 of shape (count, ...)."""
        is_staged = self.mesh is None and _is_staged(rows)
        if self.mesh is None:
            chunks = fetched_rows(rows)
        else:
            by_rows = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
            rows = jax.device_put(rows, by_rows)
            shards = sorted(rows.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            chunks = np.concatenate([np.asarray(shard.data) for shard in shards])
        joined = np.moveaxis(chunks, -1, 1).reshape(-1, *chunks.shape[1:-1])
        if is_staged or joined.dtype != float:
            return rowwise(np.asarray, joined[:count])
        return joined[:count]


def _is_staged(rows: jax.Array) -> bool:
    return rows.size > PART_ROWS and all(device.platform == "gpu" for device in rows.devices())


def fetched_rows(rows: jax.Array) -> np.ndarray:
    """A read-only view of an array on one device. Copy it soon, as pinned memory is scarce."""
    with host_settings():
        if _is_staged(rows):
            # They arrive in pinned memory, out of which JAX itself would copy on only one core.
            rows = jax.device_put(rows, rows.sharding.with_memory_kind("pinned_host"))
        return np.asarray(rows)


def _same(value: jax.Array) -> jax.Array:
    return value
