"""The fitted interactions, applied to any rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Axes
from jaxtrans._core.model.regression_function import FittedProducts
from jaxtrans._data.columns import Columns
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing.size_classes import SizeClass, rounded_up

_BLOCK = 8192  # rows, whose products stay in the cache


class PairEffects(NamedTuple):
    """Σ coefficient·(f_first·f_second − centring·f − mean) over some products of features f."""

    nodes: np.ndarray  # (numeric covariates, nodes)
    tables: list[np.ndarray]  # for each covariate: (its features, nodes or levels)
    first: np.ndarray
    second: np.ndarray
    centring: np.ndarray  # (products, features)
    means: np.ndarray
    coefficients: np.ndarray
    freedom: np.ndarray

    @property
    def pairs(self) -> np.ndarray:
        """The two covariates of each product."""
        owner = self.owners(None)
        return np.stack([owner[self.first], owner[self.second]], 1)

    @property
    def shape(self) -> Shape:
        """That of the covariates' tables."""
        curves, grid = self.nodes.shape
        levels = tuple(table.shape[1] for table in self.tables[curves:])
        return Shape(curves, 0, levels, 0, grid, 2)

    def owners(self, size_class: SizeClass | None) -> np.ndarray:
        """Each feature's covariate, with spare places in a size class."""
        counts = [len(table) for table in self.tables]
        owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        spare = rounded_up(len(owner), 32) - len(owner) if size_class else 0
        return np.pad(owner, (0, spare))

    def products(self, size_class: SizeClass | None) -> FittedProducts:
        """As the core takes them."""
        shape = self.shape
        features = len(self.owners(size_class))
        spare = rounded_up(len(self.means), 256) - len(self.means) if size_class else 0
        size_class = size_class or SizeClass(shape.sparse, 0, shape.grid, shape.size)
        tables = np.zeros((size_class.coefficients, features))
        owner = self.owners(None)
        for j, table in enumerate(self.tables):
            tables[shape.block(j), np.flatnonzero(owner == j)] = table.T
        nodes = np.pad(self.nodes, ((0, size_class.sparse - shape.curves), (0, 0)))
        axes = (nodes[:, 0], nodes - nodes[:, :1], np.full(len(nodes), float(shape.grid)))
        arrays = (
            tables,
            np.pad([self.first, self.second], ((0, 0), (0, spare))).astype(float),
            np.pad(self.centring, ((0, spare), (0, features - len(owner)))),
            np.pad(self.means, (0, spare)),
            np.pad(self.coefficients, (0, spare)),
        )
        return FittedProducts(Axes(*map(as_array, axes)), *map(as_array, arrays))

    def position(self, covariate: int, values: np.ndarray) -> np.ndarray:
        """Among its nodes or levels. Beyond the fitted range it stays at the nearer end."""
        if covariate >= len(self.nodes):
            return np.maximum(values, 0)
        nodes = self.nodes[covariate]
        return np.nan_to_num(np.interp(values, nodes, np.arange(len(nodes))))

    def _features(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        found = []
        for table, position in zip(self.tables, positions, strict=True):
            cell = position.astype(int)
            found.append(table.take(cell, 1))
            if position.dtype.kind == "f":
                found[-1] += np.diff(table, append=0).take(cell, 1) * (position - cell)
        return np.concatenate(found)

    def _blocks(self, x: Columns) -> Iterator[tuple[slice, np.ndarray]]:
        assert x.paired is not None
        columns = x.paired.smooth + x.paired.categorical
        for start in range(0, len(columns[0]), _BLOCK):
            rows = slice(start, start + _BLOCK)
            yield rows, self._features([self.position(j, c[rows]) for j, c in enumerate(columns)])

    def _sum(self, features: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        form = np.zeros((len(features), len(features)))
        form[self.first, self.second] = coefficients
        slopes = form @ features - (coefficients @ self.centring)[:, None]
        return np.einsum("fr,fr->r", slopes, features) - coefficients @ self.means

    def surface(self, pair: tuple[int, int], first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """One pair's effect at some positions of its two covariates."""
        given, spare = dict(zip(pair, (first, second), strict=True)), np.zeros(len(first), int)
        features = self._features([given.get(j, spare) for j in range(len(self.tables))])
        return self._sum(features, self.coefficients * (self.pairs == pair).all(1))

    def jacobian(self, x: Columns) -> np.ndarray:
        """(rows, products)."""
        parts = [f[self.first] * f[self.second] - self.centring @ f for _, f in self._blocks(x)]
        return np.concatenate(parts, 1).T - self.means
