"""Several models in one table, as journals set them."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._errors import InputError, figure, suggestion
from jaxtrans._fitting.record import Record
from jaxtrans._output import export, tex
from jaxtrans._output.printing import Markup, printable
from jaxtrans._output.summary import cluster_counts
from jaxtrans._output.tables import number_format

_STARS = (0.05, 0.01, 0.001)
_NOTE = "Standard errors are in brackets. * p < 0.05, ** p < 0.01, *** p < 0.001."
_UNITS = (
    " A coefficient of m is in the response's units at its typical value; that of a multiplicative "
    "model is on the scale of Λ."
)
Rows = list[list[str]]  # each begins with its name; a heading has nothing else


class Sheet(NamedTuple):
    """The cells, in blocks that rules divide."""

    names: list[str]
    blocks: list[Rows]
    note: str


class Selection(NamedTuple):
    """A pattern matches a coefficient's name, its term, or else as a regular expression."""

    keep: list[str] | None
    drop: list[str]

    @staticmethod
    def _matches(pattern: str, names: list[str]) -> list[str]:
        exact = [n for n in names if pattern in (n, re.sub(r"\[.*?\](?=:|$)", "", n))]
        try:
            found = exact or [name for name in names if re.search(pattern, name)]
        except re.error:
            found = []
        if not found:
            raise InputError(
                f"No model has a term or a coefficient {pattern!r}.{suggestion(pattern, names)} "
                f"They are: {', '.join(names[:30]) or 'none'}."
            )
        return found

    def of(self, names: list[str]) -> list[str]:
        """In the order of `keep`."""
        kept = (
            names if self.keep is None else [n for p in self.keep for n in self._matches(p, names)]
        )
        dropped = {name for pattern in self.drop for name in self._matches(pattern, names)}
        return [name for name in dict.fromkeys(kept) if name not in dropped]


def _pair(estimate: float, se: float, pvalue: float = np.nan) -> tuple[str, str]:
    """To two digits of the standard error, and at least three of a large estimate."""
    text = number_format(
        np.array([estimate]), np.array([min(se, max(abs(estimate) / 10, se / 10))])
    )
    error = text(se) if np.isfinite(se) else "unknown" if np.isnan(se) else "no bound"
    return text(estimate) + "*" * sum(pvalue < level for level in _STARS), f"({error})"


def _cells(record: Record, part: int | None) -> dict[str, tuple[str, str]]:
    """Of each coefficient and each smooth term in one part of a model."""
    if part is None:
        return {}
    terms = record.terms.every_part[part]
    hidden = terms.level_names(terms.panel_factors(record.estimate.n))
    found = record.coefficient_table(part)[["estimate", "se", "pvalue"]]
    cells = {name: _pair(*row) for name, *row in found.itertuples() if name not in hidden}
    pvalues = {test.term: test.pvalue for test in (record.term_tests or ()) if not part}
    for smooth in terms.smooth_terms:
        stars = sum(pvalues.get(smooth.term, np.nan) < level for level in _STARS)
        cells[smooth.term] = "smooth" + "*" * stars, ""
    return cells


def _rows(names: list[str], models: list[dict[str, tuple[str, str]]]) -> Iterator[list[str]]:
    for name in names:
        first, second = zip(*(model.get(name, ("", "")) for model in models), strict=True)
        if any(first):
            yield [name, *first]
        if any(second):
            yield ["", *second]


def _thetas(record: Record) -> dict[str, tuple[str, str]]:
    estimate = record.estimate
    if record.options.family.is_nonparametric:
        return {}
    names = ["θ"] if len(estimate.theta) == 1 else [f"θ[{j}]" for j in range(len(estimate.theta))]
    each = zip(names, estimate.theta, estimate.se, strict=True)
    return {n: (figure(t), "(fixed)") if estimate.is_fixed else _pair(t, se) for n, t, se in each}


def _facts(record: Record) -> dict[str, str]:
    estimate, is_additive = record.estimate, record.options.form.is_additive
    return {
        "Response": record.terms.response.label,
        "Typical value": figure(float(record.predictor.anchor.centre)) * is_additive,
        "Family": record.options.transform.name,
        "Criterion": record.options.rule.name,
        "Clusters": " × ".join(f"{each:,}" for each in cluster_counts(record)),
        "Zeros": f"{record.zeros.counts.n_zeros:,}" if record.zeros else "",
        "Censored": f"{estimate.n_censored:,}" * bool(estimate.n_censored),
        "n": f"{record.n:,}",
        "R²": f"{estimate.r_squared:.3f}",
    }


