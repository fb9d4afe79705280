"""Asking NVIDIA's driver what a card has free, as JAX knows only of its own allocations."""

import contextlib
import ctypes

import jax

_LIBRARY = "libcuda.so.1"


def unclaimed_bytes(device: jax.Device) -> int | None:
    """What no process holds on a card, or None if its driver cannot be asked."""
    if device.platform != "gpu" or device.local_hardware_id is None:
        return None
    try:
        return _ask(ctypes.CDLL(_LIBRARY), device.local_hardware_id)
    except (OSError, AttributeError):  # another maker's card, or one that is only described
        return None


def _ask(driver: ctypes.CDLL, ordinal: int) -> int:
    def call(name: str, *arguments: object) -> None:
        if status := getattr(driver, name)(*arguments):
            raise OSError(f"{name} returned {status}")

    card = ctypes.c_int()
    context = ctypes.c_void_p()
    free = ctypes.c_size_t()
    total = ctypes.c_size_t()
    with contextlib.ExitStack() as undo:
        call("cuDeviceGet", ctypes.byref(card), ordinal)
        # The primary context is the one that XLA uses, so no new one is made.
        call("cuDevicePrimaryCtxRetain", ctypes.byref(context), card)
        undo.callback(call, "cuDevicePrimaryCtxRelease_v2", card)
        call("cuCtxPushCurrent_v2", context)
        undo.callback(call, "cuCtxPopCurrent_v2", ctypes.byref(context))
        call("cuMemGetInfo_v2", ctypes.byref(free), ctypes.byref(total))
    return free.value
