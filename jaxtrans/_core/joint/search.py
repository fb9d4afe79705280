"""θ̂ of a joint fit. Each step starts from the one before, which the plain search cannot do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core import secant, stages
from jaxtrans._core.criteria.base import loss_at
from jaxtrans._core.joint import newton, sketch, starts
from jaxtrans._core.joint.likelihood import Likelihood
from jaxtrans._core.joint.newton import Limits, Minimum
from jaxtrans._core.joint.state import if_usable, in_own_units, point, point_at
from jaxtrans._core.problem import Problem
from jaxtrans._core.search import Search, Solution, grid_of
from jaxtrans._core.secant import Progress, Tolerance
from jaxtrans._core.space import Space
from jaxtrans._core.stages import cold_stage, warm_stage
from jaxtrans._core.tracing import flat

_LINE_POINTS, _PROFILE_POINTS = 9, 17
_ROUGH = 1e-5  # Newton's tolerance on the grid and on a sketch
_ROUGH_STEPS = 40.0


def applies(problem: Problem, search: Search) -> bool:
    """Whether this search can be used; otherwise the plain one takes each θ afresh."""
    rule = problem.model.rule
    if problem.joint is None or search.grid is not None or search.optimizer is not None:
        return False
    return rule.fits_law or (rule.is_smooth and len(problem.space.low) == 1)


def solve(problem: Problem, search: Search) -> Solution:
    return (_maximised if problem.model.rule.fits_law else _profiled)(problem, search)


def resolve(problem: Problem, search: Search, tolerance: float = 1e-4) -> Solution:
    """From the minimum that is known, for a resample or for fewer rows."""
    joint, space = problem.fitting, problem.space
    assert joint.known is not None
    theta = _theta_of(joint.known, space)
    start = starts.warm(joint.known, theta)
    if problem.model.rule.fits_law:
        limits = Limits(space, tolerance**2, float(search.max_steps))
        return _solution(joint.model, newton.descend(joint.model, start, limits), space)
    first = _Walk(secant.begin_at(space, theta), joint.known)
    walk = _follow(problem, search, first, Tolerance(tolerance), tolerance**2)
    theta, converged, steps = _reached(space, walk, tolerance)
    return Solution(theta, walk.progress.loss, converged, steps, theta, theta)


@cold_stage
@flat
def _theta_of(found: Minimum, space: Space) -> Array:
    return found.x[: len(space.low)]


@cold_stage
@flat
def _first_theta(pilot: Array, space: Space) -> Array:
    """The family's usual member, unless the bounds keep it out."""
    margin = 0.02 * (space.high - space.low)
    inner = space.theta(jnp.full_like(pilot, 0.5003))
    return jnp.where((pilot >= space.low + margin) & (pilot <= space.high - margin), pilot, inner)


@warm_stage
@flat
def _solution(model: Likelihood, found: Minimum, space: Space) -> Solution:
    theta = jnp.where(jnp.isfinite(found.value), found.x[: len(space.low)], jnp.nan)
    no_grid = jnp.zeros((0, len(theta)), theta.dtype)
    loss = in_own_units(model, found.value)
    return Solution(theta, loss, found.converged, found.steps, no_grid, theta[:0], found)


def _maximised(problem: Problem, search: Search) -> Solution:
    """The joint likelihood, in θ and the rest at once.

    It has other maxima, at which the error law explains gross errors, so there is no grid: the
    search climbs from a start that sets them aside.
    """
    joint, space = problem.fitting, problem.space
    theta, steps = _first_theta(joint.pilot, space), float(search.max_steps)
    if sketch.is_worthwhile(problem):
        small = sketch.sketch_of(problem).fitting
        found = newton.descend(small.model, small.cold(theta), Limits(space, _ROUGH, steps))
        start = sketch.carried_over(small, joint, found, _theta_of(found, space))
    else:
        start = joint.cold(theta)
    found = newton.descend(joint.model, start, Limits(space, joint.tolerance, steps))
    return _solution(joint.model, found, space)


class _Walk(NamedTuple):
    progress: Progress
    known: Minimum


