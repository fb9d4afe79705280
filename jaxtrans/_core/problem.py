"""A model bound to its data: from θ to residuals and the loss."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.base import Context, Criterion, Residuals, summarise
from jaxtrans._core.design import Covariates, Design
from jaxtrans._core.nonadditive import Mean, Scoring, product_of_margins
from jaxtrans._core.rows import dot
from jaxtrans._core.smoothers.base import LinearMap, Smoother, binned_counts, regress
from jaxtrans._core.smoothers.local import Bandwidths
from jaxtrans._core.structures import Structure
from jaxtrans._core.transforms import Anchor, Transform
from jaxtrans._core.trees import record, static


class Data(NamedTuple):
    """The rows, split by a layout."""

    x: Covariates
    y: Array
    weights: Array
    instruments: Array | None = None


@record
class Model:
    """One choice on each of the four axes."""

    criterion: Criterion
    smoother: Smoother
    transform: Transform = static()
    structure: Structure = static()


class Regression(NamedTuple):
    """The regression at one θ, on the working scale."""

    coefficients: Array
    residuals: Residuals


@record
class Problem:
    """Everything that does not depend on θ. In its methods, θ is a vector."""

    model: Model
    design: Design
    weights: Array  # these sum to one
    size: Array  # Kish's effective number of rows
    anchor: Anchor
    y: Array
    feature: Array
    feature_mean: Array
    widths: Bandwidths
    linear: LinearMap
    state: Any  # the criterion's θ-free work

    def working(self, theta: Array) -> Array:
        """The transformed response z."""
        family, layout = self.model.transform, self.design.layout
        transform = functools.partial(family._working, self.member(theta), anchor=self.anchor)
        if layout.is_roomy(self.feature.dtype):
            return transform(self.feature)
        return layout.each(transform, self.feature)

    def log_jacobian(self, theta: Array) -> Array:
        """The mean of log ∂z/∂y; NaN where Λ_θ is not increasing on the data."""
        family, layout = self.model.transform, self.design.layout

        def log_slope(feature: Array) -> Array:
            return family._working_log_slope(self.member(theta), feature, self.anchor)

        if family._log_slope_is_linear:
            mean = log_slope(self.feature_mean)
        else:
            mean = layout.total(lambda f, w: dot(w, log_slope(f)), self.feature, self.weights)
        return mean - jnp.log(self.anchor.unit)

    def mean(self, theta: Array) -> Mean:
        level, slope = self.model.transform._affine(self.member(theta), self.anchor)
        return Mean(self.model.structure, self.design.shape, level, slope)

    def scoring(self, theta: Array, z: Array) -> Scoring:
        smoother, counts = self.model.smoother, self.linear.counts
        return Scoring(
            self.mean(theta), smoother, self.design, self.widths, counts, self.weights, z
        )

    def coefficients(self, theta: Array, z: Array) -> Array:
        if self.model.structure._is_additive:
            return regress(self.design, self.linear, self.weights, z)
        if self.model.smoother._iterates:
            return self.scoring(theta, z).solve()
        return product_of_margins(self.scoring(theta, z), self.linear)

    def residuals(self, theta: Array, z: Array, coefficients: Array) -> Residuals:
        layout, mean = self.design.layout, self.mean(theta)
        values = layout.each(
            lambda basis, z: z - mean.fitted(basis, coefficients), self.design.basis, z
        )
        return summarise(layout, values, self.weights, self.size, self.log_jacobian(theta))

    def regression(self, theta: Array) -> Regression:
        z = self.working(theta)
        coefficients = self.coefficients(theta, z)
        return Regression(coefficients, self.residuals(theta, z, coefficients))

    def judge(self, residuals: Residuals) -> Array:
        """The loss of these residuals: +∞ where θ is inadmissible or its powers overflow."""
        loss = self.model.criterion._loss(self.state, residuals)
        return jnp.where(
            jnp.isfinite(loss + residuals.log_jacobian + residuals.scale), loss, jnp.inf
        )

    def loss(self, theta: Array) -> Array:
        return self.judge(self.regression(theta).residuals)

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self.model.criterion._moments(self.state, self.regression(theta).residuals)

    def member(self, theta: Array) -> Array:
        """θ as the family takes it: a scalar if it has one parameter."""
        return theta[0] if self.model.transform.n_parameters == 1 else theta

    def reweighted(self, weights: Array) -> "Problem":
        """The same grids, bandwidths and effective size, with other row weights."""
        weights = weights / self.design.layout.total(jnp.sum, weights)
        counts = binned_counts(self.design, weights)
        linear = self.model.smoother._linear_map(self.design, self.widths, weights, counts)
        mean = self.design.layout.mean(self.feature, weights)
        return dataclasses.replace(self, weights=weights, linear=linear, feature_mean=mean)

    def with_response(self, y: Array) -> "Problem":
        feature = self.model.transform._feature(y, self.anchor)
        mean = self.design.layout.mean(feature, self.weights)
        return dataclasses.replace(self, y=y, feature=feature, feature_mean=mean)

    def with_criterion(self, criterion: Criterion, data: Data, pilot_theta: Array) -> "Problem":
        pilot, log_unit = self.working(pilot_theta), jnp.log(self.anchor.unit)
        context = Context(
            self.design, data.x, data.instruments, self.weights, self.linear, pilot, log_unit
        )
        model = dataclasses.replace(self.model, criterion=criterion)
        return dataclasses.replace(self, model=model, state=criterion._prepare(context))

    def smoothed(self) -> "Problem":
        """The problem with a criterion that can be differentiated."""
        model = dataclasses.replace(self.model, criterion=self.model.criterion._smoothed())
        return dataclasses.replace(self, model=model)
