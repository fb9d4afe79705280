"""Run jobs on a GPU and on the same machine's CPU, and compare their results and their times.

First calls, which are mostly compilation, are made side by side. Every other process is paused
while a warm call is timed. The status is 1 if a job fails or disagrees with the CPU, or none ends.
"""

import argparse
import contextlib
import fnmatch
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import table
from gpu_jobs import JOBS
from gpu_worker import ONCE_ON_A_CPU, Order, serve

from jaxtrans._runtime.environment import CORES

MOST_GAP = {"float64": 1 / 1000, "float32": 1 / 20}  # from the CPU's results, in standard errors
_CACHE = Path(__file__).resolve().parents[1] / ".cache" / "card"
_HEADER = ["job", "rows", "first, s", "warm, s", "the host's share", "card's peak, GiB"]
_HEADER += ["host's peak, GiB", "the CPU, s", "the CPU over the card", "gap, se", "verdict"]


class Worker:
    """A process that carries out an order, and the figures that it has sent."""

    def __init__(self, order: Order) -> None:
        self.order = order
        self.found: dict[str, Any] = {}
        self.pauses: list[tuple[float, float]] = []
        self.has_ended = False
        context = multiprocessing.get_context("spawn")
        self.connection, self._far_end = context.Pipe()
        self.process = context.Process(target=serve, args=(order, self._far_end), daemon=True)

    @property
    def first_seconds(self) -> float | None:
        """Without the time for which it was paused."""
        if "first" not in self.found:
            return None
        start, end = self.found["first"]
        return end - start - sum(max(min(end, b) - max(start, a), 0) for a, b in self.pauses)

    def start(self) -> None:
        self.process.start()
        self._far_end.close()

    def receive(self) -> None:
        try:
            self.found |= self.connection.recv()
        except (EOFError, OSError):
            self.process.join()
            self.has_ended = True
            if self.process.exitcode:
                self.found.setdefault("failure", f"exit status {self.process.exitcode}")

    def time_alone(self, others: list["Worker"], deadline: float) -> None:
        start = time.monotonic()
        for other in others:
            os.kill(other.process.pid, signal.SIGSTOP)
        with contextlib.suppress(OSError):  # it has died, as `receive` will find
            self.connection.send(None)
        while not self.has_ended and self.connection.poll(max(deadline - time.monotonic(), 0)):
            self.receive()
        for other in others:
            os.kill(other.process.pid, signal.SIGCONT)
            other.pauses.append((start, time.monotonic()))


def _has_room(worker: Worker, running: list[Worker]) -> bool:
    """A device's memory holds one large job at a time, beside the small ones."""
    taken = {other.order.platform for other in running if other.order.job.is_large}
    return not (worker.order.job.is_large and worker.order.platform in taken)


def _as_they_end(workers: list[Worker], at_once: int, deadline: float) -> Iterator[Worker]:
    """Start the workers in their order, as there is room. None outlives the deadline."""
    waiting = list(workers)
    running: list[Worker] = []
    try:
        while (waiting or running) and time.monotonic() < deadline:
            for worker in list(waiting):
                if len(running) < at_once and _has_room(worker, running):
                    worker.start()
                    waiting.remove(worker)
                    running.append(worker)
            connections = [worker.connection for worker in running]
            ready = multiprocessing.connection.wait(connections, deadline - time.monotonic())
            worker = next((each for each in running if each.connection in ready), None)
            if worker is None:
                break
            worker.receive()
            if worker.found.pop("is_ready", False):
                others = [o for o in running if o is not worker and o.process.is_alive()]
                worker.time_alone(others, deadline)
            if worker.has_ended:
                running.remove(worker)
                yield worker
    finally:
        for worker in running:
            worker.process.kill()


def _gap(card: Worker, cpu: Worker) -> float | None:
    """The greatest difference between their results, in standard errors."""
    if "values" not in card.found or "values" not in cpu.found:
        return None
    if card.found["values"].shape != cpu.found["values"].shape:  # some resamples have failed
        return np.inf
    return float(np.max(abs(card.found["values"] - cpu.found["values"]) / cpu.found["errors"]))


def _verdict(card: Worker, cpu: Worker) -> str:
    for where, worker in (("", card), (" on the CPU", cpu)):
        if "failure" in worker.found:
            return f"FAILED{where}: {worker.found['failure'][:120]}"
    gap = _gap(card, cpu)
    if gap is not None and not gap <= MOST_GAP[card.order.job.dtype]:
        return "FAILED: the results differ"
    return "agrees" if card.has_ended and cpu.has_ended else "out of time"


def _cell(value: float | None, form: str, unit: float = 1) -> str:
    return "" if value is None else format(value / unit, form)


