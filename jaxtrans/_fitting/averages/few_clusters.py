"""How many clusters an average's group, or a level that it sets, lies in.

The residuals of a level with its own effect sum to zero, and so do a group's departures from its
own average. If those rows are one cluster, the sandwich sees nothing of their error.
"""

from collections.abc import Iterator

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._fitting.averages.scenarios import Population, Scenario
from jaxtrans._fitting.evidence.clusters import Reliance
from jaxtrans._fitting.record import Record


def _of_mean(record: Record, sample: Sample, rows: np.ndarray) -> Iterator[Reliance]:
    """That of the mean of some of a sample's rows, in each way of clustering."""
    weights = None if sample.weights is None else sample.weights[rows]
    for way in sample.dependent(record.hosts):
        totals = np.bincount(way.codes[rows], weights)
        concentration = np.square(totals / totals.sum()).sum(keepdims=True)
        yield Reliance(1 / concentration, 1 - concentration)


def of_group(rows: Population, group: Scenario) -> list[Reliance]:
    """Only the fit's own rows are a sample, with an error of their own."""
    if not rows.is_own or group.members is None:
        return []
    record = group.record
    return list(_of_mean(record, record.every_row, rows.positions[group.members]))


def of_levels(rows: Population, side: Scenario) -> Iterator[Reliance]:
    """For each factor that a scenario sets, if it has fixed effects or is nested in clusters."""
    record = side.record
    terms = record.terms
    sample = record.rows.sample
    moved = set(rows.moved_in(side.table))
    for k, variable in enumerate(terms.categorical + terms.absorbed):
        if variable.code not in terms.effects and variable.label not in record.estimate.nested:
            continue
        if set(variable.columns) <= moved:
            level = side.sample.x[0].factors[k].codes[0]
            yield from _of_mean(record, sample, np.flatnonzero(sample.x.factors[k].codes == level))
