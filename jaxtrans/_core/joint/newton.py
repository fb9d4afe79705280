"""Minimising the likelihood by damped Newton steps, and the derivative of the minimum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.joint.expansion import Quadratic, quadratic
from jaxtrans._core.joint.likelihood import Likelihood
from jaxtrans._core.results.variance import invert_curvature
from jaxtrans._core.search.space import Space
from jaxtrans._jax import stages
from jaxtrans._jax.guards import sparse_jvp
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.linalg import inverse, solve_definite
from jaxtrans._jax.stages import light_stage, small_stage

MOST_STEPS = 200
_LEAST_DAMPING, _FIRST_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-5, 1e-3, 1e-2, 1e7
_SHORTER, _SHORTEST = 0.35, 0.1  # shares of a step that failed
_RISE, _NEGLIGIBLE = 2.0, -11.0  # the most that a log weight rises in a step, above this level
_LONGEST = 0.12  # step in θ, as a share of its range


class Start(NamedTuple):
    x: Array
    damping: Array


class Limits(NamedTuple):
    space: Space  # a single point holds θ fixed
    tolerance: float  # on twice the fall in the loss that one more step promises
    steps: Array | float = float(MOST_STEPS)


class Minimum(NamedTuple):
    x: Array
    value: Array
    hessian: Array  # one negligible step before x
    drift: Array  # (parameters, k): how the minimum over the rest moves with θ
    converged: Array
    steps: Array


class _Descent(NamedTuple):
    trial: Array
    best: Array
    at_best: Quadratic
    drift: Array
    promised: Array  # the fall in the loss from `best` to `trial`
    damping: Array
    reach: Array  # the share of its step that `trial` may take
    steps: Array
    converged: Array
    stop: Array


@small_stage
def _begin(start: Start, space: Space) -> _Descent:
    x, zero, no = start.x, jnp.zeros((), start.x.dtype), jnp.array(False)
    unknown = Quadratic(zero + jnp.inf, jnp.zeros_like(x), jnp.eye(len(x), dtype=x.dtype))
    drift = jnp.zeros((len(x), len(space.low)), x.dtype)
    return _Descent(x, x, unknown, drift, zero, start.damping, zero + 1, zero, no, no)


def _theta_step(theta: Array, gradient: Array, curvature: Array, space: Space) -> Array:
    """A Newton step in the coordinates that no bound holds, which nears a bound before it lands.

    A bound can be a stationary point, as arcsinh is even in θ.
    """
    held = ((theta <= space.low) & (gradient > 0)) | ((theta >= space.high) & (gradient < 0))
    held |= space.low == space.high
    identity = jnp.eye(len(theta), dtype=theta.dtype)
    matrix = jnp.where(held[:, None] | held, identity, curvature)
    with jax.default_matmul_precision("highest"):
        step = -dot(invert_curvature(matrix), jnp.where(held, 0, gradient))
    longest = _LONGEST * space.stretch(theta)
    step = jnp.where(held, 0, step)
    step = step / jnp.maximum(jnp.where(held, 0, abs(step) / longest).max(), 1)
    low, high = (
        jnp.where(abs(theta - end) < 0.02 * longest, end, 0.9 * end + 0.1 * theta)
        for end in (space.low, space.high)
    )
    return jnp.clip(theta + step, low, high)


def _next_damping(now: _Descent, gain: Array, good: Array) -> tuple[Array, Array]:
    """The damping and the reach. They follow the `gain`: the share of the promised fall that came
    about (Levenberg and Marquardt).
    """
    factor = jnp.where(gain > 0.9, 0.03, jnp.where(gain > 0.5, 0.25, jnp.where(gain > 0.2, 1, 3)))
    eased = now.damping * jnp.where(now.steps > 0, factor, 1)
    # An empty tail's logs have far to go, and any damping stalls them: a shorter step comes first.
    shorter = _SHORTER * now.reach
    shorten = ~good & (now.damping <= _FIRST_DAMPING) & (shorter > _SHORTEST)
    raised = jnp.where(shorten, now.damping, jnp.maximum(8 * now.damping, _FIRST_DAMPING))
    return jnp.where(good, eased * (eased > _LEAST_DAMPING), raised), jnp.where(shorten, shorter, 1)


def _damped_solve(
    matrix: Array, right: Array, metric: Array, damping: Array
) -> tuple[Array, Array]:
    """The least damping from this one up that makes the matrix definite, and the solution."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping, *_ = state
        solved = solve_definite(matrix + jnp.diag(damping * metric), right)
        return jnp.maximum(6 * damping, _LEAST_DAMPING), damping, solved

    def is_wanted(state: tuple[Array, Array, Array]) -> Array:
        damping, _, solved = state
        return jnp.isnan(solved).any() & (damping < _MOST_DAMPING)

    _, damping, solved = lax.while_loop(is_wanted, attempt, (damping, damping, right * jnp.nan))
    return damping, solved


