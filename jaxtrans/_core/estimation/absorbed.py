"""The regression at θ with absorbed effects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.absorption import elimination
from jaxtrans._core.absorption.cluster_sums import cluster_meat
from jaxtrans._core.absorption.elimination import Fitted, Normal
from jaxtrans._core.criteria import within
from jaxtrans._core.criteria.rule import BoundCriterion, Expansion, Point, expand
from jaxtrans._core.design.factors import Factors
from jaxtrans._core.design.placement import Design, Weights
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
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.smoothers.binned import Counts, Regression, binned_counts
from jaxtrans._core.smoothers.local import smooth_matrices
from jaxtrans._core.smoothers.smoothing import Smoothing
from jaxtrans._core.transforms.response import Response, working_and_tangent
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import Optimisation, row_stage, small_stage, stage
from jaxtrans._jax.trees import record

T = TypeVar("T")
U = TypeVar("U")
Pair = tuple[Array, Array]  # some per-row values, and their derivative along a direction of θ


@stage
def _loads(normal: Normal, weights: Array, z: Array) -> tuple[Pair, Pair]:
    return (weights * z, weights * z), _nothing(normal)


@small_stage
def _nothing(normal: Normal) -> Pair:
    return jnp.zeros_like(normal.freedom), jnp.zeros_like(normal.eliminated.projection.totals)


@stage
def _regression(z: Array, found: Fitted) -> Regression:
    fit = found.coefficients
    return Regression(fit[:0], fit, z - found.values, found.effects, found.terms)


def regress(design: Design, normal: Normal, weights: Array, z: Array) -> Regression:
    return _regression(z, elimination.solve(design, normal, weights, *_loads(normal, weights, z)))


@row_stage
def _without_effects(
    normal: Normal, weights: Weights, found: Regression, shares: list[Array]
) -> tuple[Array, list[Array]]:
    """With the factor by which each term's noise exceeds what its residuals suggest."""
    left = jnp.maximum(1 - normal.eliminated.projection.freedom / weights.rows, 0.25)
    return cast(Array, found.terms) + found.residuals, [1 / (left * share) for share in shares]


def absorb(
    smoothing: Smoothing,
    design: Design,
    factors: Factors,
    weights: Weights,
    counts: Counts,
    z: Array,
) -> tuple[Array, Normal]:
    """The bandwidths for a pilot response z, and the normal equations with them."""
    eliminated = elimination.eliminate(design, factors, weights.values, counts.matrix)

    def equations(widths: Array) -> tuple[Normal, list[Array]]:
        matrices = smooth_matrices(smoothing.local, design, widths, counts.own)
        shares = elimination.within_shares(design.blocks, counts, eliminated.counts, matrices)
        penalty = elimination.penalty_of(design, counts, matrices, weights.size, shares)
        return elimination.normal_equations(eliminated, penalty), shares

    noise = None
    if smoothing.given is None:
        normal, shares = equations(bandwidth.for_pilot(smoothing.local, design, weights))
        found = regress(design, normal, weights.values, z)
        z, noise = _without_effects(normal, weights, found, shares)
    widths = bandwidth.quick(smoothing, design, weights, counts, z, noise)
    return widths, equations(widths)[0]


@stage
def _interaction(criterion: BoundCriterion, terms: Array, z: Array) -> Array:
    return within.interaction(
        criterion.layout, cast(within.Panel, criterion.state), criterion.weights, terms, z
    )


def _each(function: Callable[[T], U], pair: Sequence[T]) -> tuple[U, U]:
    """A solve runs on one core, so two of them run side by side."""
    return stages.both(lambda: function(pair[0]), lambda: function(pair[1]), is_serial=True)


@stage
def _interaction_along(criterion: BoundCriterion, terms: Pair, z: Pair) -> Pair:
    primals, tangents = zip(terms, z, strict=True)
    return jax.jvp(lambda *at: _interaction(criterion, *at), primals, tangents)


def _expansion(criterion: BoundCriterion, point: Point, tangent: Point) -> Expansion:
    return expand(criterion, point, tangent)


_expand_many = stage(_expansion, Optimisation(spares_memory=True))


