"""What the panels share: colours, labels, dots and axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker

from jaxtrans._data.table import kind_of
from jaxtrans._fitting.record import Record

Panel = Callable[[Any], None]

LINE, SECOND, POINTS = "#1f5fa8", "#d1600f", "#777777"
COLOURS = [LINE, SECOND, "#1a8a5a", "#a8326e", "#6a4fb3", "#8a6d1a", "#1a9bb0", "#444444"]
_LEGEND_WIDTH = 46  # characters that fit across a panel
MOST_POINTS, MOST_LEVELS = 2000, 12


def text(value: object, longest: int = 40) -> str:
    """A user's text, kept from being read as mathematics."""
    line = " ".join(str(value).split())
    return (line if len(line) <= longest else line[: longest - 1] + "…").replace("$", r"\$")


def legend(ax: Any, marks: list[Any] | None = None, names: list[str] | None = None) -> None:
    """Between the title and the axes, where it covers nothing. The title must be set first."""
    if marks is None or names is None:
        marks, names = ax.get_legend_handles_labels()
    columns = max(1, min(len(names), _LEGEND_WIDTH // (max(map(len, names), default=0) + 4)))
    if sum(len(name) + 4 for name in names) <= _LEGEND_WIDTH:
        columns = max(len(names), 1)
    spacing = {"handlelength": 1.3, "handletextpad": 0.4, "columnspacing": 1, "labelspacing": 0.2}
    place = {
        "loc": "lower center",
        "bbox_to_anchor": (0.5, 1),
        "borderaxespad": 0,
        "borderpad": 0.2,
    }
    found = ax.legend(
        marks, names, ncols=columns, fontsize="small", frameon=False, **spacing, **place
    )
    height = 1.25 * found.prop.get_size_in_points() * math.ceil(len(names) / columns)
    ax.set_title(ax.get_title(), pad=height + 7)


def two_values(x: np.ndarray) -> np.ndarray | None:
    """Those of a column such as a 0/1 one, between which a line would mean nothing."""
    ends = np.array([x.min(), x.max()])
    return ends if ends[0] < ends[1] and np.isin(x, ends).all() else None


def some_rows(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(count, min(count, MOST_POINTS), replace=False)


def usual_rows(record: Record) -> np.ndarray:
    """The positions of those that were not set aside."""
    aside = record.rows.set_aside
    return np.arange(len(record.rows.fitted)) if aside is None else np.flatnonzero(~aside)


def dots(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    alpha = min(0.6, 9 / math.sqrt(max(len(x), 1)))
    ax.scatter(x, y, s=7, color=POINTS, alpha=alpha, linewidths=0, rasterized=True)


def plain_ticks(axis: Any) -> None:
    """Write large numbers out, where matplotlib would put a power of ten in a corner."""
    if 1e4 <= abs(axis.get_view_interval()).max() < 1e10 and np.ptp(axis.get_view_interval()) > 100:
        axis.set_major_formatter(
            ticker.FuncFormatter(lambda value, _: f"{value:,.0f}".replace("-", "−"))
        )
    if axis.axis_name == "x" and axis.get_scale() == "linear":
        gaps = 6 if abs(axis.get_view_interval()).max() < 1e3 else 4
        axis.set_major_locator(ticker.MaxNLocator(gaps, steps=[1, 2, 5, 10]))


def holds_dates(record: Record, name: str) -> bool:
    """Whether this names a column of dates, which only the rows can tell."""
    if record.kept is None or name not in record.kept.sample.table.columns:
        return False
    raw = record.kept.sample.table.raw(name)
    return kind_of(raw) == "date" and pd.Series(raw).infer_objects().dtype.kind != "m"


def suit_axis(
    ax: Any, values: np.ndarray, name: str, which: str = "x", *, as_dates: bool = False
) -> None:
    """Label an axis, and compress its tails if most of the `values` would take up little of it."""
    low, lower, middle, upper, high = np.quantile(values, [0, 0.1, 0.5, 0.9, 1])
    axis, label = getattr(ax, which + "axis"), text(name)
    # Dates are days since 1970 here, as they are in matplotlib unless it is told otherwise.
    if as_dates and dates.get_epoch().startswith("1970-01-01T00"):
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif 0 < 5 * (upper - lower) < high - low:
        width = (upper - lower) / 2

        def forward(x: np.ndarray) -> np.ndarray:
            return np.arcsinh((np.asarray(x) - middle) / width)

        def inverse(u: np.ndarray) -> np.ndarray:
            return middle + width * np.sinh(np.clip(u, -200, 200))

        ends = forward(np.array([low, high]))
        ends += 0.03 * np.ptp(ends) * np.array([-1, 1])
        getattr(ax, f"set_{which}scale")("function", functions=(forward, inverse))
        getattr(ax, f"set_{which}lim")(inverse(ends))
        # Each tick is the roundest number within a short stretch of the axis.
        cuts = inverse(np.linspace(ends[0], ends[1], 16))
        stretches = zip(cuts[1::4], cuts[2::4], strict=True)
        axis.set_ticks([_roundest(max(a, low), min(b, high)) for a, b in stretches])
        # Years have no comma, so smaller numbers get one only beside larger ones.
        spec = ",.10g" if max(-low, high) >= 1e4 else ".10g"
        axis.set_major_formatter(lambda value, _: format(value + 0, spec).replace("-", "−"))
        label += " (tails compressed)"
    else:
        plain_ticks(axis)
    axis.set_label_text(label)


def _roundest(low: float, high: float) -> float:
    first = math.ceil(math.log10(max(abs(low), abs(high), 1e-300)))
    steps = (
        factor * 10.0**power for power in range(first, first - 17, -1) for factor in (1, 0.5, 0.2)
    )
    return next((v for step in steps if (v := math.ceil(low / step) * step) <= high), low)


def interval_marks(ax: Any, names: list[str], values: np.ndarray) -> None:
    """A row for each name, from the top, with its estimate and the ends of its interval."""
    places = -np.arange(len(names))
    # An estimate without an interval would look like the most precise of all.
    is_known = np.isfinite(values[:, 1:]).any(1)
    for place in places[~is_known]:
        where = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
        ax.text(0.5, place, "not determined", color=POINTS, fontsize="x-small", **where)
    values = np.where(is_known[:, None], values, np.nan)
    if not is_known.any():
        ax.set_xticks([])
    ax.hlines(places, values[:, 1], values[:, 2], color=LINE)
    ax.plot(values[:, 0], places, "o", color=LINE, markersize=4)
    size = "small" if len(names) < 14 else "xx-small"
    ax.set_yticks(places, [text(name, 22) for name in names], fontsize=size)
    ax.set_ylim(0.4 - len(names), 0.6)
    plain_ticks(ax.xaxis)
