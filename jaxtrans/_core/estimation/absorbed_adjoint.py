"""The infinitesimal jackknife with absorbed effects, by the chain rule through the stages.

A gradient g in the residuals r of a regression goes back through its symmetric equations. With v
their fit to g, the gradient in the response is g − w·v, and that in the weights is −v·r. A `Pair`
holds some per-row values, and their derivative along a direction of θ.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax
from jax import Array

from jaxtrans._core.absorption.effects_regression import Pair, no_direct, on_both
from jaxtrans._core.criteria import within
from jaxtrans._core.criteria.rule import BoundCriterion, Expansion, Point, expand
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.stages import Optimisation, row_stage, stage

if TYPE_CHECKING:
    from jaxtrans._core.estimation.absorbed import Absorbed


@stage
def interaction(criterion: BoundCriterion, terms: Array, z: Array) -> Array:
    return within.interaction(
        criterion.layout, cast(within.Panel, criterion.state), criterion.weights, terms, z
    )


class Tangents(NamedTuple):
    """What the criterion sees at one θ and its derivative, with the steps on the way there."""

    points: tuple[Point, Point]
    terms: Pair
    z: Pair


def _expansion(criterion: BoundCriterion, point: Point, tangent: Point) -> Expansion:
    return expand(criterion, point, tangent)


_expand_many = stage(_expansion, Optimisation(spares_memory=True))


def jackknife(problem: "Absorbed", theta: Array, direction: Array) -> tuple[Array, Array]:
    weights, none = problem.weights.values, no_direct(problem.normal)
    points, terms, z = problem.tangents(theta, direction)
    expanded = _expand_many if problem.design.layout.is_large else expand
    found = expanded(problem.smoothed().criterion, *points)
    by_residual, mixed = (found.gradient.residuals, found.bend.residuals), found.mixed
    by_terms = by_z = None
    if problem.model.rule.is_within:
        g = cast(Pair, (found.gradient.instrument, found.bend.instrument))
        v = on_both(lambda each: problem.fit_to((each, each), none), g)
        own = cast(Pair, tuple(point.instrument for point in points))
        g, mixed = _through_regression(weights, g, v, own, mixed, None)
        by_terms, by_z, mixed = _through_interaction(problem.criterion, terms, z, g, mixed)
    del terms, z
    v = on_both(lambda each: problem.fit_to(each, none), _back(by_residual, by_terms))
    own = cast(Pair, tuple(point.residuals for point in points))
    by_z, mixed = _through_regression(weights, by_residual, v, own, mixed, by_z)
    return _through_response(problem.response, theta, direction, found._replace(mixed=mixed), by_z)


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
        return interaction(criterion._replace(weights=weights), terms, z)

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
