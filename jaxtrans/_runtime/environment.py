"""What a compiled program depends on besides our source: JAX, its settings and the processor."""

import contextlib
import functools
import itertools
import operator
import os
import platform
import re
import subprocess
import sys

import jax
import jaxlib.version
import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# Options that only report, check, choose a device or govern JAX's own cache. Any other is assumed
# to change a program, since a needless compilation costs less than a wrong program.
_HARMLESS = re.compile(
    r"_log_|_logging_|explain_|traceback|pprint|_cache_|_cache$|_guard|debug_(nans|infs)|_leak"
    r"|enable_checks|platform|default_device|_devices$|pjrt_client|cross_host|mtls"
)
# The options of modules that are imported later are not ours.
_chosen = operator.itemgetter(*sorted(itertools.filterfalse(_HARMLESS.search, jax.config.values)))

# The lines of /proc/cpuinfo that name the model and its instructions, on x86, ARM and others.
_CPU_FIELD = re.compile(
    r"(vendor_id|cpu family|model|model name|stepping|flags|Features|CPU \w+|cpu|isa|uarch)\s*:"
)


def jax_options() -> str:
    """The values of those that are in force in this thread."""
    return repr(_chosen(jax.config.values))


@functools.cache
def _processor() -> str:
    """The model, for which XLA tunes its code, and the instructions that it may use."""
    with contextlib.suppress(OSError, ValueError, subprocess.SubprocessError):
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
        with open("/proc/cpuinfo", encoding="ascii") as lines:
            first = itertools.takewhile(str.strip, lines)
            if fields := "".join(filter(_CPU_FIELD.match, first)):
                return fields
    # A processor that cannot be described shares no program with another machine.
    return f"{platform.node()} {platform.processor()}"


def describe(device: jax.Device) -> tuple[object, ...]:
    """Plain data that are the same in two processes only if they can share a program."""
    from jax.extend.backend import get_compile_options

    versions = (sys.version, jax.__version__, jaxlib.version.__version__, np.__version__)
    # XLA divides a loop among as many cores as it had when it compiled.
    host = (platform.machine(), _processor(), CORES)
    target = (device.device_kind, device.client.platform_version, device.id)
    # XLA reads its variable once, so only its own options say what is in force. A plugin for an
    # accelerator reads it again.
    flags = (
        get_compile_options(1, 1).SerializeAsString(),
        [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
    )
    return versions, host, target, flags, jax_options()
