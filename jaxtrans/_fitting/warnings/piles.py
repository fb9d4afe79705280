"""Warnings about ties in the response, and about piles of rows at a cap or a floor."""

from collections.abc import Iterator

import numpy as np

from jaxtrans._data.panels.remedies import least_squares, panel_units
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.warnings.subsample import Subsample, robust

_LEAST_PILE, _NEAR = 0.013, 0.03  # shares of the rows: in a pile, and beyond it
# The widths of a pile that are tried, in standard deviations of the errors.
_WIDTHS = (0.0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.25, 0.4)
_EVIDENCE = 7.0  # a log likelihood ratio
_FEW_VALUES = 12


def _is_heap(counts: np.ndarray, begin: int, stop: int) -> bool:
    """Whether a pile is one of many round numbers that people favour, all along the range."""
    rows, tallest = counts[begin:stop].sum(), counts[begin:stop].max()
    if tallest == counts[0] and begin == 0:
        return 2 * tallest > rows and tallest < 1.5 * counts[stop : stop + 2].max()
    further = counts[stop:][np.cumsum(counts[stop:]) - counts[stop:] < 0.25 * counts.sum()]
    return 5 * tallest > rows and tallest < 2 * further.max()


def _evidence(rows: np.ndarray, inside: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The log likelihood ratio against an even density, if `rows` are over twice as dense.

    `widths` is the width of their stretch over that of the rows `inside`.
    """
    total, even = rows + inside, np.maximum(widths / (1 + widths), 1e-9)
    own = rows * np.log(rows / (total * even))
    other = inside * np.log(np.maximum(inside, 1) / (total * (1 - even)))
    return (own + other) * (rows > 2 * widths * inside)


def _pile(y: np.ndarray, inward: np.ndarray) -> tuple[float, float] | None:
    """The ends of a pile among the first rows, if the rows just inside it are far sparser.

    `inward` rises from the first row, in standard deviations of the errors. The model cannot make
    a heap much narrower than the error law, however the covariates are spread.
    """
    first = np.flatnonzero(np.append(True, y[1:] != y[:-1]))  # the first row of each value
    edges, at, values = np.append(first, len(y)), np.maximum.accumulate(inward[first]), y[first]
    counts, best, found = np.diff(edges), _EVIDENCE, None
    starts = np.flatnonzero(first[:-3] <= _NEAR * len(y))
    # Rounded values stand for a cell each, which is as wide as the least step between them.
    steps = abs(np.diff(values))
    cells = np.minimum(steps[: len(starts) + 30].min(initial=np.inf) / steps, 1) * np.diff(at)
    for width in _WIDTHS:
        stops = np.searchsorted(at, at[starts] + width, "right") if width else starts + 1
        begin, stop = starts[stops < len(at) - 2], stops[stops < len(at) - 2]
        rows, span = edges[stop] - edges[begin], width + cells[stop]
        reach = np.maximum(2 * span, 0.3)
        inside = edges[np.searchsorted(at, at[stop] + reach)] - edges[stop]
        evidence = _evidence(rows, inside, span / reach) / counts.min()  # rows may come in copies
        evidence *= (rows >= max(4, _LEAST_PILE * len(y))) & (rows <= 0.9 * len(y))
        # One mode of the errors can be as narrow as the wider piles, but has rows beyond it.
        evidence *= (width <= 0.05) | (edges[begin] <= 0.1 * rows)
        for k in np.argsort(-evidence)[:5]:
            if evidence[k] > best and not _is_heap(counts, begin[k], stop[k]):
                best, found = evidence[k], (values[begin[k]], values[stop[k] - 1])
    return None if found is None else (min(found), max(found))


def _is_untransformed(engine: Engine) -> bool:
    """Whether the fit is least squares on y itself."""
    options = engine.options
    identity = dict(options.family.special_values).get("no transformation")
    if identity is None or options.grid is None or options.is_joint:
        return False
    return np.array_equal(np.ravel(options.grid), np.ravel(identity))


def _for_ties(engine: Engine, units: str | None, harm: str, remedy: str) -> str:
    """The usual `remedy` does not serve a panel, which can have neither zeros= nor censoring=."""
    if units is None:
        return f"{harm} {remedy}"
    if _is_untransformed(engine):
        return (
            "This fit is least squares with no transformation, so that does not harm its "
            "coefficients or its effects on the mean. Its quantiles and prediction intervals are "
            f"unreliable, and with the effects of {units} there is no remedy for that here."
        )
    return f"{harm} {least_squares(units)}"


def _for_a_pile(engine: Engine, units: str | None, end: str, limit: float) -> str:
    said = "Use the true values if you have them"
    if units is not None:
        return (
            f"{said}. There is no other remedy here: a model of censoring cannot go with the "
            f"effects of {units}, and leaving out those effects or those rows does not mend it."
        )
    if end == "bottom" and engine.options.zeros is not None:
        return (
            f"{said}. There is no other remedy here: a model with zeros cannot have a floor, and "
            "dropping those rows does not mend it."
        )
    option = f"censoring=jt.Censoring({end}={limit:.12g})"
    return f"{said}, or {option}; dropping those rows does not mend it."


def ties_and_piles(engine: Engine, subsample: Subsample, gross: np.ndarray) -> Iterator[str]:
    sample, name, hosts = engine.sample, engine.sample.terms.response.label, engine.hosts
    values, counts = np.unique(subsample.y, return_counts=True)
    artefact = "The model assumes a continuous response, so θ̂ may be an artefact of the ties."
    if sample.bounds and len(values) <= 4 * _FEW_VALUES:
        return
    units = panel_units(sample.terms, sample.n)
    if len(values) <= min(_FEW_VALUES, sample.n / 2):
        distinct = np.unique(hosts.joined(np.unique(sample.y)))
        remedy = (
            "If they stand for brackets or rounded values, pass "
            "censoring=jt.Censoring(upper=...) or (rounded=...); otherwise consider a model for "
            "counts or ordered responses."
        )
        advice = _for_ties(engine, units, artefact, remedy)
        yield f"{name} has only {len(distinct)} distinct values. {advice}"
        return

    def described(low: float, high: float) -> str:
        rows = int(hosts.total(int(np.count_nonzero((sample.y >= low) & (sample.y <= high)))))
        share = f"{rows:,} of {sample.n:,} rows ({rows / sample.n:.1%})"
        if low == high:
            return f"{name} has a mass at one value: {share} equal {low:g}"
        return f"{name} has a pile-up: {share} lie between {low:g} and {high:g}"

    zeros = 0
    if values[0] == 0 and not sample.bounds:
        zeros = int(hosts.total(int(np.count_nonzero(sample.y == 0))))
    if zeros >= max(4, _LEAST_PILE * sample.n) and not _is_heap(counts, 0, 1):
        harm = (
            "No transformation spreads them out, so θ̂, the predictions and the effects are "
            "unreliable."
        )
        remedy = (
            "Use zeros=True, with the default family, to model them apart. If they stand "
            "for hidden values below a floor, use censoring=jt.Censoring(bottom=0)."
        )
        yield f"{described(0, 0)}. {_for_ties(engine, units, harm, remedy)}"
        return  # such a mass bends θ̂ until the top of y looks like a pile too

    named = hosts.joined(np.unique(sample.y[gross]))
    y, fitted, residuals = (part[~np.isin(subsample.y, named)] for part in subsample)
    z, piles = (fitted + residuals) / robust(residuals)[1], []
    for side, end, cause in [(-1, "top", "a cap (top-coding)"), (1, "bottom", "a floor")]:
        if pile := _pile(y[::side], side * z[::side]):
            piles.append(pile)
            yield (
                f"{described(*pile)}, at the {end} of its range. That looks like {cause}, which "
                "biases θ̂ and makes its interval too narrow. "
                f"{_for_a_pile(engine, units, end, pile[side > 0])}"
            )
    mode, (second, most) = values[counts.argmax()], np.sort(counts)[-2:]
    # Rounding makes a common value too, but its neighbours are then nearly as common.
    stands_out = most >= max(10, 0.1 * len(subsample.y)) and most > 4 * second
    if stands_out and not any(low <= mode <= high for low, high in piles):
        remedy = (
            "If it is a code for a missing value, mark it as missing. If it is true, "
            "keep those rows, since dropping rows by their response biases the fit."
        )
        yield f"{described(mode, mode)}. {_for_ties(engine, units, artefact, remedy)}"
