"""The JAX settings under which the core runs, whatever the caller's are."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def core_settings() -> Iterator[None]:
    """Lift the debugging aids that the core cannot work under, for this thread and this block."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """Leave the caller's `jax.set_mesh`."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


@contextlib.contextmanager
def host_settings() -> Iterator[None]:
    """The settings of a fit, which works in 64 bits and returns NumPy values."""
    with (
        core_settings(),
        without_mesh(),
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.threefry_partitionable(True),
    ):
        yield


def default_device() -> jax.Device:
    """The device that the caller's `jax.default_device` names, or JAX's own choice."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
