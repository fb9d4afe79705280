"""From a problem to θ̂, and the derivative of θ̂."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.linalg import inverse
from jaxtrans._core.problem import Problem
from jaxtrans._core.profile import COARSE_ROWS, profile
from jaxtrans._core.rows import dot
from jaxtrans._core.search import Objective, Search, Solution, is_staged, minimise
from jaxtrans._core.stages import stage
from jaxtrans._errors import InputError


def objective_of(problem: Problem) -> Objective:
    return Objective(
        lambda thetas: profile(problem, thetas),
        problem.smoothed().loss_and_slope,
        problem.model.rule.is_smooth,
    )


def _solve(problem: Problem, search: Search) -> Solution:
    # The last step leaves an error far below the tolerance, and with many rows a step is dear.
    many = problem.design.layout.capacity >= COARSE_ROWS
    tolerance, product = (4e-6, 1e-7) if many else (1e-7, 0.0)
    return minimise(
        objective_of(problem), problem.space, search, tolerance=tolerance, product=product
    )


_solve_in_one_program = stage(_solve)


def solve(problem: Problem, search: Search) -> Solution:
    staged = is_staged(problem.space, search, problem.model.rule.is_smooth)
    return (_solve if staged else _solve_in_one_program)(problem, search)


@jax.custom_jvp
def estimate(problem: Problem, search: Search) -> Array:
    """θ̂, differentiable in everything that the problem was built from."""
    return solve(problem, search).theta


@estimate.defjvp
def _estimate_jvp(primals: tuple[Problem, Search], tangents: tuple[Problem, Search]) -> tuple:
    """The score is zero at θ̂ in every coordinate that is off its bounds, and stays so."""
    problem, search = primals
    if search.grid is not None or not problem.model.rule.is_smooth:
        raise InputError(
            'With grid= or MD(measure="empirical"), θ̂ is a step function of the data and has no '
            "useful derivative. Leave out grid=, or use a smooth criterion."
        )
    theta, space = estimate(problem, search), problem.space
    free = (theta > space.low) & (theta < space.high)

    def score(problem: Problem, theta: Array) -> Array:
        return jax.jacfwd(problem.loss)(theta)

    hessian = jax.jacfwd(score, 1)(problem, theta)
    hessian = jnp.where(free[:, None] & free, hessian, jnp.eye(len(theta), dtype=theta.dtype))
    _, change = jax.jvp(lambda problem: score(problem, theta), (problem,), (tangents[0],))
    return theta, -dot(inverse(hessian), jnp.where(free, change, 0))
