"""Whether a criterion has corners, whose curvature autodiff misses and the jackknife needs."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.search.space import Space
from jaxtrans._jax import stages
from jaxtrans._jax.stages import small_stage

WARNING = (
    "The criterion has corners, such as abs or maximum of the residuals make, and autodiff cannot "
    "see their curvature. The standard error and the influence are unreliable. Round the corners, "
    "as Huber's loss does, or use the pairs bootstrap."
)
_TOLERANCE = 0.06


def has_corners(problem: Problem, theta: Array, se: Array) -> Array:
    """Whether the slope changes across θ̂ ± 2·se by other than the integral of the curvature."""
    points, direction = _across(problem.space, theta, se)

    def derivatives(at: Array) -> tuple[Array, Array]:
        curvature, _ = problem.at(at).jackknife(at, direction)
        return problem.loss_and_slope(at, direction)[1], curvature

    return _differ(*stages.over(derivatives, points), direction)


@small_stage
def _across(space: Space, theta: Array, se: Array) -> tuple[Array, Array]:
    """Three points, and the step from one to the next."""
    middle = space.unit(theta)
    low = jnp.maximum(theta - 2 * se, space.theta(jnp.maximum(middle - 0.08, 0)))
    high = jnp.minimum(theta + 2 * se, space.theta(jnp.minimum(middle + 0.08, 1)))
    return jnp.stack([low, (low + high) / 2, high]), (high - low) / 2


@small_stage
def _differ(slopes: Array, curvatures: Array, direction: Array) -> Array:
    left, middle, right = (curvatures * direction).sum(1)
    simpson = (left + 4 * middle + right) / 3
    # Where the curvature itself changes fast, three points cannot integrate it.
    allowed = _TOLERANCE * abs(simpson) + abs(left - 2 * middle + right) / 3
    return abs(slopes[2] - slopes[0] - simpson) > allowed
