"""The criterion for panels: two moments that have mean zero however few rows a unit has.

A residual mixes all the errors of its unit, so no likelihood of the residuals is that of the errors.

*Additivity.* At a wrong θ, the covariates act more strongly in units with a high mean. The moment is
the correlation of the residuals with that interaction, after the model is partialled out of it. A
unit's mean error is uncorrelated with its residuals, so it does no harm in the instrument.

*Spread.* At a wrong θ, the errors spread more where the response is high. The moment is the
correlation of a bounded square of the residuals with the level that the covariates alone predict.
The residuals are taken about the mean of their cell, in which every effect cancels, and are
compared only among cells of one size.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import Assumes, Context, CriterionOptions, Rule
from jaxtrans._core.design.factors import Factors
from jaxtrans._core.smoothers.smoothing import leverages
from jaxtrans._jax.stages import row_stage
from jaxtrans._jax.trees import record, setting

_SIZES = 32  # in larger cells, a residual has nearly the law of an error


@setting
class Within(CriterionOptions):
    """The sum of squares of the two correlations."""


class Panel(NamedTuple):
    factors: Factors
    level: Array  # per row, standardised


def _inverse_root(square: Array) -> Array:
    return lax.rsqrt(square + jnp.finfo(square.dtype).tiny ** 0.25)


@row_stage
def _level(weights: Array, factors: Factors, z: Array, residuals: Array, leverage: Array) -> Panel:
    # A row's own error must not raise its level, or skewed errors would bias the moment.
    level = jnp.where(weights > 0, z - residuals / jnp.maximum(1 - leverage, 0.5), 0)
    level -= factors.layout.mean(level, weights)
    return Panel(factors, level * _inverse_root(factors.layout.mean(level * level, weights)))


def interaction(factors: Factors, weights: Array, index: Array, z: Array) -> Array:
    """The part of the squared fit that involves the covariates' `index`.

    The units' means are unweighted, which keeps the moment's mean at zero under any weights.
    """
    layout, present = factors.layout, weights > 0
    moving, rest = (factors.units.centred(layout, v, present)[0] for v in (index, z))
    return jnp.where(present, moving * (moving + 2 * (z - rest - layout.mean(z, weights))), 0)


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
        return _level(weights, context.factors, context.pilot, pooled, own)

    def contributions(self, state: Panel, residuals: Residuals) -> list[Array]:
        """Each row's term of each moment."""
        layout, weights, instrument = residuals.layout, residuals.weights, residuals.instrument
        assert instrument is not None
        errors = jnp.where(weights > 0, residuals.values / residuals.scale, 0)
        instrument = instrument / residuals.scale**2
        instrument *= _inverse_root(layout.mean(instrument * instrument, weights))
        return [weights * errors * instrument, _spread(state, weights, errors)]

    def moments(self, state: Panel, residuals: Residuals) -> tuple[Array, Array]:
        moments = jnp.stack(residuals.layout.sum(list, self.contributions(state, residuals)))
        return moments, jnp.ones_like(moments)


def _spread(state: Panel, weights: Array, errors: Array) -> Array:
    layout, hardware = state.factors.layout, state.factors.layout.hardware
    e, rows = state.factors.finest.centred(layout, errors, weights > 0)
    weights, size = jnp.where(rows > 1, weights, 0), jnp.minimum(rows, _SIZES).astype(jnp.int32)
    share = weights * _inverse_root(layout.sum(lambda w: w, weights)) ** 2
    e *= jnp.sqrt(rows / jnp.maximum(rows - 1, 1))
    e *= _inverse_root(layout.mean(e * e, share))
    # Less its mean slope times e, the square does not respond to an error in the fitted curves.
    square = e * e / (4 + e * e) - e * layout.mean(8 * e / (4 + e * e) ** 2, share)

    def by_size(values: Array) -> Array:
        return layout.total(lambda *rows: hardware.tally(_SIZES + 1, *rows), size, values)

    totals = by_size(weights)
    square, level = (
        v - hardware.take(by_size(weights * v) / jnp.where(totals > 0, totals, 1), size)
        for v in (square, state.level)
    )
    return weights * square * level * _inverse_root(layout.mean(square * square, weights))
