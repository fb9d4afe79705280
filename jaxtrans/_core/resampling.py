"""Bootstrap resamples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxtrans._core.criteria import Rule
from jaxtrans._core.draws import Draw, Units, by_word, multiplicities, signed_sum, with_replacement
from jaxtrans._core.joint import search as joint_search
from jaxtrans._core.outcome import outcome
from jaxtrans._core.problem import Problem
from jaxtrans._core.response import Response
from jaxtrans._core.rows import Layout, batched_map
from jaxtrans._core.search import Objective, Search, is_staged, minimise
from jaxtrans._core.solver import objective_of
from jaxtrans._core.space import LINE_POINTS, Space
from jaxtrans._core.stages import stage
from jaxtrans._core.tables import dot, take
from jaxtrans._errors import InputError, check_choice

# Resamples are judged by their spread, so a coarser search than the fit's serves.
_LINE_POINTS, _TOLERANCE = 9, 1e-4
_REDRAWS = 4


METHODS = ("pairs", "recentred", "residual", "multiplier")


def choose_method(method: str | None, rule: Rule, *, clustered: bool, censored: bool) -> str:
    if method is None:
        return "recentred" if rule.has_moments else "pairs"
    check_choice("bootstrap method", method, METHODS)
    if method == "residual" and clustered:
        raise InputError(
            'Resampling residuals breaks up clusters. Use method="pairs", "recentred" or '
            '"multiplier".'
        )
    if method == "residual" and censored:
        raise InputError(
            'A censored row has no residual to resample. Use method="pairs" or "multiplier".'
        )
    if method == "recentred" and rule.fits_law:
        raise InputError(
            "The joint likelihood's score is already zero at θ̂, so there is nothing to recentre. "
            'Use method="pairs".'
        )
    return method


class Centre(NamedTuple):
    """What the original sample contributes to every resample."""

    theta: Array
    offset: tuple[Array, ...] = ()


class Replicate(NamedTuple):
    theta: Array
    loss: Array
    converged: Array


def centre_of(
    problem: Problem, theta: Array, units: Units, freedom: Array, *, method: str
) -> Centre:
    """For the methods that refit. A joint problem must be `at` θ."""
    if method == "pairs":
        return Centre(theta)
    return _centre(problem, theta, units, freedom, method=method)


@stage
def multiplier_centre(
    layout: Layout, theta: Array, units: Units, influence: list[Array], factor: Array
) -> Centre:
    """From the rows' influence on each parameter, and the standard error's small-sample factor."""
    totals = jnp.stack([units.totals(layout, rows) for rows in influence])
    return Centre(theta, (by_word(totals * jnp.sqrt(factor)),))


@stage
def _perturbed(space: Space, centre: Centre, draw: Draw) -> Replicate:
    moved = centre.theta + signed_sum(draw, *centre.offset)
    loss = jnp.zeros((), moved.dtype)
    return Replicate(jnp.clip(moved, space.low, space.high), loss, jnp.isfinite(moved).all())


@stage
def _centre(problem: Problem, theta: Array, units: Units, freedom: Array, *, method: str) -> Centre:
    if method == "recentred" and not problem.model.rule.has_moments:
        return Centre(theta, (jax.jacfwd(problem.loss)(theta),))
    if method == "recentred":
        return Centre(theta, (problem.moments(theta)[0], problem.smoothed().moments(theta)[0]))
    present, spread = problem.weights.present.astype(theta.dtype), jnp.ones((), theta.dtype)
    if problem.joint is None:
        found = problem.evaluate(theta)
        residuals = found.regression.residuals
        fitted = found.working.z - residuals
    else:
        joint = outcome(problem, theta)
        spread = spread if joint.varying is None else joint.varying.rows
        fitted, residuals = joint.fitted, joint.residuals / spread
    layout, n = problem.design.layout, units.count.astype(present.dtype)
    # Residuals are smaller than errors by the degrees of freedom of the fit.
    inflation = jnp.sqrt(n / jnp.maximum(n - freedom, n / 4))
    # Gross errors, which a fitted law sets aside, must not move the rest.
    centre = 0 if problem.model.rule.fits_law else layout.mean(residuals, present / n)
    errors = (residuals - centre) * inflation
    pool = units.totals(layout, errors * present)
    return Centre(theta, (fitted, spread, pool))


@stage
def _regenerated(response: Response, centre: Centre, units: Units, draw: Draw) -> Response:
    """Responses from the fitted model with resampled errors.

    An error that takes a row outside the range of Λ_θ̂ is drawn again, and after a few such draws
    the row keeps its response.
    """
    fitted, spread, pool = centre.offset
    family, anchor, key = response.family, response.anchor, draw.key

    def attempt(number: Array, y: Array) -> Array:
        drawn = take(with_replacement(jax.random.fold_in(key, number), units), units.of_row)
        z = fitted + spread * take(pool, drawn)
        new = family.working_inverse(family.member(centre.theta), z, anchor)
        increasing = jnp.isfinite(family.log_slope(family.member(centre.theta), new))
        return jnp.where(jnp.isnan(y) & family.admits(new) & increasing, new, y)

    start = jnp.where(response.weights > 0, jnp.nan, response.y)
    _, y = jax.lax.while_loop(
        lambda state: (state[0] < _REDRAWS) & jnp.isnan(state[1]).any(),
        lambda state: (state[0] + 1, attempt(*state)),
        (jnp.int32(0), start),
    )
    y = jnp.where(jnp.isnan(y), response.y, y)
    return Response.of(family, response.layout, anchor, y, response.weights)


def _recentred(problem: Problem, centre: Centre) -> Objective:
    """The resample's criterion, shifted so that θ̂ solves it exactly on average."""

    def distance(problem: Problem, offset: Array, theta: Array) -> Array:
        moments, measure = problem.moments(theta)
        value = (measure * (moments - offset) ** 2).sum()
        return jnp.where(jnp.isfinite(value + problem.response.log_jacobian(theta)), value, jnp.inf)

    def loss(theta: Array) -> Array:
        if not problem.model.rule.has_moments:
            return problem.loss(theta) - dot(centre.offset[0], theta - centre.theta)
        return distance(problem, centre.offset[0], theta)

    def smooth(theta: Array) -> Array:
        return distance(problem.smoothed(), centre.offset[1], theta)

    is_smooth = problem.model.rule.is_smooth
    sloping = smooth if problem.model.rule.has_moments and not is_smooth else loss
    return Objective(
        lambda thetas: batched_map(loss, thetas, problem.design.layout.theta_batch),
        lambda theta, direction: jax.jvp(sloping, (theta,), (direction,)),
        is_smooth,
    )


