"""Plots of a fit. Each draws a bounded number of marks, however many rows there are."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxtrans._errors import InputError, check_choice
from jaxtrans._fitting import families
from jaxtrans._fitting.bootstrap import Resamples
from jaxtrans._fitting.record import Record

try:
    from matplotlib.figure import Figure

    from jaxtrans._output.fonts import add_fallbacks
except ImportError as error:
    raise ImportError("Plots and reports need matplotlib: pip install matplotlib") from error

Panel = Callable[[Any], None]

_LINE, _SECOND, _POINTS = "#1f5fa8", "#d1600f", "#777777"
_LEGEND = {"fontsize": "small", "edgecolor": "none", "framealpha": 0.9}
_MOST_POINTS, _MOST_LEVELS = 2000, 12


def _text(value: object, longest: int = 40) -> str:
    """A user's text, kept from being read as mathematics."""
    text = " ".join(str(value).split())
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def _some_rows(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(count, min(count, _MOST_POINTS), replace=False)


def _usual_rows(record: Record) -> np.ndarray:
    """The positions of those that were not set aside."""
    rows = record.rows
    return (
        np.arange(len(rows.fitted)) if rows.set_aside is None else np.flatnonzero(~rows.set_aside)
    )


def _dots(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    alpha = min(0.6, 9 / math.sqrt(max(len(x), 1)))
    ax.scatter(x, y, s=7, color=_POINTS, alpha=alpha, linewidths=0, rasterized=True)


def _standardised(record: Record) -> np.ndarray:
    return record.rows.errors / record.estimate.scale


def _profile(record: Record, ax: Any) -> None:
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
        ax.errorbar(
            *best[:2],
            *abs(interval[1::-1] - best[1::-1, None])[..., None],
            "o",
            color=_SECOND,
        )
        ax.set(title="Profile and 95% intervals", xlabel="θ₁", ylabel="θ₂")
        return
    order = np.flatnonzero(finite)[np.argsort(theta[finite])]
    ax.plot(theta[order], loss[order], ".-", color=_LINE)
    ax.axvspan(*interval[0], color=_SECOND, alpha=0.2, linewidth=0, label="95% interval")
    ax.axvline(best[0], color=_SECOND, linewidth=1, label=f"estimate {best[0]:.3g}")
    steps = np.diff(theta[order])
    if len(steps) > 2 and steps[-1] > 20 * steps[0] > 0:
        ax.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(4 * steps[0])))
        ax.set_xlim(theta.min(), 1.5 * theta.max())
    ax.set(title="Profile", xlabel="θ", ylabel=f"{record.options.rule.name.upper()} loss")
    ax.legend(**_LEGEND)


def _has_ace(record: Record) -> bool:
    """ACE can neither use censored rows nor resist gross errors."""
    predictor, is_plain = record.predictor, not record.options.rule.fits_law
    return (
        record.kept is not None
        and predictor.form.is_additive
        and is_plain
        and bool(predictor.shape.components)
    )


def _transformation(record: Record, ax: Any) -> None:
    predictor = record.predictor
    low, high = float(predictor.anchor.low), float(predictor.anchor.high)
    if record.kept is not None and len(record.kept.sample.y) > 1000:
        low, high = np.quantile(record.kept.sample.y[_usual_rows(record)], [0.005, 0.995])
    y = np.linspace(low, high, 200)
    label, is_spline = _text(record.options.transform.name), predictor.family.is_nonparametric
    ax.plot(y, predictor.transformed(predictor.working(y)), color=_LINE, label=label)
    if is_spline:
        found = families.curves(record, y)
        band = {"color": _LINE, "alpha": 0.25, "linewidth": 0, "label": "95% band"}
        ax.fill_between(y, found["lower"], found["upper"], **band)
        ax.plot(y, found.iloc[:, -1], "--", color=_SECOND, label=found.columns[-1])
    elif _has_ace(record):
        ace = record.ace()["ace"]
        ax.plot(y, np.interp(y, ace.index, ace), "--", color=_SECOND, label="ACE (best R²)")
    ax.set(title="Transformation", xlabel=_text(record.terms.response.label), ylabel="Λ(y)")
    ax.legend(**_LEGEND)


