"""Any function of the fitted model and the rows' weights: its value, and the rows' influence."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.inference.refitting import Regressions
from jaxtrans._core.model.fitted_model import FittedModel
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record, static

T = TypeVar("T")


@record
class Statistic:
    """As in `Problem.jackknife`, the grids, the bandwidths and the penalties stay as they are."""

    function: Closure  # of the weights, and then of the model's leaves
    model: FittedModel
    regressions: Regressions
    rows: int = static()

    @property
    def size(self) -> int:
        return self.function.result.size

    def value(self, regressions: Regressions, factors: Array, theta: Array, known: object) -> Array:
        """As a vector, from the regressions whose weights have been multiplied by `factors`."""
        model = regressions.at(theta, known).refitted(self.model, theta)
        return _evaluated(self, model, factors)

    def influence(
        self,
        theta: Array,
        known: object,
        on_theta: list[Array],
        summary: Callable[[Array, Array], T],
    ) -> tuple[Array, T]:
        """The value, and `summary(influence, unseen)` for each of its entries.

        A row's influence is the derivative in its weight, at a fixed θ and by way of its influence
        `on_theta`. A row that is alone in its level has no residual to show its error, so `unseen`
        is the variance that the errors of such rows add. It is for use inside a stage.
        """
        layout = self.regressions.layout
        ones = jnp.ones_like(self.regressions.weights)
        shifts = None
        if (whole := self.regressions.whole) and self.regressions.is_informative is not None:
            is_exact = whole.problem.response.observed.bounds is None
            shifts = jnp.zeros_like(whole.problem.response.y) if is_exact else None

        def value(factors: Array, theta: Array, shifts: Array | None) -> Array:
            moved = self._shifted(shifts).reweighted(factors)
            return self.value(moved, factors, theta, known)

        values, pull_back = jax.vjp(value, ones, theta, shifts)
        atoms = self.model.law.atoms
        variance = self.model.law.average(atoms**2) * self.model.law.inflation**2

        def of_entry(direction: Array) -> T:
            by_weight, by_theta, by_shift = pull_back(direction)
            rows = sum(map(jnp.multiply, by_theta, on_theta), by_weight)
            return summary(rows, variance * (0 if by_shift is None else jnp.square(by_shift).sum()))

        directions = jnp.eye(self.size, dtype=values.dtype)
        lanes = layout.lanes(layout.takes.resample + layout.takes.theta + self.function.scratch)
        return values, batched_map(of_entry, directions, lanes)

    def _shifted(self, shifts: Array | None) -> Regressions:
        """With the responses of lone rows moved by so much on the working scale, to first order."""
        regressions = self.regressions
        if shifts is None or regressions.whole is None or regressions.is_informative is None:
            return regressions
        problem = regressions.whole.problem
        y = problem.response.y
        steps = lax.stop_gradient(jnp.exp(-self.model.transformation.log_slope(y)))
        y += jnp.where(regressions.is_informative, 0, steps * shifts)
        problem = problem.observing(problem.response.with_y(y))
        return regressions._replace(whole=regressions.whole._replace(problem=problem))


@stage
@rolled
def _evaluated(statistic: Statistic, model: FittedModel, factors: Array) -> Array:
    regressions = statistic.regressions
    weights = regressions.weights * factors.astype(regressions.weights.dtype)
    weights = regressions.layout.join(weights)[: statistic.rows]
    return statistic.function(weights / weights.sum(), *jax.tree.leaves(model)).ravel()
