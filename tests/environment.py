"""A plugin with the settings that must be made before NumPy and JAX start."""

import importlib.metadata
import os

# Most programs here run once on a few rows, so optimising them takes longer than it saves.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers fill the cores already
