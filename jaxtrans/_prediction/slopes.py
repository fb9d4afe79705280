"""The changes to some rows that define their marginal effects."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data import table as tables
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import warn

_MOST_LEVELS = 50


class Contrast(NamedTuple):
    """Some rows with one column moved, through every term that uses it."""

    name: str
    upper: Table
    lower: Table
    step: np.ndarray | float  # by which the change in the mean is divided


def contrasts(terms: Terms, table: Table) -> Iterator[Contrast]:
    """A slope for each column that is a quantity, and otherwise each level against the first."""
    for name in terms.columns:
        raw = table.raw(name)
        levels = levels_of(terms, name, raw)
        if levels is None:
            upper, lower = _neighbours(tables.numbers(name, raw))
            above, below = (table.replaced(name, values) for values in (upper, lower))
            yield Contrast(name, above, below, upper - lower)
        elif len(levels) > _MOST_LEVELS:
            warn(f"{name} has over {_MOST_LEVELS} levels and was left out; see fit.coefficients.")
        else:
            moved = (table.replaced(name, np.full(len(table), v)) for v in levels.values())
            base = next(moved)
            for level, other in zip(list(levels)[1:], moved, strict=True):
                yield Contrast(f"{name}[{level}]", other, base, 1.0)


def levels_of(terms: Terms, name: str, raw: np.ndarray) -> dict[str, object] | None:
    """For a column that is not a quantity: its levels, each with a value that stands for it."""
    marked = [
        part.levels[v.code]
        for part in terms.parts
        for v in part.variables
        if v.code in part.levels and v.is_column(name)
    ]
    if not marked and tables.kind_of(raw) in ("number", "date"):
        return None
    found = tables.categories(raw)
    first = pd.Series(np.asarray(raw, object)).groupby(np.asarray(found, object)).first()
    return {level: first.get(level, level) for level in (marked[0] if marked else found.categories)}


def _neighbours(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a central difference within x's range, to the neighbouring values if x is discrete."""
    values = np.unique(x)
    if len(values) == 1:
        step = 1e-3 * (abs(values[0]) or 1)
        return x + step, x - step
    rank = np.searchsorted(values, x)
    reach = max(1, len(values) // 200)
    upper, lower = (values[np.clip(rank + side, 0, len(values) - 1)] for side in (reach, -reach))
    return upper, lower
