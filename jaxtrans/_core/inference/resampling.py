"""Bootstrap resamples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxtrans._core.criteria import Rule
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.inference.draws import (
    Draw,
    Units,
    by_word,
    multiplicities,
    signed_sum,
    with_replacement,
)
from jaxtrans._core.inference.statistic import Statistic, with_hidden_draw
from jaxtrans._core.search.minimise import ROUGH, Objective, Search, Solution, minimise
from jaxtrans._core.search.space import Space
from jaxtrans._core.transforms.response import Response
from jaxtrans._errors import InputError, check_choice
from jaxtrans._jax.indexing import dot, take
from jaxtrans._jax.rows import Layout, batched_map
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled

_REDRAWS = 4
METHODS = ("pairs", "recentred", "residual", "multiplier")


def choose_method(
    method: str | None, rule: Rule, *, clustered: bool, censored: bool, has_statistic: bool = False
) -> str:
    if method is None:
        # Within's moments may disagree, and plain resamples then still show how θ̂ varies.
        return "recentred" if rule.has_moments and not rule.is_within else "pairs"
    check_choice("bootstrap method", method, METHODS)
    if method == "residual" and has_statistic:
        raise InputError(
            "Resampling residuals holds the covariates fixed, so it would leave out the error of "
            'a statistic that averages over the rows. Use method="pairs" or "multiplier".'
        )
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


class ErrorPool(NamedTuple):
    """What the residual bootstrap makes responses from."""

    fitted: Array
    spread: Array
    errors: Array  # of each unit


class Centre(NamedTuple):
    """What the original sample contributes to every resample. A method has only its own part."""

    theta: Array
    influence: list[Array] | None = None  # of each way's units, `by_word`
    score: Array | None = None
    moments: Array | None = None
    smoothed_moments: Array | None = None
    pool: ErrorPool | None = None
    statistic: Statistic | None = None  # for a method that refits


Shared = tuple[Problem, Search, Centre, list[Units]]  # what all of the resamples start from


class Replicate(NamedTuple):
    theta: Array
    loss: Array
    converged: Array
    values: Array | None = None  # of any statistic


def centre_of(
    problem: Problem, theta: Array, ways: list[Units], freedom: Array, *, method: str
) -> Centre:
    """For the methods that refit. The problem must be `at` θ."""
    if method == "pairs":
        return Centre(theta)
    return _centre(problem, theta, ways[0], freedom, method=method)


@stage
def multiplier_centre(
    layout: Layout, theta: Array, ways: list[Units], influence: list[Array], errors: Array
) -> Centre:
    """From the rows' influence on each parameter, scaled to give its standard error.

    The entries of any statistic follow those of θ.
    """
    totals = [jnp.stack([units.totals(layout, rows) for rows in influence]) for units in ways]
    squares = jnp.square(jnp.hstack(totals)).sum(1)
    scale = errors * jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))
    return Centre(theta, influence=[by_word(each * scale[:, None]) for each in totals])


@stage
def _perturbed(space: Space, centre: Centre, draw: Draw) -> Replicate:
    assert centre.influence is not None
    keys = draw.keys(len(centre.influence))
    moved = sum(map(signed_sum, keys, centre.influence), centre.theta)
    theta, values = jnp.split(moved, [len(space.low)])
    loss = jnp.zeros((), moved.dtype)
    converged = jnp.isfinite(theta).all()
    theta = jnp.clip(theta, space.low, space.high)
    return Replicate(theta, loss, converged, values if len(values) else None)


@stage
@rolled
def _centre(problem: Problem, theta: Array, units: Units, freedom: Array, *, method: str) -> Centre:
    if method == "recentred" and not problem.model.rule.has_moments:
        return Centre(theta, score=jax.jacfwd(problem.loss)(theta))
    if method == "recentred":
        exact, smoothed = (each.moments(theta)[0] for each in (problem, problem.smoothed()))
        return Centre(theta, moments=exact, smoothed_moments=smoothed)
    present = problem.weights.present.astype(theta.dtype)
    fitted, spread, residuals = problem.decomposed(theta)
    layout, n = problem.design.layout, units.count.astype(present.dtype)
    # Residuals are smaller than errors by the degrees of freedom of the fit.
    inflation = jnp.sqrt(n / jnp.maximum(n - freedom, n / 4))
    # Gross errors, which a fitted law sets aside, must not move the rest.
    centre = 0 if problem.model.rule.fits_law else layout.mean(residuals, present / n)
    errors = (residuals - centre) * inflation
    return Centre(theta, pool=ErrorPool(fitted, spread, units.totals(layout, errors * present)))


@stage
@rolled
def _regenerated(response: Response, centre: Centre, units: Units, draw: Draw) -> Response:
    """Responses from the fitted model with resampled errors.

    An error that takes a row outside the range of Λ_θ̂ is drawn again, and after a few such draws
    the row keeps its response.
    """
    assert centre.pool is not None
    fitted, spread, pool = centre.pool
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
    return response.with_y(jnp.where(jnp.isnan(y), response.y, y))


def _recentred(problem: Problem, centre: Centre) -> Objective:
    """The resample's criterion, shifted so that θ̂ solves it exactly on average."""

    def distance(problem: Problem, offset: Array | None, theta: Array) -> Array:
        assert offset is not None
        moments, measure = problem.moments(theta)
        value = (measure * (moments - offset) ** 2).sum()
        return jnp.where(jnp.isfinite(value + problem.response.log_jacobian(theta)), value, jnp.inf)

    def loss(theta: Array) -> Array:
        if centre.score is not None:
            return problem.loss(theta) - dot(centre.score, theta - centre.theta)
        return distance(problem, centre.moments, theta)

    def smooth(theta: Array) -> Array:
        return distance(problem.smoothed(), centre.smoothed_moments, theta)

    is_smooth = problem.model.rule.is_smooth
    sloping = smooth if problem.model.rule.has_moments and not is_smooth else loss
    return Objective(
        lambda thetas: batched_map(loss, thetas, problem.design.layout.theta_batch),
        lambda theta, direction: jax.jvp(sloping, (theta,), (direction,)),
        is_smooth,
    )


