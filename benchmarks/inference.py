"""Whether intervals cover, tests hold their level, and influence matches refitting."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import LAWS, boxcox_inverse, errors, run, simulate, table

import jaxtrans as jt
from jaxtrans._runtime.sizing import plan

# Thousands of small fits repay the slower, optimising compilation.
plan.QUICK_ROWS = 0
RESAMPLES = 99


def fits(samples: int, n: int, law: str, **options: Any) -> Iterator[jt.Fit]:
    return (jt.fit(X, y, **options) for X, y in zip(*simulate(samples, n, law), strict=True))


def covers(interval: Any) -> bool:
    return bool(interval[0] <= 0.5 <= interval[1])


def percent(values: Any) -> str:
    return f"{100 * np.mean(values):.1f}"


def coverage(samples: int) -> None:
    def rows() -> Iterator[list[Any]]:
        for criterion, n in itertools.product(("pl", "md"), (200, 500, 5000)):
            found = np.array(
                [
                    [
                        (covers(f.confint()), any("influential" in w for w in f.warnings))
                        for f in fits(samples, n, law, criterion=criterion)
                    ]
                    for law in LAWS
                ]
            )
            yield [criterion.upper(), n, *map(percent, found[..., 0]), percent(found[..., 1])]

    table("Coverage of fit.confint(), %", ["", "n", *LAWS, "false influence warnings"], rows())


def named_methods(samples: int) -> None:
    def rows() -> Iterator[list[Any]]:
        for criterion, methods in [
            ("pl", ["curvature", "profile", "theorem_4.1"]),
            ("md", ["theorem_4.2"]),
        ]:
            found = np.array(
                [
                    [
                        [covers(f.confint(method=m)) for m in methods]
                        for f in fits(samples, 500, law, criterion=criterion)
                    ]
                    for law in LAWS
                ]
            )
            for j, method in enumerate(methods):
                yield [criterion.upper(), method, *map(percent, found[..., j])]

    table("Coverage of the other methods at n = 500, %", ["", "method", *LAWS], rows())


def bootstrap(samples: int) -> None:
    methods = ("normal", "percentile", "basic")

    def rows() -> Iterator[list[Any]]:
        for criterion, law in itertools.product(("pl", "md"), LAWS):
            boots = (
                f.bootstrap(RESAMPLES, seed)
                for seed, f in enumerate(fits(samples, 500, law, criterion=criterion))
            )
            found = np.array([[covers(boot.confint(method=m)) for m in methods] for boot in boots])
            yield [criterion.upper(), law, *map(percent, found.T)]

    table(
        f"Coverage of the bootstrap at n = 500 with {RESAMPLES} resamples, %",
        ["", "errors", *methods],
        rows(),
    )


def multiplier(samples: int) -> None:
    def rows() -> Iterator[list[Any]]:
        for criterion in ("pl", "md"):
            found = np.array(
                [
                    [
                        [covers(boot.confint(method=m)) for m in ("normal", "percentile")]
                        for seed, f in enumerate(fits(samples, 2000, law, criterion=criterion))
                        for boot in [f.bootstrap(999, seed, method="multiplier")]
                    ]
                    for law in LAWS
                ]
            )
            for j, method in enumerate(("normal", "percentile")):
                yield [criterion.upper(), method, *map(percent, found[..., j])]

    title = "Coverage of the multiplier bootstrap at n = 2,000 with 999 resamples, %"
    table(title, ["", "interval", *LAWS], rows())


def independence(samples: int) -> None:
    def rejections(law: str, tripling: bool) -> str:
        rng, rejected = np.random.default_rng([*law.encode(), tripling]), []
        for seed in range(samples):
            X = rng.uniform(-0.5, 0.5, (500, 3))
            scale = 0.5 + (X[:, 2] + 0.5) if tripling else 1.5
            mean = 6.5 + 5 * X[:, 0] ** 2 + 2 * np.sin(np.pi * X[:, 1])
            fit = jt.fit(X, boxcox_inverse(mean + scale * errors(rng, law, 500)))
            rejected.append(fit.test_independence(RESAMPLES, seed).pvalue <= 0.05)
        return percent(rejected)

    rows = ([law, rejections(law, False), rejections(law, True)] for law in ("normal", "gamma"))
    table(
        "Rejections by test_independence at 5%, n = 500, %",
        ["errors", "true model", "scale triples"],
        rows,
    )


def influence(samples: int) -> None:
    def rows() -> Iterator[list[Any]]:
        for criterion in ("pl", "md"):
            refit = jax.jit(
                lambda X, y, criterion=criterion: jt.estimate(X, y, criterion=criterion)
            )
            pairs = []
            for number, (X, y) in enumerate(zip(*simulate(samples, 500, "gamma"), strict=True)):
                fit, chosen = jt.fit(X, y, criterion=criterion), range(500 if number < 10 else 10)
                moves = [fit.theta - refit(np.delete(X, i, 0), np.delete(y, i)) for i in chosen]
                pairs.append(np.array([fit.influence[chosen], moves]))
            pooled = np.corrcoef(np.hstack([pair[:, :10] for pair in pairs]))[0, 1]
            whole = [np.corrcoef(pair)[0, 1] for pair in pairs[:10]]
            yield [criterion.upper(), f"{pooled:.3f}", f"{min(whole):.3f} to {max(whole):.3f}"]

    header = ["", "10 rows of every sample", "all rows, in each of 10 samples"]
    table("Correlation of fit.influence with refits, n = 500, gamma errors", header, rows())


def effects(samples: int) -> None:
    def rows() -> Iterator[list[Any]]:
        for law, clustered in [("normal", False), ("gamma", False), ("normal", True)]:
            rng, found = np.random.default_rng([*law.encode(), clustered]), []
            for _ in range(samples):
                group = np.arange(1000) // 10
                data = pd.DataFrame(
                    {"x": rng.uniform(-0.5, 0.5, 1000), "w": rng.normal(size=1000), "g": group}
                )
                e = errors(rng, law, 1000)
                if clustered:
                    data["w"], e = (
                        data.w[group].to_numpy(),
                        0.7 * (e + errors(rng, law, 100)[group]),
                    )
                curve = 2 * np.sin(np.pi * data.x)
                data["y"] = boxcox_inverse(8 + curve + 0.5 * data.w + e)
                fit = jt.fit_formula("y ~ s(x) + w", data, clusters="g" if clustered else None)
                unit, row, band = fit.reference**0.5, fit.coefficients.loc["w"], fit.component("x")
                truth = unit * (2 * np.sin(np.pi * band.index) - curve.mean())
                joint = (band.simultaneous_lower <= truth) & (truth <= band.simultaneous_upper)
                pointwise = (band.lower <= truth) & (truth <= band.upper)
                found.append(
                    [
                        covers(fit.confint()),
                        row.lower <= 0.5 * unit <= row.upper,
                        pointwise.mean(),
                        joint.all(),
                    ]
                )
            yield [law + ", 100 clusters" * clustered, *map(percent, np.array(found).T)]

    header = ["errors", "θ", "coefficient", "pointwise band", "simultaneous band"]
    table("Coverage in y ~ s(x) + w at n = 1,000, %", header, rows())


def warnings(samples: int) -> None:
    rng = np.random.default_rng(0)

    def held(y: np.ndarray, share: float, spread: float = 0.0) -> np.ndarray:
        limit = np.quantile(y, share) * (1 + spread * rng.uniform(-1, 1, len(y)))
        return np.minimum(y, limit) if share > 0.5 else np.maximum(y, limit)

    def every(y: np.ndarray, step: int, values: Any) -> np.ndarray:
        return np.where(np.arange(len(y)) % step, y, values)

    either = "of its range|far from the rest|mass at one"
    cases = {
        "clean": (lambda y: y, either),
        "rounded up to a whole number": (np.ceil, either),
        "half of the rows rounded up to a multiple of 5": (
            lambda y: every(y, 2, np.ceil(y / 5) * 5),
            either,
        ),
        "2% capped": (lambda y: held(y, 0.98), "top of its range"),
        "2% floored": (lambda y: held(y, 0.02), "bottom of its range"),
        "2% capped, at a level that varies by ±1%": (lambda y: held(y, 0.98, 0.01), "top of its"),
        "4% capped, likewise": (lambda y: held(y, 0.96, 0.01), "top of its range"),
        "8% capped, ±3%": (lambda y: held(y, 0.92, 0.03), "top of its range"),
        "1% multiplied by 100": (lambda y: every(y, 100, 100 * y), "influential"),
        "5% coded 999999": (lambda y: every(y, 20, 999999), "influential"),
    }

    def share(n: int, change: Any, pattern: str) -> str:
        laws = (*LAWS, "lognormal")
        data = (row for law in laws for row in zip(*simulate(samples // 25, n, law), strict=True))
        return percent(
            [bool(re.search(pattern, " ".join(jt.fit(X, change(y)).warnings))) for X, y in data]
        )

    rows = ([name, *(share(n, *case) for n in (500, 2000))] for name, case in cases.items())
    table("Samples that warn, %", ["y", "n = 500", "n = 2,000"], rows)


if __name__ == "__main__":
    parts = {
        "coverage": coverage,
        "methods": named_methods,
        "bootstrap": bootstrap,
        "multiplier": multiplier,
        "independence": independence,
        "influence": influence,
        "effects": effects,
        "warnings": warnings,
    }
    run(__doc__, parts, 500)
