"""Plots of a fit. Each draws a bounded number of marks, however many rows there are."""

import functools
from typing import Any

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots and reports need matplotlib: pip install matplotlib") from error

from jaxtrans._errors import InputError, check_choice
from jaxtrans._fitting.record import Record
from jaxtrans._output.plots import error_panels, term_panels, theta
from jaxtrans._output.plots.fonts import add_fallbacks
from jaxtrans._output.plots.marks import Panel
from jaxtrans._output.plots.pair_panels import pair_panels
from jaxtrans._output.plots.predictions import prediction_panels
from jaxtrans._output.plots.survival import survival_panels
from jaxtrans._output.plots.theta import bootstrap_panels

__all__ = ["absent", "bootstrap_panels", "draw", "panels"]

_SINGLE = {
    "profile": theta.profile,
    "transformation": theta.transformation,
    "density": error_panels.density,
    "qq": error_panels.qq,
    "influence": theta.influence,
}
_SEVERAL = {
    "components": term_panels.component_panels,
    "categories": term_panels.category_panels,
    "interactions": pair_panels,
    "effects": term_panels.effect_panels,
    "scale": term_panels.scale_panels,
    "zeros": term_panels.zero_panels,
    "residuals": error_panels.residual_panels,
}


def absent(record: Record) -> dict[str, str]:
    """The kinds of plot that this model does not have, and why."""
    found = {}
    if record.terms.scale is None:
        found["scale"] = "This model has no scale. Fit it with scale=True."
    if not record.terms.partners:
        found["interactions"] = (
            "This model has no shrunk interactions. Fit it with interactions=True."
        )
    if record.zeros is None:
        found["zeros"] = "This model has no part for zeros. Fit a y that has some with zeros=True."
    if record.options.family.is_nonparametric:
        found["profile"] = 'A spline has too many parameters for a profile. Plot "transformation".'
    if not record.terms.panel_factors(record.estimate.n) or not record.options.form.is_additive:
        found["effects"] = "This model has no fixed effects. Add them after a | in the formula."
    if not term_panels.category_panels(record):
        found["categories"] = "This model has no categorical terms. See fit.coefficients."
    if not record.terms.covariate_columns:
        found["prediction"] = "This model has no covariates. See fit.predict_interval()."
    return found


def panels(
    record: Record, kind: str, along: str | None = None, at: Any = None, by: Any = None
) -> list[Panel]:
    check_choice("plot", kind, ["overview", *_SINGLE, *_SEVERAL, "prediction", "survival"])
    if kind in absent(record):
        raise InputError(absent(record)[kind])
    if kind == "survival":
        if at is not None:
            raise InputError(
                "A survival curve is an average over rows as they are, to be set beside Kaplan and "
                "Meier's, so it takes no at=. Use by=, or fit.average(lambda y: y > t, at=...)."
            )
        return survival_panels(record, along if by is None else by)
    if by is not None:
        raise InputError('by= is for plot("survival"). Leave it out.')
    if kind == "prediction":
        return prediction_panels(record, along, at)
    if along is not None or at is not None:
        raise InputError('along= and at= are for plot("prediction"). Leave them out.')
    if kind in _SINGLE:
        return [functools.partial(_SINGLE[kind], record)]
    return _SEVERAL[kind](record) if kind in _SEVERAL else _overview(record)


def _overview(record: Record) -> list[Panel]:
    first = (k for k in ("profile", "transformation", "density") if k not in absent(record))
    chosen: list[Panel] = [functools.partial(_SINGLE[k], record) for k in first]
    chosen += term_panels.component_panels(record)[:6] + term_panels.scale_panels(record)[:3]
    chosen += term_panels.zero_panels(record)[:3]
    last = [error_panels.against_fitted, error_panels.qq, theta.influence]
    last = [error_panels.qq] if record.kept is None else last
    chosen += [functools.partial(panel, record) for panel in last]
    return chosen[: max(6, len(chosen) - len(chosen) % 3)]  # whole rows of three


def draw(chosen: list[Panel], ax: Any = None, *, managed: bool = True) -> Any:
    """Lay the panels out. A `managed` figure belongs to pyplot, so `plt.show()` shows it."""
    if ax is not None:
        if len(chosen) != 1:
            raise InputError(
                f"This plot has {len(chosen)} panels, so it cannot go on one ax. Leave ax out."
            )
        _fill(ax, chosen[0])
        return ax.figure
    if not chosen:
        raise InputError("The model has no smooth terms to plot. See fit.coefficients.")
    columns = min(3, len(chosen))
    rows = -(-len(chosen) // columns)
    make: Any = Figure
    if managed:
        from matplotlib.pyplot import figure as make
    size = (3.7 * columns + 0.3, 2.9 * rows + 0.1) if len(chosen) > 1 else (5.2, 3.9)
    figure = make(figsize=size, layout="constrained")
    for position, panel in enumerate(chosen, 1):
        ax = figure.add_subplot(rows, columns, position)
        ax.spines[["top", "right"]].set_visible(False)
        _fill(ax, panel)
    return figure


def _fill(ax: Any, panel: Panel) -> None:
    others = set(ax.figure.axes) - {ax}
    panel(ax)
    for drawn in set(ax.figure.axes) - others:  # a colour bar has axes of its own
        add_fallbacks(drawn)
