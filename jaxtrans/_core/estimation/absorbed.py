"""The regression at θ with absorbed effects."""

from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.absorption import elimination
from jaxtrans._core.absorption.cluster_sums import cluster_meat
from jaxtrans._core.absorption.effects_regression import Pair, loads_of, on_both, regress
from jaxtrans._core.absorption.elimination import Normal
from jaxtrans._core.criteria import within
from jaxtrans._core.criteria.rule import BoundCriterion, Point
from jaxtrans._core.design.factors import Factors
from jaxtrans._core.estimation import absorbed_adjoint
from jaxtrans._core.estimation.absorbed_adjoint import Tangents, interaction
from jaxtrans._core.estimation.backfitted import (
    Backfitted,
    Evaluation,
    Linearised,
    covariance_of,
    directions_of,
)
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.results.outcome import Absorption, Outcome
from jaxtrans._core.results.sandwich import Clusters
from jaxtrans._core.search.minimise import ROUGH_POINTS, Objective, Search, grid_of
from jaxtrans._core.smoothers.binned import Regression, binned_counts
from jaxtrans._core.transforms.response import working_and_tangent
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import row_stage, small_stage, stage
from jaxtrans._jax.trees import record


@stage
def _interaction_along(criterion: BoundCriterion, terms: Pair, z: Pair) -> Pair:
    primals, tangents = zip(terms, z, strict=True)
    return jax.jvp(lambda *at: interaction(criterion, *at), primals, tangents)


@record
class Absorbed(Backfitted):
    """Its `linear` is the pooled regression, which has no effects."""

    normal: Normal

    @property
    def factors(self) -> Factors:
        return self.normal.eliminated.projection.factors

    @property
    def is_coarse(self) -> bool:
        return False

    def regress(self, z: Array) -> Regression:
        return regress(self.design, self.normal, self.weights.values, z)

    def fit_to(self, loads: tuple[Array, Array], direct: Pair) -> Array:
        return elimination.solve(
            self.design, self.normal, self.weights.values, loads, direct
        ).values

    def differentiate(self, theta: Array, direction: Array) -> tuple[Evaluation, Evaluation]:
        both = working_and_tangent(self.response, theta, direction)
        return on_both(lambda each: Evaluation(each, self.regress(each.z)), both)

    def profile(self, thetas: Array) -> Array:
        return stages.over(self.loss, thetas, self.design.layout.theta_batch, is_serial=True)

    def point(self, theta: Array) -> Point:
        found = self.evaluate(theta)
        if not self.model.rule.is_within:
            return found.point
        terms = cast(Array, found.regression.terms)
        raw = interaction(self.criterion, terms, found.working.z)
        return found.point._replace(instrument=self.regress(raw).residuals)

    def tangents(self, theta: Array, direction: Array) -> Tangents:
        at, along = self.differentiate(theta, direction)
        terms = cast(Pair, (at.regression.terms, along.regression.terms))
        z, points = (at.working.z, along.working.z), (at.point, along.point)
        if self.model.rule.is_within:
            raw = _interaction_along(self.criterion, terms, z)
            first, second = on_both(lambda each: self.regress(each).residuals, raw)
            points = (at.point._replace(instrument=first), along.point._replace(instrument=second))
        return Tangents(points, terms, z)

    def loss_and_slope(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        return self.loss_along(*self.tangents(theta, direction).points)

    def moment_terms(self, theta: Array, direction: Array) -> tuple[list[Array], Array]:
        return _moment_terms(self.criterion, *self.tangents(theta, direction).points)

    @property
    def objective(self) -> Objective:
        found = super().objective
        return found._replace(points=ROUGH_POINTS) if self.design.layout.is_large else found

    def whole_profile(self, search: Search) -> tuple[Array, Array]:
        thetas = grid_of(self.space, search)
        return thetas, self.profile(thetas)

    def reweighted(self, factors: Array) -> Self:
        moved = Problem.reweighted(self, factors)
        weights = stages.constant(moved.weights.values)  # `solve` has the derivatives in them
        counts = binned_counts(self.design, weights).matrix
        eliminated = elimination.eliminate(self.design, self.factors, weights, counts)
        return moved.replace(normal=elimination.normal_equations(eliminated, self.normal.penalty))

    def _linearised(self, theta: Array, found: Evaluation) -> Linearised:
        return Linearised(self.design, self.normal.inverse, self.normal.freedom)

    def outcome(self, theta: Array) -> Outcome:
        found = self.evaluate(theta)
        return self._outcome(theta, found)._replace(
            absorption=_absorption(self.normal, found.regression)
        )

    def freedom(self, theta: Array) -> Array:
        return _freedom(self.normal)

    def jackknife(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        return absorbed_adjoint.jackknife(self, theta, direction)

    def covariances(
        self, theta: Array, influence: list[Array], clusters: Clusters | None
    ) -> list[Array]:
        assert clusters is not None  # by default, they are the units
        _, residuals, drift = self._sensitivity(theta)
        (scores, _), _ = loads_of(self.normal, self.weights.values, residuals)
        meat = cluster_meat(self.design, self.normal.eliminated, influence, scores, clusters)
        return [covariance_of(self.normal.inverse, drift, meat)]

    def linearisation(self, theta: Array) -> tuple[Array, list[Regression]]:
        """The residuals, and the regression's derivatives in θ."""
        found = [self.differentiate(theta, direction) for direction in directions_of(theta)]
        return found[0][0].regression.residuals, [each.regression for _, each in found]

    def influence_on(
        self, linearisation: tuple[Array, list[Regression]], gradients: list[Array]
    ) -> tuple[Array, Array]:
        """The second gradient is in the effects."""
        none = _zeros(self.weights.values)
        v = self.fit_to((none, none), (gradients[0], gradients[1]))
        residuals, drift = linearisation
        return _along(self.weights.values, residuals, v, drift, gradients)


@small_stage
def _freedom(normal: Normal) -> Array:
    return normal.freedom.sum() + normal.eliminated.projection.freedom


@small_stage
def _absorption(normal: Normal, found: Regression) -> Absorption:
    projection, _, counts = normal.eliminated
    explained = dot(found.coefficients, dot(counts, found.coefficients))
    return Absorption(cast(Array, found.effects), projection.totals, projection.freedom, explained)


@small_stage
def _zeros(like: Array) -> Array:
    return jnp.zeros_like(like)


@row_stage
def _moment_terms(criterion: BoundCriterion, at: Point, along: Point) -> tuple[list[Array], Array]:
    rule, state = cast(within.WithinUnits, criterion.rule), cast(within.Panel, criterion.state)
    terms, moves = jax.jvp(
        lambda p: rule.contributions(state, criterion.residuals(p)), (at,), (along,)
    )
    return terms, jnp.stack(criterion.layout.sum(list, moves))


@row_stage
def _along(
    weights: Array,
    residuals: Array,
    fit: Array,
    drift: list[Regression],
    gradients: list[Array],
) -> tuple[Array, Array]:
    by_term, by_level = gradients
    moves = [dot(d.coefficients, by_term) + dot(cast(Array, d.effects), by_level) for d in drift]
    return weights * residuals * fit, jnp.stack(moves)
