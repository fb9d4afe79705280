"""The constants that simulation chose, each at half and at twice its value.

Every setting meets the same samples, so the differences between settings are precise.
"""

import os
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any
from unittest import mock

import jax
import numpy as np
from common import boxcox_inverse, over_samples, run, simulate, table
from remedies import draws

import jaxtrans as jt
from jaxtrans._core.criteria import pl
from jaxtrans._core.joint import mixture, setup
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.transforms import spline
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import plan

os.environ["JAXTRANS_CACHE"] = "off"  # it would not see the changes
plan.QUICK_ROWS = 50_000  # every setting compiles anew

Constant = tuple[ModuleType, str]


def _rows(constants: list[Constant], estimates: Callable[[], np.ndarray]) -> Iterator[list[Any]]:
    """`estimates` gives θ̂ for each design and sample."""

    def afresh() -> np.ndarray:
        jax.clear_caches()
        programs._programs.clear()
        return estimates()

    def errors(thetas: np.ndarray) -> np.ndarray:
        return np.sqrt(((thetas - 0.5) ** 2).mean(1))

    usual = afresh()
    yield ["as they are", "", *(f"{error:.3f}" for error in errors(usual)), ""]
    for module, name in constants:
        for factor in (0.5, 2):
            with mock.patch.object(module, name, value := factor * getattr(module, name)):
                found = afresh()
            ratios = (f"×{ratio:.2f}" for ratio in errors(found) / errors(usual))
            moved = (abs(found - usual).mean(1) / errors(usual)).max()
            label = f"`{module.__name__.rpartition('.')[2]}.{name}`"
            yield [label, f"{value:g}", *ratios, f"{moved:.2f}"]


def _table(title: str, designs: list[str], rows: Iterator[list[Any]]) -> None:
    title = f"{title}: the root mean squared error of θ̂, and θ̂'s mean move as a share of that"
    table(title, ["constant", "value", *designs, "largest move"], rows)


def plain(samples: int) -> None:
    laws = ["normal", "gamma", "bimodal", "lognormal"]
    data = [simulate(2 * samples, 500, law) for law in laws]

    def estimates() -> np.ndarray:
        estimate = over_samples(lambda X, y: jt.estimate(X, y))
        return np.array([estimate(X, y) for X, y in data])

    constants: list[Constant] = [(bandwidth, n) for n in ("_RULE", "_PENALTY", "_UNDERSMOOTH")]
    constants += [(pl, name) for name in ("_FACTOR", "_KNEE", "_NARROWEST", "_SENSITIVITY")]
    _table("PL, 500 rows", laws, _rows(constants, estimates))


def _fits(laws: list[str], samples: int, spread: float, **options: Any) -> np.ndarray:
    return np.array(
        [
            [
                jt.fit(X, boxcox_inverse(m + 1.5 * np.exp(spread * X[:, 1]) * e), **options).theta
                for _, X, m, e in draws(samples, law, "constants", 1000)
            ]
            for law in laws
        ]
    )


def law(samples: int) -> None:
    laws = ["gamma", "bimodal"]
    constants: list[Constant] = [(mixture, "_THIRD"), (mixture, "_TOLL")]
    rows = _rows(constants, lambda: _fits(laws, samples, 0.0, criterion="ml"))
    _table("ML, 1,000 rows", laws, rows)


def scale(samples: int) -> None:
    laws = ["normal", "gamma"]
    rows = _rows([(setup, "_WIDER")], lambda: _fits(laws, samples, 0.8, scale=True))
    _table("PL with a scale, 1,000 rows", laws, rows)


def heaps(samples: int) -> None:
    """A spline for a Λ that is no power, where a quarter round to tens and half to fives."""

    def response(z: np.ndarray) -> np.ndarray:
        return np.exp(3 + 0.35 * z + 0.25 * np.tanh(1.5 * z))

    def measures(seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        x = rng.normal(size=3000)
        y = response(0.6 * x + 0.8 * rng.normal(size=3000))
        step = rng.choice([1, 5, 5, 10], 3000)
        step = np.where(y > step / 2, step, 0.1)
        fit = jt.fit_formula("y ~ x", {"x": x, "y": step * np.round(y / step)}, transform="spline")
        at = np.array([-1.5, 0, 1.5])
        truth = response(0.6 * at[:, None] + 0.8 * np.array([-1.2816, 1.2816]))
        error = abs(fit.predict_interval({"x": at}, 0.8) / truth - 1).mean()
        return [error, abs(np.diff(fit.theta)).max()]

    def row(factor: float) -> list[Any]:
        jax.clear_caches()
        programs._programs.clear()
        with mock.patch.object(spline, "COARSE_PIECES", factor * spline.COARSE_PIECES):
            error, jump = np.mean([measures(seed) for seed in range(samples // 5)], 0)
        return [factor, f"{error:.1%}", f"{jump:.2f}"]

    header = ["`COARSE_PIECES` times", "error of an 80% interval's ends", "largest change of power"]
    table("A spline on heaped responses", header, map(row, (0.5, 1, 2)))


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (plain, law, scale, heaps)}, 100)