def runs_in_stages(problem: Problem, search: Search, method: str) -> bool:
    """Whether `replicate` only calls stages; if not, it must be inside one."""
    staged = is_staged(problem.space, search, problem.model.rule.is_smooth)
    return method != "recentred" and (staged or joint_search.applies(problem, search))


def replicate(
    problem: Problem, search: Search, centre: Centre, units: Units, draw: Draw, *, method: str
) -> Replicate:
    """θ̂ of one resample, by any of `METHODS`; "recentred" is equation (12)."""
    if method == "multiplier":
        return _perturbed(problem.space, centre, draw)
    if method == "residual":
        star = problem.observing(_regenerated(problem.response, centre, units, draw))
    else:
        star = problem.reweighted(multiplicities(problem.design.layout.hardware, draw, units))
    if method != "recentred" and joint_search.applies(star, search):
        return Replicate(*joint_search.resolve(star, search, _TOLERANCE)[:3])
    objective = _recentred(star, centre) if method == "recentred" else objective_of(star)
    points = _LINE_POINTS if objective.is_smooth else LINE_POINTS
    found = minimise(objective, problem.space, search, line_points=points, tolerance=_TOLERANCE)
    return Replicate(found.theta, found.loss, found.converged)


def replicates(
    problem: Problem,
    search: Search,
    centre: Centre,
    units: Units,
    draws: Draw,
    *,
    method: str,
    lanes: int,
    mesh: Mesh | AbstractMesh | None,
) -> Replicate:
    """Many resamples in one program: `lanes` of them vmapped, on each device of the mesh."""
    layout = problem.design.layout.among(lanes)
    problem = problem._replace(design=problem.design._replace(layout=layout))

    def local(
        numbers: Array, seed: Array, shared: tuple[Problem, Search, Centre, Units]
    ) -> Replicate:
        return batched_map(
            lambda k: replicate(*shared, Draw(seed, k), method=method), numbers, lanes
        )

    arguments = (draws.number, draws.seed, (problem, search, centre, units))
    if mesh is None:
        return local(*arguments)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs = (split, whole, whole)
    on_devices = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.lax.with_sharding_constraint(on_devices(*arguments), NamedSharding(mesh, whole))
