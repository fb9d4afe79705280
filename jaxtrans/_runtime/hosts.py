"""Agreement between the processes that share a fit. With one process, it costs nothing."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtrans._errors import InputError


class Hosts(NamedTuple):
    """The processes among which the rows are divided: those of `mesh`."""

    mesh: Mesh | None = None

    @property
    def several(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def rank(self) -> int:
        return jax.process_index() if self.several else 0

    @property
    def local_devices(self) -> int:
        return 1 if self.mesh is None else len(self.mesh.local_devices)

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in order. Values travel as JSON."""
        if not self.several:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        message = np.frombuffer(json.dumps(value).encode(), np.uint8)
        lengths = process_allgather(np.int32(len(message)))
        size = 2 ** int(lengths.max()).bit_length()
        messages = process_allgather(np.pad(message, (0, size - len(message))))
        return [json.loads(bytes(row[:n])) for row, n in zip(messages, lengths, strict=True)]

    def total(self, value: Any) -> Any:
        """The sum over processes of a number or an array."""
        return np.sum(self.gather(np.asarray(value).tolist()), 0) if self.several else value

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every process if one finds bad input, so that none is left waiting."""
        try:
            yield
        except InputError as error:
            self.gather(str(error))
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise InputError(f"Process {rank}: {message}")

    def place(self, rows: np.ndarray) -> jax.Array:
        """Put this process's chunks on its devices, as its share of one array."""
        if self.mesh is None:
            return jax.device_put(rows)
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        shape = (len(rows) // self.local_devices * self.mesh.size, *rows.shape[1:])
        shares = zip(np.split(rows, self.local_devices), self.mesh.local_devices, strict=True)
        parts = [jax.device_put(share, device) for share, device in shares]
        return jax.make_array_from_single_device_arrays(shape, sharding, parts)

    def local_rows(self, rows: jax.Array, count: int) -> np.ndarray:
        """This process's rows of a per-row array, as float64 of shape (count, ...)."""
        if self.mesh is None:
            chunks = np.asarray(rows)
        else:
            rows = jax.device_put(
                rows, NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
            )
            shards = sorted(rows.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            chunks = np.concatenate([np.asarray(shard.data) for shard in shards])
        joined = np.moveaxis(chunks, -1, 1).reshape(-1, *chunks.shape[1:-1])
        return joined[:count].astype(float, copy=False)
