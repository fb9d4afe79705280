"""Any function of the fitted model and the rows' weights: its value, and the rows' influence."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.factors import Grouping
from jaxtrans._core.inference.draws import Draw
from jaxtrans._core.inference.refitting import Regressions
from jaxtrans._core.model.fitted_model import FittedModel, LevelNoise
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.indexing import dot, take
from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record, static

T = TypeVar("T")

_HIDDEN_STREAM = 2**16  # of random numbers, apart from those of the ways of clustering


@record
class FactorRows:
    """A category of m, or an absorbed factor."""

    levels: Grouping  # of every row
    is_nested: Array  # whether each level lies within one cluster
    start: int = static()  # of its table, among m's coefficients and then its effects

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + self.levels.capacity)


def factor_starts(shape: Shape) -> list[int]:
    """As in `FactorRows`, for the categories and then the absorbed factors."""
    effects = itertools.accumulate(shape.absorbed, initial=shape.size)
    return [*shape.starts[shape.smooth : -1], *list(effects)[:-1]]


def _tables(model: FittedModel) -> Array:
    function = model.mean.function
    return jnp.concatenate([function.coefficients, *function.effects])


def _with_tables(model: FittedModel, tables: Array) -> FittedModel:
    function = model.mean.function
    own, *effects = lax.split(tables, list(map(len, (function.coefficients, *function.effects))))
    function = function._replace(coefficients=own, effects=tuple(effects))
    return model._replace(mean=model.mean._replace(function=function))


@record
class Statistic:
    """As in `Problem.jackknife`, the grids, the bandwidths and the penalties stay as they are."""

    function: Closure  # of the weights, and then of the model's leaves
    model: FittedModel
    regressions: Regressions
    factors: list[FactorRows]
    rows: int = static()
    hidden: Array | None = None  # as in `hidden_errors`

    def value(self, regressions: Regressions, factors: Array, theta: Array, known: object) -> Array:
        """As a vector, from the regressions whose weights have been multiplied by `factors`."""
        model = regressions.at(theta, known).refitted(self.model, theta)
        return _evaluated(self, model, factors)

    @property
    def _lanes(self) -> int:
        layout = self.regressions.layout
        return layout.lanes(layout.takes.resample + layout.takes.theta + self.function.scratch)

    def influence(
        self,
        theta: Array,
        known: object,
        on_theta: list[Array],
        summary: Callable[[Array, Array], T],
    ) -> tuple[Array, T]:
        """The value, and `summary(influence, hidden variance)` for each of its entries.

        A row's influence is the derivative in its weight, at a fixed θ and by way of its influence
        `on_theta`. This is for use inside a stage.
        """

        def value(factors: Array, theta: Array) -> Array:
            return self.value(self.regressions.reweighted(factors), factors, theta, known)

        values, pull_back = jax.vjp(value, jnp.ones_like(self.regressions.weights), theta)
        hidden = jnp.zeros_like(values) if self.hidden is None else jnp.square(self.hidden).sum(1)

        def of_entry(direction: Array) -> T:
            by_weight, by_theta = pull_back(direction)
            rows = sum(map(jnp.multiply, by_theta, on_theta), by_weight)
            return summary(rows, dot(direction, jnp.nan_to_num(hidden)))

        directions = jnp.eye(len(values), dtype=values.dtype)
        return values, batched_map(of_entry, directions, self._lanes)

    def _of_table(self, tables: Array, factors: Array) -> Array:
        return _called(self, _with_tables(self.model, tables), factors)

    def _hidden(self, linear_noise: Array) -> Array:
        layout = self.regressions.layout
        weights = self.regressions.fitted_weights
        tables = _tables(self.model)
        ones = jnp.ones_like(weights)
        first = len(self.model.mean.function.coefficients) - len(linear_noise)

        def of_entry(direction: Array) -> Array:
            def gradient(factors: Array) -> Array:
                return jax.vjp(lambda own: self._of_table(own, factors), tables)[1](direction)[0]

            slopes, along = jax.linearize(gradient, ones)
            moves = [slopes[first:][: len(linear_noise)] * jnp.sqrt(linear_noise)]
            for factor in self.factors:
                sums = (factor.levels.totals(layout, each) for each in (weights, weights**2))
                noise = lax.stop_gradient(LevelNoise.of(*sums).variances)
                noise = jnp.where(factor.is_nested | (noise > 1 - 1e-6), noise, 0)
                # An average over the rows shows a level's error in its own rows' terms.
                signs = 1 - 2 * (jnp.arange(len(noise)) % 2).astype(noise.dtype)
                shown = signs * along(take(signs, factor.levels.of_row))[factor.place]
                moves.append((slopes[factor.place] - shown) * jnp.sqrt(noise))
            return jnp.concatenate(moves)

        law = self.model.law
        deviation = jnp.sqrt(law.average(law.atoms**2) * (1 + law.inflation**2) / 2)
        directions = jnp.eye(self.function.result.size, dtype=tables.dtype)
        return deviation * batched_map(of_entry, directions, self._lanes)


@stage
@rolled
def hidden_errors(statistic: Statistic, linear_noise: Array) -> Array | None:
    """What each entry owes to the errors that no residual shows: (entries, such errors).

    They are those of a level with one row, and of a level that lies within one cluster, whose rows
    are then taken to be independent. `linear_noise` is the variance of each of m's linear
    coefficients over that of an error, if its column is 0 in all rows but one.
    """
    if statistic.model.mean.function.structure is not None:
        return None
    return statistic._hidden(linear_noise)


@stage
def with_hidden_draw(value: Array, hidden: Array, draw: Draw) -> Array:
    """A resample's value, with a draw of the errors that resampling cannot show."""
    key = jax.random.fold_in(draw.key, _HIDDEN_STREAM)
    errors = jax.random.normal(key, hidden.shape[1:], jnp.float32)
    return value + dot(hidden, errors.astype(value.dtype))


def _called(statistic: Statistic, model: FittedModel, factors: Array) -> Array:
    regressions = statistic.regressions
    weights = regressions.weights * factors.astype(regressions.weights.dtype)
    weights = regressions.layout.join(weights)[: statistic.rows]
    return statistic.function(weights / weights.sum(), *jax.tree.leaves(model)).ravel()


@stage
@rolled
def _evaluated(statistic: Statistic, model: FittedModel, factors: Array) -> Array:
    """A level that a resample lacks keeps its effect, so that its rows still have a prediction."""
    regressions = statistic.regressions
    weights = regressions.fitted_weights * factors.astype(regressions.weights.dtype)
    totals = functools.partial(Grouping.totals, layout=regressions.layout, values=weights)
    tables = _tables(model)
    original = _tables(statistic.model)
    for factor in statistic.factors:
        kept = jnp.where(totals(factor.levels) > 0, tables[factor.place], original[factor.place])
        tables = tables.at[factor.place].set(kept)
    return _called(statistic, _with_tables(model, tables), factors)
