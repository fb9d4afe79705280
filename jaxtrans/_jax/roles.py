"""Checking a user's function against what it is for, with messages that say how to write it."""

import dataclasses
import inspect

import jax
from jax import Array

from jaxtrans._errors import InputError
from jaxtrans._jax.closures import FAILURES, Closure, Elementwise, Example, Function

# These go wrong whatever the shapes of the arguments.
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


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
        closure = self.traced(function, *examples)
        if closure.result.shape != shape:
            raise self._refusal(f"returns shape {closure.result.shape} where {shape} is needed")
        return closure

    def elementwise(self, function: Function, *examples: Example, shared: int = 0) -> Elementwise:
        """Trace for one row. The first `shared` arguments are the same for every row."""
        closure = self.traced(function, *examples)
        if closure.result.size != 1:
            raise self._refusal(f"returns shape {closure.result.shape} for one value")
        return Elementwise(closure, shared)

    def check_callable(self, function: Function) -> None:
        if not callable(function):
            raise self._refusal(f"must be a function; got {function!r}")
        try:
            inspect.signature(function).bind(*self.arguments)
        except TypeError as error:
            raise self._refusal(f"takes the wrong arguments ({error})") from error
        except ValueError:
            pass  # it has no signature

    def check(self, function: Function, rank: int, *examples: Example) -> None:
        """Refuse what cannot work for any data. The `examples` need not have the data's shapes."""
        if isinstance(function, Absent):
            return
        self.check_callable(function)
        try:
            found = self.traced(function, *examples).result.shape
        except InputError as error:
            if error.__cause__ is None or isinstance(error.__cause__, _UNTRACEABLE):
                raise
        else:
            if len(found) != rank:
                raise self._refusal(f"returns an array with {len(found)} axes, not {rank}")

    def traced(self, function: Function, *examples: Example) -> Closure:
        """With a result of any shape. The `examples` may be the leaves of its arguments."""
        try:
            closure = Closure.of(function, *examples)
        except InputError:
            raise
        except FAILURES as error:
            shapes = ", ".join(str(example.shape) for example in examples)
            where = f" for shapes {shapes}" if len(examples) == len(self.arguments) else ""
            reason = (str(error) or type(error).__name__).splitlines()[0]
            raise self._refusal(f"cannot be traced{where} ({reason})") from error
        if closure is None:
            raise self._refusal("does not return one array of real numbers")
        return closure
