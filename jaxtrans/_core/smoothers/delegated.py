"""A smoother that the user has written."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._core.smoothers.binned import Counts, Regression
from jaxtrans._core.smoothers.smoothing import LinearMap, SmootherOptions, Smoothing
from jaxtrans._errors import InputError
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.roles import Role
from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.trees import record, setting

_ROLE = Role("smoother", ("X", "z", "weights"), "one fitted value for each row")
_PROBES = 16


@setting
class Smoother:
    """Your own regression, for the pure functions. It need not be linear or additive.

    Args:
        function: `function(X, z, weights)`, written with `jax.numpy`, gives the (n,) fitted values
            of z. X and `weights` are as for `Criterion`. z is Λ_θ(y) after a shift and a change of
            scale, so the regression should have an intercept.

    Examples:
        Weighted least squares:

        >>> def lines(X, z, weights):
        ...     B = jnp.column_stack([jnp.ones(len(z)), X])
        ...     return B @ jnp.linalg.solve(B.T * weights @ B, B.T @ (weights * z))
        >>> smoother = jt.Smoother(lines)
    """

    function: Callable[[Array, Array, Array], Array]

    def __post_init__(self) -> None:
        trial = Sizes.trial()
        _ROLE.check(self.function, 1, trial.matrix, trial.vector, trial.vector)


@setting
class Delegation(SmootherOptions):
    """A `Smoother`, with options that make the design, which it never reads, as small as can be."""

    bandwidth: Any = 1.0
    grid_size: int | None = 4
    function: Callable[..., Array] | None = None


@record
class Delegated(Smoothing):
    function: Closure | None = None
    columns: Array | None = None

    name: ClassVar[str] = "custom"
    title: ClassVar[str] = "Your own jt.Smoother"
    settings: ClassVar[type[SmootherOptions]] = Delegation
    is_linear: ClassVar[bool] = False

    def for_model(self, settings: SmootherOptions, sizes: Sizes) -> Self:
        assert isinstance(settings, Delegation) and settings.function is not None
        sizes.refuse_sharded("jt.Smoother")
        examples = (sizes.matrix, sizes.vector, sizes.vector)
        traced = _ROLE.trace(settings.function, (sizes.rows,), *examples)
        return dataclasses.replace(self, function=traced)

    def seeing(self, columns: Array | None) -> Self:
        return dataclasses.replace(self, columns=columns)

    @property
    def own_function(self) -> Closure | None:
        return self.function

    def check_derivative(self) -> None:
        assert self.function is not None
        if not self.function.responds_to(1):
            raise InputError(
                "The smoother has no derivative in z, which the search for θ needs. Write it with "
                "operations that jax.jvp can differentiate, or use jt.profile."
            )

    def linear_map(
        self, design: Design, widths: Array, weights: Weights, counts: Counts
    ) -> LinearMap:
        return cast(LinearMap, None)  # only a smoother that `is_linear` is asked for its map

    def regress(self, design: Design, linear: LinearMap, weights: Array, z: Array) -> Regression:
        assert self.function is not None and self.columns is not None
        layout, rows = design.layout, len(self.columns)
        fitted = self.function(self.columns, *(layout.join(v)[:rows] for v in (z, weights)))
        return Regression(fitted[:0], fitted[:0], z - layout.split(fitted))

    def freedom(self, design: Design, linear: LinearMap, weights: Array, z: Array) -> Array:
        """The trace of ∂fitted/∂z, estimated from fixed random signs (Hutchinson 1989)."""
        layout, root = design.layout, jnp.sqrt(jnp.where(weights > 0, weights, 1))

        def residuals(z: Array) -> Array:
            return self.regress(design, linear, weights, z).residuals

        def probe(key: Array) -> Array:
            signs = jax.random.rademacher(key, (layout.capacity,), jnp.int32).astype(z.dtype)
            signs = jnp.where(weights > 0, layout.split(signs), 0)
            # Scaling by the weights makes a least-squares fit symmetric, and the estimate steady.
            moved = signs / root - jax.jvp(residuals, (z,), (signs / root,))[1]
            return dot(moved.ravel(), (signs * root).ravel())

        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _PROBES)
        return jnp.maximum(batched_map(probe, keys, layout.theta_batch).mean(), 0)
