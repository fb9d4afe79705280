"""One job on one device, in a process of its own. It sends each figure as soon as it has it."""

import collections
import cProfile
import itertools
import pstats
import tempfile
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from common import host_time, peak_bytes, seconds
from gpu_jobs import JOBS, Job

# The CPU takes minutes over a job of this many rows, so its first call stands for its time.
ONCE_ON_A_CPU = 10**8
_WARM_CALLS = 9
_WARM_SECONDS = 2.0
_KERNELS = 15
_FUNCTIONS = 40


class Order(NamedTuple):
    name: str
    rows: int
    batching: str  # "gpu" for the card or its stand-in, and "cpu" for the CPU beside it
    platform: str
    profiles: bool = False

    @property
    def job(self) -> Job:
        return JOBS[self.name]._replace(rows=self.rows)


def serve(order: Order, parent: Connection) -> None:
    try:
        _measure(order, parent)
    except Exception as error:
        traceback.print_exc()
        parent.send({"failure": f"{type(error).__name__}: {error}".splitlines()[0]})


def _measure(order: Order, parent: Connection) -> None:
    if order.platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if jax.default_backend() != order.platform:
        raise RuntimeError("JAX has fallen back to the CPU.")
    work = order.job.work(order.batching)
    start = time.monotonic()
    result = jax.block_until_ready(work.call())
    found = {"first": (start, time.monotonic()), "values": np.asarray(work.values(result), float)}
    if order.batching == "cpu":
        found["errors"] = np.asarray(work.errors(result), float)
    del result  # a fit holds its rows on the device
    parent.send(found)
    if order.batching == "cpu" and order.rows >= ONCE_ON_A_CPU:
        return

    parent.send({"is_ready": True})
    parent.recv()  # the other workers have been paused
    parent.send({"warm": _warm_seconds(work.call)})
    if order.batching == "cpu":
        return
    stats = jax.local_devices()[0].memory_stats() or {}
    parent.send({"device_peak": stats.get("peak_bytes_in_use"), "host_peak": peak_bytes()})
    parent.send({"host_share": host_time(work.call)[1]})
    if order.profiles:
        functions = _slowest_functions(work.call)
        parent.send({"kernels": _slowest_kernels(work.call), "functions": functions})


def _warm_seconds(call: Callable[[], Any]) -> float:
    times = [seconds(call)]
    while len(times) < _WARM_CALLS and sum(times) < _WARM_SECONDS:
        times.append(seconds(call))
    return float(np.median(times))


def _slowest_functions(call: Callable[[], Any]) -> list[list[str]]:
    """For each of jaxtrans's: its name, its calls, and its milliseconds with all that it calls."""
    with cProfile.Profile() as profile:
        seconds(call)
    functions = [
        (whole, calls, f"{Path(file).stem}.{name}")
        for (file, _, name), (_, calls, _, whole, _) in pstats.Stats(profile).stats.items()
        if "jaxtrans" in Path(file).parts
    ]
    slowest = sorted(functions, reverse=True)[:_FUNCTIONS]
    return [[name, f"{calls:,}", f"{1000 * whole:.1f}"] for whole, calls, name in slowest]


def _slowest_kernels(call: Callable[[], Any]) -> list[list[str]]:
    """For each: its program, its name, its launches, its milliseconds and its share of them all."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            seconds(call)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    durations = collections.defaultdict(list)
    on_card = [plane for plane in profile.planes if plane.name.startswith("/device:GPU")]
    for plane in on_card or profile.planes:
        for event in itertools.chain.from_iterable(line.events for line in plane.lines):
            program = dict(event.stats).get("hlo_module")
            # A CPU's kernels lie among its other events, and its loops enclose their kernels.
            if on_card or (program and not event.name.startswith(("while", "cond", "call"))):
                durations[program or "", event.name[:80]].append(event.duration_ns / 1e6)
    total = sum(map(sum, durations.values()))
    slowest = sorted(durations.items(), key=lambda item: -sum(item[1]))[:_KERNELS]
    return [
        [*kernel, f"{len(times):,}", f"{sum(times):.2f}", f"{sum(times) / total:.0%}"]
        for kernel, times in slowest
    ]