@light_stage
def _advance(now: _Descent, found: Quadratic, masses: list[Array], limits: Limits) -> _Descent:
    k, eps = len(limits.space.low), jnp.finfo(found.value.dtype).eps
    fall = now.at_best.value - found.value
    noise = 30 * eps * (1 + abs(found.value))
    good = (fall >= -noise) & jnp.isfinite(found.value + found.hessian.sum())
    x, at = jax.tree.map(
        functools.partial(jnp.where, good), (now.trial, found), (now.best, now.at_best)
    )
    damping, reach = _next_damping(now, (fall + noise) / (now.promised + noise), good)
    logs = jnp.full(len(x) - k - 1 - sum(map(len, masses)), 0.01, x.dtype)
    metric = jnp.concatenate([x[k : k + 1] ** -2, logs, *masses])
    right = jnp.concatenate([at.gradient[k:, None], at.hessian[k:, :k]], 1)
    damping, solved = _damped_solve(at.hessian[k:, k:], right, metric, damping)
    drift = jnp.concatenate([jnp.eye(k, dtype=x.dtype), -solved[:, 1:]])
    slope, curvature = dot(at.gradient, drift), dot(at.hessian[:k], drift)
    curvature += damping * jnp.diag(abs(jnp.diag(curvature)))
    theta = _theta_step(x[:k], slope, curvature, limits.space)
    step = dot(drift, theta - x[:k]) - jnp.pad(solved[:, 0], (k, 0))
    decrement = -dot(at.gradient, step)
    # The loss is exponential in the law's logs, so a quadratic foresees no steep rise in one.
    place = slice(k + 1, k + 1 + len(logs))
    most = _RISE + jnp.maximum(_NEGLIGIBLE - x[place], 0)
    share = reach / (step[place] / most).max(initial=1)
    theta, step = jnp.where(share < 1, x[:k] + share * step[:k], theta), share * step
    promised = share * decrement - dot(step, dot(at.hessian, step)) / 2
    is_exact = good & (damping < _SLIGHT_DAMPING)
    converged = is_exact & (abs(decrement) < jnp.maximum(limits.tolerance, 80 * eps))
    failed = ~jnp.isfinite(at.value + decrement) | (now.steps + 1 >= limits.steps)
    trial = jnp.where(failed & ~converged, x, (x + step).at[:k].set(theta))
    ending = (now.steps + 1, converged, converged | failed)
    return _Descent(trial, x, at, drift, promised, damping, reach, *ending)


@small_stage
def _conclude(now: _Descent) -> Minimum:
    value = now.at_best.value - jnp.where(now.converged, now.promised, 0)
    steps = now.steps.astype(jnp.int32)
    return Minimum(now.trial, value, now.at_best.hessian, now.drift, now.converged, steps)


def descend(model: Likelihood, start: Start, limits: Limits) -> Minimum:
    """Not differentiable; see `implicit`."""
    model, start, limits = stages.constant((model, start, limits))
    masses = [part.mass for part in model.parts]

    def step(now: _Descent) -> _Descent:
        return _advance(now, quadratic(model, now.trial), masses, limits)

    return _conclude(stages.until(lambda now: now.stop, step, _begin(start, limits.space)))


def free_inverse(hessian: Array, held: Array) -> Array:
    """The inverse of the Hessian in all but the `held` coordinates of θ, and zero in those."""
    held = jnp.pad(held, (0, len(hessian) - len(held)))
    either = held[:, None] | held
    matrix = jnp.where(either, jnp.eye(len(hessian), dtype=hessian.dtype), hessian)
    scale = lax.stop_gradient(lax.rsqrt(abs(jnp.diag(matrix))))
    both = scale[:, None] * scale
    return jnp.where(either, 0, inverse(matrix * both) * both)


def implicit(model: Likelihood, found: Minimum, space: Space) -> Array:
    """The minimum, with its derivatives of every order in the model and the bounds."""
    if stages.is_hosted():
        return found.x
    return _implicit(model, space, *lax.stop_gradient((found.x, found.hessian)))


@jax.custom_jvp
def _implicit(model: Likelihood, space: Space, x: Array, hessian: Array) -> Array:
    return x


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A coordinate on a bound moves with it. In every other, the gradient is zero and stays so."""
    model, space, at, hessian = primals
    x, k = _implicit(*primals), len(space.low)
    low, high = lax.stop_gradient((space.low, space.high))
    held = (at[:k] <= low) | (at[:k] >= high)
    free = ~jnp.pad(held, (0, len(x) - k))

    def conditions(model: Likelihood, space: Space) -> tuple[Array, Array]:
        moved = jnp.where(free, x, x.at[:k].set(jnp.where(at[:k] <= low, space.low, space.high)))
        return moved, model.gradient(moved)

    def curvature(direction: Array) -> Array:
        bend = jax.jvp(model.gradient, (x,), (jnp.where(free, direction, 0),))[1]
        return jnp.where(free, bend, 0)

    _, (pushed, change) = sparse_jvp(conditions, (model, space), tangents[:2])
    undo = free_inverse(hessian, held)
    return x, pushed - lax.custom_linear_solve(
        curvature, jnp.where(free, change, 0), lambda _, right: dot(undo, right), symmetric=True
    )
