"""Minimising a loss over Θ: a grid, then refinement from its best points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxtrans._core.rows import batched_map
from jaxtrans._core.space import LINE_POINTS, Space
from jaxtrans._core.trees import record, static

Loss = Callable[[Array], Array]

_STARTS = 4


@record
class Search:
    """The user's choices about the search."""

    bounds: Any = None
    grid: Array | None = None  # (points, parameters): take the best of these and stop
    optimizer: Any = static(default=None)
    max_steps: int = static(default=200)


class Objective(NamedTuple):
    profile: Loss  # the loss at each row of an array of θ
    smooth: Loss  # the loss at one θ, or a differentiable stand-in for it
    is_smooth: bool


class Solution(NamedTuple):
    theta: Array
    loss: Array
    converged: Array
    steps: Array
    thetas: Array  # the grid
    losses: Array


def minimise(
    objective: Objective,
    space: Space,
    search: Search,
    *,
    line_points: int = LINE_POINTS,
    tolerance: float = 1e-7,
) -> Solution:
    """θ̂. The tolerance is a share of the width of Θ."""
    tolerance = max(tolerance, 30 * float(jnp.finfo(space.low.dtype).eps))
    points = space.lattice(line_points)
    thetas = space.snapped(points) if search.grid is None else search.grid
    losses = objective.profile(thetas)
    usable = jnp.isfinite(losses.min())
    if search.grid is not None:
        theta = jnp.where(usable, thetas[losses.argmin()], jnp.nan)
        return Solution(theta, losses.min(), usable, jnp.array(0), thetas, losses)

    def loss(u: Array) -> Array:
        return objective.smooth(space.theta(u))

    if len(space.low) > 1 or search.optimizer is not None:
        found = _from_several_starts(loss, points, losses, search, tolerance)
    elif objective.is_smooth:
        found = _along_line(loss, losses, search.max_steps, tolerance)
    else:
        found = _zoom(lambda u: objective.profile(space.theta(u)), losses)
    u = jnp.where(found.u < 10 * tolerance, 0, jnp.where(found.u > 1 - 10 * tolerance, 1, found.u))
    theta = jnp.where(usable, space.snapped(u), jnp.nan)
    return Solution(theta, found.loss, found.converged & usable, found.steps, thetas, losses)


class _Found(NamedTuple):
    u: Array
    loss: Array
    converged: Array
    steps: Array


