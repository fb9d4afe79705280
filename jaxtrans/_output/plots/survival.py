"""The share of responses above each y, by the model and by Kaplan and Meier's estimate."""

import functools
from typing import Any

import numpy as np

from jaxtrans._fitting.averages.curve import Survival, survival_curves
from jaxtrans._fitting.record import Record
from jaxtrans._output.plots.marks import COLOURS, Panel, legend, plain_ticks, text

_POINTS, _MOST_STEPS = 24, 2000
_LAST = 0.99  # the quantile of y at which the axis ends, unless censoring is reached there


def kaplan_meier(
    y: np.ndarray, is_seen: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the share that outlasts each."""
    times, place = np.unique(y, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    return times, np.cumprod(1 - np.bincount(place, weights * is_seen) / at_risk)


def _survival(record: Record, by: str, curves: list[Survival], ax: Any) -> None:
    sample, times, marks = record.every_row, curves[0].times, []
    is_seen = np.isfinite(sample.bounds[1]) if sample.bounds else np.ones(len(sample.y), bool)
    weights = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    for curve, colour in zip(curves, COLOURS, strict=False):
        steps, shares = kaplan_meier(sample.y[curve.rows], is_seen[curve.rows], weights[curve.rows])
        some = np.unique(np.linspace(0, len(steps) - 1, _MOST_STEPS).astype(int))
        thin = {"where": "post", "color": colour, "linewidth": 0.7}
        ax.step(np.r_[min(times[0], steps[0]), steps[some]], np.r_[1, shares[some]], **thin)
        ax.fill_between(times, curve.lower, curve.upper, color=colour, alpha=0.18, linewidth=0)
        marks += ax.plot(times, curve.estimate, color=colour, linewidth=1.8)
    marks += ax.plot([], [], color="#444444", linewidth=0.7, drawstyle="steps-post")
    # The space keeps a name that starts with _ from being hidden.
    names = [" " + text(curve.name, 16) if by else "model" for curve in curves]
    title = "Survival" + f" by {text(by, 22)}" * bool(by)
    start = 0 if 0 <= times[0] < times[-1] / 5 else times[0]
    ax.set(
        title=title,
        xlabel=text(record.terms.response.label),
        ylabel="share surviving" if sample.bounds else "share above",
        xlim=(start, times[-1]),
    )
    ax.set_ylim(0, 1.01)
    plain_ticks(ax.xaxis)
    legend(ax, marks, [*names, "Kaplan–Meier"])


def survival_panels(record: Record, by: Any) -> list[Panel]:
    sample = record.every_row
    first, last = np.quantile(sample.y, [0, _LAST])
    if sample.bounds and np.isinf(sample.bounds[1][sample.y >= last]).mean() > 0.5:
        last = sample.y.max()
    first = max(first, record.conditional(None).seen[0])
    # Half of the points follow the responses, and half are evenly spaced.
    inside = sample.y[(sample.y > first) & (sample.y < last)]
    by_rank = np.quantile(inside, np.linspace(0, 1, _POINTS // 2)) if len(inside) else []
    times = np.union1d(by_rank, np.linspace(first, last, _POINTS // 2))
    return [functools.partial(_survival, record, *survival_curves(record, times, by, len(COLOURS)))]
