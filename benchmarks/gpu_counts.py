"""What the programs ask of a GPU, from XLA's own GPU compiler. It needs no card.

`docs/gpus.md` says how to install the compiler. To run on a real card, see `gpu.py card --help`.
"""

import argparse
import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import cards
import jax
import launches
import numpy as np
from common import PAPER_GRID, table
from gpu_jobs import JOBS
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

import jaxtrans as jt
from jaxtrans._api.calls import Call, call_of
from jaxtrans._jax.stages import Args, Stage, Static
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import memory

MOST_CROWDED = 2  # updates per row
SOLVER_STEP = 30  # launches
PANELS = [("profile", rows, 9) for rows in (10**5, 10**6, 10**7)]
PANELS += [("profile", 10**6, 1), ("profile", 10**6, 33), ("standard_error", 10**6, 0)]
# Jobs whose every program is counted, with their rows. They are first run on the CPU.
FIT = {"fit-1e6": 10**6}
OTHER_JOBS = dict.fromkeys(["prediction", "interval", "contrast", "zeros", "spline"], 2**17)


class Program(NamedTuple):
    """A function of X, y and the options, with three smooth terms unless `columns` says more."""

    function: Callable[..., Any]
    rows: int
    dtype: str = "float64"
    options: dict[str, Any] = {}  # noqa: RUF012
    limits: tuple[int, int] | None = None  # on the launches and the waits
    derivatives: bool = False  # whether it takes second derivatives, or a gradient in the rows
    thetas: int = 0  # in its grid, if all of them are evaluated on all of the rows
    resamples: int = 0
    columns: int = 3
    devices: int = 1


def _profile(X: jax.Array, y: jax.Array, **options: Any) -> jax.Array:
    return jt.profile(PAPER_GRID, X, y, **options)


def _gradient(X: jax.Array, y: jax.Array, **options: Any) -> jax.Array:
    return jax.grad(lambda y: jt.estimate(X, y, **options))(y)


def _resampled(count: int, method: str) -> Callable[..., jax.Array]:
    return lambda X, y, **options: jt.bootstrap(jax.random.key(0), X, y, count, method, **options)


def _covariates(X: jax.Array) -> jt.Covariates:
    """A curve, a surface, two lines and 50 levels."""
    codes = (50 * (X[:, 5:] + 0.5)).astype(np.int32)
    return jt.Covariates(X[:, :1], X[:, 1:3], codes, X[:, None, 3:5], levels=(50,))


def _mixed(X: jax.Array, y: jax.Array, **options: Any) -> jax.Array:
    return jt.estimate(_covariates(X), y, **options)


PROFILE, ESTIMATE, RESAMPLES = (1000, 20), (2000, 40), (3000, 50)
_PAIRS = Program(_resampled(199, "pairs"), 10**5, limits=RESAMPLES, resamples=199)
PROGRAMS = {
    "profile, 33 θ": Program(_profile, 10**6, limits=PROFILE, thetas=33),
    "estimate": Program(jt.estimate, 10**7, "float32", limits=ESTIMATE),
    "199 resamples": _PAIRS,
    "999 multiplier resamples": Program(_resampled(999, "multiplier"), 10**6, derivatives=True),
    "gradient of the estimate in y": Program(_gradient, 10**6, derivatives=True),
    "standard error": Program(jt.standard_error, 10**7, derivatives=True),
    "MD estimate": Program(jt.estimate, 10**6, options={"criterion": "md"}, limits=ESTIMATE),
    "estimate with a scale": Program(jt.estimate, 10**6, options={"scale": True}),
    "estimate with interactions": Program(jt.estimate, 10**5, options={"interactions": True}),
    "estimate with a cap": Program(
        jt.estimate, 10**6, options={"censoring": jt.Censoring(top=60)}, derivatives=True
    ),
    "estimate, rows over 8 cards": Program(jt.estimate, 10**8, limits=ESTIMATE, devices=8),
    "199 resamples over 8 cards": _PAIRS._replace(options={"shard": "resamples"}, devices=8),
}
OTHERS = {
    "profile, few rows": Program(_profile, 10**4, limits=PROFILE, thetas=33),
    "profile, ten terms": Program(_profile, 10**6, limits=PROFILE, thetas=33, columns=10),
    "profile, many rows": Program(_profile, 10**7, limits=PROFILE, thetas=33),
    "estimate, few rows": Program(jt.estimate, 10**5, limits=ESTIMATE, thetas=33),
    "estimate, ten terms": Program(jt.estimate, 10**7, "float32", limits=ESTIMATE, columns=10),
    "estimate, four kinds of term": Program(_mixed, 10**6, limits=ESTIMATE, columns=6),
    "199 resamples, few rows": _PAIRS._replace(rows=10**3),
    "199 MD resamples": _PAIRS._replace(
        function=_resampled(199, "recentred"), options={"criterion": "md"}
    ),
    "standard error in 256 MiB": Program(
        jt.standard_error, 10**6, options={"memory": 2**28}, derivatives=True
    ),
    "199 resamples in 256 MiB": _PAIRS._replace(options={"memory": 2**28}, limits=None),
}


