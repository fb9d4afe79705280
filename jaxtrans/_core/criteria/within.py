"""The criterion for panels: two moments that have mean zero however few rows a unit has.

A residual mixes all the errors of its unit, so no likelihood of the residuals is the errors' own.
But a unit's rows are alike under the model, so any function of a residual has one mean in them all.

*Additivity.* At a wrong θ, the covariates act more strongly in units with a high mean. The moment
is the correlation of the bounded residuals with that interaction, after the model is partialled out
of it. The instrument sums to zero in each unit, so the errors in that mean do no harm.

*Spread.* At a wrong θ, the errors spread more where the response is high. The moment is the
correlation of a bounded square of the residuals with the level that the covariates alone predict.
The residuals are taken about the mean of their cell, in which every effect cancels, and are
compared only among cells of one size.

A θ so far off that a few rows dominate the regression would make any correlation small. So both are
multiplied by the ratio of the residuals' standard deviation to their robust scale.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import Assumes, Context, CriterionOptions, Rule
from jaxtrans._core.design.factors import Factors, Grouping
from jaxtrans._core.smoothers.smoothing import leverages
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import interleave, take
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage
from jaxtrans._jax.trees import record, setting

_SIZES = 32  # in larger cells, a residual has nearly the law of an error
_NORMAL = 4 - 4 * math.sqrt(2 * math.pi) * math.exp(2) * math.erfc(math.sqrt(2))  # of `_bounded`²


@setting
class Within(CriterionOptions):
    """The sum of squares of the two correlations."""


class Means(NamedTuple):
    """Plain means within some groups. Unlike weighted ones, they treat a group's rows alike."""

    groups: Grouping
    share: Array  # per row, in its group's mean; 0 for one that is absent
    stretch: Array  # per row, √(T/(T − 1)) for a group of T rows; 0 for one that is alone or absent

    @classmethod
    def of(cls, layout: Layout, groups: Grouping, present: Array, dtype: DTypeLike) -> "Means":
        rows = take(groups.totals(layout, present.astype(dtype)), groups.of_row)
        stretch = jnp.where(present & (rows > 1), jnp.sqrt(rows / jnp.maximum(rows - 1, 1)), 0)
        return cls(groups, jnp.where(present, 1 / jnp.maximum(rows, 1), 0), stretch)

    def at_rows(self, layout: Layout, values: Array) -> Array:
        means, hardware = self.groups.totals(layout, self.share * values), layout.hardware
        return hardware.apart(lambda: hardware.take(means, self.groups.of_row), means)


class Panel(NamedTuple):
    units: Means
    cells: Means | None  # None if they are the units
    size: Array  # per row, that of its cell, up to a limit
    level: Array  # per row, standardised, and centred among the cells of each size


def _inverse_root(square: Array) -> Array:
    return lax.rsqrt(square + jnp.finfo(square.dtype).tiny ** 0.35)


def _by_size(hardware: Hardware, size: Array, weights: Array, values: Array) -> Array:
    """Over one chunk: the weight of the cells of each size, and their weighted sum of `values`."""
    return hardware.tally(_SIZES + 1, size, interleave([weights, weights * values])).T


def _ratio(total: Array, weight: Array) -> Array:
    return total / jnp.where(weight > 0, weight, 1)


@row_stage
def _panel(factors: Factors, weights: Array, z: Array, residuals: Array, leverage: Array) -> Panel:
    layout, present = factors.layout, weights > 0
    units = Means.of(layout, factors.units, present, z.dtype)
    cells = None if factors.cells is None else Means.of(layout, factors.finest, present, z.dtype)
    size = jnp.round(1 / jnp.maximum((cells or units).share, 1 / _SIZES)).astype(jnp.int32)
    # A row's own error must not raise its level, or skewed errors would bias the moment.
    level = jnp.where(present, z - residuals / jnp.maximum(1 - leverage, 0.5), 0)
    totals, sums = layout.total(functools.partial(_by_size, layout.hardware), size, weights, level)
    level -= take(_ratio(sums, totals), size)
    return Panel(units, cells, size, level * _inverse_root(layout.mean(level * level, weights)))


def _bounded(e: Array) -> Array:
    return e * lax.rsqrt(1 + e * e / 4)


def _precisions(layout: Layout, values: list[Array], weights: Array, counted: list[Array]) -> Array:
    """For each of some values, among its `counted` rows: one over their root mean square, and over
    a robust scale that agrees with that for normal values. The shape is (2, values).
    """

    def sums(function: Callable[[Array], Array], factors: Array) -> Array:
        def chunk(values: list[Array], weights: Array, counted: list[Array]) -> Array:
            each = zip(values, counted, factors, strict=True)
            return jnp.stack([(weights * function(v * f)).sum(where=c > 0) for v, c, f in each])

        return layout.total(chunk, values, weights, counted)

    total = jnp.stack([layout.sum(lambda w, c: w * (c > 0), weights, each) for each in counted])
    plain = robust = _inverse_root(_ratio(sums(jnp.square, jnp.ones_like(total)), total))
    for _ in range(2):
        squares = _ratio(sums(lambda e: e * e / (1 + e * e / 4), robust), total)
        robust *= lax.rsqrt(squares / _NORMAL + 1e-9)
    return jnp.stack([plain, robust])


