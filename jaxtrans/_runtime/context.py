"""The caller's JAX context: what a fit sets aside, and the device and the mesh that it follows."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxtrans._jax.hardware import CPU, GPU, Hardware
from jaxtrans._jax.tracing import core_settings
from jaxtrans._runtime import interrupts
from jaxtrans._runtime.sizing.budget import explaining_memory
from jaxtrans._runtime.threads import check_not_forked

T = TypeVar("T")


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """Leave the caller's `jax.set_mesh`."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


@contextlib.contextmanager
def host_settings() -> Iterator[None]:
    """The settings of a fit, which works in 64 bits and returns NumPy values."""
    check_not_forked()
    with (
        interrupts.never_lost(),
        explaining_memory(),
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


def hardware_for(batching: str, device: jax.Device) -> Hardware:
    """The kind of device that work is arranged for."""
    if batching == "auto":
        batching = device.platform
    return CPU if batching == "cpu" else GPU


def callers_mesh(arguments: object) -> AbstractMesh | None:
    """The mesh of the caller's `jax.set_mesh`, or else the one in the types of the arguments."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    # Inside the caller's `shard_map`, the arguments are one device's own.
    return None if mesh is None or AxisType.Manual in mesh.axis_types else mesh


def with_auto_axes(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))


def on_auto_axes(mesh: AbstractMesh, function: Callable[..., T], *args: object) -> T:
    """Call a function that leaves sharding to the compiler. Every device gets its whole result."""
    with jax.sharding.use_abstract_mesh(mesh):
        if AxisType.Explicit in mesh.axis_types:
            function = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        return function(*args)
