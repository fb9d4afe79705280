"""The cells of a table of several models, as journals set them."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrans._errors import InputError, figure, suggestion
from jaxtrans._fitting.record import Record
from jaxtrans._output.summary import cluster_counts
from jaxtrans._output.tables import number_format

_STARS = (0.05, 0.01, 0.001)
_NOTE = "Standard errors are in brackets. * p < 0.05, ** p < 0.01, *** p < 0.001."
_UNITS = " Coefficients are in the response's units at its typical value"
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


class Cell(NamedTuple):
    estimate: float | str  # text for a smooth term, or for a θ that was fixed
    se: float | str
    pvalue: float = np.nan


def _cells(record: Record, part: int | None) -> dict[str, Cell]:
    """Of each coefficient and each smooth term in one part of a model."""
    if part is None:
        return {}
    terms = record.terms.every_part[part]
    hidden = terms.level_names(terms.panel_factors(record.estimate.n))
    found = record.coefficient_table(part)[["estimate", "se", "pvalue"]]
    cells = {name: Cell(*row) for name, *row in found.itertuples() if name not in hidden}
    pvalues = {test.term: test.pvalue for test in record.tests_of(part)}
    for smooth in terms.smooth_terms:
        pvalue = pvalues.get(smooth.term, np.nan)
        cells[smooth.term] = Cell("smooth", "(not tested)" * bool(np.isnan(pvalue)), pvalue)
    return cells


def _rows(names: list[str], models: list[dict[str, Cell]]) -> Iterator[list[str]]:
    """A row has two digits of its least standard error, and three of a large estimate."""
    for name in names:
        cells = [model.get(name, Cell("", "")) for model in models]
        numbers = np.array(
            [c[:2] for c in cells if not isinstance(c.estimate, str)], float
        ).reshape(-1, 2)
        estimates, errors = numbers.T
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
        "R²": f"{estimate.r_squared:.3f}",
    }


def sheet(records: Sequence[Record], names: list[str], selection: Selection) -> Sheet:
    parts = {
        "Transformed response": [_cells(r, 0) for r in records],
        "Log σ": [_cells(r, 1 if r.terms.scale else None) for r in records],
        "Log odds of a positive response": [
            _cells(r, len(r.terms.parts) if r.zeros else None) for r in records
        ],
    }
    every = (name for models in parts.values() for model in models for name in model)
    chosen, blocks = selection.of(list(dict.fromkeys(every))), []
    has_parts = any(any(models) for models in list(parts.values())[1:])
    for heading, models in parts.items():
        if rows := list(_rows(chosen, models)):
            blocks.append([[heading]] * has_parts + rows)
    thetas = list(map(_thetas, records))
    rows = list(_rows(list(dict.fromkeys(name for own in thetas for name in own)), thetas))
    blocks.append([["Model"]] * has_parts + rows)
    effects = [[v.short_label for v in r.terms.panel_factors(r.estimate.n)] for r in records]
    factors = dict.fromkeys(name for own in effects for name in own)
    blocks.append(
        [[f"{f} fixed effects", *("Yes" if f in own else "No" for own in effects)] for f in factors]
    )
    facts = list(map(_facts, records))
    rows = [[name, *(own[name] for own in facts)] for name in facts[0]]
    blocks.append([row for row in rows if any(row[1:])])
    note = _NOTE + _UNITS + ", among the positive rows" * any(r.zeros for r in records)
    is_additive = all(record.options.form.is_additive for record in records)
    note += "." if is_additive else "; those of a model that is not additive are on the scale of Λ."
    return Sheet(names, list(filter(None, blocks)), note)
