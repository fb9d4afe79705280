"""The default memory budget, and running out of memory."""

import ctypes

import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._core.design.blocks import Shape
from jaxtrans._jax.hardware import CPU, GPU
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import driver, size_classes
from jaxtrans._runtime.sizing.budget import default_budget, explaining_memory
from tests.compiling import DEVICE
from tests.designs import model_1

GIB = 2**30


class Card:
    platform = "gpu"

    def __init__(self, stats, ordinal=None):
        self.stats = stats
        self.local_hardware_id = ordinal

    def memory_stats(self):
        if self.stats is None:
            raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: the device is not addressable")
        return self.stats


class Driver:
    """NVIDIA's, for a machine whose second card has so many bytes free."""

    def __init__(self, free, failing=None):
        self.free = free
        self.failing = failing
        self.calls = []

    def __getattr__(self, name):
        def function(first, second=None):
            if name == self.failing:
                return 201
            self.calls.append(name)
            if name == "cuDeviceGet":
                assert second == 1
            if name == "cuMemGetInfo_v2":
                first._obj.value = self.free
                second._obj.value = 80 * GIB
            return 0

        return function


@pytest.mark.parametrize(
    ("stats", "unclaimed", "budget"),
    [
        ({"bytes_limit": 60, "pool_bytes": 60}, 19, 16),  # JAX has claimed its share
        ({"bytes_limit": 60, "pool_bytes": 60}, 0, 16),  # and others have the rest
        ({"bytes_limit": 60, "pool_bytes": 0}, 79, 16),  # it claims memory as it needs it
        ({"bytes_limit": 60, "pool_bytes": 0}, 5, 2),  # and others have most of the card
        ({"bytes_limit": 60, "pool_bytes": 12, "bytes_in_use": 10}, 1, 1),
        ({"bytes_limit": 60, "bytes_in_use": 10}, 5, 2),  # an allocator that names no pool
        ({}, 3, 1),  # one that says nothing
    ],
)
def test_the_default_leaves_out_what_other_processes_hold(stats, unclaimed, budget, monkeypatch):
    monkeypatch.setattr(ctypes, "CDLL", lambda _: Driver(unclaimed * GIB))
    card = Card({name: size * GIB for name, size in stats.items()}, 1)
    assert default_budget(GPU, card) == budget * GIB


def test_a_driver_that_fails_is_left_as_it_was_and_the_allocator_decides(monkeypatch):
    failing = Driver(GIB, "cuMemGetInfo_v2")
    monkeypatch.setattr(ctypes, "CDLL", lambda _: failing)
    assert default_budget(GPU, Card({"bytes_limit": 60 * GIB}, 1)) == 16 * GIB
    assert failing.calls[-2:] == ["cuCtxPopCurrent_v2", "cuDevicePrimaryCtxRelease_v2"]


@pytest.mark.card
@pytest.mark.skipif(DEVICE != "gpu", reason="needs a card")
def test_a_real_driver_says_what_is_free_and_jax_what_it_holds():
    card = jax.devices()[0]
    held = jax.device_put(np.ones(2**20, np.uint8)).block_until_ready()
    assert card.memory_stats()["pool_bytes"] >= held.nbytes
    assert 0 < driver.unclaimed_bytes(card) < 2**41
    assert default_budget(GPU, card) <= card.memory_stats()["bytes_limit"] / 2


@pytest.mark.parametrize(("rows", "columns"), [(2**20, 32), (2**21, 4), (10**7, 3)])
def test_a_large_fit_keeps_few_spare_columns_however_large_the_card(rows, columns):
    three_curves = Shape(3, 0, (), 0, 100, 2)
    room = size_classes.class_for(three_curves, rows, GPU.padded_rows(64 * GIB), borrow=False)
    assert (room.sparse + room.linear, room.factors) == (columns, columns == 32)


@pytest.mark.parametrize(("limit", "used", "budget"), [(12, 0, 4), (60, 0, 16), (60, 57, 1)])
def test_the_default_follows_what_a_card_has_free(limit, used, budget):
    card = Card({"bytes_limit": limit * GIB, "bytes_in_use": used * GIB})
    assert default_budget(GPU, card) == budget * GIB


def test_a_fits_own_rows_do_not_change_the_budget_that_its_programs_were_compiled_for():
    card, budgets = Card({"bytes_limit": 17 * GIB}), []
    for used in (0, 2, 0, 12):
        card.stats["bytes_in_use"] = used * GIB
        budgets.append(default_budget(GPU, card) // GIB)
    assert budgets == [8, 8, 8, 2]


def test_a_device_that_cannot_be_asked_gets_a_fixed_budget():
    assert default_budget(GPU, Card(None)) == default_budget(GPU, jax.devices()[0]) == 4 * GIB
    assert default_budget(CPU, jax.devices()[0]) == GIB // 4


@pytest.mark.parametrize("function", [jt.fit, jt.estimate])
def test_running_out_of_memory_names_the_remedies(function, monkeypatch):
    def allocate(*_):
        return jax.numpy.zeros((2**30, 2**29), "uint8").block_until_ready()

    monkeypatch.setattr(programs, "call", allocate)
    with pytest.raises(jt.InputError, match=r"out of memory.*memory=.*dtype=") as caught:
        function(*model_1(500))
    assert isinstance(caught.value, jax.errors.JaxRuntimeError)


def test_other_errors_pass_as_they_are():
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"^INTERNAL"), explaining_memory():
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")
