"""Speed and memory, as ratios to a floor and to peers measured in the same run.

It runs unchanged on a GPU. The peers compute the Gaussian criterion, which is easier than PL or MD.
"""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import waiting
from common import PAPER_GRID, additive_data, host_time, peak_bytes, run, seconds, simulate, table

import jaxtrans as jt
from jaxtrans._core.criteria import pl
from jaxtrans._core.design.placement import automatic_grid
from jaxtrans._jax.rows import LARGE_ROWS
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import plan

HERE = Path(__file__).parent
os.environ["JAXTRANS_CACHE"] = "off"  # the parts that measure the cache give it a folder


def race(works: dict[str, Callable[[], Any]], repeats: int) -> tuple[dict[str, float], ...]:
    """The first and the median warm time of each. They take turns, so drift affects all alike."""
    first = {name: seconds(work) for name, work in works.items()}
    times = np.median([[seconds(work) for work in works.values()] for _ in range(repeats)], 0)
    return first, dict(zip(works, times, strict=True))


@jax.jit
def floor(log_y: jax.Array) -> jax.Array:
    """One exp and one histogram increment per row and θ."""

    def histogram(theta: jax.Array) -> jax.Array:
        index = jnp.clip((100 * jnp.exp(theta * log_y)).astype(jnp.int32), 0, 1023)
        return jnp.zeros(1024).at[index].add(1.0)

    return jax.lax.map(histogram, PAPER_GRID)


def r_seconds(task: str, X: np.ndarray, y: np.ndarray) -> float | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([X, y]).tofile(path := Path(folder) / "rows.bin")
        done = subprocess.run(["Rscript", HERE / "peers.R", task, path], capture_output=True)
    return None if done.returncode else float(done.stdout)


def peer_row(name: str, taken: float | None, ours: float, what: str) -> list[str]:
    if taken is None:
        return [name, "skipped: not installed", "", ""]
    return [name, f"{taken:.1f}", f"{taken / ours:.1f}× {what}", ""]


def _host_part(work: Callable[[], Any], repeats: int) -> list[str]:
    taken, share = np.median([host_time(work) for _ in range(repeats)], 0)
    return [f"{taken:.3f}", f"{share:.0%} of it"]


def million(repeats: int) -> None:
    (X,), (y,) = simulate(1, 10**6)
    Xj, yj, log_y = jnp.asarray(X), jnp.asarray(y), jnp.log(y) - np.log(y).mean()
    kept = functools.cache(lambda: jt.fit(X, y)._record)
    works = {
        "floor": lambda: floor(log_y),
        "PL profile": lambda: jt.profile(PAPER_GRID, Xj, yj),
        "MD profile": lambda: jt.profile(PAPER_GRID, Xj, yj, criterion="md"),
        "jt.fit": lambda: jt.fit(X, y).theta,
        "its standard error": lambda: kept().engine.sensitivity(kept().estimate.theta),
    }
    first, warm = race(works, repeats)
    first["its standard error"] = 0  # it is compiled with the fit
    rest = warm["jt.fit"] - warm["its standard error"]
    ratios = {
        "floor": "",
        "PL profile": f"{warm['PL profile'] / warm['floor']:.1f}× the floor",
        "MD profile": f"{warm['MD profile'] / warm['PL profile']:.2f}× PL",
        "jt.fit": f"{warm['jt.fit'] / warm['floor']:.1f}× the floor",
        "its standard error": f"{warm['its standard error'] / rest:.2f}× the rest of the fit",
    }
    rows = [
        [name, f"{warm[name]:.3f}", ratios[name], f"{max(first[name] - warm[name], 0):.1f}"]
        for name in works
    ]
    rows.append(["the host's part of the fit", *_host_part(works["jt.fit"], repeats), ""])
    taken = r_seconds("boxcox", X, y)
    rows.append(peer_row("MASS::boxcox on B-splines", taken, warm["PL profile"], "PL"))
    table(
        f"n = 10⁶, 33 θ, on {jax.devices()[0].device_kind}",
        ["work", "seconds", "ratio", "compilation, s"],
        rows,
    )


def mgcv(repeats: int) -> None:
    """The closest peer: an additive Box–Cox model, with normal errors. It needs mgcv 1.9-4."""
    (X,), (y,) = simulate(1, 10**5)
    first, warm = race({"fit": lambda: jt.fit(X, y).theta}, repeats)
    rows = [["jt.fit", f"{warm['fit']:.2f}", "", f"{first['fit'] - warm['fit']:.1f}"]]
    rows.append(
        peer_row("mgcv::gam(family = bcg())", r_seconds("bcg", X, y), warm["fit"], "jt.fit")
    )
    table("One fit, n = 10⁵", ["work", "seconds", "ratio", "compilation, s"], rows)


def resamples(repeats: int) -> None:
    (X,), (y,) = simulate(1, 1000)
    fit = jt.fit(X, y)
    first, warm = race({"PL": lambda: fit.bootstrap(999, seed=0).thetas}, repeats)
    rows = [["PL", f"{warm['PL']:.2f}", "", f"{first['PL'] - warm['PL']:.1f}"]]
    rows.append(
        peer_row("a loop over MASS::boxcox", r_seconds("bootstrap", X, y), warm["PL"], "PL")
    )
    table("999 resamples, n = 1,000", ["work", "seconds", "ratio", "compilation, s"], rows)


