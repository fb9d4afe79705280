"""The median of y and an interval against one column, in y's own units."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._data import table as tables
from jaxtrans._errors import figure
from jaxtrans._fitting.averages.scenarios import check_column, checked_values
from jaxtrans._fitting.record import Record
from jaxtrans._output.plots.marks import (
    LINE,
    POINTS,
    SECOND,
    Panel,
    holds_dates,
    interval_marks,
    legend,
    plain_ticks,
    some_rows,
    suit_axis,
    text,
    two_values,
)
from jaxtrans._prediction.new_rows import spread_out
from jaxtrans._prediction.slopes import levels_of

_MOST_PANELS, _MOST_NAMES = 12, 30


def _typical(record: Record) -> dict[str, Any]:
    """Each column's median, which is one of its values, or its commonest level."""
    table, found = record.every_row.table, {}
    for name in record.terms.columns:
        raw = table.raw(name)
        levels = levels_of(record.terms, name, raw)
        if levels is None:
            found[name] = np.quantile(tables.numbers(name, raw), 0.5, method="lower")
        else:
            found[name] = levels[_commonest(raw)[0]]
    return found if record.predictor.effects is None else _for_one_unit(record, found)


def _for_one_unit(record: Record, typical: dict[str, Any]) -> dict[str, Any]:
    """The row with the median absorbed effect, and as many typical values as its levels allow."""
    assert record.predictor.effects is not None
    sample, terms = record.rows.sample, record.terms
    total = np.asarray(sample.x.read(record.predictor.effects.values))
    row = np.argsort(total)[len(total) // 2]
    found = {name: pd.Series(sample.table.raw(name)).iloc[row] for name in terms.columns}
    for name in (each for each in typical if not any(each in v.columns for v in terms.absorbed)):
        moved = found | {name: typical[name]}
        if np.isfinite(record.conditional(_rows(moved), quiet=True).centre).all():
            found = moved
    return found


def _commonest(raw: Any) -> list[str]:
    return list(pd.Series(tables.categories(raw)).value_counts().index)


def _rows(columns: dict[str, Any]) -> tables.Table:
    return tables.Table.of(spread_out(columns), "The rows to plot")


def _summaries(
    record: Record, rows: tables.Table, typical: dict[str, Any]
) -> tuple[np.ndarray, str, str]:
    """Each row's middle and the ends of its interval; the middle's name, and the axis's.

    An interval stops where censoring hides the rest. If that hides a typical row's median, the
    middle is the mean of y as it is cut.
    """
    law, response = record.conditional(rows, quiet=True), record.terms.response.label
    y, (low, high), middle = law.quantiles(np.array([[0.5, 0.05, 0.95]])), law.seen, "median"
    label = text(response)
    if (y > high).any() or (y < low).any():
        ends = " and ".join(figure(end) for end in (low, high) if np.isfinite(end))
        label = f"{text(response, 14)}, cut at {ends}"
        y[:, 0] = np.where((y[:, 0] < low) | (y[:, 0] > high), np.nan, y[:, 0])
        usual = record.conditional(_rows(typical), quiet=True).quantiles(np.array([[0.5]]))
        if not low <= usual.item() <= high:
            restricted = law.responses(law.law.atoms)[0].clip(low, high) @ law.law.mass
            y[:, 0], middle = (
                restricted * (1 if law.positive is None else law.positive),
                "restricted mean",
            )
        y = y.clip(low if law.positive is None else 0, high)
    return (
        np.where(np.isfinite(y) & ~record.is_unsupported(rows)[:, None], y, np.nan),
        middle,
        label,
    )


def _prediction(record: Record, name: str, others: dict[str, Any], ax: Any) -> None:
    raw, response = record.every_row.table.raw(name), record.terms.response.label
    levels = levels_of(record.terms, name, raw)
    if levels is None:
        x = tables.numbers(name, raw)
        points = np.unique(np.quantile(x, np.linspace(0, 1, 101), method="lower"))
        if len(points) > 20:
            points = np.union1d(points, np.linspace(x.min(), x.max(), 101))
        elif two_values(x) is not None and not holds_dates(record, name):
            levels = {figure(value): value for value in points}
    else:
        shown = set(_commonest(raw)[:_MOST_NAMES])
        levels = {level: value for level, value in levels.items() if level in shown}
        points = np.array(list(levels.values()), object)
    rows = _rows(others | {name: points})
    y, middle, label = _summaries(record, rows, others)
    ax.set_title(f"{text(response, 16)} by {text(name, 18)}")
    if np.isfinite(y).any(1).sum() < (2 if levels is None and len(y) > 1 else 1):
        ax.text(0.5, 0.5, "Not determined here; see at=.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    if levels is not None:
        interval_marks(ax, list(levels), y)
        ax.set_xlabel(label)
        legend(ax, [ax.collections[0], ax.lines[0]], ["90% interval", middle])
        return
    ax.fill_between(points, *y.T[1:], color=LINE, alpha=0.2, linewidth=0, label="90% interval")
    ax.plot(points, y[:, 0], color=LINE, label=middle)
    if record.zeros is not None and not (law := record.conditional(rows, quiet=True)).hides_mean:
        means = np.where(np.isnan(y[:, 1]), np.nan, law.mean())
        ax.plot(points, means, "--", color=SECOND, label="mean")
    rug = x[some_rows(len(x))[:300]]
    heights = np.full(len(rug), 0.015)
    ax.plot(rug, heights, "|", color=POINTS, alpha=0.3, transform=ax.get_xaxis_transform())
    ax.set_ylabel(label)
    legend(ax)
    plain_ticks(ax.yaxis)
    suit_axis(ax, x, name, as_dates=holds_dates(record, name))


def prediction_panels(record: Record, along: str | None, at: Any) -> list[Panel]:
    at = checked_values(record, at)
    if along is not None:
        check_column(record, along)
    others = _typical(record) | dict(at)
    if at:
        record.conditional(_rows(others))  # for its errors and warnings
    names = record.terms.covariate_columns[:_MOST_PANELS] if along is None else [along]
    return [functools.partial(_prediction, record, name, others) for name in names]
