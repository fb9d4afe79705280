"""Minimising a loss over Θ: a grid, then refinement from its best points."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.search.secant import Progress, Slope, Tolerance, begin, descend
from jaxtrans._core.search.space import LINE_POINTS, Space
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.stages import small_stage, stage
from jaxtrans._jax.trees import record, static

if TYPE_CHECKING:
    import optax

Loss = Callable[[Array], Array]

_STARTS = 4
FEW_PARAMETERS = 4  # beyond these, gradients in θ are taken in reverse mode
# Resamples are judged by their spread, so a coarser search than the fit's serves.
ROUGH_POINTS, ROUGH = 9, Tolerance(1e-4)


@record
class Search:
    """The user's choices about the search."""

    bounds: tuple[Array, Array] | None = None
    grid: Array | None = None  # (points, parameters): take the best of these and stop
    optimizer: "optax.GradientTransformation | None" = static(default=None)
    max_steps: int = static(default=200)


class Objective(NamedTuple):
    profile: Loss  # the loss at each row of an array of θ
    slope: Slope  # of the loss, or of a differentiable stand-in for it
    is_smooth: bool
    loss: Loss | None = None  # the same, if its gradient is to be taken in reverse mode
    # `profile` for an even grid, with NaN where it is surely not least.
    screened: Loss | None = None
    points: int = LINE_POINTS  # of the grid, for one parameter


class Solution(NamedTuple):
    theta: Array
    loss: Array
    converged: Array
    steps: Array
    thetas: Array  # the grid
    losses: Array  # NaN where the search had no need of one
    known: object = None  # what a regression that iterates has found at θ̂


def grid_of(space: Space, search: Search, line_points: int = LINE_POINTS) -> Array:
    return _lattice(space, points=line_points) if search.grid is None else search.grid


@small_stage
def _lattice(space: Space, *, points: int) -> Array:
    return space.snapped(space.lattice(points))


def is_staged(space: Space, search: Search, is_smooth: bool) -> bool:
    """Whether `minimise` only calls stages; if not, it must be inside one."""
    along_line = len(space.low) == 1 and search.optimizer is None and is_smooth
    return search.grid is not None or along_line


def minimise(objective: Objective, space: Space, search: Search, wanted: Tolerance) -> Solution:
    """θ̂. A `ROUGH` search has a coarser grid too."""
    is_rough, tolerance = wanted is ROUGH, wanted.within(space)
    line_points = ROUGH_POINTS if is_rough and objective.is_smooth else objective.points
    thetas = grid_of(space, search, line_points)
    along_line = search.grid is None and is_staged(space, search, objective.is_smooth)
    screened = objective.screened if along_line and not is_rough else None
    losses = (screened or objective.profile)(thetas)
    found: Progress | _Refinement
    if search.grid is not None:
        return Solution(*_best_of(thetas, losses), thetas, losses)
    if along_line:
        start, slope, most = (begin(space, losses), None), objective.slope, search.max_steps
        found, _ = descend(lambda *at: (slope(*at[:-1]), None), space, start, tolerance, most)
    elif len(space.low) > 1 or search.optimizer is not None:
        loss, points = _in_unit_cube(objective, space), space.lattice(line_points)
        found = _from_several_starts(loss, points, losses, search, tolerance.step)
    else:
        found = _zoom(lambda u: objective.profile(space.theta(u)), losses)
    theta, converged, steps = conclude(space, found, losses, True, tolerance.step)
    return Solution(theta, found.loss, converged, steps, thetas, losses)


@stage
def _best_of(thetas: Array, losses: Array) -> tuple[Array, Array, Array, Array]:
    usable = jnp.isfinite(losses.min())
    return jnp.where(usable, thetas[losses.argmin()], jnp.nan), losses.min(), usable, jnp.array(0)


@small_stage
def conclude(
    space: Space, found: "Progress | _Refinement", losses: Array, inner: Array | bool, step: float
) -> tuple[Array, Array, Array]:
    """θ̂, whether it converged along with any `inner` search, and the number of steps."""
    u, steps = found.reached() if isinstance(found, Progress) else (found.u, found.steps)
    usable = jnp.isfinite(losses).any()
    theta = jnp.where(usable, space.settled(u, step), jnp.nan)
    return theta, found.converged & usable & inner, steps


