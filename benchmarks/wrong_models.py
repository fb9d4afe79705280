"""Effects where the model is wrong, or where the treatment follows the covariates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import errors, run, table
from scipy.special import expit

import jaxtrans as jt
from jaxtrans._fitting.correction.corrector import METHODS

ROWS = 2000


def covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """d is randomised. Rows come in units of four, each with an effect a."""
    unit = np.arange(n) // 4
    rows = pd.DataFrame({"x": rng.random(n), "w": rng.normal(size=n), "d": rng.integers(0, 2, n)})
    rows = rows.assign(e=errors(rng, "gamma", n), u=rng.random(n), unit=unit)
    return rows.assign(a=rng.normal(size=n)[unit], by_unit=rng.integers(0, 2, n)[unit])


def logarithmic(rows: pd.DataFrame) -> pd.Series:
    return np.exp(2 + np.sin(3 * rows.x) + 0.4 * rows.w + 0.5 * rows.e)


def flat_gain(rows: pd.DataFrame) -> pd.Series:
    return logarithmic(rows) + 3 * rows.d


def true_model(rows: pd.DataFrame) -> pd.Series:
    return logarithmic(rows) * np.exp(0.2 * rows.d)


def uneven_spread(rows: pd.DataFrame) -> pd.Series:
    """The elasticity of the mean in exp(w) is 0.25."""
    spread = 0.6 * np.exp(-0.2 * rows.w)
    normal = np.sqrt(-2 * np.log(rows.u)) * np.cos(2 * np.pi * rows.x)
    return np.exp(0.25 * rows.w + 0.75 * rows.a + spread * normal - spread**2 / 2)


def confounded(strength: float) -> Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]:
    def assign(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        chance = expit(strength * (rows.w + 2 * np.sin(3 * rows.x) - 1.3))
        return rows.assign(d=1 * (rng.random(len(rows)) < chance))

    return assign


def restricted(y: Any) -> Any:
    return jnp.minimum(y, 25)


class Case(NamedTuple):
    name: str
    response: Callable[[pd.DataFrame], pd.Series] = flat_gain
    formula: str = "y ~ s(x) + w + d"
    assign: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] = lambda rows, _: rows
    options: tuple[tuple[str, Any], ...] = ()
    of: Any = "mean"

    def truth(self) -> float:
        rows = covariates(np.random.default_rng(0), 2 * 10**6)
        sides = (self.response(rows.assign(d=d)).to_numpy() for d in (1, 0))
        if self.of == "median":
            return np.subtract(*map(np.median, sides))
        return np.subtract(*(np.mean(y if self.of == "mean" else self.of(y)) for y in sides))

    def estimates(self, rng: np.random.Generator) -> list[pd.DataFrame]:
        rows = self.assign(covariates(rng, ROWS), rng)
        rows["y"] = np.minimum(self.response(rows), rows.get("end", np.inf))
        rows["seen"] = rows.y < rows.get("end", np.inf)
        fit = jt.fit_formula(self.formula, rows, **dict(self.options))
        return [fit.contrast("d", 0, 1, self.of, method=method) for method in METHODS]


def _summary(name: str, truth: float, results: list[list[pd.DataFrame]]) -> list[str]:
    values = np.array([[frame.iloc[0, :4] for frame in each] for each in results])
    estimate, se, lower, upper = np.moveaxis(values, -1, 0)
    bias = estimate.mean(0) / truth - 1
    covers = 100 * np.mean((lower <= truth) & (truth <= upper), 0)
    noise = estimate[:, 0].std() / abs(truth) / len(results) ** 0.5
    return [
        name,
        f"{bias[0]:+.0%} ± {noise:.0%}",
        f"{covers[0]:.1f}",
        f"{bias[1]:+.0%}",
        f"{covers[1]:.1f}",
        f"{se[:, 0].mean() / se[:, 1].mean():.2f}",
    ]


HEADER = ["case", "bias", "coverage", "the model's bias", "its coverage", "error over the model's"]


def _contrasts(title: str, cases: list[Case], samples: int) -> None:
    def row(case: Case) -> list[str]:
        rng = np.random.default_rng(list(case.name.encode()))
        return _summary(case.name, case.truth(), [case.estimates(rng) for _ in range(samples)])

    table(title, HEADER, map(row, cases))


def observational(samples: int) -> None:
    cases = [
        Case("a true model", true_model, assign=confounded(1)),
        Case("a true model, with little overlap", true_model, assign=confounded(3)),
        Case("a flat gain", assign=confounded(1)),
        Case("a flat gain, with little overlap", assign=confounded(3)),
    ]
    _contrasts("The treatment follows the covariates", cases, samples)


def options(samples: int) -> None:
    def with_units(rows: pd.DataFrame) -> pd.Series:
        return logarithmic(rows) * np.exp(0.4 * rows.a) + 3 * rows.d

    def followed(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return rows.assign(end=np.minimum(rng.exponential(40 + 30 * rows.d), 30))

    def oversampled(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        chance = np.where(rows.e > 0, 1, 0.4)
        return rows.assign(weight=1 / chance)[rng.random(len(rows)) < chance].copy()

    durations = (("censoring", jt.Censoring(event="seen")),)
    cases = [
        Case("weights", assign=oversampled, options=(("weights", "weight"),)),
        Case(
            "clusters",
            with_units,
            assign=lambda rows, _: rows.assign(d=rows.by_unit),
            options=(("clusters", "unit"),),
        ),
        Case("zeros", lambda rows: flat_gain(rows) * (rows.u < 0.7), options=(("zeros", True),)),
        Case("absorbed effects", with_units, "y ~ s(x) + w + d | unit"),
        Case("interactions", options=(("interactions", True),)),
        Case("a scale", options=(("scale", "w"),)),
        Case("ML", options=(("criterion", "ml"),)),
        Case("a spline", options=(("transform", "spline"),)),
        Case("durations: a restricted mean", assign=followed, options=durations, of=restricted),
        Case("durations: survival", assign=followed, options=durations, of=lambda y: y > 8),
        Case("durations: the median", assign=followed, options=durations, of="median"),
    ]
    _contrasts("A flat gain in a trial, with each option", cases, samples)


def elasticity(samples: int) -> None:
    """Beside Poisson pseudo-likelihood, with a spread that falls along the covariate."""

    def poisson(rows: pd.DataFrame) -> float:
        X = np.c_[rows.w, rows.a, np.ones(len(rows))]
        beta = np.linalg.lstsq(X, np.log(rows.y))[0]
        for _ in range(10):
            mean = np.exp(X @ beta)
            beta += np.linalg.solve(X.T * mean @ X, X.T @ (rows.y - mean))
        return beta[0]

    def row(n: int) -> list[str]:
        rng = np.random.default_rng(n)
        results = []
        theirs = []
        for _ in range(samples):
            rows = covariates(rng, n).assign(a=rng.normal(size=n))
            rows = rows.assign(y=uneven_spread(rows), k=np.exp(rows.w))
            fit = jt.fit_formula("y ~ log(k) + a", rows)
            how = {"intervals": True, "kind": "elasticity"}
            results.append([fit.marginal_effects(**how, method=method) for method in METHODS])
            theirs.append(poisson(rows))
        spread = np.std([each[0].iloc[0, 0] for each in results]) / np.std(theirs)
        beside = [f"{np.mean(theirs) / 0.25 - 1:+.0%}", f"{spread:.2f}"]
        return _summary(f"{n:,} rows", 0.25, results) + beside

    header = [*HEADER, "Poisson's bias", "spread over Poisson's"]
    table("An elasticity, with an uneven spread", header, map(row, (500, 5000)))


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (observational, options, elasticity)}, 400)
