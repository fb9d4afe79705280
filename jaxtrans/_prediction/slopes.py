"""Average marginal effects on the mean of y."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxtrans._data import table as tables
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, warn

_MOST_LEVELS = 50


def marginal_effects(
    terms: Terms, table: Table, weights: np.ndarray | None, mean: Callable[[Table], np.ndarray]
) -> pd.Series:
    """Move one column at a time, through every term that uses it, and average the change."""
    complete = np.isfinite(mean(table))
    if not complete.any():
        raise InputError("No row has all of the covariates, so there is nothing to average over.")
    table = table.take(terms.columns, np.flatnonzero(complete))
    weights = None if weights is None else weights[complete]
    effects = {}
    for name in terms.columns:

        def at(values: np.ndarray, name: str = name) -> np.ndarray:
            return mean(table.replaced(name, values))

        raw = table.raw(name)
        levels = _levels(terms, name, raw)
        if levels is None:
            effects[name] = np.average(_slope(at, tables.numbers(name, raw)), weights=weights)
        elif len(levels) > _MOST_LEVELS:
            warn(f"{name} has over {_MOST_LEVELS} levels and was left out; see fit.coefficients.")
        else:
            means = [
                np.average(at(np.full(len(table), v)), weights=weights) for v in levels.values()
            ]
            for level, value in list(zip(levels, means, strict=True))[1:]:
                effects[f"{name}[{level}]"] = value - means[0]
    if unknown := [name for name, effect in effects.items() if np.isnan(effect)]:
        warn(
            f"The effect is NaN for {', '.join(unknown)}: the change leads to rows that the data "
            "cannot determine, because terms are collinear or a cell has no rows."
        )
    return pd.Series(effects, name="effect", dtype=float)


def _levels(terms: Terms, name: str, raw: np.ndarray) -> dict[str, object] | None:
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


def _slope(at: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """A central difference, to the neighbouring values if x is discrete, and inside x's range."""
    values = np.unique(x)
    if len(values) == 1:
        step = 1e-3 * (abs(values[0]) or 1)
        return (at(x + step) - at(x - step)) / (2 * step)
    rank = np.searchsorted(values, x)
    reach = max(1, len(values) // 200)
    lower, upper = (values[np.clip(rank + side, 0, len(values) - 1)] for side in (-reach, reach))
    return (at(upper) - at(lower)) / (upper - lower)
