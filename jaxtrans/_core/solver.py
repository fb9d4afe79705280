"""From a problem to θ̂, and the derivative of θ̂."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core import screening
from jaxtrans._core.guards import sparse_jvp
from jaxtrans._core.joint import newton
from jaxtrans._core.joint import search as joint_search
from jaxtrans._core.joint.newton import Minimum
from jaxtrans._core.linalg import inverse
from jaxtrans._core.problem import Problem
from jaxtrans._core.profile import profile
from jaxtrans._core.rows import COARSE_ROWS
from jaxtrans._core.search import Objective, Search, Solution, grid_of, is_staged, minimise
from jaxtrans._core.stages import stage
from jaxtrans._core.tables import dot
from jaxtrans._errors import InputError

FEW_PARAMETERS = 4  # beyond these, gradients in θ are taken in reverse mode


def objective_of(problem: Problem) -> Objective:
    is_long = problem.model.family.n_parameters > FEW_PARAMETERS
    return Objective(
        lambda thetas: profile(problem, thetas),
        problem.smoothed().loss_and_slope,
        problem.model.rule.is_smooth,
        problem.smoothed().loss if is_long else None,
    )


def _solve(problem: Problem, search: Search) -> Solution:
    # The last step leaves an error far below the tolerance, and with many rows a step is dear.
    many = problem.design.layout.capacity >= COARSE_ROWS
    tolerance, product = (4e-6, 1e-7) if many else (1e-7, 0.0)
    objective = objective_of(problem)
    if screening.applies(problem):
        objective = objective._replace(screened=lambda at: screening.screened(problem, at, False))
    return minimise(objective, problem.space, search, tolerance=tolerance, product=product)


_solve_in_one_program = stage(_solve)


def solve(problem: Problem, search: Search) -> Solution:
    if joint_search.applies(problem, search):
        return joint_search.solve(problem, search)
    staged = is_staged(problem.space, search, problem.model.rule.is_smooth)
    found = (_solve if staged else _solve_in_one_program)(problem, search)
    if problem.joint is None:
        return found
    return found._replace(minimum=problem.joint.settle(found.theta))


def whole_profile(problem: Problem, search: Search) -> tuple[Array, Array]:
    """A grid and the loss on it, where the search left some or all of that undone."""
    if problem.joint is not None:
        return joint_search.profile_around(problem, search)
    thetas = grid_of(problem.space, search)
    return thetas, screening.screened(problem, thetas, True)


def estimate(problem: Problem, search: Search) -> tuple[Array, Minimum | None]:
    """θ̂, differentiable in all that the problem was built from; and a joint problem's minimum."""
    found = solve(*jax.lax.stop_gradient((problem, search)))
    if found.minimum is None or not problem.model.rule.fits_law or search.grid is not None:
        return _stationary(problem, search, found.theta, found.minimum), found.minimum
    x = newton.implicit(problem.fitting.model, found.minimum, problem.space)
    return x[: len(found.theta)] + 0 * found.theta, found.minimum  # NaN if the search failed


@jax.custom_jvp
def _stationary(problem: Problem, search: Search, theta: Array, found: Minimum | None) -> Array:
    return theta


@functools.partial(_stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple:
    """A coordinate on a bound moves with it. In every other, the score is zero and stays so."""
    problem, search, _, found = primals
    if search.grid is not None or not problem.model.rule.is_smooth:
        raise InputError(
            'With grid=, or a criterion such as MD(measure="empirical"), θ̂ is a step function of '
            "the data and has no useful derivative. Leave out grid=, or use a smooth criterion."
        )
    theta, space = _stationary(*primals), problem.space
    free = (theta > space.low) & (theta < space.high)
    gradient = jax.grad if len(theta) > FEW_PARAMETERS else jax.jacfwd

    def conditions(problem: Problem, at: Array) -> Array:
        bound = jnp.where(theta <= space.low, problem.space.low, problem.space.high)
        return jnp.where(free, gradient(problem.loss)(at, found), at - bound)

    jacobian = jax.jacfwd(conditions, 1)(problem, theta)
    _, change = sparse_jvp(lambda problem: conditions(problem, theta), (problem,), tangents[:1])
    return theta, -dot(inverse(jacobian), change)
