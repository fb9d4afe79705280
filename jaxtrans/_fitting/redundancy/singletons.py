"""A sample without the rows that have a coefficient to themselves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxtrans._core.design.lone_rows import without_lone_rows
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
    return rows_in_company(_groupings(sample), sample.x.linear, len(sample.y), hosts)


def rows_in_company(
    groupings: Sequence[tuple[np.ndarray, int]], linear: list[np.ndarray], rows: int, hosts: Hosts
) -> np.ndarray | None:
    """As `informative`, from the codes of some groups and from some linear columns."""
    nonzero = np.array([column != 0 for column in linear], bool).reshape(len(linear), rows)
    kept = everyone = np.ones(rows, bool)

    def is_single(codes: np.ndarray, size: int, kept: np.ndarray) -> np.ndarray:
        used = codes if kept is everyone else codes[kept]
        single = hosts.total(np.bincount(used, None, size)) == 1
        return single[codes] if single.any() else np.zeros(len(codes), bool)

    def count(marks: np.ndarray) -> np.ndarray:
        return hosts.total(np.array(list(map(np.count_nonzero, marks)), int))

    while True:
        left = without_lone_rows(kept, groupings, nonzero, is_single, count)
        if not hosts.total(np.count_nonzero(left != kept)):
            return None if kept is everyone else kept
        kept = left


def without_singletons(sample: Sample, kept: np.ndarray, hosts: Hosts) -> Sample:
    rows, x = np.flatnonzero(kept), sample.x

    n = int(hosts.total(len(rows)))
    if x.absorbed and n < rows_needed(2, []):
        raise InputError(
            f"Only {n} of {sample.n:,} rows are left once those that are alone in a level are set "
            "aside, which is too few. It takes more rows to a level. Coarser factors would serve "
            "only if the finer effects are unrelated to the covariates."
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
