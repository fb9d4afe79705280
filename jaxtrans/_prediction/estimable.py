"""Which new rows a fit with redundant terms can predict: those that keep its rows' patterns."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxtrans._data.columns import Columns


class Relation(NamedTuple):
    """A combination of a model's columns that is zero in all of the fitted rows."""

    name: str  # of the term that the others determine
    levels: np.ndarray  # a constant, and then a value for every level of every category
    slopes: np.ndarray  # of the smooth, surface and linear columns
    centres: np.ndarray
    tolerance: float
    effects: tuple[np.ndarray, ...] = ()  # a value for every level of each absorbed factor

    def values(self, x: Columns, rows: int) -> np.ndarray:
        total, start = np.full(rows, self.levels[0]) + x.read(self.effects), 1
        for codes, count in zip(x.categorical, x.levels, strict=True):
            total += self.levels[start : start + count][codes]
            start += count
        numeric = x.lines + x.linear
        for j in np.flatnonzero(self.slopes):
            total += self.slopes[j] * (numeric[j] - self.centres[j])
        return total


def lagrange(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The weights (knots, rows) that give the polynomial through some values at the knots."""
    weights = np.ones((len(knots), len(x)))
    for j, k in itertools.permutations(range(len(knots)), 2):
        weights[j] *= (x - knots[k]) / (knots[j] - knots[k])
    return weights


class Tie(NamedTuple):
    """A column as a polynomial in a smooth term's covariate, or else as a monotone function."""

    source: int  # both are numbered among the smooth, surface and linear columns
    column: int
    knots: np.ndarray
    values: np.ndarray
    slack: float
    is_polynomial: bool

    def is_broken(self, columns: list[np.ndarray]) -> np.ndarray:
        at, found = columns[self.source], columns[self.column]
        if self.is_polynomial:
            with np.errstate(all="ignore"):
                weights = lagrange(self.knots, at)
                return abs(self.values @ weights - found) > self.slack * abs(weights).sum(0)
        sign = np.sign(self.values[-1] - self.values[0])
        ends = np.concatenate([[-np.inf], sign * self.values, [np.inf]])
        low = ends[np.searchsorted(self.knots, at, "right")] - self.slack
        high = ends[np.searchsorted(self.knots, at, "left") + 1] + self.slack
        return (sign * found < low) | (sign * found > high)


class Estimable(NamedTuple):
    relations: list[Relation]
    ties: list[Tie]
    # Combinations along which censoring leaves the fit without a bound.
    unbounded: tuple[Relation, ...] = ()

    def is_arbitrary(self, x: Columns, rows: int) -> np.ndarray:
        each = [abs(r.values(x, rows)) > r.tolerance for r in self.unbounded]
        return np.any([np.zeros(rows, bool), *each], 0)

    def broken(self, x: Columns, rows: int, names: list[str]) -> dict[str, np.ndarray]:
        """By term, the rows that break its pattern. `names` are those of the numeric columns."""
        found = {r.name: abs(r.values(x, rows)) > r.tolerance for r in self.relations}
        for tie in self.ties:
            name, columns = names[tie.column], [*x.smooth, *x.surfaces, *x.linear]
            found[name] = tie.is_broken(columns) | found.get(name, False)
        return found
