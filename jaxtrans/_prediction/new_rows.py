"""m̂ and σ̂ at new rows, with notes of those that the fit cannot vouch for."""

import functools
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data.columns import Columns
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.smooths import Smooth
from jaxtrans._data.table import Table, vector
from jaxtrans._data.terms import Terms, missing
from jaxtrans._errors import InputError, count, warn
from jaxtrans._prediction.left_out import names_within
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.row_doubts import Excursion, Hole, RowDoubts, note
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
    doubts: RowDoubts | None,
    ranges: np.ndarray | None = None,
    following: Collection[str] = (),
) -> np.ndarray:
    """m̂ on the working scale, with NaN for a row that is incomplete or cannot be determined.

    It adds to any `doubts`. Within any `ranges`, no column counts as outside the predictor's own.
    The `following` columns were left out, and are taken to agree with the others.
    """
    values = terms.evaluate(table)
    x = terms.encode(values)
    gaps = {v.label: missing(values[v.code]) for v in terms.variables}
    fitted = predictor.regression(x, len(table))
    axes = [variable.label for variable in terms.axes]
    broken = predictor.estimable.broken(x, len(table), axes + terms.linear_names)
    for name in names_within(terms, following) if broken else ():
        broken.pop(name, None)
    causes = [*gaps.values(), *broken.values()]
    unknown = functools.reduce(operator.or_, causes, np.zeros(len(table), bool))
    is_undefined = ~np.isfinite(fitted) & ~unknown
    if doubts is not None:
        for name, rows in gaps.items():
            note(doubts.missing, name, rows)
        for name, rows in broken.items():
            note(doubts.undetermined, name, rows)
        doubts.has_absorbed_effects |= bool(terms.absorbed)
        doubts.undefined.append(is_undefined)
        doubts.arbitrary.append(predictor.estimable.is_arbitrary(x, len(table)))
        ranges = predictor.ranges if ranges is None else ranges
        doubts.excursions += _excursions(terms, ranges, x, values)
        doubts.holes += _holes(terms, predictor, x, regions)
    elif is_undefined.any():
        # An average with a column set has no other way to learn of this cause.
        warn("The result is NaN where the structure's function is undefined at the new covariates.")
    return np.where(unknown | is_undefined, np.nan, fitted)


def scale_at(
    terms: Terms,
    predictor: Predictor,
    table: Table,
    regions: list[Region],
    doubts: RowDoubts | None,
    ranges: np.ndarray | None = None,
) -> np.ndarray | None:
    """σ(X), relative to its root mean square in the fit."""
    if terms.scale is None or predictor.scale is None:
        return None
    return np.exp(regression_at(terms.scale, predictor.scale, table, regions, doubts, ranges))


def _columns(variables: Iterable[Variable]) -> frozenset[str]:
    return frozenset(name for variable in variables for name in variable.columns)


class _Extent(NamedTuple):
    """A covariate or a product, and its fitted range."""

    name: str
    variables: list[Variable]
    values: np.ndarray  # NaN in the rows that it does not apply to
    low: float
    high: float
    goes_on: bool


def _extents(
    terms: Terms, ends: np.ndarray, x: Columns, values: dict[str, Any]
) -> Iterator[_Extent]:
    def named(smooth: Smooth, variable: Variable) -> str:
        if smooth.by and smooth.level:
            return f"{variable.label} for {smooth.by.short_label} = {smooth.level.name}"
        return variable.label

    ranges = iter(ends)
    axes = ((smooth, variable) for smooth in terms.smooth for variable in smooth.variables)
    for (smooth, variable), column, modifier in zip(
        axes, x.smooth + x.surfaces, x.modifiers, strict=True
    ):
        low, high = next(ranges)
        if modifier.factor is not None:
            column = np.where(modifier.factor != 0, column, np.nan)
        yield _Extent(named(smooth, variable), [variable], column, low, high, goes_on=False)
    products = terms.linear_names[: len(x.linear) - len(terms.lines)]
    for name, column, factors in zip(products, x.linear, terms.linear, strict=False):
        low, high = next(ranges)
        variables = [variable for variable, _ in factors]
        if not any(variable.degree for variable in variables):
            yield _Extent(name, variables, column, low, high, goes_on=True)
    for variable in (v for v in terms.variables if v.degree):
        low, high, *_ = terms.polynomials[variable.code]
        name = variable.covariate.label
        yield _Extent(name, [variable], values[variable.code], low, high, goes_on=True)
    coded = values | terms.codes(values) if terms.lines else {}
    for line in terms.lines:
        assert line.level is not None
        inside = np.where(np.asarray(line.factor(coded)), line.axes(coded)[0], np.nan)
        name = named(line, line.variables[0])
        variables = list(line.variables)
        yield _Extent(name, variables, inside, line.level.low, line.level.high, goes_on=True)


def _excursions(
    terms: Terms, ranges: np.ndarray, x: Columns, found: dict[str, Any]
) -> Iterator[Excursion]:
    for name, variables, values, low, high, goes_on in _extents(terms, ranges, x, found):
        slack = min(1e-7 * max(-low, high), 1e-3 * (high - low))  # an end may have been a float32
        outside = (values < low - slack) | (values > high + slack)
        if low < high and outside.any():
            yield Excursion(name, _columns(variables), outside, low, high, goes_on)


def _holes(terms: Terms, predictor: Predictor, x: Columns, regions: list[Region]) -> Iterator[Hole]:
    for region in regions:
        scope = region.rows
        chosen, points = scope.among(terms, x)
        is_lost = region.beyond(points) > 0
        if not scope.is_shared:
            # A row outside the range is in no hole.
            low, high = predictor.ranges[scope.columns(terms)].T
            is_lost &= ((points >= low) & (points <= high)).all(1)
        if is_lost.any():
            rows = np.zeros(len(chosen), bool)
            rows[chosen] = is_lost
            smooth = terms.smooth[scope.term]
            name = scope.describe(terms)
            columns = _columns(smooth.variables)
            yield Hole(name, smooth.term, columns, rows, points[is_lost], region.is_uncensored)
