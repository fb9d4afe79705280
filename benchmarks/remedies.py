"""The check, and the fits for data that break the model: their bias, coverage and error rates.

Every design is the paper's first model, with θ = 0.5 and 2,000 rows, unless it says otherwise.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import boxcox_inverse, errors, run, table

import jaxtrans as jt
from jaxtrans._runtime.sizing import plan

plan.QUICK_ROWS = 0  # thousands of fits repay a full compilation

LAWS = ("normal", "gamma", "bimodal")


def draws(
    samples: int, law: str, part: str, n: int = 2000
) -> Iterator[tuple[np.random.Generator, np.ndarray, np.ndarray, np.ndarray]]:
    """A generator for anything else, X, m(X) and ε. The part and the law set the seed."""
    rng = np.random.default_rng([*part.encode(), *law.encode()])
    for _ in range(samples):
        X = rng.uniform(-0.5, 0.5, (n, 2))
        yield rng, X, 6.5 + 5 * X[:, 0] ** 2 + 2 * np.sin(np.pi * X[:, 1]), errors(rng, law, n)


def capped(rng: np.random.Generator, y: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    top = np.quantile(y, 0.8)
    return np.minimum(y, top), {"censoring": jt.Censoring(top=top)}


def censored(rng: np.random.Generator, y: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    ends = rng.exponential(size=len(y))
    ends *= np.quantile(y / ends, 0.7)
    return np.minimum(y, ends), {"censoring": jt.Censoring(event=y <= ends)}


def rounded(rng: np.random.Generator, y: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    width = 0.4 * y.std()
    return np.round(y / width) * width, {"censoring": jt.Censoring(rounded=width)}


def gross(rng: np.random.Generator, y: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    return y * np.where(np.arange(len(y)) < len(y) // 100, 100, 1), {"criterion": "ml"}


def scored(fits: list[tuple[float, float]], truth: float = 0.5) -> str:
    theta, se = np.transpose(fits)
    covered = np.mean(abs(theta - truth) <= 1.96 * se)
    return f"{theta.mean() - truth:+.3f} ({theta.std():.3f}), {covered:.1%}"


def estimate(X: np.ndarray, y: np.ndarray, options: dict[str, Any]) -> tuple[float, float]:
    fit = jt.fit(X, y, **options)
    return fit.theta, fit.se


def damaged(samples: int) -> None:
    faults: dict[str, Callable[..., Any]] = {
        "the top 20% capped": capped,
        "30% censored at random": censored,
        "rounded to 0.4 sd": rounded,
        "1% multiplied by 100": gross,
    }

    def cell(fault: Callable[..., Any], law: str) -> str:
        rows = draws(samples, law, "damaged")
        return scored(
            [estimate(X, *fault(rng, boxcox_inverse(m + 1.5 * e))) for rng, X, m, e in rows]
        )

    rows = ([name, *(cell(fault, law) for law in LAWS)] for name, fault in faults.items())
    table("Bias (sd) of θ̂, and coverage of the 95% interval", ["", *LAWS], rows)


def spread(samples: int) -> None:
    def cell(criterion: str, law: str) -> str:
        options = {"scale": True, "criterion": criterion}
        return scored(
            [
                estimate(X, boxcox_inverse(m + 1.5 * np.exp(0.8 * X[:, 1]) * e), options)
                for _, X, m, e in draws(samples, law, "spread")
            ]
        )

    rows = ([name.upper(), *(cell(name, law) for law in LAWS)] for name in ("pl", "ml"))
    table("σ = exp(0.8·x₂), with scale=True: bias (sd) and coverage", ["", *LAWS], rows)


def logarithm(samples: int) -> None:
    """At and near θ = 0 with one covariate, where a scale leaves θ next to unidentified."""

    def row(theta: float, law: str) -> list[Any]:
        found = []
        for _, X, _, e in draws(samples, law, "logarithm"):
            y = boxcox_inverse(2 + 2 * X[:, 0] + 0.4 * e, theta)
            fit = jt.fit(X[:, :1], y, scale=True)
            (low, high), (lower, upper) = fit.confint(), fit.predict_interval(None, 0.9).T
            says = any("identif" in message for message in fit.warnings)
            found.append(
                [low <= theta <= high, says, high - low, np.mean((lower < y) & (y < upper))]
            )
        covered, says, width, held = np.mean(found, 0)
        return [theta, law, f"{covered:.1%}", f"{width:.2f}", f"{says:.0%}", f"{held:.1%}"]

    header = ["θ", "errors", "coverage", "mean width", "warns", "90% intervals hold"]
    rows = (row(theta, law) for theta in (0.0, 0.1) for law in ("normal", "gamma"))
    table("One covariate and scale=True", header, rows)


def clean(samples: int) -> None:
    def row(law: str) -> list[str]:
        both = [
            [estimate(X, boxcox_inverse(m + 1.5 * e), {"criterion": c}) for c in ("pl", "ml")]
            for _, X, m, e in draws(samples, law, "clean")
        ]
        squares = np.mean((np.array(both)[..., 0] - 0.5) ** 2, 0)
        return [
            law,
            *(scored(list(fits)) for fits in zip(*both, strict=True)),
            f"{squares[1] / squares[0]:.2f}",
        ]

    header = ["errors", "PL", "ML", "ratio of mean squared errors"]
    table("Clean data: bias (sd) and coverage", header, map(row, (*LAWS, "lognormal")))


def crowded(samples: int) -> None:
    """Many coefficients to a row, where m and the error law could together fit bumps to noise."""

    def cell(law: str) -> str:
        fits = []
        for rng, X, m, e in draws(samples, law, "crowded", 3000):
            group = np.arange(len(m)) % 150
            y = boxcox_inverse(m + rng.uniform(0, 2, 150)[group] + 1.5 * e)
            data = {"y": y, "a": X[:, 0], "b": X[:, 1], "group": group}
            fit = jt.fit_formula("y ~ s(a) + s(b) + C(group)", data, criterion="ml")
            fits.append((fit.theta, fit.se))
        return scored(fits)

    table("ML, 3,000 rows in 150 groups: bias (sd) and coverage", LAWS, [list(map(cell, LAWS))])


def check(samples: int) -> None:
    def warns(fit: jt.Fit) -> bool:
        return any("fit.check()" in message for message in fit.warnings)

    def row(law: str) -> list[str]:
        alarms, tests, tripled = [], [], []
        for _, X, m, e in draws(samples, law, "check"):
            fit = jt.fit(X, boxcox_inverse(m + 1.5 * e))
            alarms.append(warns(fit))
            found = fit.check()
            tests.append((found["pvalue"] < 0.05).groupby(found["check"], sort=False).mean())
            tripled.append(
                [warns(jt.fit(X, boxcox_inverse(m + 1.5 * 3**x * e / 3**0.5))) for x in X.T]
            )
        shares = [np.mean(alarms), *np.mean(tripled, 0), *np.mean(tests, 0)]
        return [law, *(f"{share:.1%}" for share in shares)]

    header = ["errors", "warns: true model", "σ triples with x₁", "with x₂"]
    header += ["p < 0.05 in a true model: spread", "shape", "interaction"]
    table("The check", header, map(row, LAWS))


def spline(samples: int) -> None:
    grid = np.linspace(-5, 40, 9001)

    def curved(z: np.ndarray) -> np.ndarray:
        return np.exp(0.4 * z + 0.25 * np.sin(z))

    def row(law: str) -> list[str]:
        rejected, misfits = [], []
        for _, X, m, e in draws(samples, law, "family"):
            rejected.append(jt.fit(X, boxcox_inverse(m + 1.5 * e)).test_family().pvalue < 0.05)
        for _, X, m, e in draws(samples, law, "spline", 5000):
            y = curved(m + 1.5 * e)
            fit, inner = jt.fit(X, y, transform="spline"), np.sort(y)[250:-250]
            truth = np.interp(inner, curved(grid), grid)
            misfits.append(
                np.sqrt(1 - np.corrcoef(fit.transform(fit.theta, inner), truth)[0, 1] ** 2)
            )
        return [law, f"{np.mean(rejected):.1%}", f"{np.mean(misfits):.3f}", f"{max(misfits):.3f}"]

    header = ["errors", "`test_family` rejects a true family", "the spline's error", "its largest"]
    table("The spline: log y = 0.4·z + 0.25·sin z with 5,000 rows", header, map(row, LAWS))


if __name__ == "__main__":
    parts = (damaged, spread, logarithm, clean, crowded, check, spline)
    run(__doc__, {part.__name__: part for part in parts}, 200)