def _component(record: Record, part: int, term: int, ax: Any) -> None:
    """`part` is 0 for m and 1 for log σ."""
    frame = record.component_table(term, part=part)
    name = _text(record.terms.parts[part].smooth_names[term]) + " in the scale" * part
    additive = record.options.form.is_additive
    unit = f"effect on {_text(record.terms.response.label, 22)}" if additive else "component"
    unit = "effect on log σ" if part else unit
    if frame.index.nlevels == 2:
        side = math.isqrt(len(frame))
        x, y = (frame.index.get_level_values(a).to_numpy().reshape(side, side) for a in (0, 1))
        filled = ax.contourf(
            x, y, frame["estimate"].to_numpy().reshape(side, side), 12, cmap="viridis"
        )
        ax.figure.colorbar(filled, ax=ax, label=unit)
        if record.kept is not None:
            # Away from the rows, the surface is an extrapolation.
            first = 2 * (term - record.predictors[part].shape.curves)
            columns, rows = record.kept.sample.parts[part], _some_rows(len(record.kept.fitted))
            pair = [column[rows] for column in columns.surfaces[first : first + 2]]
            ax.plot(*pair, ",", color="white", scalex=False, scaley=False)
        ax.set(title=name, xlabel=_text(frame.index.names[0]), ylabel=_text(frame.index.names[1]))
        return
    x, shown = frame.index.to_numpy(), [frame["estimate"].to_numpy()]
    if record.kept is not None and additive and not part:
        usual, spread = _usual_rows(record), record.kept.spread
        rows = usual[_some_rows(len(usual))]
        at = record.kept.sample.x.smooth[term][rows]
        residuals = record.kept.errors[rows] * (1 if spread is None else spread[rows])
        partial = np.interp(at, x, shown[0]) + residuals * record.predictor.anchor.unit
        _dots(ax, at, partial)
        shown.append(np.quantile(partial, [0.005, 0.995]))
        low, high = min(map(np.min, shown)), max(map(np.max, shown))
        ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    for prefix, alpha in [("simultaneous_", 0.15), ("", 0.3)]:
        ax.fill_between(
            x,
            frame[prefix + "lower"],
            frame[prefix + "upper"],
            color=_LINE,
            alpha=alpha,
            linewidth=0,
        )
    ax.plot(x, shown[0], color=_LINE)
    ax.set(title=name, xlabel=_text(frame.index.name), ylabel=unit)


def _scale_effects(record: Record, ax: Any) -> None:
    found = record.coefficient_table(1).tail(2 * _MOST_LEVELS)[::-1]
    half = found["upper"] - found["estimate"]
    ax.errorbar(found["estimate"], range(len(found)), xerr=half, fmt="o", color=_LINE, markersize=4)
    ax.axvline(0, color=_POINTS, linewidth=0.8)
    ax.set_yticks(range(len(found)), [_text(name, 22) for name in found.index], fontsize="small")
    ax.set(title="Coefficients of the scale", xlabel="effect on log σ")


def _density(record: Record, ax: Any) -> None:
    law, scale = record.law, record.estimate.scale
    low, high = law.quantile(np.array([0.002, 0.998])) / scale
    z = np.linspace(min(low, -3.2), max(high, 3.2), 400)
    ax.plot(z, law.density(z * scale) * scale, color=_LINE, label="estimated")
    ax.plot(z, np.exp(-z * z / 2) / math.sqrt(2 * math.pi), "--", color=_SECOND, label="normal")
    ax.set(title="Error density", xlabel="standardised residual", ylabel="density")
    ax.legend(**_LEGEND)


