"""A user's function, traced once, with the values that it closes over made into data.

Those values may be the caller's tracers. As leaves they pass through the stages and through custom
derivatives like any other argument, so they can be mapped over and differentiated.
"""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AbstractMesh, AxisType
from jax.typing import DTypeLike

from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import constant, is_traced, record, static

# `jax.extend` is slow to import, and a fit without a user's function never needs it.
if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr

Function = Callable[..., Array]
Example = jax.ShapeDtypeStruct

FAILURES = (TypeError, ValueError, IndexError, AttributeError)  # of a function that is traced


@constant
class Plain:
    """A function that is wholly part of the program."""

    function: Function

    def __call__(self, *args: Array) -> Array:
        return self.function(*args)


@dataclasses.dataclass(frozen=True)
class _Traced:
    jaxpr: "ClosedJaxpr" = dataclasses.field(compare=False)  # of the values, then the arguments
    # The text tells apart two traces of one function between which a number has been changed.
    source: object
    text: str

    @property
    def examples(self) -> list[Example]:
        return [Example(aval.shape, aval.dtype) for aval in self.jaxpr.in_avals]

    def __call__(self, *args: Array) -> Array:
        from jax.extend.core import jaxpr_as_fun

        return jaxpr_as_fun(self.jaxpr)(*args)[0]


class _Identity:
    """Compares by the object that it holds, which need not be hashable."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held

    def __hash__(self) -> int:
        return id(self.held)


@record
class Closure:
    """A function of arrays of fixed shapes, with one result."""

    values: tuple[Array, ...]
    program: _Traced = static()

    @classmethod
    def of(cls, function: Function, *examples: Example) -> "Closure | None":
        """None unless the function returns one array of real numbers.

        A wrapper that is made anew for each call should name the user's function as `__wrapped__`.
        """
        from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

        # A new wrapper keeps JAX from reusing an earlier trace, with earlier values.
        with jax.default_matmul_precision("highest"), _anywhere():
            traced, result = jax.make_jaxpr(rolled(function), return_shape=True)(*examples)
            values = tuple(traced.consts)
            # Programs outlive a trace, so they must not keep hold of its tracers.
            opened = jax.make_jaxpr(
                lambda values, args: jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, values))(*args)
            )(values, examples)
        real = ("bool", "integral", "real floating")
        if not isinstance(result, Example) or not jnp.isdtype(result.dtype, real):
            return None
        source = object() if is_traced(values) else _Identity(inspect.unwrap(function))
        return cls(values, _Traced(opened, source, str(opened)))

    @property
    def result(self) -> Example:
        found = self.program.jaxpr.out_avals[0]
        return Example(found.shape, found.dtype)

    def __call__(self, *args: Array) -> Array:
        """The result has the precision of the first argument."""
        given = zip((*self.values, *args), self.program.examples, strict=True)
        cast = [_as_traced(value, example.dtype) for value, example in given]
        program = rolled(self.program)
        if AxisType.Explicit in self.mesh.axis_types:
            # It was traced with those axes, and the core leaves sharding to the compiler.
            specs = tuple(aval.sharding.spec for aval in self.program.jaxpr.in_avals)
            program = jax.sharding.explicit_axes(program, in_sharding=specs)
        return program(*cast).astype(args[0].dtype)

    @property
    def mesh(self) -> AbstractMesh:
        """That of the arrays that it closes over; it is empty if they are on no mesh."""
        meshes = (aval.sharding.mesh for aval in self.program.jaxpr.in_avals)
        return next((mesh for mesh in meshes if not mesh.empty), AbstractMesh((), ()))

    @property
    def scratch(self) -> int:
        """A rough figure for its working memory: the bytes of four of its largest arrays."""
        return 4 * max(_sizes(self.program.jaxpr.jaxpr), default=0)

    def responds_to(self, position: int) -> bool | None:
        """Whether its derivative in that argument is not zero everywhere; None if it has none."""
        return _responds(self.program, len(self.values) + position)


@record
class Elementwise:
    """A closure traced for one row, and applied to any number."""

    closure: Closure
    shared: int = static(default=0)  # how many leading arguments are the same for every row

    def __call__(self, *args: Array) -> Array:
        fixed, rows = args[: self.shared], jnp.broadcast_arrays(*args[self.shared :])
        mapped = jax.vmap(functools.partial(self.closure, *fixed))
        return mapped(*(values.reshape(-1, 1) for values in rows)).reshape(rows[0].shape)


def _as_traced(value: Array, dtype: DTypeLike) -> Array:
    value = jnp.asarray(value, dtype)
    # An array that shard_map closes over has the outer mesh until some operation has touched it.
    return value * 1 if jnp.issubdtype(dtype, jnp.number) else value


def _anywhere() -> contextlib.AbstractContextManager[object]:
    """What is traced under no mesh can be run under any."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def _sizes(jaxpr: "Jaxpr") -> Iterator[int]:
    from jax.extend.core import Jaxpr

    for equation in jaxpr.eqns:
        for var in equation.outvars:
            yield 8 * math.prod(getattr(var.aval, "shape", ()))
        for value in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(value, "jaxpr", value)
            if isinstance(inner, Jaxpr):
                yield from _sizes(inner)


@functools.lru_cache(256)
def _responds(program: _Traced, position: int) -> bool | None:
    reached, probe = [False], jax.custom_jvp(lambda result: result)

    @functools.partial(probe.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        reached[0] = not isinstance(tangents[0], SymbolicZero)
        return primals[0], jnp.zeros_like(primals[0])

    def differentiated(*args: Array) -> None:
        def moved(one: Array) -> Array:
            result = program(*args[:position], one, *args[position + 1 :])
            return probe(result.astype(one.dtype))

        jax.jvp(moved, (args[position],), (args[position],))

    try:
        with _anywhere():
            jax.eval_shape(differentiated, *program.examples)
    except (*FAILURES, NotImplementedError):  # such as a callback, or a rule for reverse mode only
        return None
    return reached[0]
