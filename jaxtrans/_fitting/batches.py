"""Running resamples in batches, sized to the memory budget."""

import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtrans._core import resampling
from jaxtrans._core.problem import Problem
from jaxtrans._core.resampling import Centre, Replicate, Units
from jaxtrans._core.rows import batched_map
from jaxtrans._core.search import Search
from jaxtrans._fitting.engine import Engine
from jaxtrans._runtime import plan, programs
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import auto_mesh, whole_number
from jaxtrans._runtime.programs import to_host


def _units(engine: Engine) -> Units:
    sample, hosts = engine.sample, engine.hosts
    if sample.clusters is not None:
        numbers, count = sample.clusters, sample.n_clusters or 0
    else:
        before = sum(hosts.gather(len(sample.y))[: hosts.rank])
        numbers, count = np.arange(before, before + len(sample.y)), sample.n
    return Units(engine.place_one(numbers, np.int32), np.int32(count), engine.layout.capacity)  # type: ignore[arg-type]


def _batch(
    method: str,
    lanes: int,
    mesh: Mesh | None,
    problem: Problem,
    search: Search,
    centre: Centre,
    units: Units,
    seed: jax.Array,
    numbers: jax.Array,
) -> Replicate:
    def local(numbers: jax.Array, problem: Problem, *shared: Any) -> Replicate:
        # Memory goes to the resamples in flight, so each takes its θ one at a time.
        layout = dataclasses.replace(problem.design.layout, theta_batch=1)
        problem = dataclasses.replace(
            problem, design=dataclasses.replace(problem.design, layout=layout)
        )
        key = jax.random.wrap_key_data(shared[-1], impl="threefry2x32")

        def one(number: jax.Array) -> Replicate:
            return resampling.replicate(
                method, problem, *shared[:-1], jax.random.fold_in(key, number)
            )  # type: ignore[call-arg]

        return batched_map(one, numbers, lanes)

    arguments = (numbers, problem, search, centre, units, seed)
    if mesh is None:
        return local(*arguments)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs = (split, *[whole] * 5)
    found = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        *arguments
    )
    return jax.lax.with_sharding_constraint(found, NamedSharding(mesh, whole))


def batch_sizes(engine: Engine, resamples: int, batch_size: int | None) -> tuple[int, int, int]:
    """How many resamples are vmapped together, how many make one call, and calls at once."""
    layout, options, itemsize = engine.layout, engine.options, engine.dtype.itemsize
    scratch = layout.chunk_rows * plan.bytes_per_row(engine.sample.x.outline(), engine.dtype)
    each = scratch + itemsize * (8 * layout.capacity + 12 * engine.shape.size**2)
    pairwise = plan.is_pairwise(options, engine.shape)
    each += min(layout.memory // 4, 128 * 32 * layout.capacity) * pairwise
    lanes = max(1, min(layout.memory // each, resamples))
    if not options.vectorised:
        # A CPU gains nothing from a batch that has left its cache.
        lanes = min(lanes, max(1, 2**13 // layout.capacity), 8)
    if batch_size is not None:
        lanes = min(whole_number("batch_size", batch_size, 1), resamples)
    # XLA runs a small program on one core, so the other cores take batches of their own.
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    workers = 1 if options.vectorised else max(1, min(cores, layout.memory // (each * lanes)))
    # A call cannot be interrupted, so it is kept to a fraction of a second.
    work = plan.work_of(options, engine.shape, layout.capacity)
    return lanes, lanes * max(1, min(2**16 // (work * lanes), 32 // lanes)), workers


def _in_batches(
    launch: Callable[[int], Any], total: int, step: int, workers: int, show: bool | None
) -> list[Any]:
    """Launch every batch, with a bar on standard error once a run has proved long."""
    from tqdm import tqdm

    hidden = None if show is None else not show  # None: only on a terminal
    starts, done = range(0, total, step), []
    bar = tqdm(total=total, unit="resample", delay=0 if show else 2, disable=hidden, leave=False)
    pool = ThreadPoolExecutor(workers)
    try:
        for start, batch in zip(starts, pool.map(launch, starts), strict=True):
            done.append(batch)
            bar.update(min(step, total - start))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        bar.close()
    return done


def replicates(
    engine: Engine,
    problem: Problem,
    theta: np.ndarray,
    freedom: float,
    method: str,
    resamples: int,
    seed: int | None,
    batch_size: int | None,
    progress: bool | None,
) -> Replicate:
    mesh = auto_mesh(engine.options.mesh) if engine.options.shard == "resamples" else None
    entropy = None if seed is None else whole_number("seed", seed, 0)
    words = np.random.SeedSequence(entropy).generate_state(2).tolist()
    key = np.array(Hosts(engine.options.mesh).gather(words)[0], np.uint32)
    units, theta = _units(engine), engine.theta(theta)
    centre = engine.run(
        resampling.centre_of, method, problem, theta, units, engine.theta(freedom)[0], static=(0,)
    )
    lanes, step, workers = batch_sizes(engine, resamples, batch_size)
    step *= 1 if mesh is None else mesh.size
    shared = (problem, engine.search, centre, units, key)
    if mesh is not None:
        with programs.host_settings():
            shared = jax.device_put(
                jax.tree.map(np.asarray, shared), NamedSharding(mesh, PartitionSpec())
            )

    sharded = engine.options.mesh is not None
    # Models with an inner search take far longer to optimise than a few resamples take to run.
    options = engine.options
    work = plan.work_of(options, engine.shape, engine.layout.capacity)
    nested = options.transform.n_parameters > 1 or not options.structure._is_additive
    quick = nested and resamples * work < 20 * programs.QUICK_ROWS

    def launch(start: int) -> Replicate:
        numbers = np.arange(start, start + step, dtype=np.uint32)
        how: Any = {"static": (0, 1, 2), "mode": "quick" if quick else "fast", "sharded": sharded}
        return to_host(programs.run(_batch, method, lanes, mesh, *shared, numbers, **how))

    done = _in_batches(launch, resamples, step, 1 if sharded else workers, progress)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:resamples], *done)