class Measured(NamedTuple):
    counts: launches.Counts
    scratch: int
    seconds: float
    faults: list[str]


def _measured(lower: Callable[[], jax.stages.Lowered], rows: int) -> Measured:
    start = time.perf_counter()
    compiled = lower().compile(cards.WITHOUT_TUNING)
    seconds, text = time.perf_counter() - start, compiled.as_text()
    counts = launches.count(text)
    faults = ["crowded"] * (counts.crowded > MOST_CROWDED * rows)
    faults += ["compare-and-swap"] * (launches.swapped(text) >= rows)
    return Measured(counts, compiled.memory_analysis().temp_size_in_bytes, seconds, faults)


def _on(card: str) -> Sharding:
    single = getattr(jax.sharding, "make_single_device_sharding", None)
    return (single or jax.sharding.SingleDeviceSharding)(cards.described(card)[0])


def _modelled(program: Program, call: Call) -> int:
    """The scratch that the memory model expects."""
    layout, needs = call.plan.layout, call.needs
    each = layout.takes.counting if layout.capacity >= 2**17 else layout.takes.theta
    lanes = min(program.thetas, layout.lanes(each)) * each
    if count := -(-program.resamples // program.devices):
        batch = -(-count // -(-count // call.needs.resample_lanes(call.plan.layout)))
        thetas = min(
            layout.among(min(count, call.needs.resample_lanes(call.plan.layout))).theta_batch, 9
        )
        lanes = batch * (layout.takes.resample + thetas * layout.takes.resampled_theta)
    return needs.scratch(layout, lanes, derivatives=program.derivatives)


def _row(name: str, rows: int, found: Measured, modelled: int | None) -> list[object]:
    counts = found.counts
    return [
        name,
        f"{rows:,}",
        f"{counts.launches:,}",
        counts.waits,
        f"{counts.crowded / rows:.2f}",
        counts.collectives or "",
        f"{found.scratch / 2**20:,.0f}",
        "" if modelled is None else f"{modelled / 2**20:,.0f}",
        f"{found.seconds:.0f}",
        ", ".join(found.faults),
    ]


def _compiled(card: str, name: str, program: Program) -> list[object]:
    options, where = program.options | {"batching": "gpu"}, _on(card)
    if program.devices > 1:
        mesh = options["mesh"] = Mesh(cards.described(card, program.devices), ("cards",))
        where = NamedSharding(mesh, PartitionSpec(*["cards"] * ("shard" not in options)))
    shapes, calls = [(program.rows, program.columns), (program.rows,)], []

    def traced(X: jax.Array, y: jax.Array) -> Any:
        calls.append(call_of(_covariates(X) if program.function is _mixed else X, y, None, options))
        return program.function(X, y, **options)

    with jax.enable_x64(program.dtype == "float64"):
        X, y = (jax.ShapeDtypeStruct(shape, program.dtype, sharding=where) for shape in shapes)
        found = _measured(lambda: jax.jit(traced).lower(X, y), program.rows)
    modelled, budget = _modelled(program, calls[0]), options.get("memory", 2**32)
    limits = program.limits or (np.inf, np.inf)
    checks = {
        "launches": found.counts.launches <= limits[0],
        "waits": found.counts.waits <= limits[1],
        "budget": found.scratch <= budget,
        "model": 1 / 2 <= modelled / found.scratch <= 2,
    }
    found.faults.extend(check for check, holds in checks.items() if not holds)
    return _row(name + ", float32" * (program.dtype == "float32"), program.rows, found, modelled)


def _job_programs(card: str, jobs: dict[str, int]) -> Iterator[list[object]]:
    """The programs that some jobs call, each once, with the arguments that they are given."""
    calls = {}  # in their order
    seen = set()
    call = programs.call
    where = _on(card)

    def noting(stage: Stage, args: Args, static: Static, target: programs.Target) -> object:
        leaves, structure = jax.tree.flatten(args)
        calls[stage.function, structure, programs.types_of(leaves), tuple(static.items())] = None
        return call(stage, args, static, target)

    for name, rows in jobs.items():
        work = JOBS[name]._replace(rows=rows).work("gpu")
        with mock.patch.object(programs, "call", noting):
            work.values(work.call())
        for key in [key for key in calls if key not in seen]:
            seen.add(key)
            task, structure, types, static = key
            leaves = [jax.ShapeDtypeStruct(*each, sharding=where) for each in types]
            program = jax.jit(functools.partial(task, **dict(static)))
            # A prediction takes its rows a block at a time.
            own = min(rows, max(max(shape, default=1) for shape, _ in types))
            found = _measured(functools.partial(program.lower, *structure.unflatten(leaves)), own)
            yield _row(f"{name}: {task.__qualname__}", own, found, None)


def counted(card: str, chosen: dict[str, Program], jobs: dict[str, int]) -> bool:
    """Print the table, and return whether every limit holds."""
    header = ["program", "rows", "launches", "waits", "crowded per row", "collectives"]
    header += ["scratch, MiB", "by the model", "compilation, s", "over a limit"]
    faults = []

    def rows() -> Iterator[list[object]]:
        for name, program in chosen.items():
            yield _compiled(card, name, program)
        yield from _job_programs(card, jobs)

    table(f"{card}, JAX {jax.__version__}", header, (faults.append(r[-1]) or r for r in rows()))
    return not any(faults)


def panels(card: str, chosen: list[tuple[str, int, int]]) -> bool:
    """Two absorbed factors. Return whether a step of their solver keeps to its launches."""
    held, where = [], _on(card)

    def row(name: str, rows: int, thetas: int) -> list[object]:
        def traced(X: jax.Array, codes: jax.Array, y: jax.Array) -> jax.Array:
            x = jt.Covariates(X, absorbed=codes, absorbed_levels=(rows // 8, rows // 100))
            if name == "profile":
                return jt.profile(np.linspace(0, 1, thetas), x, y, batching="gpu", memory=2**36)
            return getattr(jt, name)(x, y, batching="gpu", memory=2**36)

        types = [((rows, 2), "float64"), ((rows, 2), "int32"), ((rows,), "float64")]
        arguments = (jax.ShapeDtypeStruct(*each, sharding=where) for each in types)
        compiled = jax.jit(traced).lower(*arguments).compile(cards.WITHOUT_TUNING)
        text, scratch = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
        step, crowded = launches.per_step(text, "conjugate_gradients"), launches.count(text).crowded
        held.append(step <= SOLVER_STEP and crowded <= MOST_CROWDED * rows)
        return [
            name,
            f"{rows:,}",
            thetas or "",
            step,
            f"{crowded / rows:.2f}",
            f"{scratch / 2**20:,.0f}",
        ]

    header = ["program", "rows", "θ values", "launches per step", "crowded per row", "scratch, MiB"]
    table(f"Panels on the {card}, JAX {jax.__version__}", header, (row(*each) for each in chosen))
    return all(held)


def main(argv: list[str]) -> bool:
    parts = {
        "limits": functools.partial(counted, "H100", dict(list(PROGRAMS.items())[:3]), {}),
        **{card: functools.partial(counted, card, PROGRAMS, FIT) for card in cards.CARDS},
        "others": functools.partial(counted, "H100", OTHERS, {}),
        "panels": functools.partial(panels, "H100", PANELS),
        "jobs": functools.partial(counted, "H100", {}, OTHER_JOBS),
    }
    parser = argparse.ArgumentParser("gpu.py", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(parts)}; limits is a few of H100")
    chosen = parser.parse_args(argv).parts or list(parts)[1:]
    for part in set(chosen) - set(parts):
        parser.error(f"there is no part {part!r}. Choose card, or any of {', '.join(parts)}.")
    jax.config.update("jax_platforms", "cpu")  # without a driver, CUDA's backend cannot start
    os.environ["JAXTRANS_CACHE"] = "off"
    memory.UNFUSED = 1  # the work is cut up as it would be for a GPU
    held = [parts[part]() for part in chosen]
    return all(held)
