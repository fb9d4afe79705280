"""The panels about the errors: their law, and whether it changes with the covariates."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxtrans._errors import figure
from jaxtrans._fitting.checking.view import with_ties
from jaxtrans._fitting.record import Record
from jaxtrans._output.plots.marks import (
    LINE,
    MOST_LEVELS,
    SECOND,
    Panel,
    dots,
    holds_dates,
    legend,
    some_rows,
    suit_axis,
    text,
    two_values,
    usual_rows,
)
from jaxtrans._prediction.conditional import cdf_table


def density(record: Record, ax: Any) -> None:
    law = cdf_table(record.law, record.predictor.hardware)
    scale = record.estimate.scale
    low, high = np.interp([0.002, 0.998], law.values, law.knots) / scale
    z = np.linspace(min(low, -3.2), max(high, 3.2), 400)
    heights = np.interp(z * scale, law.knots, law.slopes)
    ax.plot(z, heights * scale, color=LINE, label="estimated")
    ax.plot(z, np.exp(-z * z / 2) / math.sqrt(2 * math.pi), "--", color=SECOND, label="normal")
    ax.set(title="Error density", xlabel="standardised residual", ylabel="density")
    legend(ax)


def qq(record: Record, ax: Any) -> None:
    law, n = record.law, record.estimate.n
    ranks, edge = np.cumsum(law.mass) - law.mass / 2, 0.5 / n
    shares = (np.arange(n) + 0.5) / n if n < 300 else ranks[(ranks > edge) & (ranks < 1 - edge)]
    quantiles = np.interp(shares, ranks, law.atoms) / record.estimate.scale
    ax.plot(ndtri(shares), quantiles, ".", color=LINE, markersize=4)
    ax.axline((0, 0), slope=1, color=SECOND, linestyle="--")
    ax.set(title="Normal QQ", xlabel="normal quantile", ylabel="standardised residual")


def _against(record: Record, name: str, x: np.ndarray, levels: list[str] | None, ax: Any) -> None:
    """Residuals with their 10%, 50% and 90% points, which are level if the model holds."""
    e = record.rows.errors / record.estimate.scale
    thinned = usual_rows(record)[:: max(1, len(e) // 100_000)]
    x, e = x[thinned], e[thinned]
    if levels is not None:
        common = np.sort(np.argsort(-np.bincount(x), kind="stable")[:MOST_LEVELS])
        e, x = e[np.isin(x, common)], np.searchsorted(common, x[np.isin(x, common)])
        ax.set_xticks(
            range(len(common)), [text(levels[k], 12) for k in common], rotation=30, ha="right"
        )
    cuts = np.quantile(x, np.linspace(0, 1, min(16, max(3, len(x) // 30)) + 1)[1:-1])
    groups = x if levels is not None else np.searchsorted(cuts, x)
    rows = some_rows(len(x))
    jitter = 0 if levels is None else np.random.default_rng(0).uniform(-0.25, 0.25, len(rows))
    dots(ax, x[rows] + jitter, e[rows])
    members = [groups == group for group in np.unique(groups)]
    points = np.array([np.quantile(e[inside], [0.1, 0.5, 0.9]) for inside in members])
    dashes = {"linestyle": "none", "marker": "_", "markersize": 16, "markeredgewidth": 2}
    style = dashes if levels else {}
    ax.plot([np.median(x[inside]) for inside in members], points, color=LINE, **style)
    ax.set(
        title=f"Residuals by {text(name, 24)}", xlabel=text(name), ylabel="standardised residual"
    )
    if levels is None:
        suit_axis(ax, x, name, as_dates=holds_dates(record, name))


def against_fitted(record: Record, ax: Any) -> None:
    fitted = with_ties(record.level, record.rows.errors)
    name = (
        "fitted value"
        if np.array_equal(record.level, record.rows.fitted)
        else "fit without the effects"
    )
    _against(record, name, record.predictor.transformed(fitted), None, ax)


def residual_panels(record: Record) -> list[Panel]:
    sample, terms = record.rows.sample, record.terms
    panels: list[Panel] = [functools.partial(against_fitted, record)]
    values = terms.evaluate(sample.table)
    for variable in (v for v in terms.variables if v not in terms.absorbed):
        x, levels, name = values[variable.code], None, variable.covariate.short_label
        if variable.code in terms.levels:
            x, levels = x.codes, list(x.categories)
        elif (ends := two_values(x)) is not None and not holds_dates(record, name):
            x, levels = (x == ends[1]).astype(int), list(map(figure, ends))
        panels.append(functools.partial(_against, record, name, x, levels))
    return panels