def interaction(layout: Layout, panel: Panel, weights: Array, terms: Array, z: Array) -> Array:
    """The part of the squared fit that involves the `terms`, with the units' means bounded."""
    moving = jnp.where(weights > 0, terms - panel.units.at_rows(layout, terms), 0)
    means = panel.units.at_rows(layout, z) - layout.mean(z, weights)
    precision = _precisions(layout, [means], weights, [panel.units.share])[1, 0]
    return layout.each(
        lambda m, u: m * (m + 2 * _bounded(precision * u) / precision), moving, means
    )


class _Rows(NamedTuple):
    """What the moments take from each row. Only these are held, as the passes go by chunks."""

    weights: Array
    errors: Array  # bounded, about their unit's mean
    instrument: Array
    deviations: Array  # about their cell's mean, standardised
    stretch: Array
    size: Array
    level: Array

    @property
    def paired(self) -> Array:
        return jnp.where(self.stretch > 0, self.weights, 0)


def _terms(panel: Panel, residuals: Residuals) -> tuple[Callable[[_Rows], list[Array]], _Rows]:
    """The function that gives a chunk's terms of each moment, and the rows that it takes."""
    layout, weights, values = residuals.layout, residuals.weights, residuals.values
    assert residuals.instrument is not None
    groups, unit = (
        [panel.units, *filter(None, [panel.cells])],
        1 / lax.stop_gradient(residuals.scale),
    )
    e = [(values - each.at_rows(layout, values)) * each.stretch * unit for each in groups]
    plain, robust = _precisions(layout, e, weights, [each.stretch for each in groups])
    errors = layout.each(lambda e: _bounded(e * robust[0]), e[0])
    errors -= panel.units.at_rows(layout, errors)
    own = (e[-1] * robust[-1], groups[-1].stretch, panel.size, panel.level)
    rows = _Rows(weights, errors, residuals.instrument * unit**2, *own)

    def first_sums(rows: _Rows) -> Array:
        root, w = lax.rsqrt(1 + rows.deviations**2 / 4), rows.weights
        slopes = [2 * rows.paired * rows.deviations * root**4, rows.paired * root**3]
        return jnp.stack([v.sum() for v in (w * rows.errors**2, w * rows.instrument**2, *slopes)])

    sums = layout.total(first_sums, rows)

    def square(rows: _Rows) -> Array:
        # Less this multiple of the bounded residual, it does not respond to an error in m̂.
        return _bounded(rows.deviations) * (_bounded(rows.deviations) - _ratio(sums[2], sums[3]))

    def second_sums(rows: _Rows) -> tuple[Array, Array]:
        by_size = _by_size(layout.hardware, rows.size, rows.paired, square(rows))
        return by_size, (rows.paired * square(rows) ** 2).sum()

    (totals, by_size), total = layout.total(second_sums, rows)
    means, excess = _ratio(by_size, totals), robust[0] / plain[0]
    additivity = excess * _inverse_root(sums[0]) * _inverse_root(sums[1])
    spread = excess * _inverse_root(abs(total - (means * by_size).sum()))

    def terms(rows: _Rows) -> list[Array]:
        centred = square(rows) - layout.hardware.take(means, rows.size)
        return [
            additivity * rows.weights * rows.errors * rows.instrument,
            spread * rows.paired * centred * rows.level,
        ]

    return terms, rows


@record
class WithinUnits(Rule[Panel]):
    name: ClassVar[str] = "within"
    title: ClassVar[str] = "within units"
    settings: ClassVar[type[CriterionOptions]] = Within
    assumes: ClassVar[Assumes] = Assumes.STATIONARITY

    def prepare(self, context: Context) -> Panel:
        assert context.factors is not None
        design, linear, weights = context.design, context.linear, context.weights.values
        pooled = context.smoothing.regress(design, linear, weights, context.pilot).residuals
        own = leverages(design, linear, weights)
        return _panel(context.factors, weights, context.pilot, pooled, own)

    def contributions(self, state: Panel, residuals: Residuals) -> list[Array]:
        """Each row's term of each moment."""
        return residuals.layout.each(*_terms(state, residuals))

    def moments(self, state: Panel, residuals: Residuals) -> tuple[Array, Array]:
        terms, rows = _terms(state, residuals)
        moments = residuals.layout.total(
            lambda rows: jnp.stack([v.sum() for v in terms(rows)]), rows
        )
        return moments, jnp.ones_like(moments)
