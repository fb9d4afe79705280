"""The fitted interactions, applied to any rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrans._data.columns import Columns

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
        owner = np.repeat(np.arange(len(self.tables)), [len(table) for table in self.tables])
        return np.stack([owner[self.first], owner[self.second]], 1)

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

    def read(self, x: Columns) -> np.ndarray:
        parts = [self._sum(features, self.coefficients) for _, features in self._blocks(x)]
        return np.concatenate([np.zeros(0), *parts])

    def surface(self, pair: tuple[int, int], first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """One pair's effect at some positions of its two covariates."""
        given, spare = dict(zip(pair, (first, second), strict=True)), np.zeros(len(first), int)
        features = self._features([given.get(j, spare) for j in range(len(self.tables))])
        return self._sum(features, self.coefficients * (self.pairs == pair).all(1))

    def gradient(self, x: Columns, factors: np.ndarray) -> np.ndarray:
        """Of `factors`·`read` in the coefficients."""
        total = -self.means * factors.sum()
        for rows, features in self._blocks(x):
            weighted = features * factors[rows]
            total += (weighted @ features.T)[self.first, self.second]
            total -= self.centring @ weighted.sum(1)
        return total

    def jacobian(self, x: Columns) -> np.ndarray:
        """(rows, products)."""
        parts = [f[self.first] * f[self.second] - self.centring @ f for _, f in self._blocks(x)]
        return np.concatenate(parts, 1).T - self.means
