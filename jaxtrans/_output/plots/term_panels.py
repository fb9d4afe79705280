"""The panels about the terms of m, of log σ and of the logit; `part` counts `every_part`."""

import functools
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._errors import figure
from jaxtrans._fitting.effects.components import Component, Curves
from jaxtrans._fitting.panels.estimates import fixed_effects
from jaxtrans._fitting.record import Record
from jaxtrans._output.plots.marks import (
    COLOURS,
    LINE,
    MOST_LEVELS,
    POINTS,
    SECOND,
    Panel,
    dots,
    holds_dates,
    interval_marks,
    legend,
    plain_ticks,
    some_rows,
    suit_axis,
    text,
    two_values,
    usual_rows,
)

_MOST_NAMES = 30


def _name(record: Record, part: int) -> str:
    return "logit" if record.is_logit(part) else "scale"


def unit_of(record: Record, part: int) -> str:
    if part:
        return "effect on the log odds" if record.is_logit(part) else "effect on log σ"
    additive = record.options.form.is_additive
    name = "positive " * bool(record.zeros) + text(record.terms.response.label, 22)
    return f"effect on {name}" if additive else "component"


def _covariates(record: Record, part: int, term: int, frame: pd.DataFrame) -> list[np.ndarray]:
    """Those of a smooth term: in the rows, or else at its points, which are spread much alike."""
    terms = record.terms.every_part[part]
    smooth = terms.smooth_terms[term]
    if record.kept is None:
        return [
            frame.index.get_level_values(-k).to_numpy() for k in range(len(smooth.variables), 0, -1)
        ]
    table = (record.every_row if record.is_logit(part) else record.kept.sample).table
    return smooth.axes({v.code: v.numbers(table) for v in smooth.variables})


def _in_hole(found: Component) -> np.ndarray:
    return np.zeros(len(found.x), bool) if found.in_hole is None else found.in_hole


def _surface(
    ax: Any, frame: pd.DataFrame, in_hole: np.ndarray, rows: list[np.ndarray] | None, unit: str
) -> None:
    """It is left blank where there are no rows."""
    side = math.isqrt(len(frame))
    x, y = (frame.index.get_level_values(a).to_numpy().reshape(side, side) for a in (0, 1))
    values = np.ma.array(frame["estimate"].to_numpy(), mask=in_hole & ~in_hole.all())
    filled = ax.contourf(x, y, values.reshape(side, side), 12, cmap="viridis")
    plain_ticks(ax.figure.colorbar(filled, ax=ax, label=unit).ax.yaxis)
    if rows is not None:
        some = some_rows(len(rows[0]))
        ax.plot(rows[0][some], rows[1][some], ",", color="black", scalex=False, scaley=False)


def _partial_residuals(record: Record, ax: Any, frame: pd.DataFrame, x: np.ndarray) -> None:
    usual, spread = usual_rows(record), record.rows.spread
    rows, curve = usual[some_rows(len(usual))], frame["estimate"].to_numpy()
    residuals = record.rows.errors[rows] * (1 if spread is None else spread[rows])
    partial = np.interp(x[rows], frame.index, curve) + residuals * record.predictor.unit
    dots(ax, x[rows], partial)
    _limit(ax, np.append(curve, np.quantile(partial, [0.005, 0.995])))


def _limit(ax: Any, shown: np.ndarray) -> None:
    """A band that rests on a few rows may run off the panel."""
    shown = shown[np.isfinite(shown)]
    if len(shown) and np.ptp(shown):
        ax.set_ylim(shown.min() - 0.1 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))


def _curve(
    ax: Any, frame: pd.DataFrame, in_hole: np.ndarray, colour: str, bands: dict[str, float]
) -> Any:
    """It is dotted where there are no rows."""
    x, values = frame.index.to_numpy(), frame["estimate"].to_numpy()
    for prefix, alpha in bands.items():
        ends = frame[prefix + "lower"], frame[prefix + "upper"]
        ax.fill_between(x, *ends, color=colour, alpha=alpha, linewidth=0)
    if in_hole.any():
        ax.plot(x, values, ":", color=colour, linewidth=1)
    solid = np.where(in_hole, np.nan, values)
    return ax.plot(x, solid, "-" if len(x) > 1 else "o", color=colour)[0]