def runs_in_stages(problem: Problem, search: Search, method: str) -> bool:
    """Whether `replicate` only calls stages; if not, it must be inside one."""
    return method != "recentred" and problem.searches_in_stages(search)


def replicate(
    problem: Problem, search: Search, centre: Centre, ways: list[Units], draw: Draw, *, method: str
) -> Replicate:
    """θ̂ of one resample, by any of `METHODS`; "recentred" is equation (12)."""
    if method == "multiplier":
        return _perturbed(problem.space, centre, draw)

    def solved(star: Problem) -> Solution:
        if method == "recentred":
            return minimise(_recentred(star, centre), problem.space, search, ROUGH)
        return star.solve(search, rough=True)

    values = None
    if method == "residual":
        found = solved(problem.observing(_regenerated(problem.response, centre, ways[0], draw)))
    else:
        factors = multiplicities(problem.design.layout.hardware, draw, ways)
        if centre.statistic is None:
            found = solved(problem.reweighted(factors))
        else:
            regressions = centre.statistic.regressions.searching(problem).reweighted(factors)
            found = solved(regressions.search.problem)
            values = centre.statistic.value(regressions, factors, found.theta, found.known)
            if centre.statistic.hidden is not None:
                values = with_hidden_draw(values, centre.statistic.hidden, draw)
    return Replicate(found.theta, found.loss, found.converged, values)


def replicates(
    problem: Problem,
    search: Search,
    centre: Centre,
    ways: list[Units],
    draws: Draw,
    *,
    method: str,
    lanes: int,
    mesh: Mesh | AbstractMesh | None,
) -> Replicate:
    """Many resamples in one program: `lanes` of them vmapped, on each device of the mesh."""
    layout = problem.design.layout.among(lanes)
    problem = problem.replace(design=problem.design._replace(layout=layout))

    def local(ks: Array, seed: Array, shared: Shared) -> Replicate:
        return batched_map(lambda k: replicate(*shared, Draw(seed, k), method=method), ks, lanes)

    arguments = (draws.number, draws.seed, (problem, search, centre, ways))
    if mesh is None:
        return local(*arguments)
    if centre.statistic is not None and not centre.statistic.function.mesh.empty:
        raise InputError(
            "Each device takes whole resamples, and the statistic closes over an array on a mesh. "
            'Let it close over NumPy arrays, or pass shard="rows".'
        )
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs = (split, whole, whole)
    on_devices = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.lax.with_sharding_constraint(on_devices(*arguments), NamedSharding(mesh, whole))
