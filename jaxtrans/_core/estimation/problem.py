"""A model bound to its data, and the interface of "the regression at θ"."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array, lax

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import BoundCriterion, Point, Rule, expand, loss_and_slope
from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.results.outcome import Outcome
from jaxtrans._core.results.sandwich import Clusters
from jaxtrans._core.search.minimise import (
    FEW_PARAMETERS,
    ROUGH,
    Objective,
    Search,
    Solution,
    is_staged,
    minimise,
)
from jaxtrans._core.search.secant import Tolerance
from jaxtrans._core.search.space import Space
from jaxtrans._core.search.stationary import stationary
from jaxtrans._core.smoothers.binned import Regression, binned_counts
from jaxtrans._core.smoothers.smoothing import LinearMap, Smoothing
from jaxtrans._core.smoothers.structures import Form
from jaxtrans._core.transforms import Family
from jaxtrans._core.transforms.response import Response
from jaxtrans._errors import InputError
from jaxtrans._jax import stages
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record


class Specification(NamedTuple):
    """One choice on each of the four axes."""

    rule: Rule
    smoothing: Smoothing
    family: Family
    form: Form

    @property
    def backfits_additively(self) -> bool:
        """Whether its derivatives have stages of their own."""
        return self.form.is_additive and self.smoothing.backfits

    @property
    def _own_functions(self) -> dict[str, Closure]:
        both = {"criterion": self.rule.own_function, "smoother": self.smoothing.own_function}
        return {name: function for name, function in both.items() if function is not None}

    @property
    def scratch(self) -> int:
        """The bytes that a user's functions take at one θ."""
        return sum(function.scratch for function in self._own_functions.values())

    def check_weighting(self) -> None:
        """Refuse a user's function that ignores the weights, which both kinds take third."""
        for name, function in self._own_functions.items():
            if function.responds_to(2) is False:
                raise InputError(
                    f"The {name} does not use its weights. Sampling weights, the standard error "
                    "and the bootstrap all act through them, so weight every sum over the rows: "
                    "write weights @ values in place of values.mean()."
                )


