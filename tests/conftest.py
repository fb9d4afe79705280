import os

import pytest

import jaxtrans as jt
from tests.designs import mixed, model_1

os.environ["JAXTRANS_CACHE"] = "off"
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def plain_fit():
    return jt.fit(*model_1(500))


@pytest.fixture(scope="session")
def mixed_fit():
    return jt.fit_formula("y ~ s(x) + w + g", mixed(2000))
