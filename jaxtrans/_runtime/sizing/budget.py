"""How much memory a device can spare, and what is said when it runs out."""

import contextlib
import math
from collections.abc import Iterator

import jax

from jaxtrans._errors import InputError
from jaxtrans._jax.hardware import Hardware
from jaxtrans._runtime.sizing import driver

_budgets: dict[jax.Device, int] = {}


def default_budget(hardware: Hardware, device: jax.Device) -> int:
    """A power of two, from a quarter to a half of what an accelerator has free.

    Programs are compiled for a budget, so the last one is kept for as long as it roughly fits.
    """
    if not hardware.vectorises or device.platform == "cpu":
        return hardware.memory
    free = _free_bytes(device)
    if free is None:
        return hardware.memory
    free = max(free, 2**21)
    share = 2 ** math.floor(math.log2(free / 2))
    kept = _budgets.get(device, 0)
    _budgets[device] = kept if share / 2 <= kept <= free * 3 / 4 else share
    return _budgets[device]


def _free_bytes(device: jax.Device) -> int | None:
    """What JAX could still allocate, or None if nothing says.

    Its allocator has a limit, which takes no account of other processes. On a shared card it can
    have only the pool that it holds already, and what nobody holds.
    """
    try:
        stats = device.memory_stats() or {}
    except jax.errors.JaxRuntimeError:  # a device that is only described
        return None
    used = stats.get("bytes_in_use", 0)
    limits = []
    if stats.get("bytes_limit", 0) > 0:
        limits.append(stats["bytes_limit"])
    if (unclaimed := driver.unclaimed_bytes(device)) is not None:
        limits.append(max(stats.get("pool_bytes", 0), used) + unclaimed)
    return min(limits) - used if limits else None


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
