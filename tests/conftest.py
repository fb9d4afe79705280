import os

import pytest

import jaxtrans as jt
from jaxtrans._runtime import programs
from tests.designs import mixed, model_1

os.environ["JAXTRANS_CACHE"] = "off"
os.environ["MPLBACKEND"] = "Agg"

# Nearly all of the suite's time is compilation, so every program is compiled the quick way. The
# tests that start a process of their own use the real settings.
_jitted = programs.jitted
programs.jitted = lambda function, static, mode: _jitted(function, static, "quick")


@pytest.fixture(scope="session")
def plain_fit():
    return jt.fit(*model_1(500))


@pytest.fixture(scope="session")
def mixed_fit():
    return jt.fit_formula("y ~ s(x) + w + g", mixed(2000))