def _qq(record: Record, ax: Any) -> None:
    law, edge = record.law, 0.5 / record.estimate.n
    ranks = np.cumsum(law.mass) - law.mass / 2
    shares = (
        (np.arange(record.estimate.n) + 0.5) / record.estimate.n
        if record.estimate.n < 300
        else ranks[(ranks > edge) & (ranks < 1 - edge)]
    )
    ax.plot(
        ndtri(shares),
        np.interp(shares, ranks, law.atoms) / record.estimate.scale,
        ".",
        color=_LINE,
        markersize=4,
    )
    ax.axline((0, 0), slope=1, color=_SECOND, linestyle="--")
    ax.set(title="Normal QQ", xlabel="normal quantile", ylabel="standardised residual")


def _against(record: Record, name: str, x: np.ndarray, levels: list[str] | None, ax: Any) -> None:
    """Residuals with their 10%, 50% and 90% points, which are level if the model holds."""
    e = _standardised(record)
    thinned = _usual_rows(record)[:: max(1, len(e) // 100_000)]
    x, e = x[thinned], e[thinned]
    if levels is not None:
        common = np.sort(np.argsort(-np.bincount(x), kind="stable")[:_MOST_LEVELS])
        e, x = e[np.isin(x, common)], np.searchsorted(common, x[np.isin(x, common)])
        ax.set_xticks(
            range(len(common)), [_text(levels[k], 12) for k in common], rotation=30, ha="right"
        )
    cuts = np.quantile(x, np.linspace(0, 1, min(16, max(3, len(x) // 30)) + 1)[1:-1])
    groups = x if levels is not None else np.searchsorted(cuts, x)
    rows = _some_rows(len(x))
    jitter = 0 if levels is None else np.random.default_rng(0).uniform(-0.25, 0.25, len(rows))
    _dots(ax, x[rows] + jitter, e[rows])
    members = [groups == group for group in np.unique(groups)]
    points = np.array([np.quantile(e[inside], [0.1, 0.5, 0.9]) for inside in members])
    style = (
        {"linestyle": "none", "marker": "_", "markersize": 16, "markeredgewidth": 2}
        if levels
        else {}
    )
    ax.plot([np.median(x[inside]) for inside in members], points, color=_LINE, **style)
    ax.set(
        title=f"Residuals by {_text(name, 24)}", xlabel=_text(name), ylabel="standardised residual"
    )


def _against_fitted(record: Record, ax: Any) -> None:
    _against(record, "fitted value", record.predictor.transformed(record.rows.fitted), None, ax)


def _influence(record: Record, ax: Any) -> None:
    results, se = record.rows, record.estimate.se
    scaled = np.nan_to_num(results.influence) / np.where(se > 0, se, 1)
    values = np.take_along_axis(scaled, abs(scaled).argmax(1)[:, None], 1)[:, 0]
    top = np.argpartition(-abs(values), min(300, len(values) - 1))[:300]
    rows = np.union1d(top, _some_rows(len(values)))
    ax.vlines(
        results.sample.rows[rows], 0, values[rows], color=_LINE, linewidth=0.7, rasterized=True
    )
    for row in top[np.argsort(-abs(values[top]))[:3]]:
        spot, side = (
            (results.sample.rows[row], values[row]),
            "bottom" if values[row] > 0 else "top",
        )
        ax.annotate(
            _text(results.sample.table.index[row], 12),
            spot,
            fontsize="x-small",
            ha="center",
            va=side,
        )
    ax.margins(y=0.12)
    ax.locator_params(axis="x", nbins=4)
    ax.set(title="Influence on θ", xlabel="row position", ylabel="standard errors")


def _residual_panels(record: Record) -> list[Panel]:
    sample, terms = record.rows.sample, record.terms
    panels: list[Panel] = [functools.partial(_against_fitted, record)]
    values = terms.evaluate(sample.table)
    for variable in terms.variables:
        x, levels = values[variable.code], None
        if variable.code in terms.levels:
            x, levels = x.codes, list(x.categories)
        panels.append(functools.partial(_against, record, variable.label, x, levels))
    return panels


def absent(record: Record) -> dict[str, str]:
    """The kinds of plot that this model does not have, and why."""
    found = {}
    if record.terms.scale is None:
        found["scale"] = "This model has no scale. Fit it with scale=True."
    if record.options.family.is_nonparametric:
        found["profile"] = 'A spline has too many parameters for a profile. Plot "transformation".'
    return found


def _scale_panels(record: Record) -> list[Panel]:
    terms = record.terms.scale
    if terms is None:
        return []
    found: list[Panel] = [
        functools.partial(_component, record, 1, j) for j in range(len(terms.smooth))
    ]
    return found + [functools.partial(_scale_effects, record)] * bool(record.coefficients[1].names)


def panels(record: Record, kind: str) -> list[Panel]:
    single = {
        "profile": _profile,
        "transformation": _transformation,
        "density": _density,
        "qq": _qq,
        "influence": _influence,
    }
    check_choice("plot", kind, ["overview", *single, "components", "scale", "residuals"])
    if kind in absent(record):
        raise InputError(absent(record)[kind])
    if kind == "scale":
        return _scale_panels(record)
    if kind in single:
        return [functools.partial(single[kind], record)]
    if kind == "residuals":
        return _residual_panels(record)
    components: list[Panel] = [
        functools.partial(_component, record, 0, j)
        for j, name in enumerate(record.terms.smooth_names)
        if name not in record.estimate.aliased
    ]
    if kind == "components":
        return components
    first: list[Panel] = [
        functools.partial(single[name], record)
        for name in ("profile", "transformation", "density")
        if name not in absent(record)
    ]
    last: list[Panel] = [functools.partial(_qq, record)]
    if record.kept is not None:
        by_fit = functools.partial(_against_fitted, record)
        last = [by_fit, *last, functools.partial(_influence, record)]
    chosen = [*first, *components[:6], *_scale_panels(record)[:3], *last]
    return chosen[: max(6, len(chosen) - len(chosen) % 3)]  # whole rows of three


def bootstrap_panels(boot: Resamples) -> list[Panel]:
    thetas = boot.thetas.reshape(len(boot.thetas), -1)

    def draw(j: int, ax: Any) -> None:
        ax.hist(thetas[:, j], min(40, max(8, len(thetas) // 20)), color=_LINE, alpha=0.7)
        ends = np.reshape(boot.confint(), (-1, 2))[j]
        ax.axvspan(*ends, color=_SECOND, alpha=0.15, linewidth=0, zorder=0, label="95% interval")
        ax.axvline(np.ravel(boot.theta)[j], color=_SECOND, label="estimate")
        name = "θ" if thetas.shape[1] == 1 else f"θ[{j}]"
        ax.set(title=f"Bootstrap ({boot.method})", xlabel=name, ylabel="resamples")
        ax.legend(**_LEGEND)

    return [functools.partial(draw, j) for j in range(thetas.shape[1])]


def draw(chosen: list[Panel], ax: Any = None, *, managed: bool = True) -> Any:
    """Lay the panels out. A `managed` figure belongs to pyplot, so `plt.show()` shows it."""
    if ax is not None:
        if len(chosen) != 1:
            raise InputError(
                f"This plot has {len(chosen)} panels, so it cannot go on one ax. Leave ax out."
            )
        chosen[0](ax)
        add_fallbacks(ax)
        return ax.figure
    if not chosen:
        raise InputError("The model has no smooth terms to plot. See fit.coefficients.")
    columns = min(3, len(chosen))
    rows = -(-len(chosen) // columns)
    make: Any = Figure
    if managed:
        from matplotlib.pyplot import figure as make
    figure = make(figsize=(3.7 * columns + 0.3, 2.9 * rows + 0.1), layout="constrained")
    for position, panel in enumerate(chosen, 1):
        ax = figure.add_subplot(rows, columns, position)
        ax.spines[["top", "right"]].set_visible(False)
        panel(ax)
        add_fallbacks(ax)
    return figure
