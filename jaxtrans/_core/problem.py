"""A model bound to its data: from θ to residuals and the loss."""

from typing import NamedTuple

import jax
from jax import Array

from jaxtrans._core import stages
from jaxtrans._core.closures import Closure
from jaxtrans._core.criteria.base import Judge, Point, Rule, expand, loss_and_slope, loss_at
from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.design import Design, Weights
from jaxtrans._core.joint import newton
from jaxtrans._core.joint import state as joint_state
from jaxtrans._core.joint.newton import Minimum
from jaxtrans._core.joint.state import Joint
from jaxtrans._core.nonadditive import Mean, Scoring, product_of_margins
from jaxtrans._core.response import Response, Working, working, working_and_tangent
from jaxtrans._core.smoothers.base import LinearMap, Smoothing
from jaxtrans._core.smoothers.binned import Regression, binned_counts
from jaxtrans._core.space import Space
from jaxtrans._core.stages import stage
from jaxtrans._core.structures import Form
from jaxtrans._core.transforms import Family
from jaxtrans._errors import InputError


class Model(NamedTuple):
    """One choice on each of the four axes."""

    rule: Rule
    smoothing: Smoothing
    family: Family
    form: Form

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


class Evaluation(NamedTuple):
    """The regression at one θ, on the working scale; or its derivative in θ."""

    working: Working
    regression: Regression

    @property
    def point(self) -> Point:
        return Point(self.regression.residuals, self.working.log_jacobian)


class Problem(NamedTuple):
    """All of a fit's work that does not depend on θ. In its methods, θ is a vector."""

    model: Model
    design: Design
    weights: Weights
    response: Response
    space: Space
    widths: Array
    linear: LinearMap
    state: object  # the criterion's θ-free work
    joint: Joint | None = None  # if there is a scale, or the error law is fitted

    @property
    def fitting(self) -> Joint:
        assert self.joint is not None
        return self.joint

    @property
    def is_linear(self) -> bool:
        """Whether the fitted values are one linear map of z."""
        return self.model.form.is_additive and self.model.smoothing.is_linear and self.joint is None

    @property
    def judge(self) -> Judge:
        weights = self.weights
        return Judge(self.model.rule, self.state, self.design.layout, weights.values, weights.size)

    def regress(self, z: Array) -> Regression:
        return self.model.smoothing.regress(self.design, self.linear, self.weights.values, z)

    def evaluate(self, theta: Array) -> Evaluation:
        """The regression by least squares."""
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

    def _parameters(self, theta: Array, found: Minimum) -> Array:
        return newton.implicit(self.fitting.model, found, joint_state.point(theta))

    def loss(self, theta: Array, found: Minimum | None = None) -> Array:
        """A joint problem's minimum at θ may be given, if it is known."""
        if self.joint is None:
            return loss_at(self.judge, self.evaluate(theta).point)
        found = found or self.joint.settle(theta)
        model, x = self.joint.model, self._parameters(theta, found)
        if self.model.rule.fits_law:
            return joint_state.if_usable(joint_state.likelihood_at(model, x), found)
        return joint_state.if_usable(loss_at(self.judge, joint_state.point_at(model, x)), found)

    def joint_slope(self, found: Minimum, direction: Array) -> tuple[Array, Array]:
        model = self.fitting.model
        if self.model.rule.fits_law:
            return joint_state.likelihood_slope(model, found, direction)
        points = joint_state.point_and_tangent(model, found.x, found.drift, direction)
        return self._judged(*points)

    def _judged(self, at: Point, along: Point) -> tuple[Array, Array]:
        if stages.is_frugal() and self.has_staged_jackknife:
            return expand(self.judge, at, along)[:2]
        return loss_and_slope(self.judge, at, along)

    def at(self, theta: Array, found: Minimum | None = None) -> "Problem":
        """Ready for the jackknife and the outcome at θ."""
        if self.joint is None:
            return self
        return self._replace(joint=self.joint.at(theta, found or self.joint.settle(theta)))

    def loss_and_slope(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        if self.joint is not None:
            return self.joint_slope(self.joint.settle(theta), direction)
        return self._judged(*(found.point for found in self.differentiate(theta, direction)))

    @property
    def has_staged_jackknife(self) -> bool:
        return self.model.form.is_additive and self.model.smoothing.backfits

    def reweighted(self, factors: Array) -> "Problem":
        """The same grids, bandwidths and effective size, with the weights times `factors`."""
        response = _reweighted(self.response, factors)
        weights = self.weights._replace(values=response.weights)
        if self.joint is not None:
            return self._replace(weights=weights).observing(response)
        counts = binned_counts(self.design, weights.values)
        linear = self.model.smoothing.linear_map(self.design, self.widths, weights, counts)
        return self._replace(weights=weights, response=response, linear=linear)

    def observing(self, response: Response) -> "Problem":
        joint = None if self.joint is None else self.joint.observing(response)
        return self._replace(response=response, joint=joint)

    def smoothed(self) -> "Problem":
        """The problem with a criterion that can be differentiated."""
        return self._replace(model=self.model._replace(rule=self.model.rule.smoothed()))

    # The rest do arithmetic of their own, so they are for use inside a stage.

    def residuals(self, theta: Array) -> Residuals:
        if self.joint is None:
            return self.judge.residuals(self.evaluate(theta).point)
        x = self._parameters(theta, self.joint.settle(theta))
        return self.judge.residuals(joint_state.point_at(self.joint.model, x))

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self.model.rule.moments(self.state, self.residuals(theta))

    def scoring(self, theta: Array, z: Array) -> Scoring:
        mean = Mean(self.model.form, self.design.exact_shape, *self.response.affine(theta))
        local, counts = self.model.smoothing.local, self.linear.counts.matrix
        return Scoring(mean, local, self.design, self.widths, counts, self.weights.values, z)


@stage
def _reweighted(response: Response, factors: Array) -> Response:
    weights = response.weights * factors.astype(response.weights.dtype)
    return response.reweighted(weights / response.layout.sum(lambda w: w, weights))


@stage
def _nonadditive(problem: Problem, theta: Array) -> Evaluation:
    found, design = working(problem.response, theta), problem.design
    scoring = problem.scoring(theta, found.z)
    backfits = problem.model.smoothing.backfits
    fit = scoring.solve() if backfits else product_of_margins(scoring, problem.linear)
    residuals = design.layout.each(
        lambda basis, z: z - scoring.mean.fitted(basis, fit), design.basis, found.z
    )
    return Evaluation(found, Regression(fit[:0], fit, residuals))


@stage
def _evaluation_and_tangent(
    problem: Problem, theta: Array, direction: Array
) -> tuple[Evaluation, Evaluation]:
    return jax.jvp(problem.evaluate, (theta,), (direction,))
