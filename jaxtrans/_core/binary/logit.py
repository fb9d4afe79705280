"""An additive logit, by penalised likelihood.

With η = B·c and p = 1/(1 + exp(−η)), c minimises Σ w·(log(1 + exp η) − event·η) + ½·cᵀ·P·c. The
grids and the penalty P are those of a least squares regression of the event, with P rescaled by the
event's variance, so that a curve keeps about the degrees of freedom that it would have there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.placement import Design
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.joint.roughness import part_of
from jaxtrans._core.results import sandwich
from jaxtrans._core.results.sandwich import Clusters, Meat, RowScores
from jaxtrans._core.smoothers.binned import at_rows, binned_counts, binned_response
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.stages import light_stage, row_stage, small_stage, stage

MOST_STEPS = 100
# By the bits of a number: the tolerance on Newton's decrement, and the rounding of the loss.
_TOLERANCE = {64: 1e-15, 32: 1e-8}
_ROUNDING = {64: 1e-13, 32: 1e-5}


class Logit(NamedTuple):
    """The data. Its methods only call stages."""

    design: Design
    weights: Array  # these sum to one
    event: Array
    penalty: Array

    @classmethod
    def of(cls, problem: Problem, event: Array) -> "Logit":
        """`problem` is the least squares regression of the event."""
        design, linear, weights = problem.design, problem.linear, problem.weights
        part = part_of(design, linear.counts, linear.matrices, weights.size, is_scale=False)
        return _rescaled(cls(design, weights.values, event, part.penalty))

    def solve(self) -> "LogitFit":
        """By Newton's method, with any step halved that raises the loss."""

        def step(state: _LogitSearch) -> _LogitSearch:
            rows = _evaluate(self, state.trial)
            counts = binned_counts(self.design, rows.information).matrix
            return _advance(self.penalty, counts, rows, state)

        last = stages.until(lambda state: state.done, step, _first(self.penalty))
        return _fitted(self, last)

    def reweighted(self, factors: Array) -> "Logit":
        return _reweighted(self, factors)

    def coefficients(self) -> Array:
        """With their derivatives in the data, by the implicit function theorem."""
        fit = stages.constant(self).solve()
        if stages.is_hosted():
            return fit.coefficients

        def undo(curvature: Callable[[Array], Array], right: Array) -> Array:
            return lax.custom_linear_solve(
                curvature, right, lambda _, v: dot(fit.inverted, v), symmetric=True
            )

        def gradient(coefficients: Array) -> Array:
            return _evaluate(self, coefficients).gradient

        return lax.custom_root(gradient, fit.coefficients, lambda _, root: root, undo)

    def influence_on(self, fit: "LogitFit", gradient: Array) -> Array:
        """Each row's influence on gradient·coefficients."""
        return _influence(self.design, fit, gradient)

    def covariance(self, fit: "LogitFit", clusters: Clusters | None) -> Array:
        meat = sandwich.meat([self.design], _scores(fit.scores), clusters)
        return _around(fit.inverted, meat)


class LogitFit(NamedTuple):
    coefficients: Array
    freedom: Array  # each coefficient's share of the degrees of freedom
    inverted: Array  # the Hessian's inverse
    log_odds: Array  # per row
    scores: Array  # per row, its weight times event − p
    converged: Array


class _Evaluated(NamedTuple):
    loss: Array
    gradient: Array
    information: Array  # per row


class _LogitSearch(NamedTuple):
    best: Array
    loss: Array
    trial: Array
    inverted: Array
    steps: Array
    done: Array


@row_stage
def _rescaled(logit: Logit) -> Logit:
    share = logit.design.layout.mean(logit.event, logit.weights)
    return logit._replace(penalty=share * (1 - share) * logit.penalty)


@row_stage
def _reweighted(logit: Logit, factors: Array) -> Logit:
    weights = logit.weights * factors.astype(logit.weights.dtype)
    return logit._replace(weights=weights / logit.design.layout.sum(lambda w: w, weights))


@small_stage
def _first(penalty: Array) -> _LogitSearch:
    none, loss = jnp.zeros_like(penalty[0]), jnp.full((), jnp.inf, penalty.dtype)
    return _LogitSearch(none, loss, none, penalty, jnp.int32(0), jnp.array(False))


@stage
def _evaluate(logit: Logit, coefficients: Array) -> _Evaluated:
    design, weights, event, penalty = logit
    log_odds, pull = at_rows(design, coefficients), dot(penalty, coefficients)
    p = jax.nn.sigmoid(log_odds)
    loss = design.layout.mean(jax.nn.softplus(log_odds) - event * log_odds, weights)
    gradient = binned_response(design, weights, p - event) + pull
    return _Evaluated(loss + dot(pull, coefficients) / 2, gradient, weights * p * (1 - p))


@light_stage
def _advance(penalty: Array, counts: Array, rows: _Evaluated, state: _LogitSearch) -> _LogitSearch:
    bits = jnp.finfo(counts.dtype).bits
    inverted = inverse(counts + penalty)
    step = dot(inverted, rows.gradient)
    is_last = dot(step, rows.gradient) < _TOLERANCE[bits]
    taken = _LogitSearch(state.trial, rows.loss, state.trial - step, inverted, state.steps, is_last)
    halved = state._replace(trial=(state.best + state.trial) / 2)
    is_better = rows.loss <= state.loss + _ROUNDING[bits]
    found = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), taken, halved)
    return found._replace(steps=state.steps + 1, done=found.done | (state.steps >= MOST_STEPS))


@row_stage
def _fitted(logit: Logit, last: _LogitSearch) -> LogitFit:
    converged = last.steps <= MOST_STEPS
    coefficients = jnp.where(converged, last.trial, last.best)
    log_odds = at_rows(logit.design, coefficients)
    scores = logit.weights * (logit.event - jax.nn.sigmoid(log_odds))
    freedom = 1 - (last.inverted * logit.penalty).sum(1)
    return LogitFit(coefficients, freedom, last.inverted, log_odds, scores, converged)


@row_stage
def _influence(design: Design, fit: LogitFit, gradient: Array) -> Array:
    return fit.scores * at_rows(design, dot(fit.inverted, gradient))


@row_stage
def _scores(scores: Array) -> RowScores:
    """A sandwich needs a head, and nothing here depends on θ."""
    return RowScores(jnp.zeros_like(scores)[:, None], [], [scores])


@small_stage
def _around(inverted: Array, meat: Meat) -> Array:
    return sandwich.around(jnp.pad(inverted, ((0, 0), (1, 0))), meat)
