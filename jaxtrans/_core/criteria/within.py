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

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import Assumes, Context, CriterionOptions, Rule
from jaxtrans._core.design.factors import Factors, Groups
from jaxtrans._core.smoothers.smoothing import leverages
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

    groups: Groups
    share: Array  # per row, in its group's mean; 0 for one that is absent
    stretch: Array  # per row, √(T/(T − 1)) for a group of T rows; 0 for one that is alone or absent

    @classmethod
    def of(cls, layout: Layout, groups: Groups, present: Array, dtype: DTypeLike) -> "Means":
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


def _unit_square(layout: Layout, values: Array, weights: Array) -> Array:
    return values * _inverse_root(layout.mean(values * values, weights))


def _centred_by_size(layout: Layout, size: Array, weights: Array, values: Array) -> Array:
    def sums(size: Array, weights: Array, values: Array) -> Array:
        return layout.hardware.tally(_SIZES + 1, size, interleave([weights, weights * values]))

    totals, sums_of_values = layout.total(sums, size, weights, values).T
    means = sums_of_values / jnp.where(totals > 0, totals, 1)
    return values - layout.hardware.apart(lambda: layout.hardware.take(means, size), means)


@row_stage
def _panel(factors: Factors, weights: Array, z: Array, residuals: Array, leverage: Array) -> Panel:
    layout, present = factors.layout, weights > 0
    units = Means.of(layout, factors.units, present, z.dtype)
    cells = None if factors.cells is None else Means.of(layout, factors.finest, present, z.dtype)
    size = jnp.round(1 / jnp.maximum((cells or units).share, 1 / _SIZES)).astype(jnp.int32)
    # A row's own error must not raise its level, or skewed errors would bias the moment.
    level = jnp.where(present, z - residuals / jnp.maximum(1 - leverage, 0.5), 0)
    level = _unit_square(layout, _centred_by_size(layout, size, weights, level), weights)
    return Panel(units, cells, size, level)


def _bounded(e: Array) -> Array:
    return e * lax.rsqrt(1 + e * e / 4)


def _precisions(layout: Layout, values: Array, weights: Array) -> tuple[Array, Array]:
    """One over the root mean square, and over a scale that agrees with it for normal values."""
    total, square = layout.sum(lambda v, w: (w, w * v * v), values, weights)
    total = jnp.where(total > 0, total, 1)
    plain = robust = _inverse_root(square / total)
    for _ in range(2):
        squares = (robust * values) ** 2
        bounded = layout.mean(squares / (1 + squares / 4), weights)
        robust *= lax.rsqrt(bounded / (total * _NORMAL) + 1e-9)
    return plain, robust


def interaction(layout: Layout, panel: Panel, weights: Array, terms: Array, z: Array) -> Array:
    """The part of the squared fit that involves the `terms`, with the units' means bounded."""
    moving = jnp.where(weights > 0, terms - panel.units.at_rows(layout, terms), 0)
    means = panel.units.at_rows(layout, z) - layout.mean(z, weights)
    _, precision = _precisions(layout, means, weights)
    return moving * (moving + 2 * _bounded(precision * means) / precision)


def _deviations(means: Means, residuals: Residuals) -> tuple[Array, Array, Array]:
    """The residuals about some means, standardised robustly; the weights of those that are not
    alone; and their standard deviation over their robust scale.
    """
    layout, values = residuals.layout, residuals.values
    e = (values - means.at_rows(layout, values)) * means.stretch * (1 / residuals.scale)
    weights = jnp.where(means.stretch > 0, residuals.weights, 0)
    plain, robust = _precisions(layout, e, weights)
    return e * robust, weights, robust / plain


def _spread(layout: Layout, panel: Panel, e: Array, weights: Array) -> Array:
    root = lax.rsqrt(1 + e * e / 4)
    # Less this multiple of the bounded residual, the square does not respond to an error in m̂.
    shift, slope = layout.sum(lambda e, r, w: (2 * w * e * r**4, w * r**3), e, root, weights)
    square = e * root * (e * root - shift / jnp.where(slope > 0, slope, 1))
    square = _centred_by_size(layout, panel.size, weights, square)
    return weights * _unit_square(layout, square, weights) * panel.level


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
        layout, weights = residuals.layout, residuals.weights
        assert residuals.instrument is not None
        e, paired, excess = _deviations(state.units, residuals)
        errors = _bounded(e) - state.units.at_rows(layout, _bounded(e))
        both = (errors, residuals.instrument * residuals.scale**-2)
        errors, instrument = (_unit_square(layout, v, weights) for v in both)
        if state.cells is not None:
            e, paired, _ = _deviations(state.cells, residuals)
        return [excess * weights * errors * instrument, excess * _spread(layout, state, e, paired)]

    def moments(self, state: Panel, residuals: Residuals) -> tuple[Array, Array]:
        moments = jnp.stack(residuals.layout.sum(list, self.contributions(state, residuals)))
        return moments, jnp.ones_like(moments)
