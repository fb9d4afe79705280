"""A warning if the predicted means do not average to anything like the response."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxtrans._data.panels.remedies import least_squares, panel_units
from jaxtrans._errors import figure
from jaxtrans._fitting.checking.advice import Advice
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.row_passes import by_parts

_FAR, _ERRORS = 0.1, 2.0  # a share of the mean of |y|, and standard errors of y's mean
_POINTS = 32  # a thousand pairs of them make one call of Λ⁻¹


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return np.interp(
        shares, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), values[order]
    )


def _rough_mean(record: Record) -> float:
    """From a few quantiles of m̂ and of the residuals, as the law itself sorts all of the rows."""
    view, rows = record.view, record.rows
    edges = 1 / (1 + np.exp(-np.sinh(np.linspace(-3, 3, _POINTS + 1))))
    shares, mass = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    centres, errors = (
        _quantiles(view.column(v), view.weights, shares) for v in (rows.fitted, rows.residuals)
    )
    return float(mass @ record.predictor.inverse(centres[:, None] + errors) @ mass)


def _remedy(record: Record, share_of_zeros: float) -> str:
    sample = record.every_row
    units = panel_units(record.terms, record.n)
    lowest, _ = record.hosts.ends(sample.y)
    if record.zeros is None and share_of_zeros > 0.01 and lowest == 0:
        name = sample.terms.response.label
        if units is not None:
            return f"{name} has zeros. {least_squares(units)}"
        return f"{name} has zeros, so use zeros=True with the default family."
    if Advice(record.terms, record.options, record.estimate.n).can_scale:
        return "Use medians or quantiles, or try scale=True or another family."
    return "Use medians or quantiles, or try another family."


def far_mean(record: Record) -> Iterator[str]:
    """A censored y has no average to compare with, and rows that were set aside do not count."""
    sample, hosts, aside = record.every_row, record.hosts, record.rows.set_aside
    if sample.bounds:
        return
    weights = np.broadcast_to(1.0, len(sample.y)) if sample.weights is None else sample.weights
    if aside is not None:
        weights = weights * (record.at_every_row(aside) == 0)

    def summed(function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
        parts = by_parts(lambda part: function(weights[part], sample.y[part]).sum(), len(weights))
        return float(hosts.total(sum(parts)))

    whole = summed(lambda w, y: w)
    mean = summed(lambda w, y: w / whole * y)
    is_plain = record.zeros is None and record.rows.spread is None
    rough_gap = abs(_rough_mean(record) - mean) if is_plain else np.inf
    if rough_gap < abs(mean) * _FAR / 2:  # as in most fits, which need no further pass
        return
    size = summed(lambda w, y: w / whole * abs(y))
    noise = np.sqrt(summed(lambda w, y: np.square(w / whole * ((y - mean) / size))))
    allowed = size * max(_FAR, _ERRORS * noise)
    if rough_gap < allowed / 2:
        return
    law, view = record.conditional(None, quiet=True), np.flatnonzero(weights)
    view = view[:: 1 + len(view) // 30_000] if law.spread is not None else view
    means, y = law.take(view).mean(), sample.y[view]
    # Each row is set against its own response, so a part of the rows serves.
    shares = weights[view] / whole
    gap, total = hosts.total([shares @ (means - y), shares.sum()])
    if not abs(gap / total) <= allowed:
        name = sample.terms.response.label
        remedy = _remedy(record, summed(lambda w, y: w * (y == 0)) / whole)
        yield (
            f"The average prediction over the fitted rows is {figure(mean + gap / total)}, but "
            f"the average of {name} is {figure(mean)}. Predicted means, and effects on the "
            f"mean, cannot be trusted. {remedy}"
        )
