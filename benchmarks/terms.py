"""The level of the tests of terms, and the coverage of bands and of marginal effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import LAWS, boxcox_inverse, errors, run, table
from scipy.special import ndtr

import jaxtrans as jt
from jaxtrans._runtime.sizing import plan

plan.QUICK_ROWS = 0  # thousands of fits repay a full compilation

SETTINGS = [(law, kind) for kind in ("even", "skewed") for law in LAWS]
SETTINGS += [("gamma", kind) for kind in ("whole", "weights", "clusters")]
FEWER = [each for each in SETTINGS if each[0] == "gamma"] + [("t5", "skewed")]


def draws(
    samples: int, n: int, law: str, kind: str, part: str
) -> Iterator[tuple[pd.DataFrame, Any]]:
    """Rows with errors e and no response yet, and the options for them.

    x, u, v and w are independent and uniform or, if skewed, lognormal and correlated by 0.5, as
    is the category g. With clusters, ten rows share a fifth of the variance of each, and of e.
    Whole covariates are bell-shaped and take 21 values.
    """
    rng = np.random.default_rng([n, *f"{law} {kind} {part}".encode()])
    cluster = np.arange(n) // 10
    for _ in range(samples):
        normal, e, options = rng.normal(size=(5, n)), errors(rng, law, n), {}
        if kind == "skewed":
            normal = (normal + rng.normal(size=n)) / 2**0.5
        elif kind == "clusters":
            normal = 0.8**0.5 * normal + 0.2**0.5 * rng.normal(size=(5, n))[:, cluster]
            e = 0.8**0.5 * e + 0.2**0.5 * errors(rng, "normal", n)[cluster]
            options = {"clusters": cluster}
        elif kind == "weights":
            options = {"weights": rng.lognormal(0, 0.5, n)}
        values = np.exp(0.7 * normal[:4]) / 3 if kind == "skewed" else ndtr(normal[:4])
        if kind == "whole":
            values = np.round(10 + 4 * normal[:4]).clip(0, 20) / 20
        data = pd.DataFrame(dict(zip("xuvw", values, strict=True)))
        groups = np.array(list("abcd"))[np.searchsorted([-0.5, 0.25, 0.9], normal[4])]
        yield (
            data.assign(g=groups, h=rng.integers(0, 25, n), hour=rng.uniform(0, 24, n), e=e),
            options,
        )


def curve(x: Any) -> Any:
    return 2 * np.sin(4 * np.tanh(x))


def percent(flags: Any) -> list[str]:
    return [f"{100 * share:.1f}" for share in np.mean(flags, 0)]


def named(options: dict[str, Any]) -> list[str]:
    return [f"`{name}={value!r}`".replace("'", '"') for name, value in options.items()]


def rejected(
    found: Iterator[tuple[pd.DataFrame, Any]], nulls: list[str], **extra: Any
) -> list[str]:
    """How often each of some terms that y ignores is rejected, and then that u is linear."""
    formula, flags = " + ".join(["y ~ s(x) + s(u)", *nulls]), []
    for data, options in found:
        data["y"] = boxcox_inverse(7 + curve(data.x) + 3 * data.u + data.e)
        tested = jt.fit_formula(formula, data, **options, **extra).test_terms()
        flags.append(np.append(tested["pvalue"][nulls], tested["nonlinear_pvalue"]["s(u)"]) < 0.05)
    return percent(flags)


def tests(samples: int) -> None:
    def row(law: str, kind: str) -> list[str]:
        found = draws(samples, 500, law, kind, "tests")
        return [kind, law, *rejected(found, ["s(v)", "g", "C(h)"])]

    header = ["covariates", "errors", "a curve", "4 levels", "25 levels", "a line"]
    table("True nulls rejected at 5%, n = 500", header, (row(*each) for each in SETTINGS))


def others(samples: int) -> None:
    def row(law: str, kind: str) -> list[str]:
        found = []
        for data, options in draws(samples // 2, 500, law, kind, "others"):
            data["y"] = boxcox_inverse(7 + curve(data.x) + 3 * data.u + data.e)
            formula = "y ~ s(x) + u + s(x, by=u) + s(v, by=g) + s(hour, period=24)"
            pvalues = jt.fit_formula(formula, data, **options).test_terms()["pvalue"]
            found.append(pvalues[["s(v, by=g)", "s(x, by=u)", "s(hour, period=24)"]] < 0.05)
        return [kind, law, *percent(found)]

    header = ["covariates", "errors", "curves by level", "a varying coefficient", "a cycle"]
    table("The same for other terms", header, (row(*each) for each in FEWER))


def variants(samples: int) -> None:
    def row(term: str, extra: dict[str, Any]) -> list[str]:
        found = draws(samples, 500, "gamma", "even", "options")
        return [f"`{term}`", ", ".join(named(extra)), *rejected(found, [term, "g"], **extra)]

    cells: list[tuple[str, dict[str, Any]]] = [("s(v, w)", {}), ("poly(v, 3)", {})]
    cells += [("s(v)", {"criterion": name}) for name in ("md", "ml")] + [("s(v)", {"scale": "w"})]
    cells += [("s(v)", {"criterion": "ml", "scale": "w"}), ("s(v)", {"transform": "spline"})]
    header = ["term", "option", "the term", "4 levels", "a line"]
    table("The same with Gamma errors", header, (row(*cell) for cell in cells))


def holds(fit: jt.Fit, band: pd.DataFrame, truth: np.ndarray) -> tuple[float, bool]:
    """The share of points within the pointwise band, and whether all are within the other."""
    truth = truth * fit.reference**0.5
    inside = (band["lower"] <= truth) & (truth <= band["upper"])
    return inside.mean(), (
        (band["simultaneous_lower"] <= truth) & (truth <= band["simultaneous_upper"])
    ).all()


def bands(samples: int) -> None:
    def row(n: int, law: str, kind: str) -> list[Any]:
        found = []
        for data, options in draws(samples // 2, n, law, kind, "bands"):
            cycle = np.cos(data.hour * np.pi / 12)
            data["y"] = boxcox_inverse(8 + curve(data.x) + cycle + 3 * data.w + data.e)
            fit = jt.fit_formula("y ~ s(x) + s(hour, period=24) + w", data, **options)
            band, daily = fit.component("x"), fit.component("hour")
            centres = (
                np.average(v, weights=options.get("weights")) for v in (curve(data.x), cycle)
            )
            one = holds(fit, band, curve(band.index) - next(centres))
            found.append(
                [*one, holds(fit, daily, np.cos(daily.index * np.pi / 12) - next(centres))[1]]
            )
        return [n, kind, law, *percent(found)]

    cells = [(1000, *each) for each in SETTINGS] + [
        (200, "gamma", "even"),
        (10_000, "gamma", "even"),
    ]
    header = ["n", "covariates", "errors", "pointwise", "simultaneous", "the same, a cycle"]
    table("Coverage of 95% bands", header, (row(*cell) for cell in cells))


def differences(samples: int) -> None:
    def row(law: str, kind: str) -> list[str]:
        found = []
        for data, options in draws(samples // 2, 1000, law, kind, "differences"):
            gap = (data.g == "b") * (1 + np.tanh(2 * data.x))
            data["y"] = boxcox_inverse(7 + curve(data.x) + gap + 3 * data.w + data.e)
            fit = jt.fit_formula("y ~ s(x, by=g) + w", data, **options)
            band = fit.difference("x", "b", "a")
            data["y"] = boxcox_inverse(7 + curve(data.x) + data.u * np.tanh(2 * data.v) + data.e)
            varying = jt.fit_formula("y ~ s(x) + s(v, by=u)", data, **options)
            slope = varying.component("v")
            first = holds(fit, band, 1 + np.tanh(2 * band.index))
            found.append([*first, *holds(varying, slope, np.tanh(2 * slope.index))])
        return [kind, law, *percent(found)]

    header = ["covariates", "errors", "a difference: pointwise", "simultaneous"]
    header += ["a varying coefficient: pointwise", "simultaneous"]
    table("Bands of terms with by=, n = 1,000", header, (row(*each) for each in FEWER))


def effects(samples: int) -> None:
    def mean(data: pd.DataFrame) -> Any:
        return 7 + 4 * data.x**2 + 3 * data.w + 2 * (data.g == "b")

    def row(law: str, kind: str, extra: dict[str, Any]) -> list[str]:
        ((many, _),) = draws(1, 10**6, law, "even", "population")
        truth, found = [], []
        for low, high, step in [
            (many.assign(x=many.x - 1e-4), many, 1e-4),
            (many.assign(w=many.w - 1e-4), many, 1e-4),
            (many.assign(g="a"), many.assign(g="b"), 1),
        ]:
            change = boxcox_inverse(mean(high) + many.e) - boxcox_inverse(mean(low) + many.e)
            truth.append(change.mean() / step)
        for data, options in draws(samples // 3, 1000, law, kind, "effects"):
            data["y"] = boxcox_inverse(mean(data) + data.e)
            data["g"] = data.g.where(data.g == "b", "a")
            fit = jt.fit_formula("y ~ s(x) + w + g", data, **options, **extra)
            ends = fit.marginal_effects(intervals=True, method="model").loc[["x", "w", "g[b]"]]
            found.append((ends["lower"] <= truth) & (truth <= ends["upper"]))
        return [", ".join([kind, *named(extra)]), law, *percent(found)]

    cells: list[tuple[str, str, dict[str, Any]]] = [("normal", "even", {})]
    cells += [("gamma", kind, {}) for kind in ("even", "weights", "clusters")]
    cells += [("gamma", "even", {"criterion": "ml"}), ("gamma", "even", {"scale": "w"})]
    header = ["covariates", "errors", "a curve", "a line", "a level"]
    table("Coverage of marginal effects, n = 1,000", header, (row(*cell) for cell in cells))


if __name__ == "__main__":
    run(
        __doc__,
        {part.__name__: part for part in (tests, others, variants, bands, differences, effects)},
        600,
    )