def multiplier(repeats: int) -> None:
    (X,), (y,) = simulate(1, 10**6)
    fit = jt.fit(X, y)
    works = {
        "jt.fit": lambda: jt.fit(X, y).theta,
        "multiplier": lambda: fit.bootstrap(999, seed=0, method="multiplier").thetas,
    }
    first, warm = race(works, repeats)
    rows = (
        [name, f"{t:.2f}", f"{t / warm['jt.fit']:.1f}×", f"{max(first[name] - t, 0):.1f}"]
        for name, t in warm.items()
    )
    table("999 resamples, n = 10⁶", ["work", "seconds", "ratio", "compilation, s"], rows)


def remedies(repeats: int, most: int = 5) -> None:
    """The first `most` of the fits; the last two take minutes."""
    (X,), (y,) = simulate(1, 10**6, "gamma")
    options: dict[str, dict[str, Any]] = {
        "the default fit": {},
        "`scale=True`": {"scale": True},
        '`criterion="ml"`': {"criterion": "ml"},
        "the top 20% capped": {"censoring": jt.Censoring(top=np.quantile(y, 0.8))},
        '`transform="spline"`': {"transform": "spline"},
    }
    works = {
        name: (lambda o=o: jt.fit(X, y, **o).theta) for name, o in list(options.items())[:most]
    }
    first, warm = race(works, min(repeats, 3))
    rows = (
        [name, f"{t:.2f}", f"{t / warm['the default fit']:.2f}×", f"{max(first[name] - t, 0):.0f}"]
        for name, t in warm.items()
    )
    table("n = 10⁶, Gamma errors", ["work", "seconds", "ratio", "compilation, s"], rows)


def cross_validation(repeats: int) -> None:
    X, y = additive_data(10**5, 4)
    works = {str(h): (lambda h=h: jt.fit(X, y, bandwidth=h).theta) for h in (None, "cv")}
    times = race(works, min(repeats, 3))[1]
    rows = ([name, f"{t:.2f}", f"{t / times['None']:.1f}×"] for name, t in times.items())
    table("jt.fit, n = 10⁵, d = 4", ["bandwidth", "seconds", "ratio"], rows)


def _job(name: str) -> Callable[[], Any]:
    if name.startswith("wide"):
        X, y = additive_data(10**5, 20)
        frame = pd.DataFrame(X).assign(group=pd.Categorical(np.arange(10**5) % 500))
        return lambda: jt.fit(frame, y)
    kind, n, d = name.split()
    X, y = additive_data(int(float(n)), int(d))
    if kind.endswith("profile"):
        return lambda: jt.profile(PAPER_GRID, X, y, criterion=kind[:2])
    options = {
        "float32": {"dtype": "float32"},
        "both": {"scale": True, "criterion": "ml"},
        "integration": {"smoother": jt.MarginalIntegration()},
    }
    return lambda: jt.fit(X, y, **options.get(kind, {}))


def _measure(name: str) -> None:
    """In a process of its own, so that the peak memory is this job's."""
    work = _job(name)
    jax.block_until_ready(work())
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    taken = time.perf_counter() - start
    peak = peak_bytes()
    estimate = f"{result.theta:.6f} ({result.se:.6f})" if isinstance(result, jt.Fit) else ""
    print(json.dumps([f"{taken:.2f}", f"{peak / 1e9:.2f}", estimate]))


def scale(_: int) -> None:
    jobs = {
        "PL profile, n = 10⁶, d = 2": "plprofile 1e6 2",
        "fit, n = 10⁶, d = 5": "fit 1e6 5",
        "fit, n = 10⁷, d = 5": "fit 1e7 5",
        "the same in float32": "float32 1e7 5",
        "ML with a scale, n = 10⁶, d = 2": "both 1e6 2",
        "the same, n = 4·10⁶": "both 4e6 2",
        "fit, n = 10⁵, 20 smooth terms, 500 levels": "wide",
        "marginal integration, n = 10⁵, d = 2": "integration 1e5 2",
        "marginal integration, n = 5,000, d = 5": "integration 5000 5",
    }

    def row(title: str, job: str) -> list[str]:
        return [
            title,
            *json.loads(subprocess.check_output([sys.executable, __file__, "--job", job])),
        ]

    table(
        "Scale",
        ["work", "warm seconds", "peak GB", "θ̂ (se)"],
        (row(*item) for item in jobs.items()),
    )


def binning(_: int) -> None:
    """The fast paths against four times the nodes and bins, and no rough profile."""
    designs = [(n, law) for n in (2000, 200_000) for law in ("normal", "t5", "lognormal")]
    data = [tuple(part[0] for part in simulate(1, n, law)) for n, law in designs]
    fits = [jt.fit(X, y) for X, y in data]
    pl._BINS_PER_BANDWIDTH *= 4
    plan.LARGE_ROWS = 10**9
    jax.clear_caches()
    programs._programs.clear()
    rows = []
    for (n, law), (X, y), fit in zip(designs, data, fits, strict=True):
        smoother = jt.Backfitting(grid_size=4 * automatic_grid(n, 1))
        rows.append(
            [n, law, f"{abs(jt.estimate(X, y, smoother=smoother) - fit.theta) / fit.se:.3f}"]
        )
    pl._BINS_PER_BANDWIDTH //= 4
    plan.LARGE_ROWS = LARGE_ROWS
    jax.clear_caches()
    programs._programs.clear()
    table("Distance from a finely binned θ̂", ["n", "errors", "standard errors"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        _measure(sys.argv[2])
    else:
        parts = {
            "waiting": waiting.small,
            "process": waiting.large,
            "many-terms": waiting.many_terms,
            "million": million,
            "mgcv": mgcv,
            "bootstrap": resamples,
            "multiplier": multiplier,
            "remedies": remedies,
            "scale-and-ml": functools.partial(remedies, most=3),
            "cv": cross_validation,
            "scale": scale,
            "binning": binning,
        }
        run(__doc__, parts, 7)
