"""One bootstrap resample. Callers add the axis over resamples with `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.problem import Problem
from jaxtrans._core.rows import batched_map, dot, take, tally
from jaxtrans._core.search import Objective, Search, minimise
from jaxtrans._core.solver import objective_of, problem_space
from jaxtrans._core.trees import record, static

# Resamples are judged by their spread, so a coarser search than the fit's serves.
_LINE_POINTS, _TOLERANCE = 9, 1e-4
_REDRAWS = 4


@record
class Units:
    """What is drawn with replacement: rows, or clusters of rows."""

    of_row: Array  # per row, the number of its unit
    count: Array
    capacity: int = static()  # at least `count`


class Centre(NamedTuple):
    """What the original sample contributes to every resample."""

    theta: Array
    offset: tuple[Array, ...] = ()


class Replicate(NamedTuple):
    theta: Array
    loss: Array
    converged: Array


def _draws(key: Array, units: Units, shape: tuple[int, ...]) -> Array:
    # Draw i depends on the key and on i alone, so padding and precision do not change a resample.
    return jax.random.randint(key, shape, 0, units.count, jnp.int32)


def multiplicities(key: Array, units: Units) -> Array:
    """How many times each row is drawn."""
    wanted = (jnp.arange(units.capacity) < units.count).astype(jnp.int32)
    counts = tally(units.capacity, _draws(key, units, (units.capacity,)), wanted)
    return take(counts, units.of_row)


def centre_of(method: str, problem: Problem, theta: Array, units: Units, freedom: Array) -> Centre:
    if method == "pairs":
        return Centre(theta)
    if method == "recentred" and problem.model.criterion._is_likelihood:
        return Centre(theta, (jax.jacfwd(problem.loss)(theta),))
    if method == "recentred":
        return Centre(theta, (problem.moments(theta)[0], problem.smoothed().moments(theta)[0]))
    residuals, present = problem.regression(theta).residuals, problem.design.present
    layout, n = problem.design.layout, units.count.astype(present.dtype)
    # Residuals are smaller than errors by the degrees of freedom of the fit.
    inflation = jnp.sqrt(n / jnp.maximum(n - freedom, n / 4))
    errors = (residuals.values - layout.mean(residuals.values, present / n)) * inflation
    pool = layout.total(
        lambda unit, e, present: tally(units.capacity, unit, e * present),
        units.of_row,
        errors,
        present,
    )
    return Centre(theta, (problem.working(theta) - residuals.values, pool))


def _regenerated(problem: Problem, centre: Centre, units: Units, key: Array) -> Array:
    """Responses from the fitted model with resampled errors.

    An error that takes a row outside the range of Λ_θ̂ is drawn again, and after a few such draws
    the row keeps its response.
    """
    fitted, pool = centre.offset
    family = problem.model.transform

    def attempt(number: Array, y: Array) -> Array:
        drawn = take(
            _draws(jax.random.fold_in(key, number), units, (units.capacity,)), units.of_row
        )
        z = fitted + take(pool, drawn)
        new = family._working_inverse(problem.member(centre.theta), z, problem.anchor)
        increasing = jnp.isfinite(family._log_slope(problem.member(centre.theta), new))
        return jnp.where(jnp.isnan(y) & family._admits(new) & increasing, new, y)

    start = jnp.where(problem.design.present > 0, jnp.nan, problem.y)
    _, y = jax.lax.while_loop(
        lambda state: (state[0] < _REDRAWS) & jnp.isnan(state[1]).any(),
        lambda state: (state[0] + 1, attempt(*state)),
        (jnp.int32(0), start),
    )
    return jnp.where(jnp.isnan(y), problem.y, y)


def _recentred(problem: Problem, centre: Centre) -> Objective:
    """The resample's criterion, shifted so that θ̂ solves it exactly on average."""

    def distance(problem: Problem, offset: Array, theta: Array) -> Array:
        moments, measure = problem.moments(theta)
        value = (measure * (moments - offset) ** 2).sum()
        return jnp.where(jnp.isfinite(value + problem.log_jacobian(theta)), value, jnp.inf)

    def loss(theta: Array) -> Array:
        if problem.model.criterion._is_likelihood:
            return problem.loss(theta) - dot(centre.offset[0], theta - centre.theta)
        return distance(problem, centre.offset[0], theta)

    def smooth(theta: Array) -> Array:
        return distance(problem.smoothed(), centre.offset[1], theta)

    is_smooth, batch = problem.model.criterion._is_smooth, problem.design.layout.theta_batch
    return Objective(
        lambda thetas: batched_map(loss, thetas, batch), loss if is_smooth else smooth, is_smooth
    )


def replicate(
    method: str, problem: Problem, search: Search, centre: Centre, units: Units, key: Array
) -> Replicate:
    """θ̂ of one resample, by "pairs", "recentred" (equation 12) or "residual"."""
    if method == "residual":
        star = problem.with_response(_regenerated(problem, centre, units, key))
    else:
        star = problem.reweighted(
            problem.weights * multiplicities(key, units).astype(centre.theta.dtype)
        )
    objective = _recentred(star, centre) if method == "recentred" else objective_of(star)
    points = _LINE_POINTS if objective.is_smooth else 33
    found = minimise(
        objective, problem_space(problem, search), search, line_points=points, tolerance=_TOLERANCE
    )
    return Replicate(found.theta, found.loss, found.converged)
