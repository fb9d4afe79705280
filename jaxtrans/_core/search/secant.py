"""The search for one parameter: secant steps on the score, from the best point of a grid."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.search.space import Space
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import interleave
from jaxtrans._jax.loops import pick
from jaxtrans._jax.stages import small_stage

T = TypeVar("T")
# From θ and a direction to the loss and its derivative along that direction.
Slope = Callable[[Array, Array], tuple[Array, Array]]

_NEARBY = 1 / 32  # the longest step from a start that is close


class _Secant(NamedTuple):
    """The state of the search, with Θ taken as [0, 1]."""

    u: Array  # the point to try next
    below: Array  # the minimum lies between these two
    above: Array
    point: Array  # the last point with a finite score
    gradient: Array
    curvature: Array
    cell: Array  # of the grid; no step is longer
    steps: Array


class Tolerance(NamedTuple):
    """When to stop, in shares of the width of Θ."""

    step: float
    # A secant step leaves an error of about its length times the one before it.
    product: float = 0.0

    def within(self, space: Space) -> "Tolerance":
        """No finer than the precision of Θ allows."""
        return self._replace(step=max(self.step, 30 * float(jnp.finfo(space.low.dtype).eps)))


class Progress(NamedTuple):
    state: Array  # a `_Secant`, as one array, which compiles sooner than its parts
    theta: Array
    direction: Array  # dθ/du
    loss: Array  # one step before
    converged: Array
    stop: Array

    def reached(self) -> tuple[Array, Array]:
        """The point of the unit interval, and the number of steps."""
        state = _Secant(*self.state)
        return state.u[None], state.steps.astype(jnp.int32)


def _progress(space: Space, state: _Secant, loss: Array, converged: Array, stop: Array) -> Progress:
    packed = interleave(list(state))
    theta, direction = jax.jvp(space.theta, (packed[:1],), (jnp.ones(1, packed.dtype),))
    return Progress(packed, theta, direction, loss, converged, stop)


@small_stage
def begin(space: Space, losses: Array) -> Progress:
    """Start at the least of the polynomial through the best grid point and its neighbours."""
    losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
    cell, best = 1 / (len(losses) - 1), losses.argmin()
    middle = jnp.clip(best, 1, len(losses) - 2)
    padded = jnp.pad(losses, 1, constant_values=jnp.inf)
    far_left, left, centre, right, far_right = (
        pick(padded, middle + step) for step in range(-1, 4)
    )
    bend, tilt = left - 2 * centre + right, (right - left) / 2
    curved = jnp.isfinite(bend) & (bend > 0)
    offset = -tilt / bend
    # One Newton step takes the parabola's vertex to the quartic's, which spares a secant step.
    third = (far_right - far_left) / 2 - 2 * tilt
    fourth = far_left - 2 * centre + far_right - 4 * bend
    excess = third * (offset**2 / 2 - 1 / 6) + fourth * (offset**3 / 6 - offset / 12)
    sharper = bend + third * offset + fourth * (offset**2 / 2 - 1 / 12)
    better = (abs(sharper - bend) < bend / 2) & (abs(excess) < sharper / 4)
    offset = jnp.where(better, offset - excess / sharper, offset)
    bend = jnp.where(better, sharper, bend)
    vertex = jnp.where(curved, middle.astype(losses.dtype) + offset, best)
    # A bound can be a stationary point (arcsinh is even in θ), so the start keeps off it.
    u = jnp.clip(vertex * cell, cell / 4, 1 - cell / 4).astype(losses.dtype)
    zero, curvature = jnp.zeros_like(u), jnp.where(curved, bend / cell**2, 0)
    state = _Secant(u, zero - 1, zero + 2, u, zero, curvature, zero + cell, zero)
    return _progress(space, state, zero, jnp.array(False), jnp.array(False))


@small_stage
def begin_at(space: Space, theta: Array) -> Progress:
    """Start at a point that is close, with the curvature unknown."""
    return _restarted(space, space.unit(theta)[0], jnp.zeros_like(theta[0]))


@small_stage
def resumed(space: Space, before: Progress) -> Progress:
    """Start where the search of a similar loss ended."""
    state = _Secant(*before.state)
    return _restarted(space, state.point, state.curvature)


def _restarted(space: Space, u: Array, curvature: Array) -> Progress:
    zero, no = jnp.zeros_like(u), jnp.array(False)
    u = jnp.clip(u, _NEARBY / 4, 1 - _NEARBY / 4)
    state = _Secant(u, zero - 1, zero + 2, u, zero, curvature, zero + _NEARBY, zero)
    return _progress(space, state, zero, no, no)


@small_stage
def _advance(
    space: Space, packed: Array, value: Array, gradient: Array, limits: tuple[Tolerance, float]
) -> Progress:
    """A secant step, inside [0, 1] and a shrinking bracket."""
    state, (tolerance, max_steps) = _Secant(*packed), limits
    u, good = state.u, jnp.isfinite(gradient) & jnp.isfinite(value)
    rising = jnp.where(good, gradient > 0, u > state.point)
    below, above = jnp.where(rising, state.below, u), jnp.where(rising, u, state.above)
    secant = (gradient - state.gradient) / (u - state.point)
    curvature = jnp.where(u == state.point, state.curvature, secant)
    step = jnp.where(curvature > 0, -gradient / curvature, -jnp.sign(gradient))
    target = jnp.clip(u + jnp.clip(step, -state.cell, state.cell), 0, 1)
    halfway = (jnp.maximum(below, 0) + jnp.minimum(above, 1)) / 2
    target = jnp.where(good & (target >= below) & (target <= above), target, halfway)
    # Landing on the far end of the bracket would repeat a point that is already known.
    target = jnp.where(target == jnp.where(rising, below, above), halfway, target)
    point, score = jnp.where(good, u, state.point), jnp.where(good, gradient, state.gradient)
    bend = jnp.where(good, curvature, state.curvature)
    moved = _Secant(target, below, above, point, score, bend, state.cell, state.steps + 1)
    is_secant = good & (curvature > 0) & (target == u + step) & (u != state.point)
    foreseen = is_secant & (abs(step * (u - state.point)) < tolerance.product)
    settled = (abs(target - u) < tolerance.step) | foreseen
    stop = settled | (moved.steps >= max_steps)
    return _progress(space, moved, value, settled & jnp.isfinite(value), stop)


def descend(
    slope: Callable[[Array, Array, T], tuple[tuple[Array, Array], T]],
    space: Space,
    start: tuple[Progress, T],
    tolerance: Tolerance,
    max_steps: int,
) -> tuple[Progress, T]:
    """Secant steps. `slope` is a `Slope` that also hands on whatever it has learnt."""
    limits = (tolerance, float(max_steps))

    def step(state: tuple[Progress, T]) -> tuple[Progress, T]:
        now, known = state
        found, known = slope(now.theta, now.direction, known)
        return _advance(space, now.state, *found, limits), known

    return stages.until(lambda state: state[0].stop, step, start)
