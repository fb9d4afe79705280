"""How the components combine: the function G in Λ_θ(Y) = G(m₁(X₁), …, m_d(X_d)) + ε."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtrans._core.design.blocks import Shape
from jaxtrans._errors import InputError, check_choice
from jaxtrans._jax.closures import Elementwise, Example, Plain
from jaxtrans._jax.roles import Role
from jaxtrans._jax.trees import is_traced, record, static

_ROLE = Role("structure", ("m1", "m2", "…"), "one value for each row")


@dataclasses.dataclass(frozen=True)
class Structure:
    """A known function G of the components.

    `Structure.additive(H)` and `Structure.multiplicative(H)` cover H(Σ m_j) and H(∏ m_j).

    Args:
        function: `function(m1, m2, ...)`, written with `jax.numpy` and elementwise. Its arguments
            are the one-covariate smooth terms, the two-covariate ones, the categorical terms and,
            last, all linear terms taken together.
        means: one entry per component: a number fixes its mean, and None leaves the mean to be
            estimated. Fix those that G does not identify, such as all but one factor of a product.

    Examples:
        >>> structure = jt.Structure(lambda m1, m2: m1 + jnp.exp(m2), means=[0, None])
    """

    function: Callable[..., Array] | None
    means: Sequence[float | None] | None = None
    _form: str = "general"

    def __post_init__(self) -> None:
        if not callable(self.function) and (self._form == "general" or self.function is not None):
            raise InputError(f"Structure needs a JAX function; got {self.function!r}.")
        if is_traced(self.means):
            raise InputError(
                "A Structure's means cannot be traced. Fix them at numbers, and let its function "
                "add the traced amounts."
            )
        if self.means is not None:
            object.__setattr__(self, "means", tuple(self.means))

    @classmethod
    def additive(cls, link: Callable[[Array], Array] | None = None) -> "Structure":
        """The structure H(c + Σ m_j), where each m_j has mean 0.

        Args:
            link: H, a monotone JAX function; by default the identity.

        Returns:
            The structure, for `structure=`.
        """
        return cls(link, None, "additive")

    @classmethod
    def multiplicative(cls, link: Callable[[Array], Array] | None = None) -> "Structure":
        """The structure H(c·∏ m_j), where each m_j has mean 1.

        Args:
            link: H, a monotone JAX function; by default the identity.

        Returns:
            The structure, for `structure=`.
        """
        return cls(link, None, "multiplicative")


@record
class Form:
    """A structure as the core uses it."""

    kind: str = static()
    function: Plain | Elementwise | None = None
    means: tuple[float | None, ...] | None = static(default=None)

    def enclosed(self, shape: Shape, dtype: DTypeLike) -> "Form":
        """The same, with any tracers that its function closes over made into data."""
        if not isinstance(self.function, Plain):
            return self
        arguments = [Example((1,), dtype)] * self.intercepts(shape.components)
        function = _ROLE.elementwise(self.function.function, *arguments)
        return dataclasses.replace(self, function=function) if is_traced(function) else self

    @property
    def is_additive(self) -> bool:
        return self.kind == "additive" and self.function is None

    @property
    def name(self) -> str:
        linked = self.function is not None and self.kind != "general"
        return f"{self.kind} with a link" if linked else self.kind

    def intercepts(self, components: int) -> int:
        return components if self.kind == "general" else 1

    def mean(self, intercepts: Array, parts: Sequence[Array]) -> Array:
        """G on the scale of Λ, from the intercepts and the centred components."""
        if self.kind == "general":
            assert self.function is not None
            return self.function(*(c + part for c, part in zip(intercepts, parts, strict=True)))
        if self.kind == "additive":
            index = sum(parts, intercepts[0])
        else:
            index = math.prod((1 + part for part in parts), start=intercepts[0])
        return index if self.function is None else self.function(index)

    def free(self, shape: Shape, dtype: DTypeLike) -> Array:
        means = self.means or (None,) * shape.intercepts
        return jnp.array([mean is None for mean in means], dtype)

    def flat_start(self, shape: Shape, target: Array) -> Array:
        """Intercepts at which G, with every component flat, equals `target`."""
        means = self.means or (None,) * shape.intercepts
        free, zeros = self.free(shape, target.dtype), [0 * target] * shape.components

        def newton(_: Array, intercepts: Array) -> Array:
            value, slope = jax.value_and_grad(self.mean)(intercepts, zeros)
            step = (target - value) * free * slope / (free * slope**2).sum()
            step = jnp.clip(step, -(0.9 + abs(intercepts)), 0.9 + abs(intercepts))
            # Halving the distance to zero instead keeps a link such as log inside its domain.
            moved = jnp.where(free > 0, intercepts + step, intercepts)
            shrunk = jnp.where(free > 0, intercepts / 2, intercepts)
            return jnp.where(jnp.isfinite(self.mean(moved, zeros) + moved.sum()), moved, shrunk)

        start = jnp.array([1.0 if mean is None else mean for mean in means], target.dtype)
        return lax.fori_loop(0, 80, newton, start)

    def check(self, shape: Shape) -> None:
        if self.means is not None and len(self.means) != shape.components:
            raise InputError(
                f"The structure has {len(self.means)} means but the model has {shape.components} "
                "components. Give one mean, or None, for each."
            )
        rows = jax.ShapeDtypeStruct((3,), jnp.float32)
        levels = jax.ShapeDtypeStruct((shape.intercepts, 3), jnp.float32)
        try:
            result = jax.eval_shape(self.mean, levels, [rows] * shape.components)
        except TypeError as error:
            raise InputError(
                f"The structure's function failed on the model's {shape.components} components "
                f"({str(error).splitlines()[0]}). Write it with jax.numpy; G takes one argument "
                "per component, and a link takes one in all."
            ) from error
        if result.shape != (3,):
            raise InputError("The structure's function must return one value per row.")


def form_of(structure: Structure | str) -> Form:
    if isinstance(structure, Structure):
        means = None if structure.means is None else tuple(structure.means)
        function = None if structure.function is None else Plain(structure.function)
        return Form(structure._form, function, means)
    check_choice("structure", structure, ("additive", "multiplicative"))
    return Form(structure)
