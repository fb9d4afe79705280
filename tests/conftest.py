import os
import tempfile

import pytest

import jaxtrans as jt
from tests.designs import mixed, model_1

# The cache is on, as it is for users, in a new folder that the workers of one run share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxtrans-tests-")
    os.environ["JAXTRANS_CACHE"] = _cache.name
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def plain_fit():
    return jt.fit(*model_1(500))


@pytest.fixture(scope="session")
def mixed_fit():
    return jt.fit_formula("y ~ s(x) + w + g", mixed(2000))
