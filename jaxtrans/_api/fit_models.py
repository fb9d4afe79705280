"""A fit as a `Model`, and a table as the covariates that it takes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtrans._api.model import Model, traced_statistic
from jaxtrans._api.model_inputs import ColumnPattern, ModelInputs, PartInputs
from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Covariates
from jaxtrans._core.model.fitted_model import FittedModel
from jaxtrans._data.columns import Columns
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.inference.recorded_statistic import RecordedStatistic, fitted_model
from jaxtrans._fitting.record import Record
from jaxtrans._jax.closures import Closure
from jaxtrans._prediction.predictor import Predictor


def _options(shape: Shape) -> Covariates:
    """Those of the covariates that have these terms, without any arrays."""

    def by_curve(values: tuple[float, ...]) -> tuple[float | None, ...]:
        return tuple(value or None for value in values[: shape.curves] or [0.0] * shape.curves)

    factors = {curve: ("factors", j) for j, curve in enumerate(shape.scaled)}
    return Covariates(
        levels=shape.levels,
        by=tuple(map(factors.get, range(shape.curves))),
        periods=by_curve(shape.periods),
        bandwidths=by_curve(shape.bandwidths),
        absorbed_levels=shape.absorbed,
    )


def _covariates(x: Columns, rows: int) -> Covariates:
    def stacked(columns: list[np.ndarray], dtype: type = float) -> np.ndarray | None:
        return np.stack(columns, 1).astype(dtype, copy=False) if columns else None

    surfaces = stacked(x.surfaces)
    return dataclasses.replace(
        _options(x.terms),
        # One array is always there, to give the number of rows.
        smooth=stacked(x.smooth) if x.smooth else np.zeros((rows, 0)),
        linear=stacked(x.linear),
        categorical=stacked(x.categorical, np.int32),
        surfaces=None if surfaces is None else surfaces.reshape(rows, len(x.surfaces) // 2, 2),
        absorbed=stacked([way.codes for way in x.absorbed], np.int32),
        factors=stacked([curve.factor for curve in x.modifiers if curve.factor is not None]),
    )


def _paired(terms: Terms, x: Columns, rows: int) -> Covariates:
    """The covariates that enter as lines come last among the numeric ones."""
    curves = len(x.smooth) - sum(partner.entry == "line" for partner in terms.partners)
    return _covariates(x._replace(smooth=x.smooth[:curves], linear=x.smooth[curves:]), rows)


def encoded(record: Record, table: Table | None) -> Covariates:
    """It warns as a prediction would, and leaves missing the rows that would have none."""
    is_known = record.conditional(table).is_known
    table = record.every_row.table if table is None else table

    def of_part(terms: Terms | None) -> Covariates | None:
        if terms is None:
            return None
        return _covariates(terms.encode(terms.evaluate(table)), len(table))

    def blanked(part: np.ndarray) -> np.ndarray:
        part[~is_known] = np.nan if part.dtype.kind == "f" else -1
        return part

    terms = record.terms
    x = record.encoded(table)
    covariates = dataclasses.replace(
        _covariates(x, len(table)),
        scale=of_part(terms.scale),
        zeros=of_part(terms.logit),
        interactions=x.paired and _paired(terms, x.paired, len(table)),
    )
    return jax.tree.map(blanked, covariates)


def _pattern(shape: Shape) -> ColumnPattern:
    widths = (shape.curves, shape.linear, len(shape.levels), shape.surfaces, len(shape.scaled))
    return ColumnPattern(_options(shape), (*widths, len(shape.absorbed)))


def _inputs(predictor: Predictor, option: str | None = None) -> PartInputs:
    shape = predictor.shape
    first = len(shape.levels)
    absorbed = tuple(range(first, first + len(shape.absorbed)))
    return PartInputs(_pattern(shape), shape, option, absorbed)


def _paired_inputs(record: Record) -> PartInputs | None:
    pairs = record.predictor.interactions
    if pairs is None:
        return None
    periods = tuple(each.period for each in record.terms.partners if each.entry == "curve")
    lines = pairs.shape.curves - len(periods)
    given = dataclasses.replace(pairs.shape, curves=len(periods), linear=lines, periods=periods)
    owners = tuple(pairs.owners(None).tolist())
    return PartInputs(_pattern(given), pairs.shape, "interactions", owners=owners)


def _reported(record: Record) -> tuple[int, ...]:
    """As in `fit.coefficients`, without the fixed effects and the terms that were left out."""
    terms = record.terms
    names = [
        terms.level_name(variable, level)
        for variable in terms.categorical
        for level in range(1, len(terms.levels[variable.code]))
    ]
    others = terms.effect_names.union(record.estimate.aliased)
    return tuple(j for j, name in enumerate(names + terms.linear_names) if name not in others)


def model_of(record: Record) -> Model:
    """Its leaves are NumPy's, so they take the precision of the program that they enter."""
    mean = record.predictor
    scale = None if mean.scale is None else _inputs(mean.scale, "scale")
    logit = None if record.zeros is None else _inputs(record.zeros.predictor, "zeros")
    parts = (_inputs(mean), _paired_inputs(record), scale, logit)
    return Model(fitted_model(record), ModelInputs(mean.hardware, *parts, _reported(record)))


def statistic_of(record: Record, statistic: Any) -> RecordedStatistic:
    def traced(exact: Record, fitted: FittedModel) -> Closure:
        example = dataclasses.replace(model_of(exact), _fitted=fitted)
        return traced_statistic(statistic, example, record.n)

    return RecordedStatistic(record, traced)
