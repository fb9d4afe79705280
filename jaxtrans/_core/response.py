"""The response, and the stages that take it to the working scale at any θ, given as a vector."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.rows import Layout
from jaxtrans._core.stages import is_frugal, stage
from jaxtrans._core.tracing import flat
from jaxtrans._core.transforms import Anchor, Family


class Working(NamedTuple):
    """The response at one θ, or its derivative in θ."""

    z: Array
    log_jacobian: Array  # the mean of log ∂z/∂y; NaN where Λ_θ is not increasing on the data


class Response(NamedTuple):
    family: Family
    layout: Layout
    anchor: Anchor
    y: Array
    weights: Array
    feature: Array
    feature_mean: Array

    @classmethod
    def of(
        cls, family: Family, layout: Layout, anchor: Anchor, y: Array, weights: Array
    ) -> "Response":
        feature = family.feature(y, anchor)
        return cls(family, layout, anchor, y, weights, feature, layout.mean(feature, weights))

    def reweighted(self, weights: Array) -> "Response":
        return self._replace(weights=weights, feature_mean=self.layout.mean(self.feature, weights))

    def transform(self, theta: Array, feature: Array) -> Array:
        return self.family.working(self.family.member(theta), feature, self.anchor)

    def z(self, theta: Array) -> Array:
        transform, layout = functools.partial(self.transform, theta), self.layout
        if layout.is_roomy(self.feature.dtype):
            return transform(self.feature)
        return layout.each(transform, self.feature)

    def z_at(self, theta: Array, y: Array) -> Array:
        """The working scale at a few values of y."""
        return self.transform(theta, self.family.feature(y, self.anchor))

    def compressed(self, y: Array) -> Array:
        return self.family.compressed(y, self.anchor)

    def expanded(self, values: Array) -> Array:
        """Undo `compressed`, within the range of y."""
        y = self.family.expanded(values, self.anchor)
        return jnp.clip(y, self.anchor.low, self.anchor.high)

    def log_jacobian(self, theta: Array) -> Array:
        def log_slope(feature: Array) -> Array:
            return self.family.working_log_slope(self.family.member(theta), feature, self.anchor)

        if self.family.log_slope_is_linear:
            mean = log_slope(self.feature_mean)
        else:
            mean = self.layout.total(
                lambda f, w: (w * log_slope(f)).sum(), self.feature, self.weights
            )
        return mean - jnp.log(self.anchor.unit)

    def affine(self, theta: Array) -> tuple[Array, Array]:
        """(level, slope) such that Λ_θ(y) = level + slope·z."""
        return self.family.affine(self.family.member(theta), self.anchor)


@stage
@flat
def _working(response: Response, theta: Array) -> Working:
    return Working(response.z(theta), response.log_jacobian(theta))


@stage
@flat
def working_and_tangent(
    response: Response, theta: Array, direction: Array
) -> tuple[Working, Working]:
    return jax.jvp(functools.partial(_working, response), (theta,), (direction,))


def working(response: Response, theta: Array) -> Working:
    if is_frugal():
        return working_and_tangent(response, theta, theta)[0]
    return _working(response, theta)
