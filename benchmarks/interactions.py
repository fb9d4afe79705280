"""Shrunk interactions: θ̂ and prediction with and without true ones, effects, and the time."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import boxcox_inverse, errors, run, table

import jaxtrans as jt

FORMULA = "y ~ s(a) + s(b) + s(c) + g + d"
QUANTILES = np.linspace(0.05, 0.95, 19)


def drawn(
    rng: np.random.Generator, n: int, strength: float, law: str, noise: float
) -> pd.DataFrame:
    """θ = 0.5, and a and b are correlated. At strength 1 the interactions' sd is about 0.6.

    The product of a's and c's effects is the kind that a change of θ imitates.
    """
    a, b, c = rng.uniform(-1, 1, (3, n))
    b, g, d = 0.4 * a + 0.6 * b, rng.integers(0, 4, n), rng.integers(0, 2, n)
    level = np.array([-0.6, 0.0, 0.2, 0.4])[g]
    main = 1.5 * np.sin(2 * a) + 2 * b**2 + 1.2 * c + level + 0.8 * d
    pairs = np.sin(2 * a) * c + 1.5 * level * np.cos(3 * b) + 0.8 * (d - 0.5) * a
    z = 9 + main + strength * pairs + noise * errors(rng, law, n)
    columns = {"a": a, "b": b, "c": c, "g": pd.Categorical(g), "d": pd.Categorical(d)}
    return pd.DataFrame(columns | {"y": boxcox_inverse(z)})


def pinball(fit: jt.Fit, new: pd.DataFrame) -> float:
    gap = new[["y"]].to_numpy() - fit.predict_quantile(new, QUANTILES)
    return np.maximum(QUANTILES * gap, (QUANTILES - 1) * gap).mean()


def theta_rows(
    designs: list[tuple[int, float, str, float]], samples: int, **options: Any
) -> Iterator[list[Any]]:
    for design in designs:
        (n, *rest), found = design, []
        rng = np.random.default_rng([n, int(100 * rest[0]), *rest[1].encode(), int(10 * rest[2])])
        for k in range(samples):
            data, new = drawn(rng, *design), drawn(rng, 2000, *rest)
            fits = [jt.fit_formula(FORMULA, data, interactions=i, **options) for i in (False, True)]
            found.append(
                [(f.theta - 0.5, f.se, pinball(f, new) if k < 50 else np.nan) for f in fits]
            )
        error, se, loss = np.transpose(found)
        root, covered = np.sqrt((error**2).mean(1)), (abs(error) < 1.96 * se).mean(1)
        cells = [f"{e.mean():+.3f}, {c:.1%}" for e, c in zip(error, covered, strict=True)]
        ratios = (
            root[1] / root[0],
            se[1].mean() / se[0].mean(),
            np.divide(*np.nanmean(loss, 1)[::-1]),
        )
        yield [f"{n:,}", *rest, *cells, *(f"{ratio:.3f}" for ratio in ratios)]


HEADER = ["rows", "strength", "errors", "their sd", "plain: bias, coverage", "with interactions"]
HEADER += ["error of θ̂ over plain", "se over plain", "pinball loss over plain"]


def none(samples: int) -> None:
    designs = [(500, 0.0, "gamma", 1.0), (2000, 0.0, "normal", 1.0), (2000, 0.0, "gamma", 0.5)]
    table("No interactions", HEADER, theta_rows(designs, samples))


def some(samples: int) -> None:
    designs = [(500, 1.0, "gamma", 1.0), (2000, 0.25, "gamma", 1.0), (2000, 1.0, "gamma", 1.0)]
    designs += [(2000, 0.1, "gamma", 0.5), (2000, 1.0, "gamma", 0.5), (2000, 1.0, "lognormal", 1.0)]
    table("Interactions", HEADER, theta_rows(designs, samples))


def effects(samples: int) -> None:
    """The effect of d on the mean of y, overall and where a > 0; and a row's mean."""

    def rows() -> Iterator[list[Any]]:
        for strength in (0.0, 0.25, 1.0):
            rng, many = np.random.default_rng([7, int(100 * strength)]), 10**6
            world = drawn(rng, many, strength, "gamma", 1.0)
            z, effect = 2 * (np.sqrt(world.y) - 1), 0.8 + strength * 0.8 * world.a
            low = z - effect * world.d.astype(int)
            gain = boxcox_inverse(low + effect) - boxcox_inverse(low)
            truth, new = (
                [gain.mean(), gain[world.a > 0].mean()],
                drawn(rng, 50, strength, "gamma", 0.0),
            )
            means, found = new.y + 0.25, []  # (1 + z/2)² has the mean of the noiseless y, plus σ²/4
            for _ in range(samples):
                data = drawn(rng, 2000, strength, "gamma", 1.0)
                fit = jt.fit_formula(FORMULA, data, interactions=True)
                both = [
                    fit.contrast("d", 0, 1, by=by, method="model").tail(1)
                    for by in (None, data.a > 0)
                ]
                (lower, upper), ends = (
                    pd.concat(both)[["lower", "upper"]].T.values,
                    fit.predict_interval(new, of="mean"),
                )
                found.append([*(lower < truth) & (truth < upper), means.between(*ends.T).mean()])
            yield [strength, *(f"{share:.1%}" for share in np.mean(found, 0))]

    header = ["strength", "mean contrast", "the same in a group", "a row's mean"]
    table("Coverage of 95% intervals, 2,000 rows", header, rows())


def speed(_: int) -> None:
    def seconds(X: np.ndarray, y: np.ndarray, repeats: int, **options: Any) -> float:
        times = []
        for _ in range(1 + repeats):
            start = time.perf_counter()
            jt.fit(X, y, **options)
            times.append(time.perf_counter() - start)
        return float(np.median(times[1:]))

    def rows() -> Iterator[list[Any]]:
        for n, repeats in [(20_000, 7), (200_000, 3), (1_000_000, 1)]:
            rng = np.random.default_rng(n)
            X = rng.uniform(-1, 1, (n, 6))
            m = np.sin(2 * X).sum(1) / 2 + X[:, 0] * X[:, 1] + np.cos(3 * X[:, 2]) * X[:, 3] / 2
            y = boxcox_inverse(9 + m + errors(rng, "gamma", n))
            plain, paired = (seconds(X, y, repeats, interactions=i) for i in (False, True))
            cells = (plain, paired, paired / plain, paired / n * 1e6)
            yield [f"{n:,}", *(f"{value:.2f}" for value in cells)]

    header = ["rows", "default, s", "with interactions, s", "ratio", "µs a row"]
    table("A warm fit of six smooth terms", header, rows())


if __name__ == "__main__":
    run(__doc__, {"none": none, "some": some, "effects": effects, "speed": speed}, 200)
