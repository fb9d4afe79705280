"""A user's function, traced once, with the values that it closes over made into data.

Those values may be the caller's tracers. As leaves they pass through the stages and through custom
derivatives like any other argument, so they can be mapped over and differentiated.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.typing import DTypeLike

from jaxtrans._core.tracing import rolled
from jaxtrans._core.trees import constant, is_traced, record, static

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
class _Program:
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    # The text tells apart two traces of one function between which a number has been changed.
    source: object
    text: str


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
    program: _Program = static()

    @classmethod
    def of(cls, function: Function, *examples: Example) -> "Closure | None":
        """None unless the function returns one array of real numbers."""
        # A new wrapper keeps JAX from reusing an earlier trace, with earlier values.
        with jax.default_matmul_precision("highest"), _anywhere():
            traced, result = jax.make_jaxpr(rolled(function), return_shape=True)(*examples)
        real = ("bool", "integral", "real floating")
        if not isinstance(result, Example) or not jnp.isdtype(result.dtype, real):
            return None
        # Programs outlive a trace, so they must not keep hold of its tracers.
        source = object() if is_traced(traced.consts) else _Identity(function)
        return cls(tuple(traced.consts), _Program(traced.jaxpr, source, str(traced.jaxpr)))

    @property
    def result(self) -> Example:
        found = self.program.jaxpr.outvars[0].aval
        return Example(found.shape, found.dtype)  # type: ignore[attr-defined]

    def __call__(self, *args: Array) -> Array:
        """The result has the precision of the first argument."""
        jaxpr = self.program.jaxpr
        given = zip((*self.values, *args), (*jaxpr.constvars, *jaxpr.invars), strict=True)
        cast = [_as_traced(value, var.aval.dtype) for value, var in given]  # type: ignore[attr-defined]
        closed = ClosedJaxpr(jaxpr, cast[: len(self.values)])
        return rolled(jaxpr_as_fun(closed))(*cast[len(self.values) :])[0].astype(args[0].dtype)

    @property
    def scratch(self) -> int:
        """A rough figure for its working memory: the bytes of four of its largest arrays."""
        return 4 * max(_sizes(self.program.jaxpr), default=0)

    def responds_to(self, position: int) -> bool | None:
        """Whether its derivative in that argument is not zero everywhere; None if it has none."""
        return _responds(self.program, position)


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
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _sizes(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for var in equation.outvars:
            yield 8 * math.prod(getattr(var.aval, "shape", ()))
        for value in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(value, "jaxpr", value)
            if isinstance(inner, Jaxpr):
                yield from _sizes(inner)


@functools.lru_cache(256)
def _responds(program: _Program, position: int) -> bool | None:
    reached, probe = [False], jax.custom_jvp(lambda result: result)

    @functools.partial(probe.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        reached[0] = not isinstance(tangents[0], SymbolicZero)
        return primals[0], jnp.zeros_like(primals[0])

    def differentiated(values: tuple[Array, ...], args: list[Array]) -> None:
        def moved(one: Array) -> Array:
            return probe(Closure(values, program)(*args[:position], one, *args[position + 1 :]))

        jax.jvp(moved, (args[position],), (args[position],))

    variables = (tuple(program.jaxpr.constvars), list(program.jaxpr.invars))
    examples = jax.tree.map(lambda var: Example(var.aval.shape, var.aval.dtype), variables)
    try:
        with _anywhere():
            jax.eval_shape(differentiated, *examples)
    except (*FAILURES, NotImplementedError):  # such as a callback, or a rule for reverse mode only
        return None
    return reached[0]
