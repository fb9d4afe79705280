"""The strongest interactions: curves by level, or heat maps. Cells without rows are blank."""

import functools
from typing import Any

import numpy as np

from jaxtrans._errors import figure
from jaxtrans._fitting.record import Record
from jaxtrans._output.plots.marks import (
    COLOURS,
    POINTS,
    Panel,
    holds_dates,
    legend,
    plain_ticks,
    suit_axis,
    text,
)
from jaxtrans._output.plots.term_panels import unit_of
from jaxtrans._prediction.pair_maps import MapAxis, TriedPair

_MOST_NAMES = 16
_SOLID = 4  # rows; a cell with fewer is paler


def _levels(record: Record, cells: MapAxis) -> list[str] | None:
    """Those of a category, or the values of a covariate with few enough for a curve each."""
    levels = record.terms.levels.get(record.terms.partners[cells.covariate].variable.code)
    is_few = cells.edges is None and len(cells.points) <= len(COLOURS)
    return list(map(figure, cells.points)) if levels is None and is_few else levels


def _label_axis(
    record: Record, ax: Any, cells: MapAxis, name: str, which: str, rows: np.ndarray
) -> None:
    """`rows` counts those in each of its cells."""
    if (levels := _levels(record, cells)) is None:
        partner = record.terms.partners[cells.covariate]
        as_dates = holds_dates(record, partner.variable.short_label) and not partner.period
        edges, below = _edges(record, cells), np.r_[0, np.cumsum(rows)] / rows.sum()
        values = np.interp(np.linspace(0, 1, 101), below, edges)
        suit_axis(ax, values, name, which, as_dates=as_dates)
        return
    places, axis = (
        np.arange(0, len(levels), 1 + (len(levels) - 1) // _MOST_NAMES),
        getattr(ax, which + "axis"),
    )
    names = [text(levels[k], 12) for k in places]
    is_crowded = which == "x" and max(map(len, names)) * len(names) > 30
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(places, names, fontsize="small" if len(names) < 10 else "x-small", **slant)
    axis.set_label_text(text(name))


def _places(record: Record, cells: MapAxis) -> np.ndarray:
    return cells.points if _levels(record, cells) is None else np.arange(len(cells.points))


def _edges(record: Record, cells: MapAxis) -> np.ndarray:
    if cells.edges is not None:
        return cells.edges
    points = _places(record, cells)
    gaps = np.diff(points) / 2 if len(points) > 1 else np.array([0.5])
    return np.r_[points[0] - gaps[0], points[:-1] + gaps[: len(points) - 1], points[-1] + gaps[-1]]


def _pair(record: Record, pair: TriedPair, ax: Any) -> None:
    assert pair.picture is not None
    sides = [(pair.picture.first, pair.first), (pair.picture.second, pair.second)]
    rows, unit = pair.picture.rows, unit_of(record, 0)
    values = np.where(rows > 0, pair.picture.values * record.predictor.unit, np.nan)
    # A range goes along the bottom or, failing that, the covariate with more levels.
    lengths = [(_levels(record, cells) is None, len(cells.points)) for cells, _ in sides]
    if lengths[1] > lengths[0] and not lengths[0][0]:
        sides, values, rows = sides[::-1], values.T, rows.T
    (along, name), (across, other) = sides
    ax.set_title(f"{text(name, 16)} × {text(other, 16)}")
    levels = _levels(record, across)
    if levels is not None and len(levels) <= len(COLOURS):
        is_range = _levels(record, along) is None
        style = (
            {"marker": ".", "markersize": 2}
            if is_range
            else {"marker": "o", "linestyle": ":", "markersize": 4}
        )
        ax.axhline(0, color=POINTS, linewidth=0.8)
        lines = [
            ax.plot(_places(record, along), curve, color=colour, **style)[0]
            for curve, colour in zip(values.T, COLOURS, strict=False)
        ]
        # The space keeps a name that starts with _ from being hidden.
        legend(ax, lines, [" " + text(level, 16) for level in levels])
        ax.set_ylabel(unit)
        plain_ticks(ax.yaxis)
    else:
        reach = np.nanmax(abs(values[rows >= min(_SOLID, rows.max())])) or 1
        colours = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach, "rasterized": True}
        edges = (_edges(record, along), _edges(record, across))
        mesh = ax.pcolormesh(
            *edges, np.ma.masked_invalid(values.T), alpha=np.minimum(rows.T / _SOLID, 1), **colours
        )
        plain_ticks(ax.figure.colorbar(mesh, ax=ax, label=unit).ax.yaxis)
        _label_axis(record, ax, across, other, "y", rows.sum(0))
    _label_axis(record, ax, along, name, "x", rows.sum(1))


def pair_panels(record: Record) -> list[Panel]:
    mapped = [pair for pair in record.pairs if pair.picture is not None]
    shown = [pair for pair in mapped if pair.is_found] or mapped[:1]
    return [functools.partial(_pair, record, pair) for pair in shown]
