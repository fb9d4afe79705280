"""The default memory budget, and running out of memory."""

import jax
import pytest

import jaxtrans as jt
from jaxtrans._jax.hardware import CPU, GPU
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing.budget import default_budget, explaining_memory
from tests.designs import model_1

GIB = 2**30


class Card:
    platform = "gpu"

    def __init__(self, stats):
        self.stats = stats

    def memory_stats(self):
        if self.stats is None:
            raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: the device is not addressable")
        return self.stats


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
