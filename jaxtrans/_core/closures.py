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

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.typing import DTypeLike

from jaxtrans._core.tracing import rolled
from jaxtrans._core.trees import constant, is_traced, record, static
from jaxtrans._errors import InputError

Function = Callable[..., Array]
Example = jax.ShapeDtypeStruct

# What goes wrong whatever the shapes, and what may only be a matter of the shapes.
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_FAILURES = (TypeError, ValueError, IndexError, AttributeError)
_REAL = ("bool", "integral", "real floating")


@constant
class Plain:
    """A function that is wholly part of the program."""

    function: Function

    def __call__(self, *args: Array) -> Array:
        return self.function(*args)


@dataclasses.dataclass(frozen=True)
class Absent:
    """Stands for a function that a saved model was fitted with, and has not been given again."""

    option: str

    def __call__(self, *args: Array) -> Array:
        raise InputError(
            f"This needs your own function in the model's {self.option}, and code is never saved. "
            f"Pass it again: jt.load(path, {self.option}=...)."
        )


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
        """A generous bound on its working memory, in bytes."""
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
    except (*_FAILURES, NotImplementedError):  # such as a callback, or a rule for reverse mode only
        return None
    return reached[0]


@dataclasses.dataclass(frozen=True)
class Role:
    """What a user's function is for, and how to tell the user that it does not fit."""

    name: str
    arguments: tuple[str, ...]
    returns: str

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The {self.name} {cause}. Write it as function({', '.join(self.arguments)}) with "
            f"jax.numpy, use jnp.where in place of if, and return {self.returns}."
        )

    def trace(self, function: Function, shape: tuple[int, ...], *examples: Example) -> Closure:
        """Trace for arguments like the `examples`, and require a result of that `shape`."""
        closure = self._attempt(function, examples)
        if closure.result.shape != shape:
            raise self._refusal(f"returns shape {closure.result.shape} where {shape} is needed")
        return closure

    def elementwise(self, function: Function, *examples: Example, shared: int = 0) -> Elementwise:
        """Trace for one row. The first `shared` arguments are the same for every row."""
        closure = self._attempt(function, examples)
        if closure.result.size != 1:
            raise self._refusal(f"returns shape {closure.result.shape} for one value")
        return Elementwise(closure, shared)

    def check(self, function: Function, rank: int, *examples: Example) -> None:
        """Refuse what cannot work for any data. The `examples` need not have the data's shapes."""
        if isinstance(function, Absent):
            return
        if not callable(function):
            raise self._refusal(f"must be a function; got {function!r}")
        try:
            inspect.signature(function).bind(*examples)
        except TypeError as error:
            raise self._refusal(f"takes the wrong arguments ({error})") from error
        except ValueError:
            pass  # it has no signature
        try:
            found = self._attempt(function, examples).result.shape
        except InputError as error:
            if error.__cause__ is None or isinstance(error.__cause__, _UNTRACEABLE):
                raise
        else:
            if len(found) != rank:
                raise self._refusal(f"returns an array with {len(found)} axes, not {rank}")

    def check_weighting(self, closure: Closure) -> None:
        if closure.responds_to(self.arguments.index("weights")) is False:
            raise InputError(
                f"The {self.name} does not use its weights. Sampling weights, the standard error "
                "and the bootstrap all act through them, so weight every sum over the rows: write "
                "weights @ values in place of values.mean()."
            )

    def _attempt(self, function: Function, examples: tuple[Example, ...]) -> Closure:
        try:
            # A new wrapper keeps JAX from reusing an earlier trace, with earlier values.
            with jax.default_matmul_precision("highest"), _anywhere():
                traced, result = jax.make_jaxpr(rolled(function), return_shape=True)(*examples)
        except InputError:
            raise
        except _FAILURES as error:
            shapes = ", ".join(str(example.shape) for example in examples)
            reason = (str(error) or type(error).__name__).splitlines()[0]
            raise self._refusal(f"cannot be traced for shapes {shapes} ({reason})") from error
        if not isinstance(result, Example) or not jnp.isdtype(result.dtype, _REAL):
            raise self._refusal("does not return one array of real numbers")
        # Programs outlive a trace, so they must not keep hold of its tracers.
        source = object() if is_traced(traced.consts) else _Identity(function)
        return Closure(tuple(traced.consts), _Program(traced.jaxpr, source, str(traced.jaxpr)))
