"""Compiled programs: made or loaded in the background, and kept in memory and on disk."""

import collections
import contextlib
import ctypes
import gc
import threading
from collections.abc import Hashable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

from jaxtrans._jax.stages import Args, Stage, Static, run_by
from jaxtrans._runtime import cache
from jaxtrans._runtime.cache import Types
from jaxtrans._runtime.environment import CORES, jax_options
from jaxtrans._runtime.progress import Notice
from jaxtrans._runtime.threads import Pool, note_started

Settings = dict[str, str | int | bool]

# What to ask of XLA's CPU compiler. Its time goes by the kernel: the older emitters, where it still
# has them, take half as long over each, and the tree rewriter makes three kernels of every sum.
_ONE_KERNEL_SUMS: Settings = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_SOONER = _ONE_KERNEL_SUMS | {"xla_cpu_use_fusion_emitters": False}
_BY_LEVEL: list[Settings] = [  # as in `Optimisation`
    _SOONER | {"xla_backend_optimization_level": 0},
    _SOONER | {"xla_backend_optimization_level": 1},
    {"xla_llvm_disable_expensive_passes": True},
]
# A sum that is fused with the work before it is the fastest, but too rough for single precision.
_FUSED_SUMS = _ONE_KERNEL_SUMS | {"xla_cpu_experimental_ynn_fusion_type": ""}
_LEAST_SCRATCH: Settings = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# XLA's GPU compiler would build and time rival forms of each kernel. That lengthens a first call
# and gains ours nothing. Matrix products do gain, so they stay tuned.
_UNTUNED: Settings = {"xla_gpu_experimental_enable_fusion_autotuner": False}
# Each kernel takes a few memory mappings, of which Linux allows a process 65,530.
_MOST_KERNELS = 8000

Leaf = jax.Array | np.ndarray | jax.ShapeDtypeStruct  # or a Python number, from an option


class Target(NamedTuple):
    """How and for where programs are compiled."""

    mode: str  # "quick" for few rows, "fast" for many, or "light" in between
    device: jax.Device
    # Whether the arguments say where a program runs. If so it is not kept on disk.
    placed: bool = False


class _Program(NamedTuple):
    """A function from a list of arrays to another."""

    results: PyTreeDef
    types: Types  # of the results, known before it has compiled
    compiled: futures.Future[cache.Stored]

    @property
    def has_failed(self) -> bool:
        return self.compiled.done() and self.compiled.exception() is not None

    @property
    def kernels(self) -> int:
        ready = self.compiled.done() and not self.has_failed
        return self.compiled.result().kernels if ready else 0


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_compiler = Pool(min(CORES, 8), "jaxtrans-compile")
_unknown: set[str] = set()  # options that this version of XLA has refused
_lock, _notice = threading.RLock(), Notice()


def types_of(leaves: Sequence[Leaf]) -> Types:
    return tuple(
        [(x.shape, x.dtype) if hasattr(x, "dtype") else ((), jnp.result_type(x)) for x in leaves]
    )


def call(stage: Stage, args: Args, static: Static, target: Target) -> object:
    program = None
    while True:
        program, leaves = _program(stage, args, static, target, unusable=program)
        while not program.compiled.done():
            futures.wait([program.compiled], 0.2)
            _notice.tick()
        # An entry of the cache fails only once, as the next round compiles the program.
        with contextlib.suppress(cache.Unusable):
            return program.results.unflatten(program.compiled.result().program(*leaves))


def start(stage: Stage, args: Args, static: Static, target: Target) -> object:
    """Start compiling for arguments of these shapes, and return the shapes of the results."""
    program, _ = _program(stage, args, static, target)
    return program.results.unflatten([jax.ShapeDtypeStruct(*each) for each in program.types])


def _program(
    stage: Stage, args: Args, static: Static, target: Target, unusable: _Program | None = None
) -> tuple[_Program, list]:
    """With the arrays that it takes. One that has proved `unusable` is built again."""
    leaves, structure = jax.tree.flatten(args)
    placed = leaves if target.placed else []
    places = tuple(x.sharding if isinstance(x, jax.Array) and x.committed else None for x in placed)
    key = (stage, structure, types_of(leaves), tuple(static.items()), target, places, jax_options())
    with _lock:
        program = _programs.get(key)
        if program is None or program is unusable or program.has_failed:
            program = _build(stage, args, static, target)
            kernels = sum(kept.kernels for kept in _programs.values())
            while kernels > _MOST_KERNELS and _programs:
                kernels -= _programs.popitem(last=False)[1].kernels
            _programs[key] = program
        _programs.move_to_end(key)
    return program, leaves


def _settings(stage: Stage, types: Types, target: Target) -> Settings:
    if target.device.platform != "cpu":
        return _UNTUNED if target.device.platform == "gpu" else {}
    single = any(dtype == np.float32 for _, dtype in types)
    few, many, spares_memory = stage.optimisation
    # A pass's sums are too rough in single precision unless it is compiled in full.
    many = 2 if single and (few, many) == (0, 1) else many
    level = {"quick": few, "light": min(many, 1), "fast": many}[target.mode]
    fused = _FUSED_SUMS if target.mode == "fast" and level and not single else {}
    order = _LEAST_SCRATCH if spares_memory else {}
    # Whole programs already compile side by side.
    return _BY_LEVEL[level] | {"xla_cpu_parallel_codegen_split_count": 1} | fused | order


def _build(stage: Stage, args: Args, static: Static, target: Target) -> _Program:
    note_started()
    leaves, structure = jax.tree.flatten(args)
    types, entry = types_of(leaves), None
    options = _settings(stage, types, target)
    if not target.placed:
        leaves = [jax.ShapeDtypeStruct(*each) for each in types]
        key = (structure, types, tuple(static.items()), tuple(options.items()))
        entry = cache.entry(stage.function, key, target.device)
    if kept := cache.read(entry, target.device):
        return _Program(kept.results, kept.types, _compiler.submit(kept.load))

    _notice.compiling()
    found = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        given = jax.tree.unflatten(structure, leaves)
        values, results = jax.tree.flatten(stage.function(*given, **static))
        found.append(results)
        return values

    flat.__name__ = flat.__qualname__ = stage.function.__name__
    with run_by(None), _not_collecting():
        lowered = jax.jit(flat).lower(*leaves)
    _notice.tick()
    compiled = _compiler.submit(_compile, lowered, options, entry, found[0])
    return _Program(found[0], types_of(lowered.out_info), compiled)


@contextlib.contextmanager
def _not_collecting() -> Iterator[None]:
    """A trace makes many objects that all stay alive, so collecting garbage only slows it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile(
    lowered: Lowered, options: Settings, entry: Path | None, results: PyTreeDef
) -> cache.Stored:
    options = {name: value for name, value in options.items() if name not in _unknown}
    taken = cache.taken_from_jax()
    try:
        compiled = lowered.compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        # XLA's options come and go with its versions.
        unknown = [name for name in options if name in str(error)]
        if not unknown:
            raise
        _unknown.update(unknown)
        return _compile(lowered, options, entry, results)
    kernels = 1 + (compiled.as_text() or "").count(" fusion(")
    if entry is not None and cache.taken_from_jax() == taken:
        cache.write(entry, compiled, kernels, results, types_of(lowered.out_info))
    if kernels > 100:
        # glibc keeps the hundreds of megabytes that the compiler has freed, unless it is asked.
        with contextlib.suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
    return cache.Stored(compiled, kernels)
