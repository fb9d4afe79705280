"""The random part of a resample. It depends on the seed, on its number and on nothing else."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import take
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import stage
from jaxtrans._jax.trees import record, static

_WORD = 32


@record
class Units:
    """What is drawn: rows, or clusters of rows."""

    of_row: Array  # per row, the number of its unit
    count: Array
    capacity: int = static()  # at least `count`

    def totals(self, layout: Layout, values: Array) -> Array:
        """Per-row values, summed within each unit."""
        tally = functools.partial(layout.hardware.tally, self.capacity)
        return layout.total(tally, self.of_row, values, at_once=True)


class Draw(NamedTuple):
    """Which resample."""

    seed: Array  # two 32-bit words
    number: Array

    @property
    def key(self) -> Array:
        key = jax.random.wrap_key_data(self.seed, impl="threefry2x32")
        return jax.random.fold_in(key, self.number)

    def keys(self, ways: int) -> list[Array]:
        """One for each way of clustering."""
        return [self.key, *(jax.random.fold_in(self.key, k) for k in range(1, ways))]


def seed_of(key: Array) -> Array:
    """The seed that a JAX key of any kind stands for."""
    return jax.random.bits(key, (2,), jnp.uint32)


def with_replacement(key: Array, units: Units) -> Array:
    # Draw i depends on the key and on i alone, so padding and precision do not change a resample.
    return jax.random.randint(key, (units.capacity,), 0, units.count, jnp.int32)


@stage
def multiplicities(hardware: Hardware, draw: Draw, ways: list[Units]) -> Array:
    """How many times each row is drawn: the product of its units' counts in each way."""

    def in_way(key: Array, units: Units) -> Array:
        wanted = (jnp.arange(units.capacity) < units.count).astype(jnp.int32)
        drawn = hardware.tally(units.capacity, with_replacement(key, units), wanted)
        return take(drawn, units.of_row)

    return functools.reduce(jnp.multiply, map(in_way, draw.keys(len(ways)), ways))


def by_word(totals: Array) -> Array:
    """(..., units) as (..., bits of a word, words), for `signed_sum`."""
    padding = [(0, 0)] * (totals.ndim - 1) + [(0, -totals.shape[-1] % _WORD)]
    return jnp.pad(totals, padding).reshape(*totals.shape[:-1], -1, _WORD).swapaxes(-1, -2)


def signed_sum(key: Array, totals: Array) -> Array:
    """Σ ±total over the units, with each sign from one random bit."""
    words = jax.random.bits(key, totals.shape[-1:], jnp.uint32)
    signed = (
        jnp.where(words & jnp.uint32(1 << bit) > 0, 1, -1) * totals[..., bit, :]
        for bit in range(_WORD)
    )
    return sum(signed, jnp.zeros((), totals.dtype)).sum(-1)
