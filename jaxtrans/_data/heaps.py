"""Heaps of equal responses, which a fitted error law must read as rounded values.

Taken as exact, they let the likelihood grow without limit: it shrinks m towards a constant, and
gives the law a spike at each heap.
"""

import numpy as np

from jaxtrans._runtime.hosts import Hosts, some_rows

# Shares of the rows. Heaps matter once one is this large, and then all but the least are rounded.
LARGE_HEAP = 0.02
_LEAST_HEAP = 0.001
_LARGE_ROWS = 10
_LEAST_ROWS = 3
# A heap's neighbour on the lattice of round values has at least this share of its rows.
COMPARABLE = 0.5
DIP = 0.8  # of its neighbours' mean: a heap with fewer rows is of a less round kind
# A heap reaches no further than it takes to find so many other rows for each of its own.
OTHER_ROWS = 4.0
_SURVEYED_ROWS = 50_000


def _on_lattice(at: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each heap, half of the step between round values like it; infinite if it is alone."""
    offsets = at - at[:, None]
    is_neighbour = sizes >= COMPARABLE * sizes[:, None]
    left = np.where(is_neighbour & (offsets < 0), -offsets, np.inf)
    right = np.where(is_neighbour & (offsets > 0), offsets, np.inf)
    steps = np.minimum(left.min(1), right.min(1))
    # Where some round to tens and others to fives, the heaps alternate in size. Each kind then
    # spreads evenly only over the longer step.
    sides = np.stack([left.argmin(1), right.argmin(1)])
    expected = np.sqrt(sizes[sides].prod(0))
    is_between = np.maximum(left.min(1), right.min(1)) < 1.5 * steps
    is_dip = is_between & (sizes + 2 * np.sqrt(sizes) < DIP * expected)
    halves = np.where(is_dip, steps, steps / 2)
    for side in sides:
        np.maximum.at(halves, side[is_dip], steps[is_dip])
    return halves


def _half_widths(values: np.ndarray, counts: np.ndarray, heaps: np.ndarray) -> np.ndarray:
    """For some places among the distinct `values`, which are in order."""
    sizes = counts[heaps]
    halfway = _on_lattice(values[heaps], sizes)
    below = np.cumsum(counts)
    each_side = OTHER_ROWS / 2 * sizes
    first = np.searchsorted(below, below[heaps] - sizes - each_side)
    last = np.searchsorted(below, below[heaps] + each_side).clip(max=len(values) - 1)
    among_others = (values[last] - values[first]) / 2
    # A lone heap that holds much of the sample would otherwise reach over all of it.
    low, high = values[np.searchsorted(below, np.multiply([0.1, 0.9], below[-1]))]
    lone = np.minimum(among_others, (high - low) / 4)
    return np.where(np.isfinite(halfway), np.minimum(halfway, among_others), lone)


def roundings(y: np.ndarray, is_exact: np.ndarray, hosts: Hosts) -> np.ndarray | None:
    """How far each exact response may lie from its recorded value; None if no heap is large."""
    exact = y[is_exact]
    rows = some_rows(len(exact), int(hosts.total(len(exact))), _SURVEYED_ROWS)
    values, counts = np.unique(hosts.joined(exact[rows]), return_counts=True)
    if len(values) < 2 or counts.max() < max(LARGE_HEAP * counts.sum(), _LARGE_ROWS):
        return None
    heaps = np.flatnonzero(counts >= max(_LEAST_HEAP * counts.sum(), _LEAST_ROWS))
    halves = _half_widths(values, counts, heaps)
    place = np.searchsorted(values[heaps], y).clip(max=len(heaps) - 1)
    return np.where(is_exact & (values[heaps][place] == y), halves[place], 0)
