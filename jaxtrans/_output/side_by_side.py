"""The cells of a table of several models, as journals set them."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, figure, suggestion
from jaxtrans._fitting.record import Record
from jaxtrans._output.row_matching import TableRow, matched_rows
from jaxtrans._output.summary import cluster_counts
from jaxtrans._output.tables import number_format

_STARS = (0.05, 0.01, 0.001)
_NOTE = "Standard errors are in brackets. * p < 0.05, ** p < 0.01, *** p < 0.001."
_UNITS = " Coefficients are in the response's units at its typical value"
_QUALIFIED = (
    "Where the models differ in a category's base, or in the rows that set the columns of a "
    "polynomial, their coefficients measure different things and have rows of their own."
)
_SET_ASIDE = "n includes the rows that were set aside, which say nothing about θ or the errors."
_PARTS = ("Transformed response", "Log σ", "Log odds of a positive response")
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
    def _matches(pattern: str, rows: list[TableRow]) -> list[int]:
        def is_named(name: str) -> bool:
            term = re.sub(r"\[.*?\](?=:|$)", "", name)
            return sorted(pattern.split(":")) in (sorted(name.split(":")), sorted(term.split(":")))

        def having(test: Callable[[str], object]) -> list[int]:
            return [k for k, row in enumerate(rows) if any(map(test, row.spellings))]

        exact = having(is_named) or [k for k, row in enumerate(rows) if row.title == pattern]
        try:
            found = exact or having(re.compile(pattern).search)
        except re.error:
            found = []
        if not found:
            names = list(dict.fromkeys(row.name for row in rows))
            raise InputError(
                f"No model has a term or a coefficient {pattern!r}.{suggestion(pattern, names)} "
                f"They are: {', '.join(names[:30]) or 'none'}."
            )
        return found

    def of(self, rows: list[TableRow]) -> list[TableRow]:
        """In the order of `keep`."""
        kept = list(range(len(rows)))
        if self.keep is not None:
            kept = [k for pattern in self.keep for k in self._matches(pattern, rows)]
        dropped = {k for pattern in self.drop for k in self._matches(pattern, rows)}
        return [rows[k] for k in dict.fromkeys(kept) if k not in dropped]


class Cell(NamedTuple):
    estimate: float | str  # text for a smooth term, or for a θ that was fixed
    se: float | str
    pvalue: float = np.nan


class _ModelPart(NamedTuple):
    """One part of one model."""

    model: int
    heading: str
    terms: Terms
    cells: dict[str, Cell]


def _regressions(records: Sequence[Record]) -> Iterator[_ModelPart]:
    for model, record in enumerate(records):
        for part, terms in enumerate(record.terms.every_part):
            heading = _PARTS[-1 if record.is_logit(part) else part]
            yield _ModelPart(model, heading, terms, _cells(record, part))


def _cells(record: Record, part: int) -> dict[str, Cell]:
    """Of each coefficient and each smooth term in one part of a model."""
    terms = record.terms.every_part[part]
    hidden = terms.level_names(terms.panel_factors(record.estimate.n))
    found = record.coefficient_table(part)[["estimate", "se", "pvalue"]]
    cells = {name: Cell(*row) for name, *row in found.itertuples() if name not in hidden}
    pvalues = {test.term: test.pvalue for test in record.tests_of(part)}
    for smooth in terms.smooth_terms:
        pvalue = pvalues.get(smooth.term, np.nan)
        cells[smooth.term] = Cell("smooth", "(not tested)" * bool(np.isnan(pvalue)), pvalue)
    return cells


def _rows(name: str, by_model: dict[int, Cell], models: int) -> Iterator[list[str]]:
    """A row has two digits of its least standard error, and three of a large estimate."""
    cells = [by_model.get(model, Cell("", "")) for model in range(models)]
    numbers = [cell[:2] for cell in cells if not isinstance(cell.estimate, str)]
    estimates, errors = np.array(numbers, float).reshape(-1, 2).T
    text = number_format(estimates, np.minimum(errors, np.maximum(abs(estimates), errors) / 10))
    first = [
        (c.estimate if isinstance(c.estimate, str) else text(c.estimate))
        + "*" * sum(c.pvalue < p for p in _STARS)
        for c in cells
    ]
    second = [_bracketed(cell.se, text) for cell in cells]
    if any(first):
        yield [name, *first]
    if any(second):
        yield ["", *second]


def _bracketed(se: float | str, text: Callable[[float], str]) -> str:
    if isinstance(se, str):
        return se
    return f"({text(se) if np.isfinite(se) else 'unknown' if np.isnan(se) else 'no bound'})"


def _thetas(record: Record) -> dict[str, Cell]:
    estimate = record.estimate
    if record.options.family.is_nonparametric:
        return {}
    names = ["θ"] if len(estimate.theta) == 1 else [f"θ[{j}]" for j in range(len(estimate.theta))]
    each = zip(names, estimate.theta, estimate.se, strict=True)
    return {
        n: Cell(figure(t), "(fixed)") if estimate.is_fixed else Cell(t, se) for n, t, se in each
    }


def _facts(record: Record) -> dict[str, str]:
    estimate, is_additive = record.estimate, record.options.form.is_additive
    return {
        "Response": record.terms.response.label,
        "Typical value": figure(float(record.predictor.anchor.centre)) * is_additive,
        "Family": record.options.transform.name,
        "Criterion": record.options.rule.name,
        "Clusters": " × ".join(f"{each:,}" for each in cluster_counts(record)),
        "Zeros": f"{record.zeros.counts.n_zeros:,}" if record.zeros else "",
        "Pairs tried": f"{len(record.pairs):,}" * bool(record.pairs),
        "Censored": f"{estimate.n_censored:,}" * bool(estimate.n_censored),
        "n": f"{record.n:,}",
        "Set aside: alone in a level": f"{estimate.n_alone:,}" if estimate.n_alone else "",
        "Set aside: gross errors": f"{estimate.n_set_aside:,}" if estimate.n_set_aside else "",
        "R²": f"{estimate.r_squared:.3f}",
    }


def _shown_rows(regressions: list[_ModelPart], names: list[str]) -> list[TableRow]:
    """Without the fixed effects and the redundant terms, which have no cells."""
    terms = [regression.terms for regression in regressions]
    estimated = [regression.cells for regression in regressions]
    rows = matched_rows(terms, estimated, [names[regression.model] for regression in regressions])
    return [
        row
        for row in rows
        if any(name in regressions[k].cells for k, name in row.own_names.items())
    ]


def _block(
    heading: str, chosen: list[TableRow], regressions: list[_ModelPart], models: int
) -> Rows:
    rows: Rows = []
    for row in chosen:
        owners = ((regressions[k], name) for k, name in row.own_names.items())
        cells = {
            owner.model: owner.cells[name]
            for owner, name in owners
            if owner.heading == heading and name in owner.cells
        }
        rows += _rows(row.title, cells, models)
    return rows


def _note(records: Sequence[Record], chosen: list[TableRow]) -> str:
    note = _NOTE + _UNITS
    if any(record.zeros for record in records):
        note += ", among the positive rows"
    if not all(record.options.form.is_additive for record in records):
        note += "; those of a model that is not additive are on the scale of Λ"
    sentences = [f"{note}."]
    if any(row.qualifier for row in chosen):
        sentences.append(_QUALIFIED)
    if any(record.estimate.n_alone or record.estimate.n_set_aside for record in records):
        sentences.append(_SET_ASIDE)
    return " ".join(sentences)


def sheet(records: Sequence[Record], names: list[str], selection: Selection) -> Sheet:
    regressions = list(_regressions(records))
    chosen = selection.of(_shown_rows(regressions, names))
    has_parts = any(each.cells for each in regressions if each.heading != _PARTS[0])

    def headed(heading: str, rows: Rows) -> Rows:
        return [[heading], *rows] if has_parts else rows

    blocks = []
    for heading in _PARTS:
        if rows := _block(heading, chosen, regressions, len(records)):
            blocks.append(headed(heading, rows))
    thetas = list(map(_thetas, records))
    rows = []
    for name in dict.fromkeys(name for own in thetas for name in own):
        cells = {model: own[name] for model, own in enumerate(thetas) if name in own}
        rows += _rows(name, cells, len(records))
    blocks.append(headed("Model", rows))
    effects = [[v.short_label for v in r.terms.panel_factors(r.estimate.n)] for r in records]
    factors = dict.fromkeys(name for own in effects for name in own)
    blocks.append(
        [[f"{f} fixed effects", *("Yes" if f in own else "No" for own in effects)] for f in factors]
    )
    facts = list(map(_facts, records))
    rows = [[name, *(own[name] for own in facts)] for name in facts[0]]
    blocks.append([row for row in rows if any(row[1:])])
    return Sheet(names, list(filter(None, blocks)), _note(records, chosen))
