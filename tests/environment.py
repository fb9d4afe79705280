"""A plugin with the settings that must be made before NumPy and JAX start."""

import gc
import importlib.metadata
import os

import pytest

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


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["cpu", "gpu", "stand-in"],
        default="cpu",
        help="where jaxtrans runs; a stand-in is a CPU with the work arranged as for a GPU",
    )


def pytest_load_initial_conftests(early_config):
    device = os.environ["JAXTRANS_TEST_DEVICE"] = early_config.known_args_namespace.device
    if device == "gpu":
        # Otherwise each worker would claim three quarters of the card.
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
    if device == "cpu":
        # Most programs here run once on a few rows, so optimising them takes longer than it saves.
        quick = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        if importlib.metadata.version("jaxlib").startswith("0.10."):
            quick += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", quick)


def _with_packages_required(report):
    """CI installs every optional package, so there a test may not skip for want of one."""
    is_skip = report.skipped and isinstance(report.longrepr, tuple)
    if os.environ.get("CI") and is_skip and "could not import" in report.longrepr[2]:
        report.outcome = "failed"
        report.longrepr = f"CI needs every optional package. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _with_packages_required((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _with_packages_required((yield))