def _by_level(ax: Any, frame: pd.DataFrame, curves: Curves) -> None:
    levels = curves.levels
    few = len(levels) <= len(COLOURS)
    bands, lines = {"": 0.15 if few else 0.05}, []
    for k, level in enumerate(levels):
        colour = COLOURS[k] if few else LINE
        lines.append(_curve(ax, frame.xs(level), _in_hole(curves.curve(level)), colour, bands))
    if few:
        # The space keeps a name that starts with _ from being hidden.
        names = [" " + text(level, 16) for level in levels]
        legend(ax, lines, names)


def _component(record: Record, part: int, term: int, ax: Any) -> None:
    smooth, found = (
        record.terms.every_part[part].smooth_terms[term],
        record.components_of(part)[term],
    )
    frame, unit = record.component_table(term, part=part), unit_of(record, part)
    x, has_rows = _covariates(record, part, term, frame), record.kept is not None
    ax.set_title(text(smooth.term, 36) + f" in the {_name(record, part)}" * bool(part))
    ends = two_values(x[0]) if has_rows and len(x) == 1 and isinstance(found, Component) else None
    if ends is not None:
        interval_marks(ax, list(map(figure, ends)), _intervals(frame.iloc[[0, -1]]))
        ax.set_xlabel(unit)
        return
    if len(x) == 2 and isinstance(found, Component):
        _surface(ax, frame, _in_hole(found), x if has_rows else None, unit)
    else:
        if isinstance(found, Curves):
            _by_level(ax, frame, found)
        else:
            _curve(ax, frame, _in_hole(found), LINE, {"simultaneous_": 0.15, "": 0.3})
        if has_rows and record.options.form.is_additive and not part and smooth.by is None:
            _partial_residuals(record, ax, frame, x[0])
        else:
            reach = 3 * frame["se"].median()
            _limit(ax, np.append(frame["estimate"] - reach, frame["estimate"] + reach))
        if smooth.by is not None and not isinstance(found, Curves):
            unit += f" per {text(smooth.by.label, 14)}"
        ax.set_ylabel(unit)
        plain_ticks(ax.yaxis)
    for variable, values, which in zip(smooth.variables, x, "xy", strict=False):
        is_date = holds_dates(record, variable.short_label)
        name = variable.label + ", days into the cycle" * (is_date and bool(smooth.period))
        suit_axis(ax, values, name, which, as_dates=is_date and not smooth.period)


def component_panels(record: Record, part: int = 0) -> list[Panel]:
    return [
        functools.partial(_component, record, part, term)
        for term, found in enumerate(record.components_of(part))
        if not np.isnan(found.estimate).all()
    ]


def _intervals(frame: pd.DataFrame) -> np.ndarray:
    return frame[["estimate", "lower", "upper"]].to_numpy()


def _category(record: Record, number: int, ax: Any) -> None:
    terms, found = record.terms, record.coefficient_table()
    variable = terms.categorical[number]
    base, *levels = terms.levels[variable.code]
    names = {terms.level_name(variable, k): level for k, level in enumerate(levels, 1)}
    found, title = found[found.index.isin(names)], text(variable.short_label, 28)
    if len(found) >= _MOST_NAMES:
        title += f": {_MOST_NAMES} of {len(levels) + 1:,}"
        found = found.nsmallest(_MOST_NAMES - 1, "se")
    if len(found) > MOST_LEVELS:
        found = found.sort_values("estimate", ascending=False)
    ax.axvline(0, color=POINTS, linewidth=0.8)
    base = base if len(base) < 16 else base[:14] + "…"
    shown = [f"{base} (base)", *(names[name] for name in found.index)]
    interval_marks(ax, shown, np.vstack([np.zeros(3), _intervals(found)]))
    ax.set(title=title, xlabel=unit_of(record, 0))


