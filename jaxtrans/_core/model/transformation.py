"""Λ at θ̂, between y and the working scale z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.transforms import Anchor, Family


class Transformation(NamedTuple):
    family: Family
    theta: Array  # a vector
    anchor: Anchor

    @property
    def member(self) -> Array:
        return self.family.member(self.theta)

    def working(self, y: Array) -> Array:
        return self.family.working(self.member, self.family.feature(y, self.anchor), self.anchor)

    def tangent(self, direction: Array, y: Array) -> Array:
        """The derivative of `working` along a direction of θ."""

        def working(theta: Array) -> Array:
            return self._replace(theta=theta).working(y)

        return jax.jvp(working, (self.theta,), (direction,))[1]

    def log_slope(self, y: Array) -> Array:
        """log ∂z/∂y."""
        feature = self.family.feature(y, self.anchor)
        log_slope = self.family.working_log_slope(self.member, feature, self.anchor)
        return log_slope - jnp.log(self.anchor.unit)

    def inverse(self, z: Array) -> Array:
        return self.family.working_inverse(self.member, z, self.anchor)

    def affine(self) -> tuple[Array, Array]:
        """(level, slope) such that Λ = level + slope·z."""
        return self.family.affine(self.member, self.anchor)

    def drift(self, direction: Array, z: Array) -> Array:
        """The derivative of z along a direction of θ, if its value on the scale of Λ stays."""

        def affine(theta: Array) -> tuple[Array, Array]:
            return self._replace(theta=theta).affine()

        (_, slope), (by_level, by_slope) = jax.jvp(affine, (self.theta,), (direction,))
        return -(by_level + by_slope * z) / slope

    def bounds(self) -> Array:
        """The limits of z as y → ∓∞; infinite where it has none."""
        dtype = self.theta.dtype
        far = 1e30 if dtype == jnp.float64 else 1e12
        signs = jnp.array([-1, 1], dtype)
        fixed = lax.stop_gradient(self)
        farthest = signs * far**2 * fixed.anchor.unit
        limits = fixed.working(farthest)
        is_bounded = self.family.is_bounded(self.member)
        if is_bounded is None:
            nearer = fixed.working(signs * far * fixed.anchor.unit)
            is_bounded = tuple(abs(limits - nearer) < 0.5 * abs(nearer))
        is_open = jnp.isinf(jnp.array(self.family.domain))
        has_limit = jnp.array(is_bounded) & is_open & jnp.isfinite(limits)
        # A value that is not used must still have a finite derivative.
        limits = self.working(jnp.where(has_limit, farthest, self.anchor.centre))
        return jnp.where(has_limit, limits, signs * jnp.inf)