def _descend(
    loss: Loss,
    start: Array,
    optimizer: Any,
    max_steps: int,
    finished: Callable[[Array, Array], Array],
) -> tuple[Array, ...]:
    """Run any optax optimiser until `finished(gradient, update)`.

    Returns the last point, the loss and the gradient one step before it, whether it finished, and
    the number of steps. θ is short, so forward mode gives the score without storing any rows.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple) -> tuple:
        point, state, *_, steps = carry
        gradient, value = jax.jacfwd(lambda point: (loss(point),) * 2, has_aux=True)(point)
        update, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        moved = optax.apply_updates(point, update)
        moved = jnp.where(jnp.isfinite(moved), moved, point)
        return moved, state, value, gradient, finished(gradient, update), steps + 1

    first = (start, optimizer.init(start), start.sum(), start, jnp.array(False), jnp.array(0))
    point, _, *rest = lax.while_loop(lambda c: ~c[-2] & (c[-1] < max_steps), step, first)
    return point, *rest


class _SecantState(NamedTuple):
    below: Array  # the minimum lies between these two
    above: Array
    point: Array
    gradient: Array
    curvature: Array


def _bracketed_secant(cell: float, curvature: Array) -> optax.GradientTransformationExtraArgs:
    """Secant steps on the score, at most a cell long, inside [0, 1] and a shrinking bracket."""

    def init(u: Array) -> _SecantState:
        return _SecantState(u * 0 - 1, u * 0 + 2, u, u * 0, u * 0 + curvature)

    def update(gradient: Array, state: _SecantState, u: Array, *, value: Array, **_: Any) -> tuple:
        good = jnp.isfinite(gradient) & jnp.isfinite(value)
        rising = jnp.where(good, gradient > 0, u > state.point)
        below, above = jnp.where(rising, state.below, u), jnp.where(rising, u, state.above)
        secant = (gradient - state.gradient) / (u - state.point)
        curvature = jnp.where(u == state.point, state.curvature, secant)
        step = jnp.where(curvature > 0, -gradient / curvature, -jnp.sign(gradient))
        target = jnp.clip(u + jnp.clip(step, -cell, cell), 0, 1)
        halfway = (jnp.maximum(below, 0) + jnp.minimum(above, 1)) / 2
        target = jnp.where(good & (target >= below) & (target <= above), target, halfway)
        # Landing on the far end of the bracket would repeat a point that is already known.
        target = jnp.where(target == jnp.where(rising, below, above), halfway, target)
        kept = _SecantState(below, above, u, gradient, curvature)
        fallback = state._replace(below=below, above=above)
        return target - u, jax.tree.map(lambda a, b: jnp.where(good, a, b), kept, fallback)

    return optax.GradientTransformationExtraArgs(init, update)


def _along_line(loss: Loss, losses: Array, max_steps: int, tolerance: float) -> _Found:
    """Start at the vertex of the parabola through the best grid point and its neighbours."""
    cell, best = 1 / (len(losses) - 1), losses.argmin()
    middle = jnp.clip(best, 1, len(losses) - 2)
    left, centre, right = lax.dynamic_slice_in_dim(losses, middle - 1, 3)
    bend = left - 2 * centre + right
    curved = jnp.isfinite(bend) & (bend > 0)
    vertex = jnp.where(curved, middle.astype(losses.dtype) + (left - right) / (2 * bend), best)
    # A bound can be a stationary point (arcsinh is even in θ), so the start keeps off it.
    start = jnp.clip(vertex * cell, cell / 4, 1 - cell / 4).astype(losses.dtype)[None]
    secant = _bracketed_secant(cell, jnp.where(curved, bend / cell**2, 0))
    u, value, _, done, steps = _descend(
        loss, start, secant, max_steps, lambda _, update: abs(update[0]) < tolerance
    )
    return _Found(u, value, done & jnp.isfinite(value), steps)


def _zoom(profile: Loss, losses: Array) -> _Found:
    """For a step function: three finer grids, each around the best point of the one before."""
    cell, offsets = 1 / (len(losses) - 1), jnp.linspace(-0.75, 0.75, 7, dtype=losses.dtype)

    def finer(best: tuple[Array, Array], width: Array) -> tuple[tuple[Array, Array], None]:
        points = jnp.clip(best[0] + width * offsets[:, None], 0, 1)
        values = profile(points)
        return (points[values.argmin()], values.min()), None

    start = (losses.argmin().astype(losses.dtype) * cell)[None], losses.min()
    (u, value), _ = lax.scan(finer, start, cell / jnp.array([1, 4, 16], losses.dtype))
    return _Found(u, value, jnp.array(True), jnp.array(3))


def _spread_starts(points: Array, losses: Array) -> Array:
    """The best points of the lattice that are not next to a better one."""

    def pick(losses: Array, _: None) -> tuple[Array, Array]:
        best = points[jnp.where(jnp.isfinite(losses.min()), losses.argmin(), first)]
        return jnp.where(abs(points - best).max(1) < 0.2, jnp.inf, losses), best

    first = losses.argmin()
    return lax.scan(pick, losses, length=_STARTS)[1]


def _from_several_starts(
    loss: Loss, points: Array, losses: Array, search: Search, tolerance: float
) -> _Found:
    """Optimise over angles v with u = (1 + sin v)/2.

    That makes a minimum on a bound an ordinary minimum, which any unconstrained optimiser finds;
    projecting each step into the box instead stops L-BFGS at wrong points.
    """
    least, finite = losses.min(), jnp.isfinite(losses)
    # Excess losses on a common scale, so that tolerances and learning rates suit every criterion.
    logs = jnp.log(jnp.where(finite & (losses > least), losses - least, 1))
    scale = jnp.exp(logs.sum() / jnp.maximum(finite.sum() - 1, 1).astype(logs.dtype))
    optimizer = optax.lbfgs() if search.optimizer is None else search.optimizer

    def scaled(angle: Array) -> Array:
        return (loss((1 + jnp.sin(angle)) / 2) - least) / scale

    def run(start: Array) -> _Found:
        angle = jnp.arcsin(jnp.clip(2 * start - 1, -0.97, 0.97))
        angle, value, gradient, _, steps = _descend(
            scaled,
            angle,
            optimizer,
            search.max_steps,
            lambda gradient, update: ~(abs(gradient).max() >= tolerance) | (abs(update).max() == 0),
        )
        u = (1 + jnp.sin(angle)) / 2
        projected = u - jnp.clip(u - 2 * gradient / jnp.cos(angle), 0, 1)
        converged = abs(projected).max() < 3 * tolerance**0.5
        return _Found(
            u, jnp.where(jnp.isnan(value), jnp.inf, value * scale + least), converged, steps
        )

    runs = batched_map(run, _spread_starts(points, losses), _STARTS)
    return jax.tree.map(lambda leaf: leaf[runs.loss.argmin()], runs)
