"""The regression at θ̂, and the covariance of its coefficients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.residuals import spread
from jaxtrans._core.design import Design
from jaxtrans._core.joint import results as joint
from jaxtrans._core.joint.influence import of_coefficients
from jaxtrans._core.problem import Evaluation, Problem
from jaxtrans._core.response import Response
from jaxtrans._core.smoothers.binned import (
    Clusters,
    at_rows,
    binned_counts,
    cross_tabulate,
    regress,
)
from jaxtrans._core.stages import cold_stage, stage, warm_stage
from jaxtrans._core.tables import dot
from jaxtrans._core.tracing import flat


class Outcome(NamedTuple):
    """The regression at θ̂, on the working scale."""

    coefficients: Array
    freedom: Array  # each coefficient's share of the degrees of freedom
    unsettled: Array | None  # for local scoring, the size of one more step
    residuals: Array
    fitted: Array
    scale: Array
    spread: Array  # the standard deviation of the transformed response
    level: Array  # Λ = level + slope·z
    slope: Array
    varying: joint.Scale | None = None
    errors: joint.Errors | None = None

    @property
    def r_squared(self) -> float:
        return float(1 - (self.scale / self.spread) ** 2)


@warm_stage
@flat
def _describe(
    response: Response, theta: Array, z: Array, residuals: Array
) -> tuple[Array, Array, Array, Array, Array]:
    layout, weights = response.layout, response.weights
    scale = spread(*layout.sum(lambda e, w: (e * w, e * w * e), residuals, weights))
    deviation = jnp.sqrt(layout.mean((z - layout.mean(z, weights)) ** 2, weights))
    return z - residuals, scale, deviation, *response.affine(theta)


class _Linearised(NamedTuple):
    """The model near its fit: coefficients ≈ operator·Bᵀ·W·z."""

    design: Design
    operator: Array
    freedom: Array
    unsettled: Array | None = None


@stage
def _linearised_in_one_program(problem: Problem, theta: Array, found: Evaluation) -> _Linearised:
    design, linear, fit = problem.design, problem.linear, found.regression.coefficients
    if problem.model.form.is_additive:
        tilted = design._replace(basis=design.basis.scaled(linear.tilt))
        return _Linearised(tilted, linear.solved.operator, linear.solved.freedom)
    scoring = problem.scoring(theta, found.working.z)
    if problem.model.smoothing.backfits:
        step = scoring.step(fit)
        basis = design.layout.each(
            lambda basis: scoring.mean.linearise(basis, fit)[1], design.basis
        )
        solved = step.solved
        return _Linearised(
            design._replace(basis=basis), solved.operator, solved.freedom, step.change
        )
    # Each factor is a marginal effect divided by the mean response.
    average = (
        design.layout.mean(scoring.z, scoring.weights) + scoring.mean.level / scoring.mean.slope
    )
    tilted = design._replace(basis=design.basis.scaled(linear.tilt))
    return _Linearised(tilted, linear.solved.operator / average, linear.solved.freedom)


def _linearised(problem: Problem, theta: Array, found: Evaluation) -> _Linearised:
    if problem.has_staged_jackknife:
        solved = problem.linear.solved
        return _Linearised(problem.design, solved.operator, solved.freedom)
    return _linearised_in_one_program(problem, theta, found)


def freedom_at(problem: Problem, theta: Array) -> Array:
    """The degrees of freedom of m and of any scale; for use inside a stage."""
    if problem.joint is not None:
        return jnp.concatenate(joint.freedom_of(problem.joint.model, problem.joint.here)).sum()
    found, model = problem.evaluate(theta), problem.model
    if not model.form.is_additive:
        return _linearised(problem, theta, found).freedom.sum()
    weights, z = problem.weights.values, found.working.z
    return model.smoothing.freedom(problem.design, problem.linear, weights, z)


def outcome(problem: Problem, theta: Array) -> Outcome:
    """Here and below, a joint problem must be `at` θ."""
    if problem.joint is not None:
        model, here = problem.joint.model, problem.joint.here
        freedom = joint.freedom_of(model, here)
        return Outcome(
            freedom=freedom[0], unsettled=None, **joint.results(model, here.x, freedom)._asdict()
        )
    found = problem.evaluate(theta)
    _, fit, residuals = found.regression
    linear = _linearised(problem, theta, found)
    described = _describe(problem.response, theta, found.working.z, residuals)
    return Outcome(fit, linear.freedom, linear.unsettled, residuals, *described)


def coefficient_covariance(
    problem: Problem,
    theta: Array,
    directions: list[Array],
    influence: list[Array],
    clusters: Clusters | None,
) -> list[Array]:
    """The sandwich covariance of m's coefficients on the working scale, and of any scale's.

    Row i moves them by operator·b_i·w_i·ε̂_i directly, and by their derivative along each of the
    `directions` times its `influence` on θ̂ along that one.
    """
    if problem.joint is not None:
        return joint.covariances(problem.joint.model, problem.joint.here, influence, clusters)
    found, drift = _drift(problem, theta, directions)
    design, operator, *_ = _linearised(problem, theta, found)
    errors, squares, own = _row_terms(problem.response, found.regression.residuals, influence)
    if clusters is not None:
        return [_sandwich(operator, drift, *_cluster_sums(design, errors, influence, clusters))]
    both = [regress(design, operator, None, errors, moved).response for moved in influence]
    return [_sandwich(operator, drift, binned_counts(design, squares).matrix, both, own)]


def influence_on(
    problem: Problem, theta: Array, directions: list[Array], gradients: list[Array]
) -> tuple[Array, Array]:
    """For Σ gradient·coefficients over m and any scale: the rows' influence at a fixed θ, and its
    derivative along each of the `directions`.
    """
    if problem.joint is not None:
        return of_coefficients(problem.joint.model, problem.joint.here, gradients)
    found, drift = _drift(problem, theta, directions)
    design, operator, *_ = _linearised(problem, theta, found)
    rows = (problem.response.weights, found.regression.residuals)
    return _along(design, operator, *rows, drift, *gradients)


def _drift(
    problem: Problem, theta: Array, directions: list[Array]
) -> tuple[Evaluation, list[Array]]:
    drift = []
    for direction in directions:
        found, along = problem.differentiate(theta, direction)
        drift.append(along.regression.coefficients)
    return found, drift


@stage
@flat
def _along(
    design: Design,
    operator: Array,
    weights: Array,
    residuals: Array,
    drift: list[Array],
    gradient: Array,
) -> tuple[Array, Array]:
    rows = weights * residuals * at_rows(design, dot(gradient, operator))
    return rows, dot(jnp.stack(drift), gradient)


@stage
def affine_tangent(response: Response, theta: Array, direction: Array) -> tuple[Array, Array]:
    """The derivatives of the level and the slope that take z to Λ."""
    return jax.jvp(response.affine, (theta,), (direction,))[1]


@warm_stage
@flat
def _row_terms(response: Response, residuals: Array, influence: list[Array]) -> tuple[Array, ...]:
    errors = response.weights * residuals
    own = response.layout.total(lambda moved: dot(moved, moved.T), jnp.stack(influence, 1))
    return errors, errors**2, own


@stage
def _cluster_sums(
    design: Design, errors: Array, influence: list[Array], clusters: Clusters
) -> tuple[Array, list[Array], Array]:
    """The products of the clusters' totals, for as many clusters at a time as memory allows."""
    layout, size = design.layout, len(design.blocks.kind)
    block = clusters.block(layout, size)

    def totals(index: Array, inside: Array) -> Array:
        direct = cross_tabulate(design, errors * inside, index.astype(errors.dtype), block)
        moves = jnp.stack(influence, 1) * inside[:, None]
        tally = layout.hardware.tally
        moved = layout.total(lambda at, moves: tally(block, at, moves.T), index, moves)
        return jnp.concatenate([direct, moved.T])

    total = clusters.products(totals, block, jnp.zeros(size + len(influence), errors.dtype))
    return total[:size, :size], list(total[size:, :size]), total[size:, size:]


@cold_stage
@flat
def _sandwich(
    operator: Array, drift: list[Array], direct: Array, both: list[Array], own: Array
) -> Array:
    by_theta = jnp.stack(drift)
    known = dot(dot(operator, direct), operator.T)
    shared = dot(dot(operator, jnp.stack(both, 1)) + dot(by_theta.T, own) / 2, by_theta)
    return known + shared + shared.T