def sheet(records: Sequence[Record], names: list[str], selection: Selection) -> Sheet:
    parts = {
        "": [_cells(r, 0) for r in records],
        "Log σ": [_cells(r, 1 if r.terms.scale else None) for r in records],
        "Log odds of a positive response": [
            _cells(r, len(r.terms.parts) if r.zeros else None) for r in records
        ],
    }
    every = (name for models in parts.values() for model in models for name in model)
    chosen, blocks = selection.of(list(dict.fromkeys(every))), []
    for heading, models in parts.items():
        if rows := list(_rows(chosen, models)):
            blocks.append([[heading]] * bool(heading) + rows)
    thetas = list(map(_thetas, records))
    blocks.append(list(_rows(list(dict.fromkeys(name for own in thetas for name in own)), thetas)))
    effects = [[v.short_label for v in r.terms.panel_factors(r.estimate.n)] for r in records]
    factors = dict.fromkeys(name for own in effects for name in own)
    blocks.append(
        [[f"{f} fixed effects", *("Yes" if f in own else "No" for own in effects)] for f in factors]
    )
    facts = list(map(_facts, records))
    rows = [[name, *(own[name] for own in facts)] for name in facts[0]]
    blocks.append([row for row in rows if any(row[1:])])
    is_additive = all(record.options.form.is_additive for record in records)
    note = _NOTE + (_UNITS.partition(";")[0] + "." if is_additive else _UNITS)
    return Sheet(names, list(filter(None, blocks)), note)


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _hanging(cell: str) -> str:
    """Stars and a closing bracket hang to the right of a column's digits."""
    return cell + " " * (3 - (len(cell) - len(cell.rstrip("*)"))))


def _text(found: Sheet, spelt: bool) -> str:
    def cleaned(row: list[str]) -> list[str]:
        cells = [export.one_line(printable(cell) if spelt else cell) for cell in row]
        return [cells[0], *map(_hanging, cells[1:])]

    blocks = [list(map(cleaned, rows)) for rows in [[["", *found.names]], *found.blocks]]
    full = [row for rows in blocks for row in rows if len(row) > 1]
    widths = [max(map(_width, column)) for column in zip(*full, strict=True)]
    rule = "-" * (sum(widths) + 2 * len(found.names))

    def line(row: list[str]) -> str:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=False)]
        return "  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip()

    lines = [each for rows in blocks for each in (*map(line, rows), rule)]
    note = printable(found.note) if spelt else found.note
    return "\n".join([rule, *lines, textwrap.fill(note, max(len(rule), 60))])


class ModelTable(str):
    """Models side by side. It shows as text at a prompt, and as HTML in a notebook."""

    _sheet: Sheet

    @classmethod
    def of(cls, found: Sheet) -> "ModelTable":
        table = cls(_text(found, spelt=False))
        table._sheet = found
        return table

    def __str__(self) -> str:
        text = super().__str__()
        return text if printable(text) == text else _text(self._sheet, spelt=True)

    def __repr__(self) -> str:
        return str(self)

    def to_latex(self) -> str:
        """A `table` environment that needs no package."""
        names, blocks, note = self._sheet

        def cell(text: str) -> str:
            plain = text.rstrip("*")
            stars = rf"\rlap{{$^{{{text[len(plain) :]}}}$}}" * (plain != text)
            return export.as_tex(re.sub("^-", "−", plain)) + stars

        def line(row: list[str]) -> str:
            if len(row) == 1:
                return (
                    rf"\multicolumn{{{len(names) + 1}}}{{l}}{{\emph{{{export.as_tex(row[0])}}}}} \\"
                )
            return " & ".join([export.as_tex(row[0]), *map(cell, row[1:])]) + r" \\"

        size = export.type_size(
            pd.DataFrame([row for rows in blocks for row in rows if len(row) > 1])
        )
        lines = [r"\centering", size, rf"\begin{{tabular}}{{l{'c' * len(names)}}}", r"\hline"]
        lines += [" & ".join(["", *map(export.as_tex, names)]) + r" \\", r"\hline"]
        lines += [each for rows in blocks for each in (*map(line, rows), r"\hline")]
        lines += [r"\end{tabular}", rf"\par\smallskip{{\footnotesize {export.as_tex(note)}\par}}"]
        body = "\n".join(lines)
        return Markup.of(export.floats([body]), export.floats([tex.in_ascii(body)]))

    def to_markdown(self) -> str:
        """A pipe table, with its note below."""
        names, blocks, note = self._sheet

        def line(row: list[str]) -> str:
            cells = list(map(export.as_markdown, row))
            cells = cells if len(cells) > 1 else [f"**{cells[0]}**", *[""] * len(names)]
            return f"| {' | '.join(cells)} |"

        lines = [line(["", *names]), "|:--|" + ":-:|" * len(names)]
        lines += [line(row) for rows in blocks for row in rows]
        text = "\n".join([*lines, "", export.as_markdown(note), ""])
        return Markup.of(text, text.encode("ascii", "xmlcharrefreplace").decode())

    def to_html(self) -> str:
        """A `table` element, with its own styles."""
        names, blocks, note = self._sheet

        def line(row: list[str], tag: str = "td") -> str:
            first, *cells = map(html.escape, row)
            if not cells:
                span = f'colspan="{len(names) + 1}" style="text-align:left"'
                return f"<tr><th {span}><em>{first}</em></th></tr>"
            rest = "".join(
                f'<{tag} style="text-align:center;padding:0 1em">{cell}</{tag}>' for cell in cells
            )
            return f'<tr><th style="text-align:left;font-weight:normal">{first}</th>{rest}</tr>'

        ruled = 'style="border-top:1px solid;border-bottom:1px solid"'
        bodies = "".join(f"<tbody {ruled}>{''.join(map(line, rows))}</tbody>" for rows in blocks)
        # These classes keep a notebook from reading $x$ as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table style="border-collapse:collapse">'
            f"<thead {ruled}>{line(['', *names], 'th')}</thead>{bodies}</table>"
            f"<p><small>{html.escape(note)}</small></p></div>"
        )

    def _repr_html_(self) -> str:
        return self.to_html()
