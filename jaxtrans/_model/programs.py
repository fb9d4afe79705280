"""Compiling and running the core from the host, in 64-bit mode and with little waiting."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxtrans._model import cache

# Below this many rows the wait for a fit is nearly all compilation, which these
# settings shorten about threefold.
QUICK_ROWS = 50_000
_QUICK = ({"xla_backend_optimization_level": 0}, {"xla_cpu_use_fusion_emitters": False})

_capacities: list[int] = []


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
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        with jax.numpy_dtype_promotion("standard"), jax.debug_nans(False), jax.debug_infs(False):
            with jax.threefry_partitionable(True):
                yield


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those of the settings that this version of XLA knows."""
    known: dict[str, Any] = {}
    for option in _QUICK if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(option)
            known |= option
    return known


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[int, ...], quick: bool) -> Any:
    options = _quick_options() if quick else None
    return jax.jit(function, static_argnums=static, compiler_options=options or None)


def run(function: Callable[..., Any], *args: Any, static: tuple[int, ...] = (), quick: bool) -> Any:
    """Call a function of the core, compiled for speed or, if `quick`, compiled quickly."""
    with host_settings():
        if cache.is_enabled():
            return cache.call(
                lambda: _jitted(function, static, quick), function, args, static, quick
            )
        return _jitted(function, static, quick)(*args)


def to_host(tree: Any) -> Any:
    """NumPy copies of arrays that every process holds in full, with floats as float64."""

    def fetch(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype.kind == "f" else array

    return jax.tree.map(fetch, tree)
