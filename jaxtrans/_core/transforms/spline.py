"""An unknown Λ: a Box–Cox transformation whose power changes from one stretch of y to the next."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.nodes import count_below, distribution
from jaxtrans._core.transforms.boxcox import power, power_inverse
from jaxtrans._core.transforms.family import Anchor, BuiltIn, Family, Values, typical_size
from jaxtrans._errors import InputError
from jaxtrans._jax.hardware import CPU, Hardware
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.trees import is_traced

PIECES = 16
_OUTER = 0.015  # the share of the rows in each end piece
# The changes in log Λ′ from piece to piece have a Student prior, with this weight and spread.
# Those into the end pieces, which have few rows, have a normal one.
_WEIGHT, _SPREAD = 8.0, 0.15
# Rounding to steps that are so many pieces wide gives the bends a normal prior of weight n.
COARSE_PIECES = 4.0


class Knots(NamedTuple):
    """The pieces are in t = log(y/width) or, unless y is positive, asinh((y − origin)/width)."""

    edges: Array  # in t, from the least y to the greatest
    origin: Array
    width: Array
    is_positive: Array

    def t(self, y: Array) -> Array:
        ratio = (y - self.origin) / self.width
        logarithm = jnp.log(jnp.where(self.is_positive, ratio, 1))
        return jnp.where(self.is_positive, logarithm, jnp.arcsinh(ratio))

    def y(self, t: Array) -> Array:
        return self.origin + self.width * jnp.where(self.is_positive, jnp.exp(t), jnp.sinh(t))

    def log_stretch(self, t: Array) -> Array:
        """log dy/dt."""
        log_cosh = jnp.logaddexp(t, -t) - math.log(2)
        return jnp.log(self.width) + jnp.where(self.is_positive, t, log_cosh)

    @property
    def spacing(self) -> Array:
        return (self.edges[-2] - self.edges[1]) / (PIECES - 2)


class _Pieces(NamedTuple):
    """For each piece, and one more beyond each end: where it starts, and Λ there."""

    t: Array
    value: Array
    log_slope: Array  # in t
    power: Array
    hardware: Hardware

    @classmethod
    def of(cls, knots: Knots, theta: Array, hardware: Hardware) -> "_Pieces":
        # Sums run outwards from the middle edge. As one product, their derivatives compile sooner.
        before = jnp.tri(PIECES + 2, PIECES, -2, theta.dtype)
        running = before - before[PIECES // 2 + 1]
        widths = jnp.diff(knots.edges)
        logs = dot(running, theta * widths)
        values = dot(running, jnp.exp(logs[1:-1]) * power(theta, widths))
        # Beyond the data the power is one that leaves Λ unbounded.
        powers = jnp.concatenate([jnp.minimum(theta[:1], 0), theta, jnp.maximum(theta[-1:], 0)])
        return cls(jnp.pad(knots.edges, (1, 0), "edge"), values, logs, powers, hardware)

    def holding(self, along: Array, values: Array) -> "_Pieces":
        cell = count_below(self.hardware, jax.lax.stop_gradient(along[1:]), values)
        return jax.tree.map(lambda column: self.hardware.take(column, cell), self)

    def at(self, t: Array) -> tuple[Array, Array]:
        """Λ, and the logarithm of its slope in t."""
        piece = self.holding(self.t, t)
        rise = jnp.exp(piece.log_slope) * power(piece.power, t - piece.t)
        return piece.value + rise, piece.log_slope + piece.power * (t - piece.t)


@dataclasses.dataclass(frozen=True, eq=False)
class Spline(BuiltIn, has_data=True):
    """θ holds the power on each piece, so log Λ′ is a linear spline and Λ is always increasing.

    Equal powers give Box–Cox, and the penalty shrinks towards that.
    """

    knots: Knots | None = None
    stiffness: float = 1.0
    hardware: Hardware = CPU  # a derivative in θ adds every row into the few pieces
    coarseness: Array | float = 0.0  # the weight of that normal prior

    name = "spline"
    n_parameters = PIECES
    is_nonparametric = True
    requirement = "y > 0, as in the data that it was fitted to"

    @property
    def domain(self) -> tuple[float, float]:  # type: ignore[override]
        known = self.knots is not None and not is_traced(self.knots) and self.knots.is_positive
        return (0.0 if known else -math.inf), math.inf

    @property
    def _knots(self) -> Knots:
        if self.knots is None:
            raise InputError(
                "A spline has no knots until it is fitted. Use fit.transform, from a fit with "
                'transform="spline".'
            )
        return self.knots

    def _pieces(self, theta: Array) -> _Pieces:
        return _Pieces.of(self._knots, theta, self.hardware)

    def admits(self, y: Values) -> Values:
        finite = abs(y) < math.inf  # type: ignore[arg-type]
        if self.knots is None:
            return finite  # type: ignore[return-value]
        return finite & ((y > 0) | ~self.knots.is_positive)  # type: ignore[operator, return-value]

    def placed(self, layout: Layout, y: Array, weights: Array) -> "Spline":
        """The inner edges lie halfway between even steps and quantiles."""
        if self.knots is not None:
            *numbers, is_positive = self.knots
            edges, origin, width = (jnp.asarray(v, y.dtype) for v in numbers)
            return Spline(Knots(edges, origin, width, is_positive), self.stiffness, layout.hardware)
        low, high = layout.extent(y, weights)
        unit, is_positive, present = typical_size(layout, y, weights), low > 0, weights > 0
        rough = Knots(low, 0 * unit, unit, is_positive)
        t = rough.t(jnp.where(present, y, high))
        law = distribution(layout, t, present, rough.t(low), rough.t(high))
        shares = jnp.linspace(_OUTER, 1 - _OUTER, PIECES - 1, dtype=y.dtype)
        quantiles = rough.y(law.quantile(shares))
        spread = quantiles[-2] - quantiles[1] + 1e-6 * (high - low)
        origin = jnp.where(is_positive, 0, quantiles[PIECES // 2 - 1])
        axis = Knots(low, origin, jnp.where(is_positive, unit, spread), is_positive)
        inner, first, last = axis.t(quantiles), axis.t(low), axis.t(high)
        inner = (inner + jnp.linspace(inner[0], inner[-1], PIECES - 1)) / 2
        # With ties at an end, its piece would have no width.
        least = (inner[-1] - inner[0]) / (2 * PIECES)
        squeezed = jnp.maximum(inner[0], first + least), jnp.minimum(inner[-1], last - least)
        along = (inner - inner[0]) / (inner[-1] - inner[0])
        inner = squeezed[0] + (squeezed[1] - squeezed[0]) * along
        edges = jnp.concatenate([first[None], inner, last[None]])
        return Spline(axis._replace(edges=edges), self.stiffness, layout.hardware)

    def for_intervals(self, layout: Layout, bounds: Array, weights: Array, size: Array) -> "Spline":
        """Λ shows no detail finer than the rounding, or it would follow the heaps."""
        is_bracket = self.admits(bounds).all(1) & (weights > 0)
        ends = self._knots.t(jnp.where(is_bracket[:, None], bounds, self._knots.width))
        pieces = (ends[:, 1] - ends[:, 0]) / (COARSE_PIECES * self._knots.spacing)
        return dataclasses.replace(self, coarseness=size * layout.mean(pieces**2, weights) ** 2)

    def bounds(self, anchor: Anchor) -> tuple[Array, Array]:
        most = jnp.full(PIECES, 4) / self._knots.spacing
        return -most, most

    def penalty(self, theta: Array) -> Array:
        bends = jnp.diff(theta) * self._knots.spacing
        inner = _WEIGHT * jnp.log1p((bends[1:-1] ** 2).sum() / _SPREAD**2)
        outer = (bends[0] ** 2 + bends[-1] ** 2) / _SPREAD**2
        coarse = self.coarseness * (bends**2).sum()
        return jnp.asarray(self.stiffness, theta.dtype) * (inner + outer + coarse) / 2

    def inner_knots(self) -> Array:
        return self._knots.y(self._knots.edges[1:-1])

    def powers_of(self, family: Family, theta: Array) -> Array:
        """Those at which this spline has another family's slope at every edge, up to a factor."""
        knots, edges = self._knots, self._knots.edges
        logs = family.log_slope(theta, knots.y(edges)) + knots.log_stretch(edges)
        return jnp.diff(logs) / jnp.diff(edges)

    def compressed(self, y: Array, anchor: Anchor) -> Array:
        return self._knots.t(y)

    def expanded(self, values: Array, anchor: Anchor) -> Array:
        return self._knots.y(values)

    def value(self, theta: Array, y: Array) -> Array:
        return self._pieces(theta).at(self._knots.t(y))[0]

    def log_slope(self, theta: Array, y: Array) -> Array:
        t = self._knots.t(y)
        return self._pieces(theta).at(t)[1] - self._knots.log_stretch(t)

    def inverse(self, theta: Array, z: Array) -> Array:
        pieces = self._pieces(theta)
        piece = pieces.holding(pieces.value, z)
        along = power_inverse(piece.power, (z - piece.value) * jnp.exp(-piece.log_slope))
        return self._knots.y(piece.t + along)

    def feature(self, y: Array, anchor: Anchor) -> Array:
        return self._knots.t(y)

    def _working_pieces(self, theta: Array, anchor: Anchor) -> _Pieces:
        """Those of z, which has the slope 1/unit at the anchor."""
        pieces = self._pieces(theta)
        t = self._knots.t(anchor.centre)
        level, log_slope = pieces.at(t)
        log_slope += jnp.log(anchor.unit) - self._knots.log_stretch(t)
        values = (pieces.value - level) * jnp.exp(-log_slope)
        return pieces._replace(value=values, log_slope=pieces.log_slope - log_slope)

    def working(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        return self._working_pieces(theta, anchor).at(feature)[0]

    def working_log_slope(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        log_slope = self._working_pieces(theta, anchor).at(feature)[1]
        return log_slope - self._knots.log_stretch(feature) + jnp.log(anchor.unit)


jax.tree_util.register_dataclass(Spline, ["knots", "stiffness", "coarseness"], ["hardware"])
