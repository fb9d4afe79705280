"""Ways of dividing the rows into groups: their crossings, and which lie within which."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._runtime.hosts import Hosts


class Way(NamedTuple):
    """Every code below `size` occurs on some process."""

    codes: np.ndarray
    size: int

    def among(self, rows: np.ndarray, hosts: Hosts) -> "Way":
        """For some of the rows, numbered afresh."""
        occurs = hosts.total(np.bincount(self.codes[rows], None, self.size)) > 0
        return Way((np.cumsum(occurs) - 1).astype(np.int32)[self.codes[rows]], int(occurs.sum()))

    def totals(self, values: np.ndarray | None, hosts: Hosts) -> np.ndarray:
        sums = np.bincount(self.codes, values, self.size).astype(float)
        return hosts.total(sums[None])[0]

    def crossed(self, other: "Way", hosts: Hosts) -> "Way":
        """With one process, the cells are numbered in the order of the rows."""
        keys = self.codes.astype(np.int64) * other.size + other.codes
        codes, cells = pd.factorize(keys)
        if hosts.several:
            cells = np.unique(hosts.joined(cells))
            codes = np.searchsorted(cells, keys)
        return Way(codes.astype(np.int32), len(cells))

    def is_within(self, other: "Way", hosts: Hosts) -> bool:
        """Whether each of these groups lies in one of the other's."""
        if self.size < other.size or hosts.several:
            return self.size >= other.size and self.crossed(other, hosts).size == self.size
        any_one = np.zeros(self.size, other.codes.dtype)
        any_one[self.codes] = other.codes
        return bool((any_one[self.codes] == other.codes).all())


def cells_of(ways: Sequence[Way], hosts: Hosts) -> Way:
    first, *rest = ways
    return first.crossed(cells_of(rest, hosts), hosts) if rest else first


def coarsest(ways: Sequence[Way], hosts: Hosts) -> list[Way]:
    """Without any that lies within another, and so adds nothing to it as a way of clustering."""
    kept = list(ways)
    for k in reversed(range(len(kept))):
        if any(kept[k].is_within(other, hosts) for other in kept[:k] + kept[k + 1 :]):
            del kept[k]
    return kept


def signed(ways: Sequence[Way], hosts: Hosts) -> Iterator[tuple[int, Way]]:
    """The terms of a covariance that is clustered in all these ways, the single ways first.

    By inclusion and exclusion, they count each pair of rows that share a cluster once (Cameron,
    Gelbach and Miller 2011).
    """
    for size in range(1, len(ways) + 1):
        for some in itertools.combinations(ways, size):
            yield (-1) ** (size + 1), cells_of(some, hosts)


def repaired(covariance: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Where inclusion and exclusion leave a negative variance, that of `plain`, the ways' sum."""
    if not np.isfinite(covariance).all():
        return covariance
    values, vectors = np.linalg.eigh(covariance)
    is_negative = values < -1e-12 * abs(values).max(initial=0)
    negative = vectors[:, is_negative]
    lifts = (negative * (plain @ negative)).sum(0) - values[is_negative]
    return covariance + (negative * lifts) @ negative.T