@cold_stage
@flat
def _latest(found: Minimum, known: Minimum) -> Minimum:
    return jax.tree.map(lambda *pair: jnp.where(found.converged, *pair), found, known)


def _follow(
    problem: Problem, search: Search, first: _Walk, tolerance: Tolerance, inner: float = 0.0
) -> _Walk:
    joint = problem.fitting

    def step(now: _Walk) -> _Walk:
        theta, direction = now.progress.theta, now.progress.direction
        # With many rows the steps are short, and a second start would be dear.
        start = starts.warm(now.known, theta) if sketch.is_worthwhile(problem) else None
        found = joint._replace(known=now.known).settle(theta, start, inner)
        slope = problem.joint_slope(found, direction)
        progress = secant.advance(problem.space, now.progress, slope, tolerance, search.max_steps)
        return _Walk(progress, _latest(found, now.known))

    return stages.until(lambda now: now.progress.stop, step, first)


@cold_stage
@flat
def _reached(space: Space, walk: _Walk, tolerance: float) -> tuple[Array, Array, Array]:
    u, steps = walk.progress.reached()
    theta = jnp.where(jnp.isfinite(walk.known.value), space.settled(u, tolerance), jnp.nan)
    return theta, walk.progress.converged & walk.known.converged, steps


def _rough_profile(problem: Problem, thetas: Array) -> Array:
    """The loss at each θ, to a few digits."""
    joint = problem.fitting

    def loss(theta: Array) -> Array:
        found = newton.descend(
            joint.model, joint.cold(theta), Limits(point(theta), _ROUGH, _ROUGH_STEPS)
        )
        if problem.model.rule.fits_law:
            return if_usable(_solution(joint.model, found, problem.space).loss, found)
        return if_usable(loss_at(problem.judge, point_at(joint.model, found.x)), found)

    return stages.over(loss, thetas, problem.design.layout.theta_batch)


@cold_stage
@flat
def _lifted(losses: Array, own: Array, wanted: Array) -> Array:
    return losses + (wanted - own)


def profile_around(problem: Problem, search: Search) -> tuple[Array, Array]:
    """A grid and the loss on it, for a problem that is `at` its θ̂."""
    thetas, found = grid_of(problem.space, search, _PROFILE_POINTS), problem.fitting.known
    if not sketch.is_worthwhile(problem):
        return thetas, _rough_profile(problem, thetas)
    assert found is not None
    small, theta = sketch.sketch_of(problem), _theta_of(found, problem.space)
    own = _solution(small.fitting.model, small.fitting.settle(theta), problem.space).loss
    wanted = _solution(problem.fitting.model, found, problem.space).loss
    return thetas, _lifted(_rough_profile(small, thetas), own, wanted)


def _profiled(problem: Problem, search: Search) -> Solution:
    """Any other criterion, of the errors that the normal likelihood's m and σ leave."""
    joint, space, is_large = problem.fitting, problem.space, sketch.is_worthwhile(problem)
    least = 30 * float(jnp.finfo(space.low.dtype).eps)
    tolerance = Tolerance(max(1e-4, least), 2e-5) if is_large else Tolerance(max(1e-7, least))
    small = sketch.sketch_of(problem) if is_large else problem
    thetas = grid_of(space, search, _LINE_POINTS)
    losses = _rough_profile(small, thetas)
    progress = secant.begin(space, losses)
    first = _Walk(progress, small.fitting.settle(progress.theta, None, _ROUGH))
    if is_large:
        rough = _follow(small, search, first, Tolerance(3e-3), 1e-3)
        theta = _theta_of(rough.known, space)
        start = sketch.carried_over(small.fitting, joint, rough.known, theta)
        first = _Walk(secant.resumed(space, rough.progress), joint.settle(theta, start, 0.1))
    # With many rows, one Newton step to each step in θ lets the two converge together.
    walk = _follow(problem, search, first, tolerance, 1e-3 * is_large)
    theta, converged, steps = _reached(space, walk, tolerance.step)
    if is_large:
        losses = _lifted(losses, rough.progress.loss, walk.progress.loss)
    found = joint.settle(theta, starts.warm(walk.known, theta))
    return Solution(theta, walk.progress.loss, converged, steps, thetas, losses, found)
