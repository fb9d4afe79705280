"""Stages: the small programs that the core is cut into.

A stage is a pure function whose arguments' shapes say little about the model. The functions that
join stages do no arithmetic of their own, so they can run in two ways. Under a trace, everything
inlines into the caller's program. Under a `Runner`, Python calls one compiled stage after another,
and another model reuses them.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

import jax
from jax import Array, lax

from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.tracing import flat

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")
Args = tuple[object, ...]
Static = dict[str, Hashable]  # the arguments that are part of the program


class Optimisation(NamedTuple):
    """How far a stage repays an optimising compiler: 0 not at all, 1 lightly, 2 in full."""

    few_rows: int = 0
    many_rows: int = 2
    spares_memory: bool = False  # whether its steps are ordered for the least scratch


_USUAL = Optimisation()


class Stage(NamedTuple):
    function: Callable[..., object]
    optimisation: Optimisation = _USUAL


class Runner(Protocol):
    """Runs stages from the host."""

    @property
    def saves_compiling(self) -> bool:
        """Whether compiling another program would cost more than it saves."""

    def call(self, stage: Stage, args: Args, static: Static) -> object: ...

    def both(
        self, first: Callable[[], T], second: Callable[[], U], is_serial: bool
    ) -> tuple[T, U]: ...

    def over(self, function: Callable[[Array], T], items: Array, is_serial: bool) -> T: ...

    def until(self, done: Callable[[T], Array], step: Callable[[T], T], state: T) -> T: ...


_runner: contextvars.ContextVar[Runner | None] = contextvars.ContextVar("runner", default=None)


@contextlib.contextmanager
def run_by(runner: Runner | None) -> Iterator[None]:
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)


def stage(function: Callable[P, T], optimisation: Optimisation = _USUAL) -> Callable[P, T]:
    """Make a function a stage. Its keyword-only arguments are part of the program.

    It is traced `flat`, so one that has loops of fixed length, or joins many stages, is `rolled`.
    """
    static_names = inspect.getfullargspec(inspect.unwrap(function)).kwonlyargs
    described = Stage(flat(function), optimisation)
    inlined = jax.jit(described.function, static_argnames=static_names)

    @functools.wraps(function)
    def call(*args: P.args, **static: P.kwargs) -> T:
        runner = _runner.get()
        if runner is None:
            return inlined(*args, **static)
        return runner.call(described, args, static)  # type: ignore[return-value]

    return call


def small_stage(function: Callable[P, T]) -> Callable[P, T]:
    """One that does little work, however many the rows."""
    return stage(function, Optimisation(0, 0))


def row_stage(function: Callable[P, T]) -> Callable[P, T]:
    """A pass over the rows that a fit makes once or twice."""
    return stage(function, Optimisation(0, 1))


def light_stage(function: Callable[P, T]) -> Callable[P, T]:
    """One that is slow unoptimised even with few rows, such as work on a large matrix."""
    return stage(function, Optimisation(1, 1))


def inner_stage(function: Callable[P, T]) -> Callable[P, T]:
    """A pass over the rows that a fit makes many times."""
    return stage(function, Optimisation(1, 2))


def saves_compiling() -> bool:
    """Whether to call a stage that is needed anyway, and drop the results that are not wanted."""
    runner = _runner.get()
    return runner is not None and runner.saves_compiling


def is_hosted() -> bool:
    """Whether Python is calling the stages, so that nothing is being differentiated."""
    return _runner.get() is not None


def is_known_zero(value: Array) -> bool:
    """Whether the host can see that a number is zero, and so skip some stages."""
    return is_hosted() and isinstance(value, Array) and not value


def constant(tree: T) -> T:
    """`lax.stop_gradient`, for the functions that join stages."""
    return tree if is_hosted() else lax.stop_gradient(tree)


def both(
    first: Callable[[], T], second: Callable[[], U], *, is_serial: bool = False
) -> tuple[T, U]:
    """Call two functions that call stages, perhaps at the same time.

    Their work `is_serial` if it would keep to one core however many rows there are.
    """
    runner = _runner.get()
    return (first(), second()) if runner is None else runner.both(first, second, is_serial)


def over(
    function: Callable[[Array], T], items: Array, batch: int = 1, *, is_serial: bool = False
) -> T:
    """Map a function that calls stages over a leading axis. Its results must be small."""
    runner = _runner.get()
    if runner is None:
        return batched_map(jax.checkpoint(function), items, batch)
    return runner.over(function, items, is_serial)


def until(done: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Apply `step`, which calls stages, until the flag that `done` picks out is set."""
    runner = _runner.get()
    if runner is None:
        return lax.while_loop(lambda state: ~done(state), step, state)
    return runner.until(done, step, state)


def times(count: int, step: Callable[[T], T], state: T) -> T:
    """Apply `step`, which calls stages, a fixed number of times."""
    if _runner.get() is None:
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    return functools.reduce(lambda state, _: step(state), range(count), state)
