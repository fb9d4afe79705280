"""The text summary of a fit."""

import textwrap
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxtrans._errors import count, show
from jaxtrans._fitting.inference.intervals import wald_test
from jaxtrans._fitting.record import Record
from jaxtrans._output import export
from jaxtrans._output.printing import printable
from jaxtrans._output.tables import pvalue_text, tables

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


class Summary(str):
    """Text that shows as itself, without quotes, at a prompt or in a notebook.

    When it is printed, characters that the output's encoding lacks are spelt out.
    """

    _document: export.Document

    def __str__(self) -> str:
        text = super().__str__()
        return text if printable(text) == text else _laid_out(self._document, printable)

    def __repr__(self) -> str:
        return str(self)

    def to_latex(self) -> str:
        """The tables as LaTeX that needs no package, with any warnings below the last."""
        return export.latex(self._document)

    def to_markdown(self) -> str:
        """The tables as Markdown, with the verdict, the notes and the warnings below them."""
        return export.markdown(self._document)


def cluster_counts(record: Record) -> list[int]:
    """In each way."""
    if record.zeros:
        return record.zeros.counts.cluster_counts
    return record.estimate.cluster_counts or list(filter(None, [record.estimate.n_clusters]))


def facts(record: Record) -> dict[str, str]:
    estimate, options = record.estimate, record.options
    rows, zeros = f"{record.n:,}", record.zeros and record.zeros.counts
    if estimate.n_missing:
        rows += f" ({count(estimate.n_missing, 'row')} dropped for missing values)"
    if zeros:
        rows += f", {zeros.n_zeros:,} of them zeros"
    if estimate.weighted:
        rows += f", weighted (effective size {(zeros or estimate).size:,.0f})"
    if counts := cluster_counts(record):
        rows += f", in {' × '.join(f'{each:,}' for each in counts)} clusters"
    if estimate.n_censored:
        rows += f", {estimate.n_censored:,} known only as an interval"
    if aside := estimate.n_set_aside + estimate.n_alone * bool(record.terms.effects):
        rows += f", {aside:,} set aside"
    scale, logit = record.terms.scale, record.terms.logit
    positive = f"logit P({record.terms.response.label} > 0) ~ "
    return {
        "Formula": estimate.formula,
        **({} if scale is None else {"Scale": "log σ ~ " + " + ".join(scale.names)}),
        **({} if logit is None else {"Zeros": positive + (" + ".join(logit.names) or "1")}),
        "Family": options.transform.name,
        "Criterion": options.rule.title,
        "Structure": options.form.name,
        "Rows": rows,
        "R²": f"{estimate.r_squared:.3f} on the transformed scale"
        + ", in the positive rows" * bool(zeros),
    }


def verdict(record: Record) -> list[str]:
    if record.check is None or not record.terms.columns:
        return []
    return record.check.verdict(is_theta_sound=record.is_theta_sound)


def conclusions(record: Record) -> list[str]:
    """The tests of named members of the family, and a round power to use."""
    estimate, family = record.estimate, record.options.family
    if estimate.is_fixed:
        return ["θ was fixed, not estimated."]
    lines = []
    for name, value in family.special_values:
        pvalue = pvalue_text(wald_test(estimate, value).pvalue)
        relation = pvalue.replace("<", "< ") if pvalue[0] == "<" else f"= {pvalue}"
        lines.append(f"Test of {name} (θ = {show(np.ravel(value))}): p {relation}")
    if family.is_power and record.is_theta_sound:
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


def summary(record: Record) -> Summary:
    remarks = {
        "Check": verdict(record),
        "Notes": record.estimate.notes,
        "Warnings": record.warnings,
    }
    document = export.Document(
        facts(record),
        tables(record),
        {k: list(v) for k, v in remarks.items() if v},
        tuple(conclusions(record)),
    )
    text = Summary(_laid_out(document, str))
    text._document = document
    return text


def _laid_out(document: export.Document, spelt: Callable[[str], str]) -> str:
    """Each text is `spelt` first, so that the columns still line up."""
    facts = (f"{spelt(name) + ':':11}{spelt(value)}" for name, value in document.facts.items())
    blocks = ["\n".join(facts)]
    for position, (title, table) in enumerate(document.tables.items()):
        with pd.option_context(
            "display.max_colwidth", None, "display.unicode.east_asian_width", True
        ):
            lines = table.map(spelt).rename(index=spelt, columns=spelt).to_string().split("\n")
        blocks.append("\n".join([spelt(title), *map(str.rstrip, lines)]))
        if position == 0 and document.conclusions:
            blocks.append("\n".join(map(spelt, document.conclusions)))
    for title, messages in document.remarks.items():
        items = [
            textwrap.fill(spelt(m), 96, initial_indent="- ", subsequent_indent="  ")
            for m in messages
        ]
        blocks.append("\n".join([title, *items]))
    return "\n\n".join(blocks)
