"""Running the core's stages from the host."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxtrans._jax.stages import Args, Stage, Static, run_by
from jaxtrans._runtime import programs, progress
from jaxtrans._runtime.cache import Types
from jaxtrans._runtime.context import default_device, host_settings
from jaxtrans._runtime.programs import Target
from jaxtrans._runtime.sizing.budget import explaining_memory
from jaxtrans._runtime.threads import Pool

T = TypeVar("T")
U = TypeVar("U")


@dataclasses.dataclass(frozen=True)
class HostRunner:
    """Calls one compiled stage after another or, if `whole`, makes each task one program."""

    target: Target
    whole: bool = False

    @property
    def saves_compiling(self) -> bool:
        return self.target.mode == "quick"

    def run(self, task: Callable[..., T], *args: object, **static: Hashable) -> T:
        """Run a function of the core that is a stage or only calls stages."""
        with host_settings(), jax.default_device(self.target.device):
            if self.whole:
                return cast(T, self.call(Stage(task), args, static))
            self.rehearse(task, *args, **static)
            with run_by(self):
                return task(*args, **static)

    def rehearse(self, task: Callable[..., T], *args: object, **static: Hashable) -> T:
        """Go through a task on shapes alone, so that its programs compile while Python traces."""
        with host_settings(), jax.default_device(self.target.device):
            leaves, structure = jax.tree.flatten(args)
            types = programs.types_of(leaves)
            return cast(T, _rehearsed(self, task, structure, types, tuple(static.items())))

    def call(self, stage: Stage, args: Args, static: Static) -> object:
        return programs.call(stage, args, static, self.target)

    def both(self, first: Callable[[], T], second: Callable[[], U], is_serial: bool) -> tuple[T, U]:
        def beside() -> U:
            with host_settings(), jax.default_device(self.target.device), run_by(self):
                return second()

        # XLA runs a small program on one core, so a second thread takes some of the work.
        if not (self.saves_compiling or is_serial):
            return first(), second()
        with Pool(1) as helper:
            later = helper.submit(beside)
            return first(), later.result()

    def over(self, function: Callable[[Array], T], items: Array, is_serial: bool) -> T:
        some, rest = np.array_split(np.asarray(items), 2)
        halves = self.both(
            lambda: list(map(function, some)), lambda: list(map(function, rest)), is_serial
        )
        return jax.tree.map(lambda *leaves: np.stack(leaves), *halves[0], *halves[1])

    def until(self, done: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while not done(state):
            state = step(state)
            progress.step()
        return state


class _Rehearsal(HostRunner):
    """Starts each stage's compilation, and returns the shapes of its results."""

    def call(self, stage: Stage, args: Args, static: Static) -> object:
        return programs.start(stage, args, static, self.target)

    def both(self, first: Callable[[], T], second: Callable[[], U], is_serial: bool) -> tuple[T, U]:
        return first(), second()

    def over(self, function: Callable[[Array], T], items: Array, is_serial: bool) -> T:
        one = function(cast(Array, jax.ShapeDtypeStruct(items.shape[1:], items.dtype)))
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((len(items), *x.shape), x.dtype), one)

    def until(self, done: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return step(state)


@functools.lru_cache(256)
def _rehearsed(
    runner: HostRunner,
    task: Callable[..., object],
    structure: jax.tree_util.PyTreeDef,
    types: Types,
    static: tuple[tuple[str, Hashable], ...],
) -> object:
    args = structure.unflatten([jax.ShapeDtypeStruct(*each) for each in types])
    rehearsal = _Rehearsal(runner.target)
    if runner.whole:
        return rehearsal.call(Stage(task), args, dict(static))
    with run_by(rehearsal):
        return task(*args, **dict(static))


def run_alone(rows: int, task: Callable[..., T], *args: object) -> T:
    """Run a task on so many rows as one program, outside any fit."""
    target = Target("quick" if rows < 2048 else "fast", default_device())
    return HostRunner(target, whole=True).run(task, *args)


def as_array(value: np.ndarray | np.generic) -> Array:
    """A NumPy value in a record of the core. A program's call transfers it, so nothing is done."""
    return cast(Array, value)


def on_device(tree: T) -> T:
    """For NumPy arrays that several programs take, so that they are sent only once."""
    with host_settings():
        return jax.device_put(tree)


def to_host(tree: T) -> T:
    """NumPy copies of arrays that every process holds in full, with floats as float64."""

    def fetch(leaf: Array) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype.kind == "f" else array

    with explaining_memory(), jax.transfer_guard("allow"):
        return jax.tree.map(fetch, tree)
