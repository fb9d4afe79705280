"""The law of y at some rows, in y's own units."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._core.model.normal_mixture import SmoothLaw
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import clamp, split_position
from jaxtrans._jax.rows import batched_map

Fractions = TypeVar("Fractions", bound=Any)  # an array of JAX or of NumPy

_NORMAL_REACH = 1.96  # half of the standard normal law's 95% range
_LEAST_POSITIVE = 1e-9  # of the least positive y
_MEAN_ROWS = 16_384  # at a time, as each takes a number for every atom
# On the working scale: nodes are about even within this of zero, and widen beyond it.
_EVEN_RANGE = 4.0
_LEAST_STEP = 1e-4  # between nodes; with less, rounding would show in the slope


class Smeared(NamedTuple):
    values: Array
    unlimited: Array  # the same without any limit on y
    floored: Array  # the share of the law that lies below the range of Λ


def lagrange_cubic(t: Fractions) -> list[Fractions]:
    """The weights on the nodes 0 to 3, at 1 + t."""
    inner = t * (t - 1) / 6
    outer = (t + 1) * (t - 2) / 2
    return [inner * (2 - t), outer * (t - 1), outer * -t, inner * (t + 1)]


def lowest_response(transformation: Transformation, has_zeros: bool) -> Array | float:
    """With zeros, the positive part stays above them even where Λ⁻¹ is not."""
    if has_zeros:
        return _LEAST_POSITIVE * transformation.anchor.low
    return transformation.family.domain[0]


class ResponseLaw(NamedTuple):
    """y = Λ⁻¹(m̂ + σ̂·ε) in each row; in a model with zeros, that or else 0.

    A row that has NaN for m̂, σ̂ or its chance gets NaN, and spoils no other row's derivatives.
    """

    transformation: Transformation
    centre: Array
    spread: Array | None = None  # None if there is no scale
    positive: Array | None = None  # P(y > 0), in a model with zeros
    # With absorbed effects: a factor on each row's errors, for how well its effects are known. It
    # leaves the mean alone, as the noise in an estimated effect is already in the centre.
    widening: Array | None = None
    unseen: Array | None = None  # the standard error of m̂ from any holes; it has mean zero

    def _known(self) -> tuple["ResponseLaw", Array]:
        """Which rows have a law; and the same law, with harmless values in the others."""
        parts = [part for part in (self.centre, self.spread, self.positive) if part is not None]
        is_known = functools.reduce(jnp.logical_and, map(jnp.isfinite, parts))
        rows = jax.tree.map(lambda part: jnp.where(is_known, part, 0.5), self[1:])
        return ResponseLaw(self.transformation, *rows), is_known

    @property
    def _floor(self) -> Array | float:
        return lowest_response(self.transformation, self.positive is not None)

    def inverse(self, z: Array) -> Array:
        """A positive y, from the working scale."""
        y = self.transformation.inverse(z)
        return y if self.positive is None else jnp.maximum(y, self._floor)

    # Means

    def _limited(self, centre: Array, z: Array) -> Array:
        """z kept away from a bound of Λ, where the mean has a pole.

        The limit is halfway to the bound from the most extreme response seen, so it recedes as Λ
        becomes unbounded. For a row beyond that response it is halfway from the row itself, up to
        95% of the whole way.
        """
        anchor = self.transformation.anchor
        seen = self.transformation.working(jnp.stack([anchor.low, anchor.high]))
        bounds = self.transformation.bounds()
        has_limit = jnp.isfinite(bounds) & (bounds != seen)
        ways = jnp.where(has_limit, bounds - seen, 1)
        limits = []
        for k, none in enumerate([-jnp.inf, jnp.inf]):
            along = clamp((centre - seen[k]) / ways[k], 0, 0.9)
            limits.append(jnp.where(has_limit[k], seen[k] + (1 + along) / 2 * ways[k], none))
        return clamp(z, *limits)

    def responses(self, errors: Array) -> tuple[Array, Array]:
        """y as the mean counts it at each row and error, and where no limit holds it."""
        centre = self.centre[:, None]
        z = centre + (errors if self.spread is None else self.spread[:, None] * errors)
        limited = self._limited(centre, z)
        y = self.inverse(limited)
        return y, (limited == z) & (y > self._floor) & jnp.isfinite(y)

    def smeared(self, atoms: Array, mass: Array) -> Smeared:
        """Duan's estimate for a positive y: the average of Λ⁻¹(m̂ + σ̂·e) over some errors e."""

        def of_rows(is_limited: bool) -> tuple[Array, Array]:
            def of_row(row: tuple[Array, Array | None]) -> tuple[Array, Array]:
                centre, spread = row
                z = centre + (atoms if spread is None else spread * atoms)
                y = self.inverse(self._limited(centre, z) if is_limited else z)
                return (y * mass).sum(), jnp.where(y == self._floor, mass, 0).sum()

            return batched_map(jax.checkpoint(of_row), (self.centre, self.spread), _MEAN_ROWS)

        means, floored = of_rows(is_limited=True)
        is_bounded = jnp.isfinite(self.transformation.bounds()).any()
        unlimited = lax.cond(is_bounded, lambda: of_rows(is_limited=False)[0], lambda: means)
        return Smeared(means, unlimited, floored)

    def _tabulated(self, law: ErrorLaw[Array], count: int, hardware: Hardware) -> Smeared:
        """Without a scale, the mean is a smooth function of m̂ alone, so some nodes serve all."""
        places = jnp.arcsinh(self.centre / _EVEN_RANGE)
        low, high = lax.stop_gradient((places.min(), places.max()))
        step = jnp.maximum((high - low) / (count - 3), _LEAST_STEP)
        nodes = _EVEN_RANGE * jnp.sinh(low + step * jnp.arange(-1, count - 1, dtype=step.dtype))
        cell, t = split_position((places - low) / step, count - 3)

        def read(table: Array) -> Array:
            is_finite = jnp.isfinite(table)
            around = [hardware.take(jnp.where(is_finite, table, 0), cell + k) for k in range(4)]
            cubic = sum(map(jnp.multiply, lagrange_cubic(t), around), jnp.zeros_like(t))
            # It is monotone, whatever the cubic does beside a corner. Rounding alone can bring in
            # that limit at a node, so the slope stays the cubic's.
            held = clamp(cubic, jnp.minimum(*around[1:3]), jnp.maximum(*around[1:3]))
            cubic += lax.stop_gradient(held - cubic)
            overflow = jnp.where(is_finite, 0, table)
            return cubic + hardware.take(overflow[:-3] + overflow[3:], cell)

        return Smeared(*map(read, self._replace(centre=nodes).smeared(law.atoms, law.mass)))

    def means(self, law: ErrorLaw[Array], nodes: int, hardware: Hardware) -> Smeared:
        """More rows than `nodes` are read from a table of so many."""
        known, is_known = self._known()
        if self.spread is not None:
            # Each row has a law of its own, so neighbouring atoms are merged.
            means = known.smeared(*law.merged)
        elif len(self.centre) > nodes:
            means = known._tabulated(law, nodes, hardware)
        else:
            means = known.smeared(law.atoms, law.mass)
        chance = 1 if known.positive is None else known.positive
        values, unlimited = (jnp.where(is_known, chance * each, jnp.nan) for each in means[:2])
        return Smeared(values, unlimited, jnp.where(is_known, means.floored, 0))

    # Quantiles and probabilities. Their argument has a value for each row, or one for all.

    @property
    def _spread(self) -> Array | float:
        spread = 1.0 if self.spread is None else self.spread
        return spread if self.widening is None else spread * self.widening

    def _possible(self, law: SmoothLaw) -> tuple[Array | float, Array | float]:
        """The shares of each row's error law that lie below the range of Λ, and within it.

        A large σ can take much of the law past a bound of Λ, where y would be infinite. With a
        scale, the law is therefore that of the errors which give a finite y.
        """
        spread = self.spread
        if spread is None:
            return 0.0, 1.0
        bounds = self.transformation.bounds()[:, None]
        has_limit = jnp.isfinite(bounds)
        none = jnp.broadcast_to(jnp.array([[0], [1]], bounds.dtype), (2, len(self.centre)))

        def shares() -> Array:
            errors = (jnp.where(has_limit, bounds, 0) - self.centre) / spread
            return jnp.where(has_limit, law.cdf(errors), none)

        low, high = lax.cond(has_limit.any(), shares, lambda: none)
        has_some = high - low > 1e-6
        return jnp.where(has_some, low, 0), jnp.where(has_some, high - low, 1)

    def _stretch(self, law: SmoothLaw, errors: Array) -> tuple[Array, Array]:
        """The median error, and the factor by which a hole moves each error from it.

        On each side, it adds m̂'s error to the law's 95% range as two normal variances add.
        """
        assert self.unseen is not None
        low, median, high = law.quantile(jnp.array([0.025, 0.5, 0.975], errors.dtype))
        reach = jnp.where(errors < median, median - low, high - median)
        reach = jnp.maximum(reach, jnp.finfo(errors.dtype).tiny)
        return median, jnp.hypot(1, _NORMAL_REACH * self.unseen / self._spread / reach)

    def quantile(self, law: SmoothLaw, probabilities: Array) -> Array:
        known, is_known = self._known()
        is_zero: Array | bool = False
        if known.positive is not None:
            # The zeros take up the lowest probabilities, and the positive part has the rest.
            is_zero = probabilities <= 1 - known.positive
            chance = jnp.where(is_zero, 1, known.positive)
            probabilities = jnp.where(is_zero, 0.5, 1 - (1 - probabilities) / chance)
        below, within = known._possible(law)
        errors = law.quantile(below + within * probabilities)
        if known.unseen is not None:
            median, stretch = known._stretch(law, errors)
            errors = median + stretch * (errors - median)
        y = known.inverse(known.centre + known._spread * errors)
        return jnp.where(is_known, jnp.where(is_zero, 0, y), jnp.nan)

    def _errors(self, law: SmoothLaw, y: Array) -> tuple[Array, Array, Array]:
        """Which responses Λ accepts, their errors, and the logarithm of each one's slope in y."""
        transformation = self.transformation
        is_valid = jnp.isfinite(y) & ~jnp.isnan(transformation.working(lax.stop_gradient(y)))
        if self.positive is not None:
            is_valid &= y > 0
        y = jnp.where(is_valid, y, transformation.anchor.centre)
        errors = (transformation.working(y) - self.centre) / self._spread
        log_slope = transformation.log_slope(y) - jnp.log(self._spread)
        if self.unseen is None:
            return is_valid, errors, log_slope
        median, stretch = self._stretch(law, errors)
        return is_valid, median + (errors - median) / stretch, log_slope - jnp.log(stretch)

    def cdf(self, law: SmoothLaw, y: Array) -> Array:
        known, is_known = self._known()
        is_valid, errors, _ = known._errors(law, y)
        below, within = known._possible(law)
        shares = clamp((law.cdf(errors) - below) / within, 0, 1)
        shares = jnp.where(is_valid, shares, y > self.transformation.anchor.centre)
        if known.positive is not None:
            shares = jnp.where(y < 0, 0, 1 - known.positive * (1 - shares))
        return jnp.where(is_known & ~jnp.isnan(y), shares, jnp.nan)

    def log_density(self, law: SmoothLaw, y: Array) -> Array:
        """With zeros, the density at 0 is their chance."""
        known, is_known = self._known()
        is_valid, errors, log_slope = known._errors(law, y)
        _, within = known._possible(law)
        logs = jnp.log(law.density(errors) / within) + log_slope
        logs = jnp.where(is_valid & jnp.isfinite(log_slope), logs, -jnp.inf)
        if known.positive is not None:
            chance = jnp.where(y == 0, 1 - known.positive, known.positive)
            logs = jnp.log(chance) + jnp.where(y == 0, 0, logs)
        return jnp.where(is_known & ~jnp.isnan(y), logs, jnp.nan)
