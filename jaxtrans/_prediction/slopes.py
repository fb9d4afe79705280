"""The changes to some rows that define their marginal effects."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data import table as tables
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import warn
from jaxtrans._runtime.hosts import Hosts

_MOST_LEVELS, _KNOTS = 50, 200
# The rows beyond a value are next to none if they are under so many, and outnumbered so many times.
_FEW_ROWS = 20
_LOPSIDED = 20


class Steps(NamedTuple):
    """Between which values a column's slope is taken, at some of its values in the fit."""

    knots: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, hosts: Hosts) -> "Steps":
        """To the neighbouring values if x is discrete, and never beyond its range.

        A value that many rows share has the step that they would fill if they were spread out. Over
        a shorter one, the noise of a few rows beside it would count for all of them.
        """
        found = _thinned(*np.unique(x, return_counts=True))
        if hosts.several:
            values, counts = map(hosts.joined, found)
            values, place = np.unique(values, return_inverse=True)
            found = _thinned(values, np.bincount(place, counts))
        (knots, counts), rank = found, np.arange(len(found[0]))
        is_thinned = counts.sum() < hosts.total(len(x))
        reach = counts / hosts.total(len(x)) * np.diff(np.quantile(knots, [0.1, 0.9])) / 2
        lower = np.minimum(np.searchsorted(knots, knots - reach), rank - 1)
        upper = np.maximum(np.searchsorted(knots, knots + reach, "right") - 1, rank + 1)
        lower, upper = (side.clip(0, len(knots) - 1) for side in (lower, upper))
        # Nor may a few rows at an end set the slope of the many beside them.
        if not is_thinned:
            lower, upper = _within_the_bulk(counts, lower, upper)
        lower, upper = knots[lower], knots[upper]
        # Where values seldom repeat, an even step is the more accurate. It stays out of a hole.
        half = np.minimum((upper - lower) / 2, 2 * np.median(upper - lower))
        is_rare = counts <= max(hosts.total(len(x)) / _KNOTS, 1)
        lower = np.where(is_rare, np.maximum(knots - half, knots[0]), lower)
        return cls(knots, lower, np.where(is_rare, np.minimum(knots + half, knots[-1]), upper))

    def around(self, x: np.ndarray) -> list[np.ndarray]:
        outside = x - x.clip(self.knots[0], self.knots[-1])
        both = np.interp(x, self.knots, self.lower + 1j * self.upper)  # one search serves the two
        return [both.real + outside, both.imag + outside]


def _within_the_bulk(
    counts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Steps between the values that have these counts, without the ends that have next to none."""
    rank = np.arange(len(counts))
    few = np.minimum(counts / _LOPSIDED, _FEW_ROWS)
    first = np.searchsorted(np.cumsum(counts), few)
    last = rank[-1] - np.searchsorted(np.cumsum(counts[::-1]), few)
    inner = np.maximum(lower, first), np.minimum(upper, last)
    has_step = inner[0] < inner[1]
    return np.where(has_step, inner[0], lower), np.where(has_step, inner[1], upper)


def _thinned(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evenly by rank, keeping both ends and any value that many rows share."""
    kept = counts > counts.sum() / _KNOTS
    kept[:: max(1, len(values) // _KNOTS)] = kept[-1:] = True
    return values[kept], counts[kept]


def steps_of(terms: Terms, table: Table, hosts: Hosts) -> dict[str, Steps]:
    """For each column that is a quantity."""
    columns = {name: table.raw(name) for name in terms.covariate_columns}
    return {
        name: Steps.of(tables.numbers(name, raw), hosts)
        for name, raw in columns.items()
        if levels_of(terms, name, raw[:1]) is None
    }


class Contrast(NamedTuple):
    """Some rows with one column moved, through every term that uses it."""

    name: str
    column: str
    upper: Table
    lower: Table
    step: np.ndarray | float  # by which the change in the mean is divided
    at: np.ndarray | None = None  # the column's own values, unless it goes from level to level


def contrasts(
    terms: Terms, table: Table, steps: dict[str, Steps], *, are_short: bool = False
) -> Iterator[Contrast]:
    """A slope for each column that is a quantity, and otherwise each level against the first.

    If steps `are_short`, a column that enters only by formulas gets its derivative.
    """
    for name in terms.covariate_columns:
        raw = table.raw(name)
        levels = levels_of(terms, name, raw)
        if levels is None:
            x, own = tables.numbers(name, raw), steps.get(name)
            lower, upper = _neighbours(x, own)
            is_binary = own is not None and own.knots.tolist() == [0, 1]
            if are_short and not is_binary and _is_differentiable(terms, name):
                lower, upper = (x + 1e-3 * (side - x) for side in (lower, upper))
            above, below = (table.replaced(name, values) for values in (upper, lower))
            yield Contrast(name, name, above, below, upper - lower, None if is_binary else x)
        elif len(levels) > _MOST_LEVELS:
            warn(f"{name} has over {_MOST_LEVELS} levels and was left out; see fit.coefficients.")
        else:
            moved = (table.replaced(name, tables.repeated(v, len(table))) for v in levels.values())
            base = next(moved)
            for level, other in zip(list(levels)[1:], moved, strict=True):
                yield Contrast(f"{name}[{level}]", name, other, base, 1.0)


def _is_differentiable(terms: Terms, name: str) -> bool:
    rough = (
        v
        for part in terms.every_part
        for v in part.variables
        if v.has_steps or any(v in smooth.variables for smooth in part.written)
    )
    return not any(name in variable.columns for variable in rough)


def levels_of(terms: Terms, name: str, raw: np.ndarray) -> dict[str, object] | None:
    """For a column that is not a quantity: its levels, each with a value that stands for it."""
    marked = [
        part.levels[v.code]
        for part in terms.every_part
        for v in part.variables
        if v.code in part.levels and v.is_column(name)
    ]
    if not marked and tables.kind_of(raw) in ("number", "date"):
        return None
    found = tables.categories(raw)
    codes = pd.Series(found.codes).drop_duplicates()
    values = np.asarray(raw.take(codes.index.to_numpy()), object)
    first = {found.categories[k]: value for k, value in zip(codes, values, strict=True) if k >= 0}
    return {level: first.get(level, level) for level in (marked[0] if marked else found.categories)}


def _neighbours(x: np.ndarray, steps: Steps | None) -> list[np.ndarray]:
    """A model that was saved without its steps takes a derivative."""
    if steps is not None and len(steps.knots) > 1:
        return steps.around(x)
    step = 1e-4 * np.where(x == 0, 1, abs(x))
    return [x - step, x + step]
