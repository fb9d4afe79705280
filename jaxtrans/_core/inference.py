"""How θ̂ and the coefficients respond to the weight of each row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core import basis as passes
from jaxtrans._core.basis import Basis, Slots
from jaxtrans._core.problem import Problem
from jaxtrans._core.rows import Pass, dot, tally
from jaxtrans._core.score import score_pieces
from jaxtrans._core.smoothers.base import LinearMap, tilted_slots


class Sensitivity(NamedTuple):
    """Without row i, θ̂ would be about θ̂ − curvature⁻¹·pull_i."""

    curvature: Array  # (k, k)
    pull: Array  # per row, (chunks, k, rows)


def jackknife(problem: Problem, theta: Array) -> Sensitivity:
    """The infinitesimal jackknife: differentiate the score through the smoother and the criterion.

    The grids, the bandwidths of m̂ and the effective sample size stay fixed.
    """
    problem = problem.smoothed()

    def gradients(theta: Array) -> tuple[Array, Array]:
        return jax.grad(lambda t, w: problem.reweighted(w).loss(t), (0, 1))(theta, problem.weights)

    def along(direction: Array) -> tuple[Array, Array]:
        curvature, mixed = jax.jvp(gradients, (theta,), (direction,))[1]
        return curvature, -problem.weights * mixed

    curvature, pull = _each_parameter(along, theta)
    return Sensitivity(curvature, jnp.moveaxis(pull, 0, 1))


def _each_parameter(function: Pass, theta: Array) -> tuple[Array, ...]:
    if len(theta) == 1:
        return tuple(part[None] for part in function(jnp.ones_like(theta)))
    return lax.map(function, jnp.eye(len(theta), dtype=theta.dtype))


def likelihood_scores(problem: Problem, theta: Array) -> Array:
    """Theorem 4.1's pull: each row's term of the score (11), as if m and f were known."""
    pieces = score_pieces(problem, theta)
    terms = pieces.contributions.reshape(problem.design.layout.chunks, len(theta), -1)
    return (terms - pieces.score.reshape(-1, 1)) * problem.weights[:, None]


def linearised_moments(problem: Problem, theta: Array) -> Sensitivity:
    """Theorem 4.2: Γ = ∂G/∂θ, the curvature ∫ΓΓᵀdμ, and each row's share of ∫Γ·G dμ."""
    problem = problem.smoothed()

    def along(direction: Array) -> tuple[Array, Array, Array]:
        (_, measure), (slope, _) = jax.jvp(problem.moments, (theta,), (direction,))

        def projection(weights: Array) -> Array:
            return (measure * slope * problem.reweighted(weights).moments(theta)[0]).sum()

        pull = -problem.weights * jax.grad(projection)(problem.weights)
        return slope.ravel(), (measure * slope).ravel(), pull

    slopes, weighted, pull = _each_parameter(along, theta)
    return Sensitivity(dot(weighted, slopes.T), jnp.moveaxis(pull, 0, 1))


class Outcome(NamedTuple):
    """The regression at θ̂, on the working scale."""

    coefficients: Array
    fitted: Array
    residuals: Array
    scale: Array
    spread: Array  # the standard deviation of the transformed response
    freedom: Array  # each coefficient's share of the degrees of freedom
    level: Array  # Λ = level + slope·z
    slope: Array
    unsettled: Array  # for local scoring, the size of one more step


def outcome(problem: Problem, theta: Array) -> Outcome:
    z, layout, mean = problem.working(theta), problem.design.layout, problem.mean(theta)
    coefficients = problem.coefficients(theta, z)
    residuals = problem.residuals(theta, z, coefficients)
    linear, unsettled = problem.linear, jnp.zeros_like(problem.size)
    if _is_scored(problem):
        _, linear, _, unsettled = problem.scoring(theta, z).step(coefficients)
    centred = z - layout.mean(z, problem.weights)
    return Outcome(
        coefficients,
        z - residuals.values,
        residuals.values,
        residuals.scale,
        jnp.sqrt(layout.mean(centred**2, problem.weights)),
        (linear.operator * linear.counts.T).sum(1),
        mean.level,
        mean.slope,
        unsettled,
    )


def _is_scored(problem: Problem) -> bool:
    return not problem.model.structure._is_additive and problem.model.smoother._iterates


def coefficient_covariance(
    problem: Problem, theta: Array, influence: Array, clusters: Array | None, count: int
) -> Array:
    """The sandwich covariance of the coefficients on the working scale.

    Row i moves them by operator·b_i·w_i·ε̂_i directly, and by their θ-derivative times its
    influence on θ̂. `clusters` holds each row's cluster, numbered below `count`.
    """
    layout, shape, mean = problem.design.layout, problem.design.shape, problem.mean(theta)
    z = problem.working(theta)
    drift, coefficients = jax.jacfwd(
        lambda theta: (problem.coefficients(theta, problem.working(theta)),) * 2, has_aux=True
    )(theta)
    errors = problem.weights * problem.residuals(theta, z, coefficients).values
    linear = problem.linear
    if _is_scored(problem):
        linear = problem.scoring(theta, z).step(coefficients).linear
    elif not problem.model.structure._is_additive:
        # Each factor is a marginal effect divided by the mean response.
        average = layout.mean(z, problem.weights) + mean.level / mean.slope
        linear = LinearMap(linear.operator / average, linear.counts, linear.tilt)

    def design(basis: Basis, tilt: Array | None) -> Slots:
        if _is_scored(problem):
            return mean.linearise(basis, coefficients)[1]
        return tilted_slots(shape, basis, tilt)

    def by_row(basis: Basis, tilt: Array | None, e: Array, influence: Array) -> tuple:
        slots = design(basis, tilt)
        both = jax.vmap(lambda moved: passes.project(shape, slots, e * moved))(influence)
        return passes.count(shape, slots, e * e, plain=False), both.T, dot(influence, influence.T)

    rows = (problem.design.basis, linear.tilt, errors, influence)
    if clusters is None:
        counts, both, own = layout.total(by_row, *rows)
        direct = passes.gram(shape, counts)
    else:
        block = max(1, min(count, layout.memory // (64 * shape.size)))

        def add_block(number: Array, total: Array) -> Array:
            def chunk(
                basis: Basis, tilt: Array | None, e: Array, moved: Array, id_: Array
            ) -> Array:
                slots, index = design(basis, tilt), id_ - jnp.asarray(number, id_.dtype) * block
                inside, index = (index >= 0) & (index < block), jnp.clip(index, 0, block - 1)
                sparse = passes.cross(shape, slots, [e * inside], index, block)[..., 0]
                rest = jnp.concatenate([slots.dense * e, moved]) * inside
                return jnp.concatenate([sparse, tally(block, index, rest.T).T])

            sums = layout.total(chunk, *rows, clusters)
            return total + dot(sums, sums.T)

        size = shape.size
        total = jnp.zeros((size + len(theta),) * 2, z.dtype)
        total = lax.fori_loop(0, -(-count // block), add_block, total)
        direct, both, own = total[:size, :size], total[:size, size:], total[size:, size:]

    known = dot(dot(linear.operator, direct), linear.operator.T)
    shared = dot(dot(linear.operator, both), drift.T)
    return known + shared + shared.T + dot(dot(drift, own), drift.T)
