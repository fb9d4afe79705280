"""Cards for XLA's GPU compiler, which needs only their description."""

import jax
from jax.experimental import topologies

_COMMON = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
CARDS = {
    "H100": {
        "shared_memory_per_block_optin": 232448,
        "shared_memory_per_core": 233472,
        "threads_per_core_limit": 2048,
        "core_count": 132,
        "fpus_per_core": 128,
        "memory_bandwidth": 3352320000000,
        "l2_cache_size": 52428800,
        "clock_rate_ghz": 1.98,
        "device_memory_size": 84942979072,
        "cuda_compute_capability": "{ major: 9 }",
    },
    "T4": {
        "shared_memory_per_block_optin": 65536,
        "shared_memory_per_core": 65536,
        "threads_per_core_limit": 1024,
        "core_count": 40,
        "fpus_per_core": 64,
        "memory_bandwidth": 320064000000,
        "l2_cache_size": 4194304,
        "clock_rate_ghz": 1.59,
        "device_memory_size": 15835660288,
        "cuda_compute_capability": "{ major: 7 minor: 5 }",
    },
}
# Tuning times candidate kernels, which takes a card.
WITHOUT_TUNING = {"xla_gpu_autotune_level": 0}


def described(name: str, count: int = 1) -> list[jax.Device]:
    """Devices that programs can be compiled for, but not run on."""
    fields = " ".join(f"{key}: {value}" for key, value in (_COMMON | CARDS[name]).items())
    target = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "{name}"'
    )
    found = topologies.get_topology_desc(
        name.lower(), "cuda", target_config=target, topology=f"1x1x{count}"
    )
    return list(found.devices)