@record
class Problem:
    """All of a fit's work that does not depend on θ. In its methods, θ is a vector.

    A subclass is one way to regress Λ_θ(y) on the covariates: `Backfitted` by least squares,
    `Absorbed` by least squares with fixed effects, or `JointProblem` by likelihood. Whatever uses a
    problem needs only the methods here. Unless they say otherwise they only call stages, so the
    host can run them.
    """

    model: Specification
    design: Design
    weights: Weights
    response: Response
    space: Space
    widths: Array
    linear: LinearMap
    state: object  # the criterion's θ-free work

    # Whether it iterates at each θ, so that `at` has work to do and later searches start there.
    starts_warm: ClassVar[bool] = False

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def designs(self) -> list[Design]:
        """That of m, and of any scale."""
        return [self.design]

    @property
    def criterion(self) -> BoundCriterion:
        layout, weights = self.design.layout, self.weights
        return BoundCriterion(self.model.rule, self.state, layout, weights.values, weights.size)

    def regress(self, z: Array) -> Regression:
        return self.model.smoothing.regress(self.design, self.linear, self.weights.values, z)

    def fresh_linear_map(self) -> LinearMap:
        counts = binned_counts(self.design, self.weights.values)
        return self.model.smoothing.linear_map(self.design, self.widths, self.weights, counts)

    def least_squares(self, z: Array) -> Regression:
        """`regress`, with the weights as they are now."""
        return self.regress(z)

    # The criterion

    def point(self, theta: Array) -> Point:
        """The residuals that a criterion judges."""
        raise NotImplementedError

    def loss(self, theta: Array, known: object = None) -> Array:
        """`known` is that of a `Solution` at this θ, if there is one."""
        raise NotImplementedError

    def loss_and_slope(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def profile(self, thetas: Array) -> Array:
        """The loss at each row of `thetas`."""
        return stages.over(self.loss, thetas, self.design.layout.theta_batch)

    def loss_along(self, at: Point, along: Point) -> tuple[Array, Array]:
        """The loss of some residuals, and its slope along their derivative."""
        if stages.saves_compiling() and self.model.backfits_additively:
            found = expand(self.criterion, at, along)
            return found.loss, found.slope
        return loss_and_slope(self.criterion, at, along)

    def residuals(self, theta: Array) -> Residuals:
        """For use inside a stage, like `moments`."""
        return self.criterion.residuals(self.point(theta))

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self.model.rule.moments(self.state, self.residuals(theta))

    # The search

    @property
    def objective(self) -> Objective:
        smoothed, is_smooth = self.smoothed(), self.model.rule.is_smooth
        in_reverse = smoothed.loss if self.model.family.n_parameters > FEW_PARAMETERS else None
        return Objective(self.profile, smoothed.loss_and_slope, is_smooth, in_reverse)

    def searches_in_stages(self, search: Search) -> bool:
        """Whether a `rough` search only calls stages; if not, it must be inside one."""
        return is_staged(self.space, search, self.model.rule.is_smooth)

    def solve(self, search: Search, *, rough: bool = False) -> Solution:
        """θ̂. A `rough` search serves for a resample."""
        if rough:
            return minimise(self.objective, self.space, search, ROUGH)
        staged = Problem.searches_in_stages(self, search)
        return (_solve if staged else _solve_in_one_program)(self, search)

    def whole_profile(self, search: Search) -> tuple[Array, Array]:
        """A grid and the loss on it, where the search left some or all of that undone."""
        raise NotImplementedError

    def estimate(self, search: Search) -> tuple[Array, object]:
        """θ̂, differentiable in all that the problem was built from; and what is known there."""
        found = type(self).solve(*lax.stop_gradient((self, search)))
        if search.grid is not None and len(search.grid) == 1:
            return search.grid[0] + 0 * found.theta, found.known  # NaN if the search failed
        is_smooth = search.grid is None and self.model.rule.is_smooth
        return stationary(is_smooth, self, found.theta, found.known), found.known

    # Variants of the problem

    def at(self, theta: Array, known: object = None) -> Self:
        """Ready for the results at θ."""
        return self

    def reweighted(self, factors: Array) -> Self:
        """The same grids, bandwidths and effective size, with the weights times `factors`."""
        response = _reweighted(self.response, factors)
        weights = self.weights._replace(values=response.weights)
        return self.replace(weights=weights).observing(response)

    def observing(self, response: Response) -> Self:
        return self.replace(response=response)

    def smoothed(self) -> Self:
        """With a criterion that can be differentiated."""
        return self.replace(model=self.model._replace(rule=self.model.rule.smoothed()))

    def thinned(self, thin: Callable[[Array], Array], rows: int) -> Self:
        """With only the rows that `thin` takes, and the same `linear`; for use inside a stage."""
        response = self.response.thinned(thin, rows)
        weights = response.weights
        return self.replace(
            design=self.design.thinned(thin, rows),
            weights=Weights(weights, weights > 0, 1 / (weights**2).sum(), self.weights.rows),
            response=response,
            state=self.model.rule.thinned(self.state, thin),
        )

    # Results, for a problem that is `at` θ

    def outcome(self, theta: Array) -> Outcome:
        raise NotImplementedError

    def decomposed(self, theta: Array) -> tuple[Array, Array, Array]:
        """m, σ and ε such that z = m + σ·ε; for use inside a stage, like `freedom`."""
        raise NotImplementedError

    def freedom(self, theta: Array) -> Array:
        """The degrees of freedom of m and of any scale."""
        raise NotImplementedError

    def jackknife(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        """The infinitesimal jackknife along one direction of θ: that row of the curvature, and the
        rows' pull. Without row i, θ̂ would be about θ̂ − curvature⁻¹·pull_i.

        The grids, the bandwidths, the penalties and the effective sample size stay fixed.
        """
        raise NotImplementedError

    def moment_terms(self, theta: Array, direction: Array) -> tuple[list[Array], Array]:
        """For a criterion that `is_within`: the rows' terms of each moment, and its slope."""
        raise NotImplementedError

    def covariances(
        self, theta: Array, influence: list[Array], clusters: Clusters | None
    ) -> list[Array]:
        """The sandwich covariance of m's coefficients on the working scale, and of any scale's.

        A row moves them at a fixed θ, and by its `influence` on each coordinate of θ̂.
        """
        raise NotImplementedError

    def linearisation(self, theta: Array) -> object:
        """The work that all calls of `influence_on` at one θ share."""
        raise NotImplementedError

    def influence_on(self, linearisation: Any, gradients: list[Array]) -> tuple[Array, Array]:
        """For Σ gradient·coefficients over m and any scale: the rows' influence at a fixed θ, and
        its gradient in θ.

        A last gradient is in any absorbed effects or, if the likelihood fits the error law, in the
        logarithm of that law's spread and in its mass between the `Errors.points`.
        """
        raise NotImplementedError


def _solve(problem: Problem, search: Search) -> Solution:
    # The last step leaves an error far below the tolerance, and with many rows a step is dear.
    tolerance = Tolerance(4e-6, 1e-7) if problem.design.layout.is_large else Tolerance(1e-7)
    return minimise(problem.objective, problem.space, search, tolerance)


_solve_in_one_program = stage(rolled(_solve))


@stage
def _reweighted(response: Response, factors: Array) -> Response:
    weights = response.weights * factors.astype(response.weights.dtype)
    return response.reweighted(weights / response.layout.sum(lambda w: w, weights))
