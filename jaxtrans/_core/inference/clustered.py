"""Clusters in one way or several, whose labels may be traced. A fit does the same on the host."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.factors import crossing
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import take


def numbered(labels: list[Array]) -> Array:
    """Each row's combination of some labels, numbered from 0 in their order."""
    order, _, begins = crossing(labels)
    return jnp.zeros_like(order).at[order].set(jnp.cumsum(begins, dtype=order.dtype) - 1)


class TracedClusters(NamedTuple):
    """Every array is a vector over the rows, and every code is below their number."""

    hardware: Hardware
    ways: list[Array]
    present: Array

    def occurring(self, codes: Array, size: int) -> Array:
        """How many of some codes occur."""
        return (self.hardware.tally(size, codes, self.present.astype(jnp.int32)) > 0).sum()

    @property
    def fewest(self) -> Array | None:
        counts = [self.occurring(way, len(way)) for way in self.ways]
        return jnp.stack(counts).min() if counts else None

    def nest(self, codes: Array, size: int) -> Array:
        """Whether, in some way, each level of a factor lies in one cluster."""
        places, found = jnp.where(self.present, codes, size), jnp.array(False)
        for way in self.ways:
            any_one = jnp.zeros(size, way.dtype).at[places].set(way, mode="drop")
            found |= ((take(any_one, codes) == way) | ~self.present).all()
        return found

    def variance(self, influence: Array) -> Array:
        """By inclusion and exclusion; where that is not positive, the sum over the single ways."""
        total = single = jnp.zeros((), influence.dtype)
        for size in range(1, len(self.ways) + 1):
            for ways in itertools.combinations(self.ways, size):
                codes = numbered(list(ways)) if size > 1 else ways[0]
                square = jnp.square(self.hardware.tally(len(codes), codes, influence)).sum()
                total, single = total - (-1) ** size * square, single + (size == 1) * square
        return jnp.where(total > 0, total, single)
