"""The regression at θ by least squares."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.residuals import spread
from jaxtrans._core.criteria.rule import Point, loss_at
from jaxtrans._core.design.placement import Design
from jaxtrans._core.estimation import adjoint, coarse, screening
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.results import sandwich
from jaxtrans._core.results.outcome import Outcome
from jaxtrans._core.results.sandwich import Clusters, Meat, RowScores
from jaxtrans._core.search.minimise import Objective, Search, grid_of
from jaxtrans._core.smoothers.binned import Regression, at_rows
from jaxtrans._core.smoothers.nonadditive import Mean, Scoring, product_of_margins
from jaxtrans._core.transforms.response import Response, Working, working, working_and_tangent
from jaxtrans._jax.guards import sparse_jvp
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import row_stage, small_stage, stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record


class Evaluation(NamedTuple):
    """The regression at one θ, on the working scale; or its derivative in θ."""

    working: Working
    regression: Regression

    @property
    def point(self) -> Point:
        return Point(self.regression.residuals, self.working.log_jacobian)


class Linearised(NamedTuple):
    """The model near its fit: coefficients ≈ operator·Bᵀ·W·z."""

    design: Design
    operator: Array
    freedom: Array
    unsettled: Array | None = None


@record
class Backfitted(Problem):
    """By any smoother, and for any structure."""

    @property
    def is_linear(self) -> bool:
        """Whether the fitted values are one linear map of z."""
        return self.model.form.is_additive and self.model.smoothing.is_linear

    @property
    def is_coarse(self) -> bool:
        """Whether a grid's losses come from the rows binned by y."""
        return self.design.layout.is_large and self.is_linear

    def evaluate(self, theta: Array) -> Evaluation:
        if not self.model.form.is_additive:
            return _nonadditive(self, theta)
        found = working(self.response, theta)
        return Evaluation(found, self.regress(found.z))

    def differentiate(self, theta: Array, direction: Array) -> tuple[Evaluation, Evaluation]:
        """`evaluate`, and its derivative along a direction."""
        if not self.is_linear:
            return _evaluation_and_tangent(self, theta, direction)
        at, along = working_and_tangent(self.response, theta, direction)
        return Evaluation(at, self.regress(at.z)), Evaluation(along, self.regress(along.z))

    def scoring(self, theta: Array, z: Array) -> Scoring:
        mean = Mean(self.model.form, self.design.exact_shape, *self.response.affine(theta))
        local, counts = self.model.smoothing.local, self.linear.counts.matrix
        return Scoring(mean, local, self.design, self.widths, counts, self.weights.values, z)

    def point(self, theta: Array) -> Point:
        return self.evaluate(theta).point

    def loss(self, theta: Array, known: object = None) -> Array:
        return loss_at(self.criterion, self.point(theta))

    def loss_and_slope(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        return self.loss_along(*(found.point for found in self.differentiate(theta, direction)))

    def profile(self, thetas: Array) -> Array:
        return (_coarse_stage if self.is_coarse else Problem.profile)(self, thetas)

    @property
    def objective(self) -> Objective:
        if not self.is_coarse or not screening.applies(self):
            return super().objective
        return super().objective._replace(screened=lambda at: screening.screened(self, at, False))

    def whole_profile(self, search: Search) -> tuple[Array, Array]:
        thetas = grid_of(self.space, search)
        return thetas, screening.screened(self, thetas, True)

    def reweighted(self, factors: Array) -> Self:
        moved = super().reweighted(factors)
        return moved.replace(linear=moved.fresh_linear_map())

    def _linearised(self, theta: Array, found: Evaluation) -> Linearised:
        if self.model.backfits_additively:
            solved = self.linear.solved
            return Linearised(self.design, solved.operator, solved.freedom)
        return _linearised_in_one_program(self, theta, found)

    def outcome(self, theta: Array) -> Outcome:
        return self._outcome(theta, self.evaluate(theta))

    def _outcome(self, theta: Array, found: Evaluation) -> Outcome:
        linear, (_, fit, residuals, *_) = self._linearised(theta, found), found.regression
        described = _describe(self.response, theta, found.working.z, residuals)
        return Outcome(fit, linear.freedom, linear.unsettled, residuals, *described)

    def decomposed(self, theta: Array) -> tuple[Array, Array, Array]:
        found = self.evaluate(theta)
        residuals = found.regression.residuals
        return found.working.z - residuals, jnp.ones((), theta.dtype), residuals

    def freedom(self, theta: Array) -> Array:
        found, model = self.evaluate(theta), self.model
        if not model.form.is_additive:
            return self._linearised(theta, found).freedom.sum()
        weights, z = self.weights.values, found.working.z
        return model.smoothing.freedom(self.design, self.linear, weights, z)

    def jackknife(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        route = adjoint.in_stages if self.model.backfits_additively else adjoint.in_one_program
        return route(self.smoothed(), theta, direction)

    def _sensitivity(self, theta: Array) -> tuple[Linearised, Array, list[Array]]:
        """With the residuals, and the coefficients' derivatives in θ."""
        drift = []
        for direction in directions_of(theta):
            found, along = self.differentiate(theta, direction)
            drift.append(along.regression.coefficients)
        return self._linearised(theta, found), found.regression.residuals, drift

    def covariances(
        self, theta: Array, influence: list[Array], clusters: Clusters | None
    ) -> list[Array]:
        linear, residuals, drift = self._sensitivity(theta)
        scores = _scores(self.response.weights, residuals, influence)
        meat = sandwich.meat([linear.design], scores, clusters)
        return [covariance_of(linear.operator, drift, meat)]

    def linearisation(self, theta: Array) -> tuple:
        return self._sensitivity(theta)

    def influence_on(self, linearisation: tuple, gradients: list[Array]) -> tuple[Array, Array]:
        linear, residuals, drift = linearisation
        return _along(linear, self.response.weights, residuals, drift, *gradients)


@small_stage
def directions_of(theta: Array) -> list[Array]:
    return list(jnp.eye(len(theta), dtype=theta.dtype))


@stage
@rolled
def _nonadditive(problem: Backfitted, theta: Array) -> Evaluation:
    found, design = working(problem.response, theta), problem.design
    scoring = problem.scoring(theta, found.z)
    backfits = problem.model.smoothing.backfits
    fit = scoring.solve() if backfits else product_of_margins(scoring, problem.linear)
    residuals = design.layout.each(
        lambda basis, z: z - scoring.mean.fitted(basis, fit), design.basis, found.z
    )
    return Evaluation(found, Regression(fit[:0], fit, residuals))


@stage
@rolled
def _evaluation_and_tangent(
    problem: Backfitted, theta: Array, direction: Array
) -> tuple[Evaluation, Evaluation]:
    return jax.jvp(problem.evaluate, (theta,), (direction,))


@stage
@rolled
def _linearised_in_one_program(problem: Backfitted, theta: Array, found: Evaluation) -> Linearised:
    design, linear, model = problem.design, problem.linear, problem.model
    tilted = design._replace(basis=design.basis.scaled(linear.tilt))
    if model.form.is_additive:
        return Linearised(tilted, linear.solved.operator, linear.solved.freedom)
    scoring, fit = problem.scoring(theta, found.working.z), found.regression.coefficients
    mean, layout = scoring.mean, design.layout
    if model.smoothing.backfits:
        _, solved, _, change = scoring.step(fit)
        basis = layout.each(lambda basis: mean.linearise(basis, fit)[1], design.basis)
        return Linearised(design._replace(basis=basis), solved.operator, solved.freedom, change)
    # Each factor is a marginal effect divided by the mean response.
    average = layout.mean(scoring.z, scoring.weights) + mean.level / mean.slope
    return Linearised(tilted, linear.solved.operator / average, linear.solved.freedom)


@row_stage
def _describe(
    response: Response, theta: Array, z: Array, residuals: Array
) -> tuple[Array, Array, Array, Array, Array]:
    layout, weights = response.layout, response.weights
    scale = spread(*layout.sum(lambda e, w: (e * w, e * w * e), residuals, weights))
    deviation = jnp.sqrt(layout.mean((z - layout.mean(z, weights)) ** 2, weights))
    return z - residuals, scale, deviation, *response.affine(theta)


@stage
@rolled
def _coarse_stage(problem: Problem, thetas: Array) -> Array:
    return _coarse(problem, thetas)


@jax.custom_jvp
def _coarse(problem: Problem, thetas: Array) -> Array:
    return coarse.Tabulated.of(problem).losses(thetas)


_coarse.defjvp(functools.partial(sparse_jvp, Problem.profile), symbolic_zeros=True)


@stage
def _along(
    linear: Linearised, weights: Array, residuals: Array, drift: list[Array], gradient: Array
) -> tuple[Array, Array]:
    rows = weights * residuals * at_rows(linear.design, dot(gradient, linear.operator))
    return rows, dot(jnp.stack(drift), gradient)


@row_stage
def _scores(weights: Array, residuals: Array, influence: list[Array]) -> RowScores:
    return RowScores(jnp.stack(influence, 1), [], [weights * residuals])


@small_stage
def covariance_of(operator: Array, drift: list[Array], meat: Meat) -> Array:
    return sandwich.around(jnp.concatenate([jnp.stack(drift, 1), operator], 1), meat)
