"""m̂ and σ̂ at new rows, with warnings for those that the fit cannot vouch for."""

import functools
import operator
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._data.columns import Columns
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.smooths import Smooth
from jaxtrans._data.table import Table, vector
from jaxtrans._data.terms import Terms, missing
from jaxtrans._errors import InputError, count, show, warn
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.support import Region


def spread_out(data: Mapping[str, Any]) -> dict[str, Any]:
    """Columns, with each that is a single value repeated to the length of the others."""
    columns = {name: v for name, v in data.items() if not pd.api.types.is_scalar(v)}
    rows = len(vector(*next(iter(columns.items())))) if columns else 1
    return {name: v if name in columns else pd.Series([v] * rows) for name, v in data.items()}


def _as_rows(terms: Terms, data: Any) -> Any:
    """One row that is given as a Series, a dict of scalars or a vector, as a table of one row."""
    width = len(terms.inputs or ())
    if isinstance(data, pd.Series):
        is_named = data.index.inferred_type == "string" and set(terms.columns) <= set(data.index)
        return [data] if width > 1 or (is_named and terms.columns) else data
    if isinstance(data, Mapping):
        return spread_out(data)
    is_vector = isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype.names is None
    return data[None] if is_vector and 1 < width == len(data) else data


def table_for(terms: Terms, data: Any) -> Table:
    """New data, with columns matched by name if both sides have names, and else by position."""
    table = Table.of(_as_rows(terms, data), "The new data")
    if terms.inputs is None or (table.named and terms.named):
        table, _ = table.with_index_levels()
        factors = (variable for variable in terms.variables if variable.code in terms.effects)
        if absent := [name for v in factors for name in v.columns if name not in table.columns]:
            raise InputError(
                f"The new data has no column {absent[0]!r}, whose fixed effects are part of every "
                "prediction. Add it, with labels that the fit has seen."
            )
    elif len(table.columns) == len(terms.inputs):
        columns = dict(zip(terms.inputs, table.columns.values(), strict=True))
        table = Table(columns, table.index, labelled=table.labelled)
    else:
        raise InputError(
            f"The new data has {count(len(table.columns), 'column')} but the model was fitted to "
            f"{len(terms.inputs)}. Pass an array of shape (rows, {len(terms.inputs)})."
            + " The labels of absorb= go in its last columns."
            * bool(terms.effects)
        )
    terms.check_labels(table)
    return terms.on_clocks(table)


def regression_at(
    terms: Terms,
    predictor: Predictor,
    table: Table,
    regions: list[Region],
    quiet: bool,
    ranges: np.ndarray | None = None,
) -> np.ndarray:
    """m̂ on the working scale, with NaN for a row that is incomplete or cannot be determined.

    Within any `ranges`, no column is said to be outside the predictor's own.
    """
    values = terms.evaluate(table)
    x = terms.encode(values)
    gaps = {v.label: missing(values[v.code]) for v in terms.variables}
    incomplete = functools.reduce(operator.or_, gaps.values(), np.zeros(len(table), bool))
    fitted = predictor.regression(x, len(table))
    axes = [variable.label for variable in terms.axes]
    broken = predictor.estimable.broken(x, len(table), axes + terms.linear_names)
    broken = {name: rows & ~incomplete for name, rows in broken.items()}
    unknown = functools.reduce(operator.or_, broken.values(), np.zeros(len(table), bool))
    if not quiet:
        _warn_outside(terms, predictor.ranges if ranges is None else ranges, x, values)
        _warn_in_holes(terms, predictor, x, regions)
        if rows := int(predictor.estimable.is_arbitrary(x, len(table)).sum()):
            warn(
                f"The result is arbitrary for {count(rows, 'row')}: every fitted row like them is "
                "censored on the same side, so their effect has no bound."
            )
        if unknown.any():
            names = ", ".join(name for name, rows in broken.items() if rows.any())
            warn(
                f"The result is NaN for {count(int(unknown.sum()), 'row')} that the data cannot "
                f"determine: no fitted rows have {names} in such a combination with the other "
                "terms. "
                + (
                    "The effects of levels that no rows connect cannot be added, nor can a term "
                    "change that the effects absorb."
                    if terms.absorbed
                    else "Remove the redundant term, or merge the levels of an empty cell."
                )
            )
        if incomplete.any():
            names = ", ".join(name for name, gap in gaps.items() if gap.any())
            warn(
                f"The result is NaN for {count(int(incomplete.sum()), 'row')} with a missing "
                f"{names}."
            )
    if (~np.isfinite(fitted) & ~incomplete).any():
        warn("The result is NaN where the structure's function is undefined at the new covariates.")
    return np.where(incomplete | unknown, np.nan, fitted)


