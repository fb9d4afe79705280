"""Rows that have a coefficient to themselves.

Their residuals are zero at every θ, so they say nothing about it or about the errors. Left in, they
would put a spike in the error density and add their Jacobians to the likelihood.
"""

import dataclasses

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import rows_needed
from jaxtrans._errors import InputError
from jaxtrans._runtime.hosts import Hosts


def _groupings(sample: Sample) -> list[tuple[np.ndarray, int]]:
    """Each way in which the model gives groups of rows their own mean: codes, and how many."""
    terms, found = sample.terms, list[tuple[np.ndarray, int]](sample.x.factors)
    crossed = [p for p in terms.products if all(v.code in terms.levels for v in p)]
    codes = terms.codes(terms.evaluate(sample.table)) if crossed else {}
    for product in crossed:
        sizes = [len(terms.levels[v.code]) for v in product]
        cells = np.ravel_multi_index([codes[v.code] for v in product], sizes)
        found.append((cells, int(np.prod(sizes))))
    return found


def informative(sample: Sample, hosts: Hosts) -> np.ndarray | None:
    """Which rows are not singletons, nor become so once the others have gone; None if all."""
    groupings, kept = _groupings(sample), None
    nonzero = [column != 0 for column in sample.x.linear]
    while True:
        present = np.ones(len(sample.y), bool) if kept is None else kept
        lone = np.zeros(len(sample.y), bool)
        for codes, size in groupings:
            used = codes if kept is None else codes[kept]
            single = hosts.total(np.bincount(used, None, size)) == 1
            if single.any():
                lone |= single[codes]
        counts = hosts.total([np.count_nonzero(rows & present) for rows in nonzero])
        for j in np.flatnonzero(counts == 1):
            lone |= nonzero[j]
        if not hosts.total(int(np.count_nonzero(lone & present))):
            return kept
        kept = present & ~lone


def without_singletons(sample: Sample, kept: np.ndarray, hosts: Hosts) -> Sample:
    rows, x = np.flatnonzero(kept), sample.x

    n = int(hosts.total(len(rows)))
    if x.absorbed and n < rows_needed(2, []):
        raise InputError(
            f"Only {n} of {sample.n:,} rows are left once those that are alone in a level are set "
            "aside, which is too few. Absorb fewer factors, or coarser ones."
        )
    factors, ways = ([way.among(rows, hosts) for way in each] for each in (x.factors, sample.ways))
    if any(way.size < 2 for way in ways):
        raise InputError(
            "Apart from rows that are alone in their level, clusters has one value, and "
            "clustered errors need several. Merge those levels, or cluster more finely."
        )
    tables, absorbed = factors[: len(x.levels)], tuple(factors[len(x.levels) :])
    clusters, n_clusters = ways[0] if ways else (None, None)
    rest = sample.take(rows)
    x = rest.x._replace(
        categorical=[t[0] for t in tables], levels=tuple(t[1] for t in tables), absorbed=absorbed
    )
    return dataclasses.replace(
        rest, x=x, clusters=clusters, n=n, n_clusters=n_clusters, crossing=ways[1:]
    )
