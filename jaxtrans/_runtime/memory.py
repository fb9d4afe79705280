"""The memory budget, what a program takes of it, and the chunks and lanes that follow."""

import dataclasses
import math
from typing import NamedTuple

import jax
from jax.sharding import Mesh

from jaxtrans._core.hardware import Hardware
from jaxtrans._core.rows import Layout

_budgets: dict[jax.Device, int] = {}


def default_budget(hardware: Hardware, device: jax.Device) -> int:
    """A power of two, from a quarter to a half of what an accelerator has free.

    Programs are compiled for a budget, so it changes only if that much is no longer free.
    """
    stats = (device.memory_stats() if device.platform != "cpu" else None) or {}
    if not hardware.vectorises or "bytes_limit" not in stats:
        return hardware.memory
    free = max(stats["bytes_limit"] - stats.get("bytes_in_use", 0), 2**21)
    share = 2 ** math.floor(math.log2(free / 2))
    kept = _budgets.get(device, 0)
    _budgets[device] = kept if share / 2 <= kept <= free * 3 / 4 else share
    return _budgets[device]


class Needs(NamedTuple):
    """The bytes that a model's programs take."""

    kept: int  # per row, throughout
    derivative: int  # per row of a chunk, in a pass that takes second derivatives
    theta: int  # per row of a chunk, for each θ in flight
    square: int  # a matrix of the coefficients
    own: int  # a user's functions, at each θ
    number: int

    def layout(self, hardware: Hardware, budget: int, rows: int, mesh: Mesh | None) -> Layout:
        """Cut at least `rows` rows into chunks that fit the budget."""
        devices = 1 if mesh is None else mesh.size
        share = -(-rows // devices)
        if hardware.vectorises:
            budget = max(budget - self.kept * share - 12 * self.square, budget // 4)
        longest = max(256, min(hardware.longest_chunk, budget // self.derivative))
        chunks = devices * -(-share // longest)
        chunk_rows = -(-rows // chunks)
        if chunks > 1:
            chunk_rows += -chunk_rows % 64  # whole vector registers
        layout = Layout(chunks, chunk_rows, hardware, budget, mesh=mesh)
        if not hardware.vectorises:
            return layout
        # Each θ in flight also holds its residuals.
        each = chunk_rows * self.theta + 2 * share * self.number + self.own
        return dataclasses.replace(layout, theta_bytes=each)
