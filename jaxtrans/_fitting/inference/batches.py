"""Running resamples in batches, sized to the memory budget."""

import sys
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.inference import resampling
from jaxtrans._core.inference.draws import Draw, Units, seed_of
from jaxtrans._core.inference.resampling import Centre, Replicate
from jaxtrans._data.panels.ways import Way
from jaxtrans._fitting.engine import Engine
from jaxtrans._jax.hardware import CACHED_ROWS, MOST_LANES
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.environment import CORES
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import auto_mesh, checked_key, whole_number
from jaxtrans._runtime.programs import Target
from jaxtrans._runtime.runner import HostRunner, as_array, to_host
from jaxtrans._runtime.sizing import plan
from jaxtrans._runtime.threads import Pool

T = TypeVar("T")

_FEW = 40  # resamples that the fit's own stages finish before a faster program could compile


class Batching(NamedTuple):
    """The user's choices about a run of resamples."""

    seed: int | jax.Array | None
    batch_size: int | None
    progress: bool | None


def _in_one_program(engine: Engine, method: str, resamples: int) -> bool:
    """Whether to put whole batches in one program, rather than call stages for each resample."""
    options = engine.options
    if not options.hardware.calls_stages or options.mesh is not None or method == "multiplier":
        return True
    if not resampling.runs_in_stages(engine.problem, engine.search, method):
        return True
    # The stages of a joint fit, or of a panel, are long enough that calling them costs little.
    is_long = options.is_joint or bool(engine.shape.absorbed)
    return not is_long and resamples > _FEW and engine.layout.capacity <= CACHED_ROWS


def engine_for(engine: Engine, method: str, resamples: int) -> Engine:
    """The fit's engine or, if its spare room would be paid for many times, one with less."""
    is_padded = engine.layout.capacity <= engine.padded_rows and method != "multiplier"
    # A few resamples are not worth the compilation of other programs.
    repays = _in_one_program(engine, method, resamples) and (
        resamples > _FEW or engine.options.hardware.calls_stages
    )
    if not (is_padded and repays):
        return engine
    # With a fixed number of terms, a GPU reads them all in one pass over each resample's rows.
    is_fused = engine.options.hardware.vectorises and not engine.shape.absorbed
    return engine.resized("exact" if is_fused and engine.layout.capacity > CACHED_ROWS else "tight")


def _units(engine: Engine, method: str) -> list[Units]:
    """What is drawn: the groups of dependent rows in each way, or else the rows."""
    sample = engine.sample
    hosts = engine.hosts
    ways = [] if method == "residual" else sample.dependent(hosts)
    if not ways:
        before = sum(hosts.gather(len(sample.y))[: hosts.rank])
        ways = [Way(np.arange(before, before + len(sample.y)), sample.n)]
    return [
        Units(engine.place(codes, np.int32), as_array(np.int32(count)), engine.layout.capacity)
        for codes, count in ways
    ]


def batch_sizes(
    engine: Engine, resamples: int, batch_size: int | None, statistic: int = 0
) -> tuple[int, int, int]:
    """How many resamples are vmapped together, how many make one call, and calls at once.

    Any `statistic` takes so many bytes for each.
    """
    layout, options = engine.layout, engine.options
    each = engine.needs.resample(layout) + statistic
    lanes = engine.needs.resample_lanes(layout, statistic)
    if batch_size is not None:
        lanes = min(whole_number("batch_size", batch_size, 1), resamples)
    if options.hardware.vectorises:
        step = min(max(MOST_LANES, lanes), 1 << (resamples - 1).bit_length())
        return min(lanes, step), step, 1
    # XLA runs a small program on one core, so the other cores take batches of their own.
    workers = max(1, min(CORES, layout.memory // (each * lanes)))
    # A call cannot be interrupted, so it is kept to a fraction of a second.
    return lanes, lanes * max(1, min(2**16 // (engine.work * lanes), 32 // lanes)), workers


def _in_batches(
    launch: Callable[[int], T], total: int, step: int, workers: int, show: bool | None
) -> list[T]:
    """Launch every batch, with a bar on standard error once a run has proved long."""
    from tqdm import tqdm

    hidden = None if show is None else not show  # None: only on a terminal
    hidden = sys.stderr is None or hidden
    starts, done = range(0, total, step), []
    bar = tqdm(total=total, unit="resample", delay=0 if show else 2, disable=hidden, leave=False)
    pool = Pool(workers)
    try:
        for start, batch in zip(starts, pool.map(launch, starts), strict=True):
            done.append(batch)
            bar.update(min(step, total - start))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        bar.close()
    return done


def _seed(seed: int | jax.Array | None) -> list[int]:
    if not isinstance(seed, jax.Array):
        entropy = None if seed is None else whole_number("seed", seed, 0)
        return np.random.SeedSequence(entropy).generate_state(2).tolist()
    with host_settings():
        return seed_of(checked_key("seed", seed)).tolist()


def refitting(
    engine: Engine, problem: Problem, theta: np.ndarray, freedom: float, method: str
) -> Centre:
    at = (engine.theta(theta), _units(engine, method), engine.theta(freedom)[0])
    return engine.run(resampling.centre_of, problem, *at, method=method)


def perturbing(engine: Engine, theta: np.ndarray, influence: np.ndarray, se: np.ndarray) -> Centre:
    rows = [engine.place(column) for column in influence.T]
    at = (engine.theta(theta), _units(engine, "multiplier"), rows, engine.theta(se))
    return engine.run(resampling.multiplier_centre, engine.layout, *at)


def replicates(
    engine: Engine,
    problem: Problem,
    centre: Centre,
    method: str,
    resamples: int,
    how: Batching,
    every_row: Engine | None = None,
) -> Replicate:
    """The rows that are drawn are those of `every_row`, if they are not the engine's own."""
    options, search, runner = engine.options, engine.search, engine.runner
    hosts = Hosts(auto_mesh(options.mesh))
    seed = as_array(np.array(hosts.gather(_seed(how.seed))[0], np.uint32))
    shared = (problem, search, centre, _units(every_row or engine, method))
    scratch = 0 if centre.statistic is None else centre.statistic.function.scratch
    lanes, step, workers = batch_sizes(engine, resamples, how.batch_size, scratch)

    def one(number: int) -> Replicate:
        draw = Draw(seed, as_array(np.uint32(number)))
        found = to_host(runner.run(resampling.replicate, *shared, draw, method=method))
        return jax.tree.map(lambda part: part[None], found)

    def many(start: int) -> Replicate:
        draws = Draw(seed, as_array(np.arange(start, start + step, dtype=np.uint32)))
        return to_host(
            runner.run(resampling.replicates, *shared, draws, method=method, lanes=lanes, mesh=mesh)
        )

    if not _in_one_program(engine, method, resamples):
        done = _in_batches(one, resamples, 1, workers, how.progress)
    else:
        mesh = hosts.mesh if options.shard == "resamples" else None
        if mesh is not None:
            step *= mesh.size
            with host_settings():
                shared = jax.tree.map(hosts.replicate, shared)
        # A short run, or one with an inner search, takes far longer to optimise than to do.
        work = resamples * engine.work
        nested = options.family.n_parameters > 1 or not options.form.is_additive or options.is_joint
        mode = "fast"
        if work < 20 * plan.QUICK_ROWS and (nested or resamples <= _FEW):
            mode = "light" if nested else "quick"
        placed = hosts.mesh is not None
        runner = HostRunner(Target(mode, runner.target.device, placed), whole=True)
        done = _in_batches(many, resamples, step, 1 if placed else workers, how.progress)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:resamples], *done)
