"""Taking absorbed effects out of columns on the host, in float64."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxtrans._core.absorption.projection import Projection
from jaxtrans._core.design.blocks import PANEL
from jaxtrans._core.design.factors import factors_of
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.sample import Sample
from jaxtrans._fitting.engine import Engine, check_solved
from jaxtrans._jax.stages import inner_stage, row_stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.runner import to_host

_projection, _iterate = row_stage(Projection.of), inner_stage(rolled(Projection.iterate))


class Absorber:
    """For one factor, whose effects are its means. Tables are (all the levels, columns)."""

    def __init__(
        self, ways: tuple[Way, ...], hosts: Hosts, weights: np.ndarray | None = None
    ) -> None:
        self.ways = ways
        self.hosts = hosts
        self.weights = weights

    def solve(self, sums: np.ndarray) -> np.ndarray:
        totals = self.ways[0].totals(self.weights, self.hosts)
        return sums / np.where(totals > 0, totals, 1)[:, None]

    def split(self, table: np.ndarray) -> list[np.ndarray]:
        """One part for each factor."""
        return np.split(table, np.cumsum([way.size for way in self.ways])[:-1])

    def effects(self, columns: list[np.ndarray]) -> np.ndarray:
        weighted = (c if self.weights is None else c * self.weights for c in columns)
        sums = [np.concatenate([way.totals(c, self.hosts) for way in self.ways]) for c in weighted]
        return self.solve(np.transpose(sums))

    def read(self, effects: np.ndarray, ways: Sequence[Way]) -> np.ndarray:
        """The sum of one column's effects in each row that the `ways` describe."""
        tables = zip(self.split(np.ascontiguousarray(effects)), ways, strict=True)
        return functools.reduce(np.add, (table[way.codes] for table, way in tables))

    def remove(self, columns: list[np.ndarray]) -> None:
        """Leave each column's residuals in its place."""
        for column, effects in zip(
            columns, self.effects(columns).T if columns else (), strict=True
        ):
            column -= self.read(effects, self.ways)

    def explained(self, categories: list[Way]) -> np.ndarray:
        """The part of the products of some categories' indicators that the effects account for."""

        def counts(way: Way, other: Way) -> np.ndarray:
            cells = way.codes.astype(np.int64) * other.size + other.codes
            return np.bincount(cells, None, way.size * other.size).reshape(way.size, -1)

        blocks = [[counts(way, other) for other in categories] for way in self.ways]
        sums = self.hosts.total(np.block(blocks).astype(float))
        return sums.T @ self.solve(sums)


class IterativeAbsorber(Absorber):
    """For several factors, by the core's solver."""

    def __init__(self, sample: Sample, options: Options, weights: np.ndarray | None) -> None:
        super().__init__(sample.x.absorbed, Hosts(options.row_mesh), weights)
        self.sample, self.options = sample, dataclasses.replace(options, dtype=None)

    @functools.cached_property
    def _ready(self) -> tuple[Engine, Projection]:
        engine = Engine(self.sample, self.options)
        layout = dataclasses.replace(engine.layout, is_large=False)  # for the finer tolerance
        factors = engine.run(factors_of, layout, engine.absorbed(), sizes=engine.plan.absorbed)
        weights = np.ones(len(self.sample.y)) if self.weights is None else self.weights
        return engine, engine.run(_projection, factors, engine.place(weights))

    def solve(self, sums: np.ndarray) -> np.ndarray:
        engine, projection = self._ready
        places, found = engine.places_of_levels(), []
        for first, last in itertools.pairwise([*range(0, sums.shape[1], PANEL), sums.shape[1]]):
            panel = np.zeros((sum(engine.plan.absorbed), PANEL))
            panel[places, : last - first] = sums[:, first:last]
            found.append(to_host(engine.run(_iterate, projection, panel))[places, : last - first])
        check_solved(self.sample.terms, effects := np.hstack(found))
        return effects


def absorber_of(
    sample: Sample, options: Options, weights: np.ndarray | None = None
) -> Absorber | None:
    ways = sample.x.absorbed
    if len(ways) > 1:
        return IterativeAbsorber(sample, options, weights)
    return Absorber(ways, Hosts(options.row_mesh), weights) if ways else None
