"""θ̂ of a joint fit. Each step starts from the one before, which the plain search cannot do."""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.estimation import sketch
from jaxtrans._core.joint import newton, starts
from jaxtrans._core.joint.likelihood import Likelihood
from jaxtrans._core.joint.newton import Limits, Minimum
from jaxtrans._core.joint.state import in_own_units, point
from jaxtrans._core.search import secant
from jaxtrans._core.search.minimise import ROUGH, ROUGH_POINTS, Search, Solution, conclude, grid_of
from jaxtrans._core.search.secant import Progress, Tolerance
from jaxtrans._core.search.space import Space
from jaxtrans._jax import stages
from jaxtrans._jax.loops import pick
from jaxtrans._jax.stages import row_stage, small_stage

if TYPE_CHECKING:
    from jaxtrans._core.estimation.joint_problem import JointProblem

_LIKELIHOOD_POINTS = 17  # of ML's profile
_LOOSE, _LOOSE_STEPS = 1e-5, 40.0  # Newton's limits on the grid and on a sketch
_BARRIER = 100.0  # a fall in the log-likelihood beyond which the grid is not followed


def resumed(problem: "JointProblem", search: Search, *, rough: bool) -> Solution:
    """From the minimum that is known, for a resample or for fewer rows."""
    joint, space = problem.joint, problem.space
    assert joint.known is not None
    theta = _theta_of(joint.known, space)
    inner = ROUGH.step**2 if rough else joint.tolerance
    if problem.model.rule.fits_law:
        limits = Limits(space, inner, float(search.max_steps))
        found = newton.descend(joint.model, starts.warm(joint.known, theta), limits)
        return _solution(joint.model, found, space)
    start = (secant.begin_at(space, theta), joint.known)
    return _refined(problem, search, start, ROUGH if rough else _tolerance(problem), inner)


@small_stage
def _theta_of(found: Minimum, space: Space) -> Array:
    return found.x[: len(space.low)]


@small_stage
def _first_theta(pilot: Array, space: Space) -> Array:
    """The family's usual member, unless the bounds keep it out."""
    margin = 0.02 * (space.high - space.low)
    inner = space.theta(jnp.full_like(pilot, 0.5003))
    return jnp.where((pilot >= space.low + margin) & (pilot <= space.high - margin), pilot, inner)


@small_stage
def _no_grid(theta: Array) -> tuple[Array, Array]:
    return jnp.zeros((0, len(theta)), theta.dtype), theta[:0]


@row_stage
def _solution(model: Likelihood, found: Minimum, space: Space) -> Solution:
    theta = jnp.where(jnp.isfinite(found.value), found.x[: len(space.low)], jnp.nan)
    loss = in_own_units(model, found.value)
    return Solution(theta, loss, found.converged, found.steps, *_no_grid(theta), found)


def maximised(problem: "JointProblem", search: Search) -> Solution:
    """The joint likelihood, in θ and the rest at once.

    It has other maxima, at which the error law explains gross errors, so there is no grid: the
    search climbs from a start that sets them aside.
    """
    joint, space = problem.joint, problem.space
    theta, steps = _first_theta(joint.pilot, space), float(search.max_steps)
    if sketch.is_worthwhile(problem):
        small = sketch.sketch_of(problem).joint
        found = newton.descend(small.model, small.cold(theta), Limits(space, _LOOSE, steps))
        start = sketch.carried_over(small, joint, found, _theta_of(found, space))
    else:
        start = joint.cold(theta)
    found = newton.descend(joint.model, start, Limits(space, joint.tolerance, steps))
    return _solution(joint.model, found, space)


@small_stage
def _latest(found: Minimum, known: Minimum) -> Minimum:
    return jax.tree.map(lambda *pair: jnp.where(found.converged, *pair), found, known)


def _follow(
    problem: "JointProblem",
    search: Search,
    start: tuple[Progress, Minimum],
    tolerance: Tolerance,
    inner: float,
) -> tuple[Progress, Minimum]:
    """`inner` is Newton's tolerance at each θ."""

    def slope(theta: Array, along: Array, known: Minimum) -> tuple[tuple[Array, Array], Minimum]:
        # With many rows the steps are short, and a second start would be dear.
        first = starts.warm(known, theta) if sketch.is_worthwhile(problem) else None
        found = problem.joint._replace(known=known).settle(theta, first, inner)
        return problem.slope_at(found, along), _latest(found, known)

    return secant.descend(slope, problem.space, start, tolerance, search.max_steps)


def _refined(
    problem: "JointProblem",
    search: Search,
    start: tuple[Progress, Minimum],
    tolerance: Tolerance,
    inner: float,
) -> Solution:
    """With no grid, and the minimum at the last θ that was tried."""
    space = problem.space
    tolerance = tolerance.within(space)
    progress, known = _follow(problem, search, start, tolerance, inner)
    ending = conclude(space, progress, known.value, known.converged, tolerance.step)
    theta, converged, steps = ending
    return Solution(theta, progress.loss, converged, steps, *_no_grid(theta), known)


