"""The panels about θ: its profile, the transformation, the rows' influence and the bootstrap."""

import functools
import math
from typing import Any

import numpy as np

from jaxtrans._fitting.inference import family_test
from jaxtrans._fitting.inference.bootstrap import Resamples
from jaxtrans._fitting.record import Record
from jaxtrans._output.plots.marks import (
    LINE,
    SECOND,
    Panel,
    legend,
    plain_ticks,
    some_rows,
    text,
    usual_rows,
)


def profile(record: Record, ax: Any) -> None:
    theta, loss = record.with_profile().profile
    best, interval = record.estimate.theta, record.interval()
    finite = np.isfinite(loss)
    if theta.ndim > 1:
        excess = np.log10(
            loss[finite] - record.estimate.loss + 1e-3 * np.ptp(loss[finite]) + 1e-300
        )
        marks = ax.scatter(
            *theta[finite, :2].T, c=excess, s=90, marker="s", cmap="Blues_r", edgecolors="#cccccc"
        )
        ax.figure.colorbar(marks, ax=ax, label="log₁₀ excess loss")
        y_error, x_error = abs(interval[1::-1] - best[1::-1, None])[..., None]
        ax.errorbar(*best[:2], y_error, x_error, "o", color=SECOND)
        ax.set(title="Profile and 95% intervals", xlabel="θ₁", ylabel="θ₂")
        return
    order = np.flatnonzero(finite)[np.argsort(theta[finite])]
    ax.plot(theta[order], loss[order], ".-", color=LINE)
    ax.axvspan(*interval[0], color=SECOND, alpha=0.2, linewidth=0, label="95% interval")
    ax.axvline(best[0], color=SECOND, linewidth=1, label=f"estimate {best[0]:.3g}")
    steps = np.diff(theta[order])
    if len(steps) > 2 and steps[-1] > 20 * steps[0] > 0:
        ax.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(4 * steps[0])))
        ax.set_xlim(theta.min(), 1.5 * theta.max())
    name = record.options.rule.name
    ax.set(title="Profile", xlabel="θ", ylabel=f"{name.upper() if len(name) == 2 else name} loss")
    legend(ax)


def _has_ace(record: Record) -> bool:
    """ACE can neither use censored rows, nor resist gross errors, nor absorb effects."""
    if record.kept is None or record.options.rule.fits_law or record.terms.absorbed:
        return False
    return record.predictor.form.is_additive and bool(record.predictor.shape.components)


def transformation(record: Record, ax: Any) -> None:
    predictor = record.predictor
    low, high = float(predictor.anchor.low), float(predictor.anchor.high)
    if record.kept is not None and len(record.kept.sample.y) > 1000:
        low, high = np.quantile(record.kept.sample.y[usual_rows(record)], [0.005, 0.995])
    y = np.linspace(low, high, 200)
    label, is_spline = text(record.options.transform.name), predictor.family.is_nonparametric
    ax.plot(y, predictor.transformed(predictor.working(y)), color=LINE, label=label)
    if is_spline:
        found = family_test.curves(record, y)
        band = {"color": LINE, "alpha": 0.25, "linewidth": 0, "label": "95% band"}
        ax.fill_between(y, found["lower"], found["upper"], **band)
        ax.plot(y, found.iloc[:, -1], "--", color=SECOND, label=found.columns[-1])
    elif _has_ace(record):
        ace = record.ace()["ace"]
        ax.plot(y, np.interp(y, ace.index, ace), "--", color=SECOND, label="ACE (best R²)")
    ax.set(title="Transformation", xlabel=text(record.terms.response.label), ylabel="Λ(y)")
    plain_ticks(ax.xaxis)
    legend(ax)


def influence(record: Record, ax: Any) -> None:
    sample, se = record.rows.sample, record.estimate.se
    scaled = np.nan_to_num(record.rows.influence) / np.where(se > 0, se, 1)
    values = np.take_along_axis(scaled, abs(scaled).argmax(1)[:, None], 1)[:, 0]
    top = np.argpartition(-abs(values), min(300, len(values) - 1))[:300]
    rows = np.union1d(top, some_rows(len(values)))
    ax.vlines(sample.rows[rows], 0, values[rows], color=LINE, linewidth=0.7, rasterized=True)
    for row in top[np.argsort(-abs(values[top]))[:3]]:
        name, side = text(sample.table.index[row], 12), "bottom" if values[row] > 0 else "top"
        ax.annotate(name, (sample.rows[row], values[row]), fontsize="x-small", ha="center", va=side)
    ax.margins(y=0.12)
    ax.locator_params(axis="x", nbins=4)
    ax.set(title="Influence on θ", xlabel="row position", ylabel="standard errors")


def bootstrap_panels(boot: Resamples) -> list[Panel]:
    """Of a statistic with many entries, only the first are drawn."""
    values = boot.values.reshape(len(boot.values), -1)
    subject = "θ" if boot.values is boot.thetas else "statistic"

    def draw(j: int, ax: Any) -> None:
        finite = values[np.isfinite(values[:, j]), j]
        ax.hist(finite, min(40, max(8, len(values) // 20)), color=LINE, alpha=0.7)
        ends = np.reshape(boot.confint(), (-1, 2))[j]
        ax.axvspan(*ends, color=SECOND, alpha=0.15, linewidth=0, zorder=0, label="95% interval")
        ax.axvline(np.ravel(boot.value)[j], color=SECOND, label="estimate")
        name = subject if values.shape[1] == 1 else f"{subject}[{j}]"
        ax.set(title=f"Bootstrap ({boot.method})", xlabel=name, ylabel="resamples")
        ax.locator_params("x", nbins=5)
        legend(ax)

    count = values.shape[1] if subject == "θ" else min(values.shape[1], 12)
    return [functools.partial(draw, j) for j in range(count)]
