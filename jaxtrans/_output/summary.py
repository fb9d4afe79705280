"""The text summary of a fit."""

import textwrap

import numpy as np
import pandas as pd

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
    return {
        "Formula": estimate.formula,
        "Family": options.transform.name,
        "Criterion": options.rule.title,
        "Structure": options.form.name,
        "Rows": rows,
        "R²": f"{estimate.r_squared:.3f} on the transformed scale",
    }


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
    estimate, number = record.estimate, "{:.4g}".format
    k = len(estimate.theta)
    values = np.column_stack([estimate.theta, estimate.se, record.interval()])
    names = ["theta"] if k == 1 else [f"theta[{j}]" for j in range(k)]
    columns = ["estimate", "std. error", "95% lower", "95% upper"]
    digits = (
        "{:.4f}".format
        if 1e-2 < abs(values).max() < 1e4 and estimate.se.min() > 5e-4
        else "{:.6g}".format
    )
    result = {"Transformation": pd.DataFrame(values, names, columns).map(digits)}
    if record.terms.smooth:
        smooth = {
            "edf": [f"{freedom:.1f}" for freedom in estimate.term_freedom],
            "bandwidth": [
                "left out" if np.isnan(widths[0]) else show(widths)
                for widths in estimate.bandwidths
            ],
        }
        result["Smooth terms"] = pd.DataFrame(smooth, record.terms.smooth_names)
    if record.terms.categorical or record.terms.products:
        found = record.coefficient_table()
        title = "Coefficients"
        if record.options.form.is_additive:
            response, typical = record.terms.response.label, record.predictor.anchor.centre
            title += f", in units of {response} at a typical value of {typical:.4g}"
        if len(found) > _MOST_COEFFICIENTS:
            title += (
                f" (the last {_MOST_COEFFICIENTS} of {len(found):,}; all are in fit.coefficients)"
            )
        found = found.tail(_MOST_COEFFICIENTS).rename_axis(None)
        if len(found):
            text = {
                "estimate": found["estimate"].map(number),
                "std. error": found["se"].map(number),
            }
            result[title] = pd.DataFrame(text | {"p": found["pvalue"].map(_pvalue)})
    return result


def summary(record: Record) -> Summary:
    blocks = ["\n".join(f"{name + ':':11}{value}" for name, value in facts(record).items())]
    for position, (title, table) in enumerate(tables(record).items()):
        with pd.option_context(
            "display.max_colwidth", None, "display.unicode.east_asian_width", True
        ):
            blocks.append(f"{title}\n{table.to_string()}")
        if position == 0 and conclusions(record):
            blocks.append("\n".join(conclusions(record)))
    for title, messages in [("Notes", record.estimate.notes), ("Warnings", record.warnings)]:
        if messages:
            items = [
                textwrap.fill(m, 96, initial_indent="- ", subsequent_indent="  ") for m in messages
            ]
            blocks.append("\n".join([title, *items]))
    return Summary("\n\n".join(blocks))
