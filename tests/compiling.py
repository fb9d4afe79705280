"""How the tests and their subprocesses compile, so that they share their programs."""

import contextlib
import math
import os

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxtrans._api import calls
from jaxtrans._jax.rows import LARGE_ROWS
from jaxtrans._prediction import predictor
from jaxtrans._runtime import context, options, programs
from jaxtrans._runtime.sizing import size_classes

DEVICE = os.environ.get("JAXTRANS_TEST_DEVICE", "cpu")
_settings = programs._settings
_SHARED = {64, 136, 384, 2304}  # the nodes, pairs of terms, coefficients and rows of most fits
_MOST_CALLED = {"loss_at", "working_and_tangent", "_matrices", "_penalised_error", "solve_pullback"}


def settings(stage, types, target):
    """Whatever `environment` has asked of XLA, a large sample's programs are optimised as they are
    for users. Others that users would get in full run too briefly here to repay it, and a few that
    hundreds of small fits share repay a little more than users give them.
    """
    found = _settings(stage, types, target)
    sizes = {size for shape, _ in types for size in shape if size > 32}
    is_shared = sizes <= _SHARED and all(dtype != "float32" for _, dtype in types)
    if found and is_shared and stage.function.__name__ in _MOST_CALLED:
        return found | {"xla_backend_optimization_level": 1}
    if not found or "xla_backend_optimization_level" in found:
        return found
    matrices = (shape for shape, _ in types if len(shape) == 2 and shape[0] != shape[1])
    if max(map(math.prod, matrices), default=0) >= LARGE_ROWS:
        return found | {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
    return found | {"xla_backend_optimization_level": 1}


def as_for_a_gpu(batching, device):
    return context.hardware_for("gpu" if batching == "auto" else batching, device)


@contextlib.contextmanager
def jax_cache(folder):
    """JAX's own cache in a folder, or off for None, here and in any subprocess."""
    settings = {
        "jax_compilation_cache_dir": str(folder or ""),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}

    def update(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name.upper(), str(value))
        update(settings)
        try:
            yield
        finally:
            update(before)


# A card, and its stand-in, get the compiler's options that users get.
if DEVICE == "cpu":
    programs._settings = settings
    calls.QUICK_WORK *= 20  # a test calls each of its pure functions only once or twice
elif DEVICE == "stand-in":
    options.hardware_for = predictor.hardware_for = as_for_a_gpu
# Whichever test comes first, smaller samples borrow the programs for 2,000 rows.
size_classes._used.update(rows={2304}, coefficients={384})
