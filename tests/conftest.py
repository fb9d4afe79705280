import math
import os
import tempfile

import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._api import calls
from jaxtrans._jax.rows import LARGE_ROWS
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import size_classes
from tests.designs import GROUPED, bent, grouped, mixed, model_1, unequal

# The cache is on, as it is for users. The workers share a new folder, unless one is named for
# several runs to share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxtrans-tests-")
    os.environ["JAXTRANS_CACHE"] = os.environ.get("JAXTRANS_TEST_CACHE", _cache.name)
os.environ["MPLBACKEND"] = "Agg"
_settings = programs._settings
_MOST_CALLED = {"loss_at", "working_and_tangent", "_matrices", "_penalised_error", "solve_pullback"}


def settings(stage, types, target):
    """Whatever `environment` has asked of XLA, a large sample's programs are optimised as they are
    for users. Others that users would get in full run too briefly here to repay it, and a few that
    hundreds of small fits share repay a little more than users give them.
    """
    found = _settings(stage, types, target)
    if found and target.mode == "quick" and stage.function.__name__ in _MOST_CALLED:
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


# These go first, so that the workers finish together.
SLOWEST = ["test_remedies.py", "test_sharding.py", "test_sklearn.py", "test_combinations.py"]
SLOWEST += ["test_batching.py", "test_joint_pure.py", "test_package.py", "test_lowering.py"]


def pytest_configure(config):
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in SLOWEST)


@pytest.fixture(scope="session")
def plain_fit():
    return jt.fit(*model_1(500))


@pytest.fixture(scope="session")
def mixed_fit():
    return jt.fit_formula("y ~ s(x) + w + g", mixed(2000))


@pytest.fixture(scope="session")
def scaled_fit():
    options = {"scale": True, "weights": "weight", "clusters": "cluster"}
    return jt.fit_formula("y ~ s(x) + w + g", unequal(2000), **options)


@pytest.fixture(scope="session")
def censored_fit():
    """With a cap, rounding in half of the rows, and two gross errors."""
    data = unequal(2000)
    data["step"] = np.where(data.index % 2, 2.0, 0)
    data["y"] = np.where(data.step > 0, 2 * (data.y / 2).round(), data.y).clip(max=42)
    data.loc[[10, 20], "y"] = 0.001
    options = {"scale": "s(x) + w", "weights": "weight", "clusters": "cluster"}
    censoring = jt.Censoring(top=42, rounded="step")
    return jt.fit_formula("y ~ s(x) + w + g", data, censoring=censoring, **options)


@pytest.fixture(scope="session")
def spline_fit():
    return jt.fit_formula("y ~ s(x) + w + g", bent(2000), transform="spline")


@pytest.fixture(scope="session")
def grouped_fit():
    return jt.fit_formula(GROUPED, grouped(2000))
