import os
import tempfile

import jax
import numpy as np
import pytest

import jaxtrans as jt
from tests.compiling import DEVICE, jax_cache
from tests.designs import GROUPED, bent, grouped, mixed, model_1, unequal, with_zeros

# The cache is on, as it is for users. The workers share a new folder, unless one is named for
# several runs to share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxtrans-tests-")
    os.environ["JAXTRANS_CACHE"] = os.environ.get("JAXTRANS_TEST_CACHE", _cache.name)
os.environ["MPLBACKEND"] = "Agg"


# These go first, so that the workers finish together.
SLOWEST = ["test_remedies.py", "test_sklearn.py", "test_sharding.py", "test_combinations.py"]
SLOWEST += ["test_batching.py", "test_joint_pure.py", "test_package.py", "test_lowering.py"]
SLOWEST += ["test_panels.py", "test_panel_options.py", "test_fitting.py", "test_interactions.py"]


def pytest_configure(config):
    config.option.loadscopereorder = False
    if DEVICE == "gpu" and jax.default_backend() != "gpu":
        raise pytest.UsageError("JAX has no GPU. See docs/gpus.md, or pass --device=stand-in.")


def pytest_report_header():
    return f"JAX {jax.__version__}, --device={DEVICE}, on {jax.devices()[0].device_kind}"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in SLOWEST)


@pytest.fixture
def matplotlib():
    pytest.importorskip("matplotlib")


@pytest.fixture
def no_jax_cache():
    """For tests of jaxtrans's cache, which stores nothing that came from JAX's."""
    with jax_cache(None):
        yield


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


@pytest.fixture(scope="session")
def zeros_fit():
    return jt.fit_formula("y ~ s(x) + w + d + g", with_zeros(2900), zeros=True)
