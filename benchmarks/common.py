"""Simulation designs, timing and table printing, shared by the benchmarks."""

import argparse
import functools
import resource
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from scipy.special import ndtr

import jaxtrans as jt
from jaxtrans._runtime import programs

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jt.FitWarning)

# b₁, b₂ and σ of equation (14) in Linton, Sperlich and Van Keilegom (2008).
MODELS = {1: (5.0, 2.0, 1.5), 2: (3.5, 1.5, 1.0), 3: (2.5, 1.0, 0.5)}
PAPER_BOUNDS = (-0.5, 1.5)
PAPER_GRID = np.linspace(*PAPER_BOUNDS, 33)
LAWS = ("normal", "gamma", "bimodal", "t5")


def errors(rng: np.random.Generator, law: str, shape: Any) -> np.ndarray:
    """Errors of about unit variance, redrawn below −3 so that Λ⁻¹ exists."""
    draws: dict[str, Callable[[], np.ndarray]] = {
        "normal": lambda: rng.normal(size=shape),
        "gamma": lambda: (rng.gamma(3, size=shape) - 3) / 3**0.5,
        "bimodal": lambda: rng.choice([-0.9, 0.9], shape) + 0.436 * rng.normal(size=shape),
        "t5": lambda: rng.standard_t(5, shape) * 0.6**0.5,
        "lognormal": lambda: (rng.lognormal(0, 0.8, shape) - 1.377) / 1.304,
    }
    e = draws[law]()
    while (outside := (e < -3) | ((e > 3) & (law == "normal"))).any():
        e = np.where(outside, draws[law](), e)
    return e


def boxcox_inverse(z: np.ndarray, theta: float = 0.5) -> np.ndarray:
    return np.exp(z) if theta == 0 else (1 + theta * z) ** (1 / theta)


def simulate(
    samples: int,
    n: int,
    law: str = "normal",
    theta: float = 0.5,
    model: int = 1,
    correlation: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """X (samples, n, 2) and y (samples, n) from equation (14). The design sets the seed."""
    rng = np.random.default_rng([n, model, int(10 * theta), int(10 * correlation), *law.encode()])
    normal = rng.normal(size=(samples, n, 2))
    normal[..., 1] = correlation * normal[..., 0] + (1 - correlation**2) ** 0.5 * normal[..., 1]
    X, (b1, b2, sigma) = ndtr(normal) - 0.5, MODELS[model]
    mean = 3 * sigma + b2 + b1 * X[..., 0] ** 2 + b2 * np.sin(np.pi * X[..., 1])
    return X, boxcox_inverse(mean + sigma * errors(rng, law, (samples, n)), theta)


def additive_data(n: int, d: int, law: str = "normal") -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([n, d])
    X, z = rng.uniform(-0.5, 0.5, (n, d)), 12 + 1.5 * errors(rng, law, n)
    for column in X.T:
        z += 2.8 / d**0.5 * np.sin(np.pi * column)
    return X, boxcox_inverse(z)


def over_samples(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """Compile `function(X, y, *rest)` once, vmapped over data sets ten at a time."""

    def mapped(X: Any, y: Any, *rest: Any) -> Any:
        return jax.lax.map(lambda data: function(*data, *rest), (X, y), batch_size=10)

    compiled = jax.jit(mapped)
    return lambda *arguments: np.asarray(compiled(*arguments))


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


_in_programs: list[float] = []


def as_a_program(program: Callable[..., Any], *arguments: Any) -> Any:
    """Call a compiled program and wait for it. `host_time` leaves that time out."""
    start = time.perf_counter()
    result = jax.block_until_ready(program(*arguments))
    _in_programs.append(time.perf_counter() - start)
    return result


def host_time(work: Callable[[], Any]) -> tuple[float, float]:
    """The seconds outside compiled programs, and their share, if each program is waited for."""
    _in_programs.clear()
    with mock.patch.object(programs, "call", functools.partial(as_a_program, programs.call)):
        whole = seconds(work)
    outside = whole - sum(_in_programs)
    return outside, outside / whole


def peak_bytes() -> int:
    # On Linux, getrusage also counts the peak of the process that started this one.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(map(str, header))} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def run(description: str | None, parts: dict[str, Callable[[int], None]], samples: int) -> None:
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--samples", type=int, default=samples, help="per cell, or timing repeats")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.samples)
