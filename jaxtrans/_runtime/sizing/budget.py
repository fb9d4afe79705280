"""How much memory a device can spare, and what is said when it runs out."""

import contextlib
import math
from collections.abc import Iterator

import jax

from jaxtrans._errors import InputError
from jaxtrans._jax.hardware import Hardware

_budgets: dict[jax.Device, int] = {}


def default_budget(hardware: Hardware, device: jax.Device) -> int:
    """A power of two, from a quarter to a half of what an accelerator has free.

    Programs are compiled for a budget, so the last one is kept for as long as it roughly fits.
    """
    stats = None
    if hardware.vectorises and device.platform != "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a device that is only described
            stats = device.memory_stats()
    if not stats or "bytes_limit" not in stats:
        return hardware.memory
    free = max(stats["bytes_limit"] - stats.get("bytes_in_use", 0), 2**21)
    share = 2 ** math.floor(math.log2(free / 2))
    kept = _budgets.get(device, 0)
    _budgets[device] = kept if share / 2 <= kept <= free * 3 / 4 else share
    return _budgets[device]


class OutOfMemoryError(jax.errors.JaxRuntimeError, InputError):
    """It is JAX's error too, so that code which catches that still does."""


@contextlib.contextmanager
def explaining_memory() -> Iterator[None]:
    """JAX reports a failed allocation at the call, or later, when a result is first read."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        said = str(error).strip().partition("\n")[0]
        is_memory = "RESOURCE_EXHAUSTED" in said or "Out of memory" in said
        if isinstance(error, InputError) or not is_memory:
            raise
        raise OutOfMemoryError(
            "The device ran out of memory. Pass a smaller memory= (in bytes, such as 2**28), which "
            'cuts the work into smaller pieces; or dtype="float32", which halves the rows\' '
            f"arrays; or divide the rows over several devices with mesh=. JAX said: {said}"
        ) from error