def _in_unit_cube(objective: Objective, space: Space) -> Loss:
    """The loss at a point of the unit cube. For a short θ, forward mode gives its gradient."""
    slope, in_reverse = objective.slope, objective.loss
    if in_reverse is not None:
        return lambda u: in_reverse(space.theta(u))

    def value_and_gradient(u: Array) -> tuple[Array, Array]:
        directions = jax.jacfwd(space.theta)(u).T
        return jax.vmap(slope, (None, 0), (None, 0))(space.theta(u), directions)

    def differentiated(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(*primals)
        return value, dot(gradient, tangents[0])

    loss = jax.custom_jvp(lambda u: value_and_gradient(u)[0])
    loss.defjvp(differentiated)
    return loss


class _Refinement(NamedTuple):
    u: Array
    loss: Array
    converged: Array
    steps: Array


def _optimise(loss: Loss, start: Array, search: Search, tolerance: float) -> tuple[Array, ...]:
    """The last point of an optax optimiser, the loss and the gradient before it, and the steps."""
    import optax

    optimizer = optax.with_extra_args_support(search.optimizer or optax.lbfgs())

    def step(carry: tuple) -> tuple:
        point, state, *_, steps = carry
        value, gradient = jax.value_and_grad(loss)(point)
        update, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        moved = optax.apply_updates(point, update)
        moved = jnp.where(jnp.isfinite(moved), moved, point)
        finished = ~(abs(gradient).max() >= tolerance) | (abs(update).max() == 0)
        return moved, state, value, gradient, finished, steps + 1

    first = (start, optimizer.init(start), start.sum(), start, jnp.array(False), jnp.array(0))
    last = lax.while_loop(lambda c: ~c[-2] & (c[-1] < search.max_steps), step, first)
    point, _, value, gradient, _, steps = last
    return point, value, gradient, steps


def _zoom(profile: Loss, losses: Array) -> _Refinement:
    """For a step function: three finer grids, each around the best point of the one before."""
    cell, offsets = 1 / (len(losses) - 1), jnp.linspace(-0.75, 0.75, 7, dtype=losses.dtype)

    def finer(best: tuple[Array, Array], width: Array) -> tuple[tuple[Array, Array], None]:
        points = jnp.clip(best[0] + width * offsets[:, None], 0, 1)
        values = profile(points)
        return (points[values.argmin()], values.min()), None

    start = (losses.argmin().astype(losses.dtype) * cell)[None], losses.min()
    (u, value), _ = lax.scan(finer, start, cell / jnp.array([1, 4, 16], losses.dtype))
    return _Refinement(u, value, jnp.array(True), jnp.array(3))


def _spread_starts(points: Array, losses: Array) -> Array:
    """The best points of the lattice that are not next to a better one."""

    def pick(losses: Array, _: None) -> tuple[Array, Array]:
        best = points[jnp.where(jnp.isfinite(losses.min()), losses.argmin(), first)]
        return jnp.where(abs(points - best).max(1) < 0.2, jnp.inf, losses), best

    first = losses.argmin()
    return lax.scan(pick, losses, length=_STARTS)[1]


def _from_several_starts(
    loss: Loss, points: Array, losses: Array, search: Search, tolerance: float
) -> _Refinement:
    """Optimise over angles v with u = (1 + sin v)/2.

    That makes a minimum on a bound an ordinary minimum, which any unconstrained optimiser finds;
    projecting each step into the box instead stops L-BFGS at wrong points.
    """
    least, finite = losses.min(), jnp.isfinite(losses)
    # Excess losses on a common scale, so that tolerances and learning rates suit every criterion.
    logs = jnp.log(jnp.where(finite & (losses > least), losses - least, 1))
    scale = jnp.exp(logs.sum() / jnp.maximum(finite.sum() - 1, 1).astype(logs.dtype))

    def scaled(angle: Array) -> Array:
        return (loss((1 + jnp.sin(angle)) / 2) - least) / scale

    def run(start: Array) -> _Refinement:
        angle = jnp.arcsin(jnp.clip(2 * start - 1, -0.97, 0.97))
        angle, value, gradient, steps = _optimise(scaled, angle, search, tolerance)
        u = (1 + jnp.sin(angle)) / 2
        projected = u - jnp.clip(u - 2 * gradient / jnp.cos(angle), 0, 1)
        converged = abs(projected).max() < 3 * tolerance**0.5
        value = jnp.where(jnp.isnan(value), jnp.inf, value * scale + least)
        return _Refinement(u, value, converged, steps)

    runs = batched_map(run, _spread_starts(points, losses), _STARTS)
    return jax.tree.map(lambda leaf: leaf[runs.loss.argmin()], runs)
