"""What every family of transformations provides, with defaults by autodiff and bisection."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxtrans._jax.rows import Layout

Values = TypeVar("Values")  # an array of JAX or of NumPy
End = ArrayLike | tuple[ArrayLike, ...]  # with one entry per parameter
Bounded = tuple[ArrayLike, ArrayLike]


class Anchor(NamedTuple):
    """Where the response lies. No estimate depends on it; it keeps the arithmetic in range."""

    centre: Array  # a typical response, y₀
    unit: Array  # a typical size: the geometric mean of the non-zero |y|
    low: Array
    high: Array


def typical_size(layout: Layout, y: Array, weights: Array) -> Array:
    """The geometric mean of the non-zero |y|."""

    def logs(y: Array, weights: Array) -> tuple[Array, Array]:
        used = (weights > 0) & (y != 0)
        return weights * jnp.log(jnp.where(used, abs(y), 1)), weights * used

    log_total, share = layout.sum(logs, y, weights)
    return jnp.exp(log_total / jnp.where(share > 0, share, 1))


class Family:
    """A family Λ_θ. It defines `value` and `bounds`, and overrides whatever it can do better."""

    name: str
    domain: tuple[float, float] = (-math.inf, math.inf)
    n_parameters = 1
    requirement = "y inside the family's domain"
    regular = True  # False if the support of y depends on θ
    special_values: tuple[tuple[str, float | tuple[float, ...]], ...] = ()  # tested in the summary
    is_power = False
    is_nonparametric = False  # whether θ only parametrises a penalised curve
    least = -math.inf  # the first parameter cannot be below this
    suits_float32 = False  # whether `working` keeps six digits in single precision
    log_slope_is_linear = False  # in the feature, so that its mean takes no pass over the rows

    def __init_subclass__(cls, has_data: bool = False) -> None:
        if not has_data:
            jax.tree_util.register_static(cls)

    def enclosed(self, dtype: DTypeLike) -> "Family":
        """The same, with any tracers that its function closes over made into data."""
        return self

    def for_intervals(self, layout: Layout, bounds: Array, weights: Array, size: Array) -> "Family":
        """Once `placed`, for `size` responses that are known to lie within `bounds`."""
        return self

    def placed(self, layout: Layout, y: Array, weights: Array) -> "Family":
        """The same, with whatever it takes from the data."""
        return self

    def penalty(self, theta: Array) -> Array | float:
        """What the joint likelihood adds to minus the sum of the rows' log-likelihoods."""
        return 0.0

    def member(self, theta: Array) -> Array:
        """A vector θ as the other methods take it: a scalar if there is one parameter."""
        return theta[0] if self.n_parameters == 1 else theta

    def value(self, theta: Array, y: Array) -> Array:
        raise NotImplementedError

    def bounds(self, anchor: Anchor) -> tuple[End, End]:
        raise NotImplementedError

    def admits(self, y: Values) -> Values:
        return (y > self.domain[0]) & (y < self.domain[1])  # type: ignore[operator, return-value]

    def is_bounded(self, theta: Array) -> Bounded | None:
        """Whether Λ_θ stays finite as y → −∞ and as y → +∞; None if it has to be tried."""
        return None

    def resolution(self, anchor: Anchor) -> End | None:
        """Per parameter, the size above which θ is searched on a log scale; None for linear."""
        return None

    def log_slope(self, theta: Array, y: Array) -> Array:
        # `ones_like` fails for an array that shard_map closes over.
        ones = jnp.ones(y.shape, y.dtype)
        return jnp.log(jax.jvp(lambda y: self.value(theta, y), (y,), (ones,))[1])

    def inverse(self, theta: Array, z: Array) -> Array:
        # Any point where the function is defined tells on which side an undefined one lies.
        probes = jnp.array([1.0, 0.5, -1.0, 1e2, -1e2, 1e4, -1e4, 1e8, -1e8], z.dtype)
        defined = jnp.isfinite(self.value(theta, probes)) & self.admits(probes)
        inside = jnp.where(defined.any(), probes[defined.argmax()], sum(self.domain) / 2)
        return invert(lambda y: self.value(theta, y), z, self.domain, inside)

    # The estimator works with z = (Λ_θ(y) − Λ_θ(y₀)) / (Λ′_θ(y₀)·unit), which is of order one for
    # every θ and in any units. `feature` is the θ-free part of that, computed once per row.

    def anchor(self, layout: Layout, y: Array, weights: Array) -> Anchor:
        unit = typical_size(layout, y, weights)
        low, high = layout.extent(y, weights)

        def squashed(y: Array, weights: Array) -> Array:
            return jnp.where(weights > 0, weights * jnp.arcsinh(y / unit), 0)

        centre = unit if self.domain[0] >= 0 else unit * jnp.sinh(layout.sum(squashed, y, weights))
        return Anchor(jnp.clip(centre, low, high), unit, low, high)

    def compressed(self, y: Array, anchor: Anchor) -> Array:
        """y on a scale with short tails, whatever θ is."""
        return (jnp.log if self.domain[0] >= 0 else jnp.arcsinh)(y / anchor.unit)

    def expanded(self, values: Array, anchor: Anchor) -> Array:
        return anchor.unit * (jnp.exp if self.domain[0] >= 0 else jnp.sinh)(values)

    def feature(self, y: Array, anchor: Anchor) -> Array:
        return y

    def affine(self, theta: Array, anchor: Anchor) -> tuple[Array, Array]:
        """(level, slope) such that Λ_θ(y) = level + slope·z."""
        slope = jnp.exp(self.log_slope(theta, anchor.centre)) * anchor.unit
        return self.value(theta, anchor.centre), slope

    def working(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        level, slope = self.affine(theta, anchor)
        return (self.value(theta, feature) - level) / slope

    def working_log_slope(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        """log(unit·∂z/∂y)."""
        return self.log_slope(theta, feature) - self.log_slope(theta, anchor.centre)

    def working_inverse(self, theta: Array, z: Array, anchor: Anchor) -> Array:
        level, slope = self.affine(theta, anchor)
        return self.inverse(theta, level + slope * z)


class BuiltIn(Family):
    """A family that its class defines wholly, so that all its instances are equal."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)

    def is_bounded(self, theta: Array) -> Bounded | None:
        return False, False


def invert(
    function: Callable[[Array], Array], z: Array, domain: tuple[float, float], inside: Array
) -> Array:
    """Solve function(y) = z for an increasing, elementwise function that is defined at `inside`.

    Bisects on the bit patterns of the floats, which are ordered like the floats themselves, so
    that one step per bit finds the root to the last digit at any magnitude.
    """
    bits = jnp.finfo(z.dtype).bits
    integer = jnp.dtype(f"int{bits}")

    def to_rank(y: Array) -> Array:
        return jnp.sign(y).astype(integer) * lax.bitcast_convert_type(abs(y), integer)

    def to_float(rank: Array) -> Array:
        return jnp.sign(rank).astype(z.dtype) * lax.bitcast_convert_type(abs(rank), z.dtype)

    def solve(gap: Callable[[Array], Array], start: Array) -> Array:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            value = gap(to_float(middle))
            above = jnp.where(jnp.isnan(value), to_float(middle) > inside, value >= 0)
            return jnp.where(above, low, middle), jnp.where(above, middle, high)

        ends = tuple(to_rank(jnp.full_like(start, end)) for end in domain)
        low, high = map(to_float, lax.fori_loop(0, bits, halve, ends))
        # Where the function overflows or stops short of z, the root lies beyond that end.
        root = jnp.where(low == domain[0], low, high)
        return jnp.where(jnp.isnan(z), jnp.nan, root)

    return lax.custom_root(
        lambda y: function(y) - z, z, solve, lambda slope, gap: gap / slope(jnp.ones_like(gap))
    )
