"""What every family of transformations provides, with defaults by autodiff and bisection."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrans._core.rows import Layout
from jaxtrans._errors import InputError


class Anchor(NamedTuple):
    """Where the response lies. No estimate depends on it; it keeps the arithmetic in range."""

    centre: Array  # a typical response, y₀
    unit: Array  # a typical size: the geometric mean of the non-zero |y|
    low: Array
    high: Array


class Transform:
    """A family Λ_θ of strictly increasing transformations of the response.

    Args:
        function: `function(theta, y)`, written with `jax.numpy` and elementwise in y. `theta` is
            a scalar for one parameter and a vector for several.
        bounds: Θ as (low, high): two numbers, or two sequences with one entry per parameter.
        domain: the open interval of responses on which `function` is defined.
        name: shown in summaries.

    The Jacobian comes from autodiff and the inverse from bisection. The built-in families, which
    `Transform.named` returns, have both in closed form.
    """

    name = "custom"
    domain: tuple[float, float] = (-math.inf, math.inf)
    n_parameters = 1
    _requirement = "y inside the family's domain"
    _regular = True  # False if the support of y depends on θ
    _special_values: tuple[tuple[str, Any], ...] = ()  # named members, for tests in the summary
    _is_power = False
    _least = -math.inf  # the first parameter cannot be below this
    _suits_float32 = False  # whether `_working` keeps six digits in single precision
    _log_slope_is_linear = False  # in the feature, so that its mean takes no pass over the rows

    def __init__(
        self,
        function: Callable[[Array, Array], Array],
        bounds: tuple[Any, Any],
        *,
        domain: tuple[float, float] = (-math.inf, math.inf),
        name: str = "custom",
    ) -> None:
        if not callable(function):
            raise InputError("Transform needs a function of (theta, y) as its first argument.")
        self._function = function
        self._given_bounds = parse_bounds(bounds)
        self.n_parameters = len(self._given_bounds[0])
        theta = jax.ShapeDtypeStruct((self.n_parameters,) * (self.n_parameters > 1), jnp.float32)
        try:
            shape = jax.eval_shape(function, theta, jax.ShapeDtypeStruct((7,), jnp.float32)).shape
        except (TypeError, IndexError, AttributeError) as error:
            raise InputError(
                f"The transformation cannot be traced ({str(error).splitlines()[0]}). Write it as "
                "function(theta, y) with jax.numpy, and use jnp.where in place of if."
            ) from error
        if shape != (7,):
            raise InputError("The transformation must return one value for each value of y.")
        self.domain, self.name = (float(domain[0]), float(domain[1])), name
        self._requirement = f"{self.domain[0]:g} < y < {self.domain[1]:g}"

    @staticmethod
    def named(name: str) -> "Transform":
        """The built-in family of that name."""
        from jaxtrans._core.transforms import family_named

        return family_named(name)

    def __repr__(self) -> str:
        return f"<Transform {self.name}>"

    def __call__(self, theta: ArrayLike, y: ArrayLike) -> Array:
        """Λ_θ(y)."""
        return self._value(*_floats(theta, y))

    def log_jacobian(self, theta: ArrayLike, y: ArrayLike) -> Array:
        """log ∂Λ_θ(y)/∂y."""
        return self._log_slope(*_floats(theta, y))

    def inverse(self, theta: ArrayLike, z: ArrayLike) -> Array:
        """The y with Λ_θ(y) = z. Beyond the range of Λ_θ it is the nearer end of the domain."""
        return self._inverse(*_floats(theta, z))

    def default_bounds(self, y: ArrayLike) -> tuple[Array, Array]:
        """The Θ that is searched for this response, as (low, high)."""
        rows = _floats(y)[0].reshape(1, -1)
        weights = jnp.full_like(rows, 1 / rows.size)
        low, high = self._bounds(self._anchor(Layout(1, rows.size), rows, weights))
        return jnp.asarray(low, rows.dtype).squeeze(), jnp.asarray(high, rows.dtype).squeeze()

    # A family defines `_value` and `_bounds`, and overrides whatever it can do better.

    def _value(self, theta: Array, y: Array) -> Array:
        return self._function(theta, y)

    def _bounds(self, anchor: Anchor) -> tuple[Any, Any]:
        return self._given_bounds

    def _admits(self, y: Any) -> Any:
        return (y > self.domain[0]) & (y < self.domain[1])

    def _is_bounded(self, theta: Any) -> Any:
        """Whether Λ_θ stays finite as y → −∞ and as y → +∞; None if it has to be tried."""
        return None

    def _resolution(self, anchor: Anchor) -> Any:
        """Per parameter, the size above which θ is searched on a log scale; None for linear."""
        return None

    def _log_slope(self, theta: Array, y: Array) -> Array:
        return jnp.log(jax.jvp(lambda y: self._value(theta, y), (y,), (jnp.ones_like(y),))[1])

    def _inverse(self, theta: Array, z: Array) -> Array:
        # Any point where the function is defined tells on which side an undefined one lies.
        probes = jnp.array([1.0, 0.5, -1.0, 1e2, -1e2, 1e4, -1e4, 1e8, -1e8], z.dtype)
        defined = jnp.isfinite(self._value(theta, probes)) & self._admits(probes)
        inside = jnp.where(defined.any(), probes[defined.argmax()], sum(self.domain) / 2)
        return invert(lambda y: self._value(theta, y), z, self.domain, inside)

    # The estimator works with z = (Λ_θ(y) − Λ_θ(y₀)) / (Λ′_θ(y₀)·unit), which is of order one for
    # every θ and in any units. `_feature` is the θ-free part of that, computed once per row.

    def _anchor(self, layout: Layout, y: Array, weights: Array) -> Anchor:
        y, weights = lax.stop_gradient((y, weights))

        def logs(y: Array, weights: Array) -> tuple[Array, Array]:
            used = (weights > 0) & (y != 0)
            return (weights * jnp.log(jnp.where(used, abs(y), 1))).sum(), (weights * used).sum()

        log_total, share = layout.total(logs, y, weights)
        unit = jnp.exp(log_total / jnp.where(share > 0, share, 1))
        low, high = layout.extent(y, weights)
        centre = unit if self.domain[0] >= 0 else self._centre(layout, y, weights, unit)
        return Anchor(jnp.clip(centre, low, high), unit, low, high)

    def _centre(self, layout: Layout, y: Array, weights: Array, unit: Array) -> Array:
        def squashed(y: Array, weights: Array) -> Array:
            return jnp.where(weights > 0, weights * jnp.arcsinh(y / unit), 0).sum()

        return unit * jnp.sinh(layout.total(squashed, y, weights))

    def _feature(self, y: Array, anchor: Anchor) -> Array:
        return y

    def _affine(self, theta: Array, anchor: Anchor) -> tuple[Array, Array]:
        """(level, slope) such that Λ_θ(y) = level + slope·z."""
        slope = jnp.exp(self._log_slope(theta, anchor.centre)) * anchor.unit
        return self._value(theta, anchor.centre), slope

    def _working(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        level, slope = self._affine(theta, anchor)
        return (self._value(theta, feature) - level) / slope

    def _working_log_slope(self, theta: Array, feature: Array, anchor: Anchor) -> Array:
        """log(unit·∂z/∂y)."""
        return self._log_slope(theta, feature) - self._log_slope(theta, anchor.centre)

    def _working_inverse(self, theta: Array, z: Array, anchor: Anchor) -> Array:
        level, slope = self._affine(theta, anchor)
        return self._inverse(theta, level + slope * z)


class BuiltIn(Transform):
    """A family defined by its class; there is one instance of each."""

    def __init__(self) -> None:
        pass

    def _is_bounded(self, theta: Any) -> Any:
        return False, False

    def __reduce__(self) -> tuple[Any, ...]:
        return Transform.named, (self.name,)


def _floats(*values: ArrayLike) -> list[Array]:
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    return [array.astype(dtype) for array in arrays]


def parse_bounds(bounds: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Check (low, high) and return it as two tuples with one entry per parameter."""
    try:
        low, high = (
            tuple(float(value) for value in (end if _has_length(end) else [end])) for end in bounds
        )
    except (TypeError, ValueError):
        low = high = ()
    ordered = all(-math.inf < a < b < math.inf for a, b in zip(low, high, strict=False))
    if not low or len(low) != len(high) or not ordered:
        raise InputError(
            f"bounds must be (low, high), finite and with low < high; got {bounds!r}. For several "
            "parameters write ((low₁, low₂), (high₁, high₂))."
        )
    return low, high


def _has_length(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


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