class _Tangents(NamedTuple):
    """What the criterion sees at one θ and its derivative, with the steps on the way there."""

    points: tuple[Point, Point]
    terms: Pair
    z: Pair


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

    def _solve(self, loads: tuple[Array, Array], direct: Pair) -> Array:
        return elimination.solve(
            self.design, self.normal, self.weights.values, loads, direct
        ).values

    def differentiate(self, theta: Array, direction: Array) -> tuple[Evaluation, Evaluation]:
        both = working_and_tangent(self.response, theta, direction)
        return _each(lambda each: Evaluation(each, self.regress(each.z)), both)

    def profile(self, thetas: Array) -> Array:
        return stages.over(self.loss, thetas, self.design.layout.theta_batch, is_serial=True)

    def point(self, theta: Array) -> Point:
        found = self.evaluate(theta)
        if not self.model.rule.is_within:
            return found.point
        terms = cast(Array, found.regression.terms)
        raw = _interaction(self.criterion, terms, found.working.z)
        return found.point._replace(instrument=self.regress(raw).residuals)

    def _tangents(self, theta: Array, direction: Array) -> _Tangents:
        at, along = self.differentiate(theta, direction)
        terms = cast(Pair, (at.regression.terms, along.regression.terms))
        z, points = (at.working.z, along.working.z), (at.point, along.point)
        if self.model.rule.is_within:
            raw = _interaction_along(self.criterion, terms, z)
            first, second = _each(lambda each: self.regress(each).residuals, raw)
            points = (at.point._replace(instrument=first), along.point._replace(instrument=second))
        return _Tangents(points, terms, z)

    def loss_and_slope(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        return self.loss_along(*self._tangents(theta, direction).points)

    def moment_terms(self, theta: Array, direction: Array) -> tuple[list[Array], Array]:
        return _moment_terms(self.criterion, *self._tangents(theta, direction).points)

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
        """By the chain rule through the stages' own derivatives.

        A gradient g in the residuals r of a regression goes back through its symmetric equations.
        With v their fit to g, the gradient in the response is g − w·v, and in the weights −v·r.
        """
        weights, none = self.weights.values, _nothing(self.normal)
        points, terms, z = self._tangents(theta, direction)
        found = (_expand_many if self.design.layout.is_large else expand)(
            self.smoothed().criterion, *points
        )
        by_residual, mixed = (found.gradient.residuals, found.bend.residuals), found.mixed
        by_terms = by_z = None
        if self.model.rule.is_within:
            g = cast(Pair, (found.gradient.instrument, found.bend.instrument))
            v = _each(lambda each: self._solve((each, each), none), g)
            own = cast(Pair, tuple(point.instrument for point in points))
            g, mixed = _through_regression(weights, g, v, own, mixed, None)
            by_terms, by_z, mixed = _through_interaction(self.criterion, terms, z, g, mixed)
        del terms, z
        v = _each(lambda each: self._solve(each, none), _back(by_residual, by_terms))
        own = cast(Pair, tuple(point.residuals for point in points))
        by_z, mixed = _through_regression(weights, by_residual, v, own, mixed, by_z)
        return _through_response(self.response, theta, direction, found._replace(mixed=mixed), by_z)

    def covariances(
        self, theta: Array, influence: list[Array], clusters: Clusters | None
    ) -> list[Array]:
        assert clusters is not None  # by default, they are the units
        _, residuals, drift = self._sensitivity(theta)
        (scores, _), _ = _loads(self.normal, self.weights.values, residuals)
        meat = cluster_meat(self.design, self.normal.eliminated, influence, scores, clusters)
        return [covariance_of(self.normal.inverse, drift, meat)]

    def influence_on(self, theta: Array, gradients: list[Array]) -> tuple[Array, Array]:
        """The second gradient is in the effects."""
        found = [self.differentiate(theta, direction) for direction in directions_of(theta)]
        none = _zeros(self.weights.values)
        v = self._solve((none, none), (gradients[0], gradients[1]))
        residuals, drift = found[0][0].regression.residuals, [each.regression for _, each in found]
        return _along(self.weights.values, residuals, v, drift, gradients)


@small_stage
def _freedom(normal: Normal) -> Array:
    return normal.freedom.sum() + normal.eliminated.projection.freedom


@small_stage
def _absorption(normal: Normal, found: Regression) -> Absorption:
    projection, _, counts = normal.eliminated
    explained = dot(found.coefficients, dot(counts, found.coefficients))
    return Absorption(cast(Array, found.effects), projection.freedom, explained)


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
def _back(by_residual: Pair, by_terms: Pair | None) -> list[tuple[Array, Array]]:
    """The loads of a gradient, and of its derivative."""
    return [(g - by_terms[k] if by_terms else g, g) for k, g in enumerate(by_residual)]


@row_stage
def _through_regression(
    weights: Array, g: Pair, v: Pair, residuals: Pair, mixed: Array, before: Pair | None
) -> tuple[Pair, Array]:
    first, second = (g[k] - weights * v[k] + (before[k] if before else 0) for k in (0, 1))
    return (first, second), mixed - v[1] * residuals[0] - v[0] * residuals[1]


@row_stage
def _through_interaction(
    criterion: BoundCriterion, terms: Pair, z: Pair, g: Pair, mixed: Array
) -> tuple[Pair, Pair, Array]:
    def weighted(terms: Array, z: Array, weights: Array) -> Array:
        return _interaction(criterion._replace(weights=weights), terms, z)

    def pulled_back(terms: Array, z: Array, g: Array) -> tuple[Array, Array, Array]:
        return jax.vjp(weighted, terms, z, criterion.weights)[1](g)

    primals, tangents = zip(terms, z, g, strict=True)
    by_terms, by_z, by_weights = zip(*jax.jvp(pulled_back, primals, tangents), strict=True)
    return by_terms, by_z, mixed + by_weights[1]


@row_stage
def _through_response(
    response: Response, theta: Array, direction: Array, found: Expansion, by_z: Pair
) -> tuple[Array, Array]:
    def pulled_back(theta: Array, g: Array, factor: Array) -> tuple[Array, Array]:
        def by_rows(theta: Array) -> Array:
            rows = (response.feature, g)
            return response.layout.total(
                lambda f, g: (g * response.transform(theta, f)).sum(), *rows
            )

        def by_jacobian(theta: Array, weights: Array) -> Array:
            return factor * response.reweighted(weights).log_jacobian(theta)

        slope, by_weight = jax.grad(by_jacobian, (0, 1))(theta, response.weights)
        return slope + jax.jacfwd(by_rows)(theta), by_weight

    at = (theta, by_z[0], found.gradient.log_jacobian)
    _, (curvature, mixed) = jax.jvp(pulled_back, at, (direction, by_z[1], found.bend.log_jacobian))
    return curvature, response.pull(mixed + found.mixed)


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
