"""Immutable records that JAX can trace through."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a record as part of the program rather than of the data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@dataclass_transform(frozen_default=True)
def setting(cls: type[T]) -> type[T]:
    """Make a class of options a frozen dataclass whose `_traced` fields are pytree leaves.

    A traced field may also hold a name such as "cv", which is then static. Rebuilding skips
    `__post_init__`, because JAX fills leaves with placeholders that no check would accept.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    traced = getattr(cls, "_traced", ())

    def flatten(self: T) -> tuple[list[Any], Any]:
        values = {name: getattr(self, name) for name in names}
        leaves = tuple(name for name in traced if not isinstance(values[name], str))
        return [values.pop(name) for name in leaves], (leaves, tuple(values.items()))

    def unflatten(fixed: Any, leaves: Any) -> T:
        self = object.__new__(cls)
        self.__dict__.update(fixed[1], **dict(zip(fixed[0], leaves, strict=True)))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


@dataclass_transform(frozen_default=True)
def constant(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that is wholly part of the program."""
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is known only when the caller's program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_in_a_program(arguments: object) -> bool:
    """Whether work on them would join the caller's program, as even constants do under `jit`."""
    # Naming a value is an operation that costs a device nothing.
    return is_traced((arguments, checkpoint_name(0.0, "probe")))


def at_hand(value: T) -> T | None:
    """`value` if it is known now, as it is under `jax.grad` alone but not under `jit` or `vmap`."""
    if not is_traced(value):
        return value
    known = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, value
    )
    return None if is_traced(known) else known
