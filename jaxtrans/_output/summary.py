"""The text summary of a fit."""

import itertools
import textwrap

import numpy as np
import pandas as pd
from jax import Array

from jaxtrans._core.transforms import Anchor, Family
from jaxtrans._core.transforms.spline import Spline
from jaxtrans._errors import count, show
from jaxtrans._fitting.intervals import wald_test
from jaxtrans._fitting.record import Record

_POWERS = {
    -2.0: "inverse square",
    -1.0: "reciprocal",
    -0.5: "inverse square root",
    0.0: "log",
    1 / 3: "cube root",
    0.5: "square root",
    1.0: "no transformation",
    2.0: "square",
}
_MOST_COEFFICIENTS = 40


class Summary(str):
    """Text that shows as itself, without quotes, at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def _pvalue(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def facts(record: Record) -> dict[str, str]:
    estimate, options = record.estimate, record.options
    rows = f"{estimate.n:,}"
    if estimate.n_missing:
        rows += f" ({count(estimate.n_missing, 'row')} dropped for missing values)"
    if estimate.weighted:
        rows += f", weighted (effective size {estimate.size:,.0f})"
    if estimate.n_clusters:
        rows += f", in {estimate.n_clusters:,} clusters"
    if estimate.n_censored:
        rows += f", {estimate.n_censored:,} known only as an interval"
    if estimate.n_set_aside:
        rows += f", {estimate.n_set_aside:,} set aside"
    scale = record.terms.scale
    return {
        "Formula": estimate.formula,
        **({} if scale is None else {"Scale": "log σ ~ " + " + ".join(scale.names)}),
        "Family": options.transform.name,
        "Criterion": options.rule.title,
        "Structure": options.form.name,
        "Rows": rows,
        "R²": f"{estimate.r_squared:.3f} on the transformed scale",
    }


def verdict(record: Record) -> list[str]:
    return [] if record.check is None or not record.terms.columns else record.check.verdict


def conclusions(record: Record) -> list[str]:
    """The tests of named members of the family, and a round power to use."""
    estimate, family = record.estimate, record.options.family
    if estimate.is_fixed:
        return ["θ was fixed, not estimated."]
    lines = []
    for name, value in family.special_values:
        pvalue = _pvalue(wald_test(estimate, value).pvalue)
        relation = pvalue.replace("<", "< ") if pvalue[0] == "<" else f"= {pvalue}"
        lines.append(f"Test of {name} (θ = {show(np.ravel(value))}): p {relation}")
    if family.is_power:
        low, high = record.interval()[0]
        inside = [power for power in _POWERS if low <= power <= high]
        if inside:
            nearest = min(inside, key=lambda power: abs(power - estimate.theta[0]))
            lines.append(
                f"Nearest conventional power in the interval: {nearest:.3g} ({_POWERS[nearest]})"
            )
        else:
            lines.append("No conventional power lies in the interval.")
    return lines


def tables(record: Record) -> dict[str, pd.DataFrame]:
    """The summary's tables as text, by title."""
    estimate = record.estimate
    k = len(estimate.theta)
    values = np.column_stack([estimate.theta, estimate.se, record.interval()])
    names = ["theta"] if k == 1 else [f"theta[{j}]" for j in range(k)]
    title, family = "Transformation", record.predictor.family
    if isinstance(family, Spline):
        title += f": the Box–Cox power on each stretch of {record.terms.response.label}"
        if family.domain[0] < 0:
            title = "Transformation: the spline's parameter on each stretch"
        names = [f"{low:.4g} to {high:.4g}" for low, high in itertools.pairwise(_edges(record))]
    columns = ["estimate", "std. error", "95% lower", "95% upper"]
    digits = (
        "{:.4f}".format
        if 1e-2 < abs(values).max() < 1e4 and estimate.se.min() > 5e-4
        else "{:.6g}".format
    )
    result = {title: pd.DataFrame(values, names, columns).map(digits)}
    if record.terms.smooth:
        smooth = {
            "edf": [f"{freedom:.1f}" for freedom in estimate.term_freedom],
            "bandwidth": [
                "left out" if np.isnan(widths[0]) else show(widths)
                for widths in estimate.bandwidths
            ],
        }
        result["Smooth terms"] = pd.DataFrame(smooth, record.terms.smooth_names)
    title = "Coefficients"
    if record.options.form.is_additive:
        response, typical = record.terms.response.label, record.predictor.anchor.centre
        title += f", in units of {response} at a typical value of {typical:.4g}"
    result |= _coefficients(record, 0, title, "coefficients")
    if record.terms.scale is not None:
        if record.terms.scale.smooth:
            smooth = {"edf": [f"{freedom:.1f}" for freedom in estimate.scale_freedom]}
            result["Smooth terms of log σ"] = pd.DataFrame(smooth, record.terms.scale.smooth_names)
        result |= _coefficients(record, 1, "Coefficients of log σ", "scale_coefficients")
    return result


def _edges(record: Record) -> np.ndarray:
    predictor = record.predictor
    assert isinstance(predictor.family, Spline) and predictor.family.knots is not None
    return predictor.elementwise(_expanded, None, np.asarray(predictor.family.knots.edges))


def _expanded(family: Family, _: None, anchor: Anchor, values: Array) -> Array:
    return family.expanded(values, anchor)


def _coefficients(record: Record, part: int, title: str, member: str) -> dict[str, pd.DataFrame]:
    terms, number = record.terms.parts[part], "{:.4g}".format
    if not terms.categorical and not terms.products:
        return {}
    found = record.coefficient_table(part)
    if len(found) > _MOST_COEFFICIENTS:
        title += f" (the last {_MOST_COEFFICIENTS} of {len(found):,}; all are in fit.{member})"
    found = found.tail(_MOST_COEFFICIENTS).rename_axis(None)
    text = {"estimate": found["estimate"].map(number), "std. error": found["se"].map(number)}
    return {title: pd.DataFrame(text | {"p": found["pvalue"].map(_pvalue)})} if len(found) else {}


def summary(record: Record) -> Summary:
    blocks = ["\n".join(f"{name + ':':11}{value}" for name, value in facts(record).items())]
    for position, (title, table) in enumerate(tables(record).items()):
        with pd.option_context(
            "display.max_colwidth", None, "display.unicode.east_asian_width", True
        ):
            blocks.append(f"{title}\n{table.to_string()}")
        if position == 0 and conclusions(record):
            blocks.append("\n".join(conclusions(record)))
    for title, messages in [
        ("Check", verdict(record)),
        ("Notes", record.estimate.notes),
        ("Warnings", record.warnings),
    ]:
        if messages:
            items = [
                textwrap.fill(m, 96, initial_indent="- ", subsequent_indent="  ") for m in messages
            ]
            blocks.append("\n".join([title, *items]))
    return Summary("\n\n".join(blocks))
