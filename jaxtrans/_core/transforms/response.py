"""The response, and the stages that take it to the working scale at any θ, given as a vector."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms import Anchor, Family
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import saves_compiling, stage

T = TypeVar("T")


class Working(NamedTuple):
    """The response at one θ, or its derivative in θ."""

    z: Array
    log_jacobian: Array  # the mean of log ∂z/∂y; NaN where Λ_θ is not increasing on the data


class Observed(NamedTuple, Generic[T]):
    """All that is observed in each row besides the covariates.

    It is padded, placed, thinned and cut into chunks as a whole, so a new field needs only to be
    read from the user and put to use. The host holds a field of several columns as a list of them.
    """

    y: T
    weights: T
    bounds: T | None = None  # (chunks, 2, rows): the interval that the response lies in
    instruments: T | None = None


class Response(NamedTuple):
    family: Family
    layout: Layout
    anchor: Anchor
    observed: Observed[Array]  # with weights that sum to one
    feature: Array
    feature_mean: Array

    @classmethod
    def of(
        cls, family: Family, layout: Layout, anchor: Anchor, observed: Observed[Array]
    ) -> "Response":
        feature = family.feature(observed.y, anchor)
        mean = layout.mean(feature, observed.weights)
        return cls(family, layout, anchor, observed, feature, mean)

    @property
    def y(self) -> Array:
        return self.observed.y

    @property
    def weights(self) -> Array:
        return self.observed.weights

    def with_y(self, y: Array) -> "Response":
        """With other responses, which are exact."""
        observed = self.observed._replace(y=y, bounds=None)
        return self.of(self.family, self.layout, self.anchor, observed)

    def reweighted(self, weights: Array) -> "Response":
        mean = self.layout.mean(self.feature, weights)
        return self._replace(observed=self.observed._replace(weights=weights), feature_mean=mean)

    def thinned(self, thin: Callable[[Array], Array], rows: int) -> "Response":
        few = jax.tree.map(thin, self.observed)
        few = few._replace(weights=few.weights / few.weights.sum())
        return self.of(self.family, self.layout.of_sample(rows), self.anchor, few)

    def pull(self, by_weight: Array) -> Array:
        """What leaving out each row adds to something with this gradient in the scaled weights."""
        return self.weights * (self.layout.mean(by_weight, self.weights) - by_weight)

    def transform(self, theta: Array, feature: Array) -> Array:
        return self.family.working(self.family.member(theta), feature, self.anchor)

    def z(self, theta: Array) -> Array:
        transform, layout = functools.partial(self.transform, theta), self.layout
        if layout.holds_all_rows(self.feature.dtype):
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
def _working(response: Response, theta: Array) -> Working:
    return Working(response.z(theta), response.log_jacobian(theta))


@stage
def working_and_tangent(
    response: Response, theta: Array, direction: Array
) -> tuple[Working, Working]:
    return jax.jvp(functools.partial(_working, response), (theta,), (direction,))


def working(response: Response, theta: Array) -> Working:
    if saves_compiling():
        return working_and_tangent(response, theta, theta)[0]
    return _working(response, theta)
