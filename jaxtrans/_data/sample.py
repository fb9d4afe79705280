"""The rows that a model is fitted to: complete, checked and encoded."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._core.transforms.response import Observed
from jaxtrans._data.columns import Columns
from jaxtrans._data.dropping.gaps import Gaps
from jaxtrans._data.panels.units import is_period
from jaxtrans._data.panels.ways import Way, coarsest
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._runtime.hosts import Hosts


@dataclasses.dataclass(frozen=True)
class Sample:
    """With several processes, the arrays hold this one's rows and the counts are of all rows."""

    terms: Terms
    table: Table  # the columns that the terms use
    x: Columns
    y: np.ndarray
    weights: np.ndarray | None
    clusters: np.ndarray | None
    instruments: list[np.ndarray]
    rows: np.ndarray  # positions in the input
    n: int
    n_missing: int
    n_clusters: int | None
    gaps: Gaps = dataclasses.field(default_factory=Gaps)  # why rows were dropped
    scale: Columns | None = None  # the covariates of log σ
    # If y is censored, the ends of each row's interval; y is then a point inside.
    bounds: list[np.ndarray] = dataclasses.field(default_factory=list)
    conflicts: list[str] = dataclasses.field(default_factory=list)  # warnings about the input
    crossing: list[Way] = dataclasses.field(default_factory=list)  # further ways of clustering
    # In a model with zeros these are the positive rows, and this has all of them, with the terms
    # and the covariates of the logit.
    with_zeros: "Sample | None" = None
    source: Table | None = None  # the whole input, unless the model was loaded
    # The factors that are the clusters, if the user gave none.
    clustered_by: list[str] = dataclasses.field(default_factory=list)

    @property
    def every_row(self) -> "Sample":
        """With any zeros."""
        return self.with_zeros or self

    @property
    def ways(self) -> list[Way]:
        """Of clustering."""
        if self.clusters is None or self.n_clusters is None:
            return []
        return [Way(self.clusters, self.n_clusters), *self.crossing]

    def nested(self, hosts: Hosts) -> list[str]:
        """The factors whose levels each lie within one cluster."""
        factors = zip(self.terms.categorical + self.terms.absorbed, self.x.factors, strict=True)
        return [
            v.label for v, own in factors if any(own.is_within(way, hosts) for way in self.ways)
        ]

    @property
    def units(self) -> list[Way]:
        """The absorbed units, if there are so many that θ̂ must take their rows as dependent.

        The periods of a long panel are not such, beside clusters.
        """
        if not self.x.absorbed or not biases_likelihood(self.x.absorbed[0].size, self.n):
            return []
        variable = self.terms.absorbed[0]
        if self.ways and is_period(variable, self.terms.levels[variable.code]):
            return []
        return [self.x.absorbed[0]]

    def dependent(self, hosts: Hosts) -> list[Way]:
        """The ways in which rows may be dependent: the clusters, and a panel's `units`."""
        return coarsest(self.ways + self.units, hosts)

    @property
    def observed(self) -> Observed[Any]:
        return Observed._make(getattr(self, name) for name in Observed._fields)

    def take(self, rows: np.ndarray) -> "Sample":
        """Some of the rows, with the same terms, levels and counts."""
        per_row = self.observed._asdict() | {"clusters": self.clusters, "rows": self.rows}
        return dataclasses.replace(
            self,
            table=self.table.take(list(self.table.columns), rows),
            x=self.x.take(rows),
            scale=None if self.scale is None else self.scale.take(rows),
            crossing=[Way(way.codes[rows], way.size) for way in self.crossing],
            **jax.tree.map(lambda column: column[rows], per_row),
        )

    @property
    def parts(self) -> list[Columns]:
        """The covariates of m, and of any scale."""
        return [self.x] if self.scale is None else [self.x, self.scale]