def scale_at(
    terms: Terms,
    predictor: Predictor,
    table: Table,
    regions: list[Region],
    quiet: bool,
    ranges: np.ndarray | None = None,
) -> np.ndarray | None:
    """σ(X), relative to its root mean square in the fit."""
    if terms.scale is None or predictor.scale is None:
        return None
    quiet = quiet or is_covered(terms.scale, terms)
    return np.exp(regression_at(terms.scale, predictor.scale, table, regions, quiet, ranges))


def is_covered(part: Terms, terms: Terms) -> bool:
    """Whether the warnings about some `terms` say all that there is to say of another part."""
    has_variables = set(part.variables) <= set(terms.variables)
    return has_variables and set(part.smooth_names) <= set(terms.smooth_names)


def _extents(
    terms: Terms, ends: np.ndarray, x: Columns, values: dict[str, Any]
) -> Iterator[tuple[str, np.ndarray, float, float, bool]]:
    """Each covariate's name, values and fitted range, and whether its effect goes on beyond it."""

    def named(smooth: Smooth, variable: Variable) -> str:
        if smooth.by and smooth.level:
            return f"{variable.label} for {smooth.by.short_label} = {smooth.level.name}"
        return variable.label

    ranges = iter(ends)
    names = (named(smooth, variable) for smooth in terms.smooth for variable in smooth.variables)
    for name, column, modifier in zip(names, x.smooth + x.surfaces, x.modifiers, strict=True):
        low, high = next(ranges)
        yield name, modifier.among(column), low, high, False
    products = terms.linear_names[: len(x.linear) - len(terms.lines)]
    for name, column, factors in zip(products, x.linear, terms.linear, strict=False):
        low, high = next(ranges)
        if not any(variable.degree for variable, _ in factors):
            yield name, column, low, high, True
    for variable in (v for v in terms.variables if v.degree):
        low, high, *_ = terms.polynomials[variable.code]
        yield variable.covariate.label, values[variable.code], low, high, True
    coded = values | terms.codes(values) if terms.lines else {}
    for line in terms.lines:
        assert line.level is not None
        inside = line.axes(coded)[0][line.factor(coded)]
        yield named(line, line.variables[0]), inside, line.level.low, line.level.high, True


def _warn_outside(terms: Terms, ranges: np.ndarray, x: Columns, found: dict[str, Any]) -> None:
    for name, values, low, high, goes_on in _extents(terms, ranges, x, found):
        slack = min(1e-7 * max(-low, high), 1e-3 * (high - low))  # an end may have been a float32
        outside = int(((values < low - slack) | (values > high + slack)).sum())
        if outside and low < high:
            rule = "extrapolated" if goes_on else "held at its value at the nearer end"
            warn(
                f"{name} is outside the fitted range, {low:g} to {high:g}, in "
                f"{count(outside, 'row')}. There its effect is {rule}."
            )


def _warn_in_holes(terms: Terms, predictor: Predictor, x: Columns, regions: list[Region]) -> None:
    said = set()
    for region in regions:
        (_, points), rows = region.rows.among(terms, x), region.rows
        if not rows.is_shared:
            # Rows outside the range have had their warning.
            low, high = predictor.ranges[rows.columns(terms)].T
            points = points[((points >= low) & (points <= high)).all(1)]
        lost = points[region.beyond(points) > 0]
        if len(lost) and (name := rows.describe(terms)) not in said:
            said.add(name)
            warn(
                f"In {count(len(lost), 'row')}, {name} lies where the fit has no "
                f"{'uncensored ' * region.is_uncensored}rows nearby, such as at {show(lost[0])}. "
                f"There {terms.smooth[rows.term].term} is a guess, and the result may be far off."
            )
