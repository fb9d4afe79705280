"""The rows that a check looks at: all of them, or a random sample of a large fit's."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.warnings.subsample import from_deciles
from jaxtrans._prediction.pair_effects import PairEffects
from jaxtrans._runtime.hosts import Hosts, some_rows

MOST_ROWS = 30_000


@dataclasses.dataclass(frozen=True)
class Covariate:
    variable: Variable | None  # None for the fitted value
    values: np.ndarray  # numbers, or the codes of categories
    levels: list[str] | None = None

    @property
    def label(self) -> str:
        return "the fitted value" if self.variable is None else self.variable.label

    @functools.cached_property
    def ranks(self) -> tuple[np.ndarray, int]:
        """Mid-ranks from −1 to 1, and how many rows are not at the commonest value."""
        _, place, sizes = np.unique(self.values, return_inverse=True, return_counts=True)
        ranks = (2 * np.cumsum(sizes) - sizes) / len(place) - 1
        return ranks[place], int(len(place) - sizes.max())


class View(NamedTuple):
    """With several processes, each holds the same rows here, and its own positions."""

    hosts: Hosts
    positions: np.ndarray
    errors: np.ndarray
    order: np.ndarray  # of the errors
    weights: np.ndarray  # these average one
    clusters: np.ndarray | None
    covariates: list[Covariate]  # the fitted value comes last
    interactions: PairEffects | None = None  # of m

    @classmethod
    def of(
        cls,
        sample: Sample,
        hosts: Hosts,
        fitted: np.ndarray,
        errors: np.ndarray,
        used: np.ndarray | None,
        others: Terms | None = None,
    ) -> "View":
        """The covariates of any `others` are looked at too."""
        rows, groups = some_rows(len(errors), sample.n, MOST_ROWS), sample.clusters
        units = max(sample.x.factors, key=lambda way: way.size, default=None)
        if units is not None and biases_likelihood(units.size, sample.n):
            # A unit's residuals depend on each other, so a panel is looked at by whole units.
            if not (sample.ways and units.is_within(sample.ways[0], hosts)):
                groups = units.codes
            chosen = some_rows(units.size, sample.n, MOST_ROWS)
            rows = np.flatnonzero(np.isin(units.codes, chosen))
        rows = rows if used is None else rows[used[rows]]
        # A level's own mean has been taken out of its rows, which shrinks those of a small one.
        leverage = np.zeros(len(rows))
        for codes, size in sample.x.factors:
            leverage += 1 / hosts.total(np.bincount(codes, None, size))[codes[rows]]
        errors = errors[rows] / np.sqrt(np.maximum(1 - leverage, 0.25))
        weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
        weights = hosts.joined(weights / max(hosts.gather(float(weights.max(initial=0)))))
        clusters = None if groups is None else hosts.joined(groups[rows])
        errors = hosts.joined(errors)
        found = [
            dataclasses.replace(each, values=hosts.joined(each.values))
            for each in _covariates(sample, rows, others)
        ]
        found.append(Covariate(None, with_ties(hosts.joined(fitted[rows]), errors)))
        return cls(
            hosts, rows, errors, np.argsort(errors), weights / weights.mean(), clusters, found
        )

    def column(self, values: np.ndarray) -> np.ndarray:
        """Another of the fit's per-row arrays, at these rows."""
        return self.hosts.joined(values[self.positions])

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """(functions, rows) summed within clusters, if there are any."""
        if self.clusters is None:
            return values
        return np.stack([np.bincount(self.clusters, each) for each in values])

    def quantiles(self, shares: list[float], inside: np.ndarray | None = None) -> np.ndarray:
        """Of the errors, or of those of some rows."""
        order = self.order if inside is None else self.order[inside[self.order]]
        weights = self.weights[order]
        below = (np.cumsum(weights) - weights / 2) / weights.sum()
        return np.interp(shares, below, self.errors[order])

    def centre_and_unit(self) -> tuple[float, float]:
        """The errors' median, and a standard deviation that gross values cannot move."""
        return from_deciles(*self.quantiles([0.1, 0.5, 0.9]))


def with_ties(fitted: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Fitted values, with those that differ only by rounding made equal.

    Each is a response minus its residual, so among equal ones the rounding follows the error.
    """
    order, tied = np.argsort(fitted), np.empty_like(fitted)
    values = fitted[order]
    is_new = np.diff(values, prepend=-np.inf) > 1e-6 * np.median(abs(fitted) + abs(errors))
    tied[order] = values[is_new][np.cumsum(is_new) - 1]
    return tied


def _covariates(sample: Sample, rows: np.ndarray, others: Terms | None) -> list[Covariate]:
    """One for each column or set of columns, so that x stands for x² too."""
    found: dict[frozenset[str], Covariate] = {}
    parts = [
        (terms, x.take(rows)) for terms, x in zip(sample.terms.parts, sample.parts, strict=True)
    ]
    for terms in others.parts if others else ():
        parts.append((terms, terms.encode(terms.evaluate(sample.table.take(terms.columns, rows)))))
    for terms, x in parts:
        columns = zip(
            terms.axes + terms.categorical, [*x.smooth, *x.surfaces, *x.categorical], strict=True
        )
        values = {variable.code: column for variable, column in columns}
        if terms.products or any(smooth.options for smooth in terms.written):
            raw = terms.evaluate(sample.table.take(terms.columns, rows))
            # A covariate that enters only as a cycle is looked at by its place in the cycle.
            lines = {v.code for s in terms.written if not s.period for v in s.variables}
            values = raw | terms.codes(raw) | {c: v for c, v in values.items() if c not in lines}
        for v in terms.variables:
            if v in terms.absorbed or biases_likelihood(
                len(terms.levels.get(v.code, ())), sample.n
            ):
                continue
            covariate = Covariate(v.covariate, values[v.code], terms.levels.get(v.code))
            found.setdefault(frozenset(v.columns), covariate)
    return list(found.values())