def category_panels(record: Record) -> list[Panel]:
    numbers = (
        k for k, v in enumerate(record.terms.categorical) if v.code not in record.terms.effects
    )
    return [functools.partial(_category, record, k) for k in numbers]


def _effects(record: Record, name: str, effects: pd.Series, ax: Any) -> None:
    """About their mean, and in y's units as the coefficients are."""
    values = (effects - effects.mean()) * (record.predictor.unit / record.predictor.slope)
    ax.set_title(f"{len(values):,} effects of {text(name, 20)}")
    if len(values) > _MOST_NAMES:
        ax.hist(
            values,
            min(60, math.isqrt(len(values)) + 5),
            range=tuple(np.quantile(values, [0.001, 0.999])),
            color=LINE,
        )
        ax.set(xlabel=unit_of(record, 0), ylabel="levels")
        plain_ticks(ax.xaxis)
    else:
        ax.axvline(0, color=POINTS, linewidth=0.8)
        interval_marks(
            ax, list(map(str, values.index)), np.repeat(values.to_numpy()[:, None], 3, 1)
        )
        ax.set_xlabel(unit_of(record, 0))


def effect_panels(record: Record) -> list[Panel]:
    factors = record.terms.panel_factors(record.estimate.n)
    found = fixed_effects(record.terms, record.predictor, factors)
    return [functools.partial(_effects, record, *each) for each in found.items()]


def _part_effects(record: Record, part: int, ax: Any) -> None:
    every = record.coefficient_table(part)
    found = every.tail(MOST_LEVELS)
    # A long name is cut at its end, so the column gives way to its level.
    names = [re.sub(r"^([^[]{6})[^[]{2,}\[", r"\1…[", n) if len(n) > 22 else n for n in found.index]
    title = f": {len(found)} of {len(every):,}" * (len(found) < len(every))
    ax.axvline(0, color=POINTS, linewidth=0.8)
    interval_marks(ax, names, _intervals(found))
    ax.set(title=f"Coefficients of the {_name(record, part)}{title}", xlabel=unit_of(record, part))


def _part_panels(record: Record, part: int) -> list[Panel]:
    effects: list[Panel] = [functools.partial(_part_effects, record, part)]
    return component_panels(record, part) + effects * bool(len(record.coefficient_table(part)))


def scale_panels(record: Record) -> list[Panel]:
    return [] if record.terms.scale is None else _part_panels(record, 1)


def _calibration(record: Record, ax: Any) -> None:
    """In up to ten groups by the fitted chance, with 95% intervals for independent rows."""
    sample, chance = record.every_row, np.asarray(record.conditional(None).positive)
    weights = np.ones(len(chance)) if sample.weights is None else sample.weights
    cuts = np.quantile(chance, np.linspace(0, 1, min(10, max(2, len(chance) // 60)) + 1)[1:-1])
    groups = np.unique(np.searchsorted(cuts.round(9), chance.round(9)), return_inverse=True)[1]
    total, square, *sums = (
        np.bincount(groups, weights * v) for v in (1, weights, chance, sample.y > 0)
    )
    fitted, seen = np.divide(sums, total)
    half = 1.96 * np.sqrt(fitted * (1 - fitted) * square) / total
    ax.errorbar(
        fitted,
        seen,
        [np.minimum(half, seen), np.minimum(half, 1 - seen).clip(0)],
        fmt="o",
        color=LINE,
        markersize=4,
    )
    ax.axline((fitted[0], fitted[0]), slope=1, color=SECOND, linestyle="--")
    title = f"Chance that {text(record.terms.response.label, 14)} is positive"
    ax.set(title=title, xlabel="fitted", ylabel="observed")


def zero_panels(record: Record) -> list[Panel]:
    if record.zeros is None:
        return []
    calibration: list[Panel] = [functools.partial(_calibration, record)]
    return calibration * (record.kept is not None) + _part_panels(record, len(record.terms.parts))
