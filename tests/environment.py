"""A plugin with the settings that must be made before NumPy and JAX start."""

import gc
import importlib.metadata
import os

# Most programs here run once on a few rows, so optimising them takes longer than it saves.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers fill the cores already
# Tracing is much of the time. It need not record where each operation came from, nor stop so often
# to collect garbage.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000, 20, 20)
# In the workers, glibc keeps the blocks that the compiler frees, since it soon asks for them again.
_MALLOC = {"tcache_count": 2000, "trim_threshold": 2**29, "mmap_threshold": 2**25, "top_pad": 2**24}
os.environ.setdefault(
    "GLIBC_TUNABLES", ":".join(f"glibc.malloc.{name}={value}" for name, value in _MALLOC.items())
)

# With cores of its own, a worker's threads do not spin on those that the other workers need.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    _cores, _workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    if len(_cores) >= _workers:
        os.sched_setaffinity(
            0, _cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % _workers :: _workers]
        )