def _tolerance(problem: "JointProblem") -> Tolerance:
    return Tolerance(1e-4, 2e-5) if sketch.is_worthwhile(problem) else Tolerance(1e-7)


def _loosely(problem: "JointProblem", theta: Array) -> tuple[Array, Array]:
    """The loss and the likelihood's own, to a few digits."""
    joint = problem.joint
    limits = Limits(point(theta), _LOOSE, _LOOSE_STEPS)
    found = newton.descend(joint.model, joint.cold(theta), limits)
    return problem.loss_of(found.x, found), found.value


def _loose_profile(problem: "JointProblem", thetas: Array) -> Array:
    lanes = problem.design.layout.theta_batch
    return stages.over(lambda theta: _loosely(problem, theta)[0], thetas, lanes)


class _Exploration(NamedTuple):
    losses: Array  # NaN where the grid has not been taken
    likelihoods: Array
    place: Array  # of the next point
    theta: Array
    stop: Array


@small_stage
def _unexplored(thetas: Array) -> _Exploration:
    unknown, middle = jnp.full(len(thetas), jnp.nan, thetas.dtype), len(thetas) // 2
    return _Exploration(unknown, unknown, jnp.int32(middle), thetas[middle], jnp.array(False))


@small_stage
def _explored(
    now: _Exploration, thetas: Array, size: Array, loss: Array, likelihood: Array
) -> _Exploration:
    losses = now.losses.at[now.place].set(loss)
    likelihoods = now.likelihoods.at[now.place].set(jnp.nan_to_num(likelihood, nan=jnp.inf))
    is_close = size * (likelihoods - jnp.nanmin(likelihoods)) <= _BARRIER
    leads_on = jnp.pad(is_close | (losses <= jnp.nanmin(losses)), 1)
    wanted = jnp.isnan(losses) & (leads_on[:-2] | leads_on[2:])
    index = wanted.argmax().astype(jnp.int32)
    return _Exploration(losses, likelihoods, index, pick(thetas, index), ~wanted.any())


def _explore(problem: "JointProblem", thetas: Array) -> Array:
    """The grid from its middle outwards, until both the loss and the likelihood are far worse.

    The points beyond take most of Newton's steps, as σ must vary enormously there.
    """
    if problem.design.layout.theta_batch > 1:
        return _loose_profile(problem, thetas)

    def step(now: _Exploration) -> _Exploration:
        return _explored(now, thetas, problem.weights.size, *_loosely(problem, now.theta))

    return stages.until(lambda now: now.stop, step, _unexplored(thetas)).losses


def profiled(problem: "JointProblem", search: Search) -> Solution:
    """Any other criterion, of the errors that the normal likelihood's m and σ leave."""
    joint, space, is_large = problem.joint, problem.space, sketch.is_worthwhile(problem)
    small = sketch.sketch_of(problem) if is_large else problem
    thetas = grid_of(space, search, ROUGH_POINTS)
    losses = _explore(small, thetas)
    progress = secant.begin(space, losses)
    known = small.joint.settle(progress.theta, None, _LOOSE)
    if is_large:
        progress, known = _follow(small, search, (progress, known), Tolerance(3e-3), 1e-3)
        theta = _theta_of(known, space)
        start = sketch.carried_over(small.joint, joint, known, theta)
        progress, known = secant.resumed(space, progress), joint.settle(theta, start, 0.1)
    # With many rows, one Newton step to each step in θ lets the two converge together.
    found = _refined(problem, search, (progress, known), _tolerance(problem), 1e-3 * is_large)
    known = joint.settle(found.theta, starts.warm(cast(Minimum, found.known), found.theta))
    found = found._replace(known=known)
    return found if is_large else found._replace(thetas=thetas, losses=losses)


@small_stage
def _lifted(losses: Array, own: Array, wanted: Array) -> Array:
    return losses + (wanted - own)


def profile_around(problem: "JointProblem", search: Search) -> tuple[Array, Array]:
    """A grid and the loss on it, for a problem that is `at` its θ̂."""
    points = _LIKELIHOOD_POINTS if problem.model.rule.fits_law else ROUGH_POINTS
    thetas, found = grid_of(problem.space, search, points), problem.joint.known
    if not sketch.is_worthwhile(problem):
        return thetas, _loose_profile(problem, thetas)
    assert found is not None
    small, theta = sketch.sketch_of(problem), _theta_of(found, problem.space)
    ends = small.loss(theta), problem.loss(theta, found)
    return thetas, _lifted(_loose_profile(small, thetas), *ends)
