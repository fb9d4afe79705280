"""Compiling and running the core from the host, in 64-bit mode and with little waiting."""

import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrans._runtime import cache

# Below this many rows the wait for a fit is nearly all compilation.
QUICK_ROWS = 50_000
# What to ask of XLA's CPU compiler: "quick" compiles three times sooner, and "lean" nearly halves
# the scratch of a second derivative by giving up some concurrency.
_MODES: dict[str, dict[str, Any]] = {
    "fast": {},
    "quick": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "lean": {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"},
}
_MOST_PROGRAMS = 96

_capacities: list[int] = []
_programs: dict[Any, "Program"] = {}  # from the least recently used
_compiler, _lock = ThreadPoolExecutor(2, "jaxtrans-compile"), threading.RLock()


def capacity_for(rows: int) -> int:
    """The padded size for this many rows. Sizes are reused, so that similar n share programs."""
    headroom, slack, ratio = (1.1, 1.7, 2**0.25) if rows < 100_000 else (1.02, 1.15, 2**0.03125)
    for capacity in _capacities:
        if rows <= capacity <= max(slack * rows, 128):
            return capacity
    _capacities.append(max(128, math.ceil(ratio ** math.ceil(math.log(headroom * rows, ratio)))))
    return _capacities[-1]


@contextlib.contextmanager
def host_settings() -> Iterator[None]:
    """The JAX settings that the core needs, for this thread and this block alone."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.threefry_partitionable(True),
    ):
        yield


@functools.cache
def _known(name: str, value: Any) -> bool:
    """Whether this version of XLA has that option."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.lru_cache(_MOST_PROGRAMS)
def jitted(function: Callable[..., Any], static: tuple[int, ...], mode: str) -> Any:
    wanted = _MODES[mode] if jax.default_backend() == "cpu" else {}
    options = {name: value for name, value in wanted.items() if _known(name, value)}
    return jax.jit(function, static_argnums=static, compiler_options=options or None)


class Program(NamedTuple):
    outputs: Any  # the shapes and types of the results, known before it has compiled
    compiled: Future


def compile_ahead(
    function: Callable[..., Any], *args: Any, static: tuple[int, ...] = (), mode: str
) -> Program:
    """Start compiling for arguments of these shapes, so that Python can trace the next program."""
    leaves, structure = jax.tree.flatten([arg for at, arg in enumerate(args) if at not in static])
    types = tuple((np.shape(leaf), str(getattr(leaf, "dtype", "float64"))) for leaf in leaves)
    key = (tuple(args[at] for at in static), mode, structure, types)
    with _lock, host_settings():
        program = _programs.pop((function, key), None)
        if program is None:
            entry, compiled = cache.entry(function, key), Future[Any]()
            stored = cache.read(entry)
            if stored is not None:
                compiled.set_result(stored)
                program = Program(stored.out_info, compiled)
            else:
                lowered = jitted(function, static, mode).lower(*args)
                program = Program(lowered.out_info, _compiler.submit(_compile, lowered, entry))
        _programs[function, key] = program
        if len(_programs) > _MOST_PROGRAMS:
            del _programs[next(iter(_programs))]
    return program


def _compile(lowered: Any, entry: Any) -> Any:
    with host_settings():
        compiled = lowered.compile()
        cache.write(entry, compiled)
    # glibc keeps the hundreds of megabytes that the compiler has freed, unless it is asked.
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
    return compiled


def run(
    function: Callable[..., Any],
    *args: Any,
    static: tuple[int, ...] = (),
    mode: str,
    sharded: bool = False,
) -> Any:
    """Call a function of the core, compiled in one of the `_MODES`."""
    with host_settings():
        if sharded:
            return jitted(function, static, mode)(*args)
        program = compile_ahead(function, *args, static=static, mode=mode).compiled.result()
        return program(*(arg for at, arg in enumerate(args) if at not in static))


def to_host(tree: Any) -> Any:
    """NumPy copies of arrays that every process holds in full, with floats as float64."""

    def fetch(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype.kind == "f" else array

    return jax.tree.map(fetch, tree)