def _row(card: Worker, cpu: Worker) -> list[str]:
    warm = card.found.get("warm")
    is_once = cpu.order.rows >= ONCE_ON_A_CPU
    usual = cpu.first_seconds if is_once else cpu.found.get("warm")
    return [
        card.order.name,
        f"{card.order.rows:,}",
        _cell(card.first_seconds, ".1f"),
        _cell(warm, ".3g"),
        _cell(card.found.get("host_share"), ".0%"),
        _cell(card.found.get("device_peak"), ".2f", 2**30),
        _cell(card.found.get("host_peak"), ".2f", 2**30),
        f"{usual:.0f} (first)" if usual and is_once else _cell(usual, ".3g"),
        _cell(usual, ".3g", warm) if warm else "",
        _cell(_gap(card, cpu), ".0e"),
        _verdict(card, cpu),
    ]


def _write_profile(path: Path, card: Worker) -> None:
    title = f"{card.order.name}, {card.order.rows:,} rows"
    with path.open("a", encoding="utf-8") as stream, contextlib.redirect_stdout(stream):
        table(title, ["program", "kernel", "launches", "ms", "share"], card.found["kernels"])
        table(f"{title}, on the host", ["function", "calls", "ms"], card.found["functions"])


def _rows(
    pairs: dict[str, tuple[Worker, Worker]], arguments: argparse.Namespace, deadline: float
) -> Iterator[list[str]]:
    """Each job's row as it ends, and then those of the jobs that ran out of time."""
    left = dict(pairs)
    workers = [worker for pair in pairs.values() for worker in pair]
    for worker in _as_they_end(workers, arguments.workers, deadline):
        if "kernels" in worker.found:
            _write_profile(arguments.profile, worker)
        if all(each.has_ended for each in pairs[worker.order.name]):
            yield _row(*left.pop(worker.order.name))
    yield from (_row(*pair) for pair in left.values())


def _parsed(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("gpu.py card", description=__doc__)
    add = parser.add_argument
    add("jobs", nargs="*", help=f"names, or patterns such as 'fit-*': {', '.join(JOBS)}")
    add("--seconds", type=int, default=540, help="the time limit (default: 540)")
    add("--most-rows", type=float, default=np.inf, help="cut any larger job to this many rows")
    add("--workers", type=int, default=max(2, 3 * CORES // 4), help="processes at once")
    add("--profile", type=Path, metavar="FILE", help="append each job's slowest parts to FILE")
    add("--cache", type=Path, default=_CACHE, metavar="FOLDER", help="for compiled programs")
    add("--stand-in", action="store_true", help="rehearse, with the CPU in the card's place")
    arguments = parser.parse_intermixed_args(argv)
    for pattern in arguments.jobs:
        if not fnmatch.filter(JOBS, pattern):
            parser.error(f"there is no job {pattern!r}. The jobs are {', '.join(JOBS)}.")
    for name, least in {"seconds": 1, "workers": 1, "most_rows": 1000}.items():
        if not getattr(arguments, name) >= least:
            parser.error(f"--{name.replace('_', '-')} must be at least {least}.")
    if arguments.profile and not arguments.profile.parent.is_dir():
        parser.error(f"the folder of {arguments.profile} does not exist. Create it first.")
    patterns = arguments.jobs or ["*"]
    arguments.jobs = [name for name in JOBS if any(fnmatch.fnmatch(name, p) for p in patterns)]
    return arguments


def _keep_programs_in(folder: Path) -> None:
    """For the workers. JAX's own cache takes the pure functions' programs."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    os.environ["JAXTRANS_CACHE"] = str(folder / "jaxtrans")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / "jax")


def main(argv: list[str]) -> bool:
    arguments = _parsed(argv)
    deadline = time.monotonic() + arguments.seconds
    # Otherwise each process would claim three quarters of the card.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if arguments.stand_in:
        platform = "cpu"
        title = "A CPU standing in for a card, so these are not a card's figures"
    elif jax.default_backend() == "gpu":
        platform = "gpu"
        title = jax.devices()[0].device_kind
    else:
        sys.exit("JAX has no GPU. See docs/gpus.md, or rehearse on the CPU with --stand-in.")
    title += f"; {CORES} cores, JAX {jax.__version__}, {arguments.workers} processes at once"
    if any(arguments.cache.glob("*/*")):
        title += f". First calls may load their programs from {arguments.cache}"
    _keep_programs_in(arguments.cache)

    pairs = {}
    for name in arguments.jobs:
        rows = int(min(JOBS[name].rows, arguments.most_rows))
        on_card = Order(name, rows, "gpu", platform, arguments.profile is not None)
        pairs[name] = Worker(on_card), Worker(Order(name, rows, "cpu", "cpu"))
    table(title, _HEADER, _rows(pairs, arguments, deadline))
    verdicts = {_verdict(*pair) for pair in pairs.values()}
    return verdicts - {"out of time"} == {"agrees"}
