"""`Transform`: a family as users make it and call it."""

import functools
import math
from collections.abc import Callable
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxtrans._core.transforms import FAMILIES
from jaxtrans._core.transforms.family import Anchor, Family
from jaxtrans._core.transforms.spline import Spline
from jaxtrans._errors import InputError, check_choice
from jaxtrans._jax.closures import Example
from jaxtrans._jax.roles import Role
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.tracing import core_settings, rolled
from jaxtrans._jax.trees import is_traced

Bounds = tuple[tuple[float, ...], tuple[float, ...]]
_ROLE = Role("transformation", ("theta", "y"), "one value for each value of y")


class Custom(Family):
    """A user's family."""

    def __init__(
        self,
        function: Callable[[Array, Array], Array],
        ends: Bounds,
        domain: tuple[float, float],
        name: str,
    ) -> None:
        self.function, self.ends, self.n_parameters = function, ends, len(ends[0])
        self.domain, self.name = (float(domain[0]), float(domain[1])), name
        self.requirement = f"{self.domain[0]:g} < y < {self.domain[1]:g}"

    def value(self, theta: Array, y: Array) -> Array:
        if jnp.ndim(theta) > (self.n_parameters > 1):  # several θ, which the caller broadcasts
            return rolled(self.function)(theta, y)
        # The function is promised a vector, whatever shape the rows are kept in.
        return rolled(self.function)(theta, jnp.ravel(y)).reshape(jnp.shape(y))

    def bounds(self, anchor: Anchor) -> Bounds:
        return self.ends

    def enclosed(self, dtype: DTypeLike) -> Family:
        examples = _examples(self.n_parameters, 1, dtype)
        function = _ROLE.elementwise(self.function, *examples, shared=1)
        return (
            _Enclosed(function, self.ends, self.domain, self.name) if is_traced(function) else self
        )


@jax.tree_util.register_pytree_node_class
class _Enclosed(Custom, has_data=True):
    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.function,), (self.ends, self.domain, self.name)

    @classmethod
    def tree_unflatten(cls, fixed: tuple, children: tuple) -> "_Enclosed":
        return cls(*children, *fixed)


def _examples(parameters: int, rows: int, dtype: DTypeLike) -> tuple[Example, Example]:
    return Example((parameters,) * (parameters > 1), dtype), Example((rows,), dtype)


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

    Attributes:
        name: what summaries call the family.
        domain: the open interval of responses that it admits.
        n_parameters: the length of θ.

    Examples:
        >>> shifted_log = jt.Transform(lambda theta, y: jnp.log(y + theta), bounds=(0, 50))
        >>> float(shifted_log(0.5, 0.5))  # Λ_θ(y)
        0.0
    """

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
        ends = parse_bounds(bounds)
        _ROLE.trace(function, (7,), *_examples(len(ends[0]), 7, jnp.result_type(float)))
        self._wrap(Custom(function, ends, domain, name))

    def _wrap(self, family: Family) -> "Transform":
        self._family = family
        self.name, self.domain, self.n_parameters = family.name, family.domain, family.n_parameters
        return self

    @staticmethod
    def named(name: str) -> "Transform":
        """A built-in family.

        Args:
            name: any name that `fit` takes as its `transform`.

        Returns:
            The family.

        Examples:
            >>> boxcox = jt.Transform.named("boxcox")
            >>> round(float(boxcox(0.5, 9.0)), 3)
            4.0
        """
        check_choice("transform", name, [*FAMILIES, Spline.name])
        return _named(FAMILIES.get(name, Spline()))

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        if isinstance(self._family, Custom) or getattr(self._family, "knots", None) is not None:
            return super().__reduce_ex__(protocol)
        return Transform.named, (self.name,)

    def __repr__(self) -> str:
        return f"<Transform {self.name}>"

    @core_settings()
    def __call__(self, theta: ArrayLike, y: ArrayLike) -> Array:
        """Λ_θ(y)."""
        return self._family.value(*_floats(theta, y))

    @core_settings()
    def log_jacobian(self, theta: ArrayLike, y: ArrayLike) -> Array:
        """The logarithm of the transformation's slope.

        Args:
            theta: a number, or a vector for a family with several parameters.
            y: responses, of any shape.

        Returns:
            log ∂Λ_θ(y)/∂y, in the shape of y.
        """
        return self._family.log_slope(*_floats(theta, y))

    @core_settings()
    def inverse(self, theta: ArrayLike, z: ArrayLike) -> Array:
        """Take values on the scale of Λ_θ back to the response's units.

        Args:
            theta: a number, or a vector for a family with several parameters.
            z: transformed values, of any shape.

        Returns:
            The y with Λ_θ(y) = z. Beyond the range of Λ_θ it is the nearer end of the domain.
        """
        return self._family.inverse(*_floats(theta, z))

    @core_settings()
    def default_bounds(self, y: ArrayLike) -> tuple[Array, Array]:
        """The range Θ that is searched unless `bounds` are given.

        Args:
            y: the responses, on whose size some families' ranges depend.

        Returns:
            The pair (low, high).
        """
        rows = _floats(y)[0].reshape(1, -1)
        weights = jnp.full_like(rows, 1 / rows.size)
        low, high = self._family.bounds(self._family.anchor(Layout(1, rows.size), rows, weights))
        return jnp.asarray(low, rows.dtype).squeeze(), jnp.asarray(high, rows.dtype).squeeze()


def exported(family: Family) -> Transform:
    return object.__new__(Transform)._wrap(family)


_named = functools.cache(exported)


def family_of(transform: Transform) -> Family:
    return transform._family


def _floats(*values: ArrayLike) -> list[Array]:
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    return [array.astype(dtype) for array in arrays]


def parse_bounds(bounds: Any) -> Bounds:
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
