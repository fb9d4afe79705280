"""How the tests and their subprocesses compile, so that they share their programs."""

import math

from jaxtrans._api import calls
from jaxtrans._jax.rows import LARGE_ROWS
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import size_classes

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


programs._settings = settings
# Whichever test comes first, smaller samples borrow the programs for 2,000 rows.
size_classes._used.update(rows={2304}, coefficients={384})
calls.QUICK_WORK *= 20  # a test calls each of its pure functions only once or twice
