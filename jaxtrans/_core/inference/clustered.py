"""Clusters in one way or several, whose labels may be traced. A fit does the same on the host."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.factors import crossing
from jaxtrans._core.results.variance import multiway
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

    def coarsest(self) -> tuple["TracedClusters", Array]:
        """With each way that lies within another moved to the end, and how many come before them.

        Such a way adds nothing, and is made one cluster. Of two equal ways, the first stays.
        """
        rows = len(self.present)
        within = [
            [self._replace(ways=[other]).nest(way, rows) for other in self.ways]
            for way in self.ways
        ]
        is_within = jnp.array(within)
        is_later = jnp.tri(len(self.ways), k=-1, dtype=bool)
        is_needless = (is_within & (~is_within.T | is_later)).any(1)
        order = jnp.argsort(is_needless, stable=True)
        ways = jnp.where(is_needless[:, None], 0, jnp.stack(self.ways))[order]
        return self._replace(ways=list(ways)), (~is_needless).sum()

    def signed_variances(self, influence: Array, used: Array | int) -> Array:
        """The terms of inclusion and exclusion for the first `used` ways, the single ones first."""
        terms = []
        for size in range(1, len(self.ways) + 1):
            for some in itertools.combinations(range(len(self.ways)), size):
                codes = numbered([self.ways[k] for k in some]) if size > 1 else self.ways[some[0]]
                square = jnp.square(self.hardware.tally(len(codes), codes, influence)).sum()
                terms.append(jnp.where(some[-1] < used, (-1) ** (size + 1) * square, 0))
        return jnp.stack(terms)

    def variance(self, influence: Array) -> Array:
        return multiway(self.signed_variances(influence, len(self.ways)), len(self.ways))
