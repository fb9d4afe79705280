"""From data to θ̂: the θ-free work, the search, and the derivative of its result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.basis import Shape
from jaxtrans._core.criteria.base import summarise
from jaxtrans._core.design import Covariates, Design, build_design
from jaxtrans._core.linalg import inverse
from jaxtrans._core.problem import Data, Model, Problem
from jaxtrans._core.profile import COARSE_ROWS, profile
from jaxtrans._core.rows import Layout, batched_map, dot
from jaxtrans._core.search import Objective, Search, Solution, minimise
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.smoothers.base import Smoother, binned_counts, leverages
from jaxtrans._core.smoothers.local import Bandwidths
from jaxtrans._core.space import Space, space_of
from jaxtrans._core.transforms import Anchor
from jaxtrans._errors import InputError


class Weighted(NamedTuple):
    """A design with its weights normalised and binned."""

    design: Design
    weights: Array
    counts: Array
    size: Array


def weigh(layout: Layout, shape: Shape, smoother: Smoother, x: Covariates, raw: Array) -> Weighted:
    # Dividing by the largest first keeps the squares in range.
    weights = jnp.where(raw > 0, raw / layout.maximum(jnp.max, raw), 0)
    total, square = layout.total(lambda w: (w.sum(), (w * w).sum()), weights)
    sized = smoother._automatic and smoother.grid_size is None
    design = build_design(layout, shape, x, weights, adaptive=smoother._automatic, sized=sized)
    weights = weights / total
    return Weighted(design, weights, binned_counts(design, weights), total**2 / square)


def quick_bandwidths(smoother: Smoother, weighted: Weighted, z: Array) -> Bandwidths:
    if smoother._automatic:
        return bandwidth.automatic(smoother, *weighted, z)
    return bandwidth.given(smoother, weighted.design)


def pilot_theta(model: Model, anchor: Anchor) -> Array:
    """A fixed member of the family, near the middle of its default Θ: for Box–Cox, the logarithm.

    It is just off the middle, where a user's formula may have a removable singularity.
    """
    space = space_of(model.transform, anchor)
    return space.theta(jnp.full_like(space.low, 0.5003))


def prepare(layout: Layout, shape: Shape, model: Model, data: Data, search: Search) -> Problem:
    """Do the θ-free work."""
    smoother, family = model.smoother, model.transform
    weighted = weigh(layout, shape, smoother, data.x, data.weights)
    design, weights, counts, size = weighted
    anchor = family._anchor(layout, data.y, weights)
    y = jnp.where(design.present > 0, data.y, anchor.centre)
    feature = family._feature(y, anchor)
    response = (anchor, y, feature, layout.mean(feature, weights))
    pilot = pilot_theta(model, anchor)

    def with_bandwidths(widths: Bandwidths) -> Problem:
        linear = smoother._linear_map(design, widths, weights, counts)
        bare = Problem(model, design, weights, size, *response, widths, linear, None)
        return bare.with_criterion(model.criterion, data, pilot)

    z = family._working(pilot.squeeze(), feature, anchor)
    problem = with_bandwidths(quick_bandwidths(smoother, weighted, z))
    if not isinstance(smoother.bandwidth, str):
        return problem

    space = space_of(family, anchor, search.bounds)
    thetas = space.snapped(space.lattice()) if search.grid is None else search.grid
    first = thetas[profile(lax.stop_gradient(problem), thetas).argmin()]
    widths = bandwidth.cross_validated(smoother, *weighted, problem.working(first))
    if smoother.bandwidth == "joint":
        factors = 2 ** jnp.linspace(-1, 1, 5, dtype=size.dtype)[:, None] * jnp.ones(
            shape.smooth, size.dtype
        )

        def best_loss(factors: Array) -> Array:
            candidate = lax.stop_gradient(with_bandwidths(widths.scaled(factors)))
            return _left_out_profile(candidate, thetas).min()

        widths = widths.scaled(factors[lax.map(best_loss, factors).argmin()])
    return with_bandwidths(widths)


def _left_out_profile(problem: Problem, thetas: Array) -> Array:
    """The loss of leave-one-out residuals, which a narrow bandwidth cannot make look small."""
    layout = problem.design.layout
    kept = jnp.maximum(1 - leverages(problem.design, problem.linear, problem.weights), 0.1)

    def loss(theta: Array) -> Array:
        inside = problem.regression(theta).residuals
        values, weights = inside.values / kept, problem.weights
        return problem.judge(summarise(layout, values, weights, problem.size, inside.log_jacobian))

    return batched_map(loss, thetas, layout.theta_batch)


def objective_of(problem: Problem) -> Objective:
    return Objective(
        lambda thetas: profile(problem, thetas),
        problem.smoothed().loss,
        problem.model.criterion._is_smooth,
    )


def problem_space(problem: Problem, search: Search) -> Space:
    return space_of(problem.model.transform, problem.anchor, search.bounds)


def solve(problem: Problem, search: Search) -> Solution:
    # The last step leaves an error far below the tolerance, and with many rows a step is dear.
    tolerance = 4e-6 if problem.design.layout.capacity >= COARSE_ROWS else 1e-7
    space = problem_space(problem, search)
    return minimise(objective_of(problem), space, search, tolerance=tolerance)


@jax.custom_jvp
def estimate(problem: Problem, search: Search) -> Array:
    """θ̂, differentiable in everything that the problem was built from."""
    return solve(problem, search).theta


@estimate.defjvp
def _estimate_jvp(primals: tuple[Problem, Search], tangents: tuple[Problem, Search]) -> tuple:
    """The score is zero at θ̂ in every coordinate that is off its bounds, and stays so."""
    problem, search = primals
    if search.grid is not None or not problem.model.criterion._is_smooth:
        raise InputError(
            'With grid= or MD(measure="empirical"), θ̂ is a step function of the data and has no '
            "useful derivative. Leave out grid=, or use a smooth criterion."
        )
    theta, space = estimate(problem, search), problem_space(problem, search)
    free = (theta > space.low) & (theta < space.high)

    def score(problem: Problem, theta: Array) -> Array:
        return jax.jacfwd(problem.loss)(theta)

    hessian = jax.jacfwd(score, 1)(problem, theta)
    hessian = jnp.where(free[:, None] & free, hessian, jnp.eye(len(theta), dtype=theta.dtype))
    _, change = jax.jvp(lambda problem: score(problem, theta), (problem,), (tangents[0],))
    return theta, -dot(inverse(hessian), jnp.where(free, change, 0))
