"""Averages over some rows with columns set, and contrasts between two settings."""

import collections
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data.table import Table
from jaxtrans._errors import InputError, check_choice, listed, one_warning, warn
from jaxtrans._fitting.averages import scenarios
from jaxtrans._fitting.averages.appraisal import Appraisal, Quantity, check_possible
from jaxtrans._fitting.averages.logged_response import antilog_of, through, unlogged
from jaxtrans._fitting.averages.measures import (
    Evaluator,
    Expectation,
    Measure,
    QuantileAt,
    measures_of,
)
from jaxtrans._fitting.averages.reach import (
    unreached,
    warn_of_form,
    warn_of_hidden_part,
    warn_of_means,
)
from jaxtrans._fitting.averages.scenarios import Population, Scenario
from jaxtrans._fitting.correction.corrected_measures import (
    can_correct,
    corrected,
    is_partly_hidden,
    support_of,
)
from jaxtrans._fitting.correction.corrector import METHODS, Corrector, Source
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import Conditional
from jaxtrans._prediction.row_doubts import RowDoubts

_UNSIGNED = (
    "A ratio needs two positive values, and {} is zero or negative on one side. Leave out ratio= "
    "for the difference."
)


class Question(NamedTuple):
    """What an average and a contrast share."""

    of: Any
    data: Table | None
    by: Any
    level: float
    method: str


def average(record: Record, question: Question, at: Any) -> pd.DataFrame:
    found = _estimates(record, question, [at], is_ratio=False)
    return found.drop(columns="pvalue")


def contrast(
    record: Record, question: Question, column: str, first: Any, second: Any, *, is_ratio: bool
) -> pd.DataFrame:
    scenarios.check_column(record, column)
    if np.ndim(first) or np.ndim(second):
        raise InputError(
            f"A contrast takes two single values of {column}. Make one call for each pair."
        )
    settings = [{column: second}, {column: first}]
    found = _estimates(record, question, settings, is_ratio=is_ratio)
    return exponentiated(found) if is_ratio else found


def exponentiated(logs: pd.DataFrame) -> pd.DataFrame:
    """From the log scale, with the standard error by the delta method."""
    with np.errstate(over="ignore"):
        found = logs.assign(
            **{c: np.exp(logs[c]) for c in ("estimate", "lower", "upper") if c in logs}
        )
    return found.assign(se=logs["se"] * found["estimate"]) if "se" in logs else found


@one_warning()
def _scenarios(
    record: Record, given: Table | None, settings: list[dict[str, Any]]
) -> tuple[Population, Conditional, list[Scenario]]:
    """The rows, the nodes, and a scenario for each setting."""
    rows = Population.of(record, given, settings[0])
    tables = [scenarios.with_values(record, rows.table, at) for at in settings]
    nodes, sides = Scenario.each(record, rows, tables)
    doubts = RowDoubts()
    for side in sides[given is not None :]:
        if side.table is not rows.table and side.law.is_known.all():
            record.conditional(side.sample.rows, doubts=doubts, moved=settings[0])
    doubts.warn()
    return rows, nodes, sides


def _combined(
    evaluator: Evaluator,
    sides: list[Scenario],
    corrector: Corrector | None,
    sources: list[Source],
    *,
    is_ratio: bool,
) -> tuple[Quantity, str]:
    """One side's value, or the first against the second; and the name of any doubt about it.

    Without a `corrector`, it is the model's.
    """
    unknown = Quantity(np.nan, [])
    quantities = [evaluator.quantity(side) for side in sides]
    models = zip(sides, quantities, strict=True)
    if corrector is not None and all(can_correct(evaluator, *each) for each in models):
        each_side = zip(sources, sides, quantities, strict=True)
        quantities = [corrected(corrector, evaluator, *each) for each in each_side]
    values = [(side, each.value) for side, each in zip(sides, quantities, strict=True)]
    if not all(evaluator.is_reached(*each) for each in values):
        return unknown, "hidden"
    doubt = ""
    if not all(evaluator.stays_within(*each, sides[0].record.recorded_range) for each in values):
        doubt = "assumed"
    elif corrector is not None and any(is_partly_hidden(evaluator, side) for side in sides):
        doubt = "uncorrected"
    if is_ratio and isinstance(evaluator, QuantileAt):
        antilog = antilog_of(sides[0].record.terms.response)
        quantities = [through(antilog, each) for each in quantities]
    if is_ratio and any(each.value <= 0 for each in quantities):
        return unknown, "unsigned"
    first, *other = (each.logarithm() if is_ratio else each for each in quantities)
    return first.minus(*other) if other else first, doubt


def _estimates(
    record: Record, question: Question, settings: list[Any], *, is_ratio: bool
) -> pd.DataFrame:
    """A row for each group and measure."""
    check_choice("method", question.method, METHODS)
    measures = measures_of(question.of)
    if is_ratio:
        measures = [unlogged(measure, record.terms.response) for measure in measures]
    check_possible(record)
    record = record.on_engine_tables()
    settings = [scenarios.checked_values(record, at) for at in settings]
    rows, nodes, sides = _scenarios(record, question.data, settings)
    labels, groups = scenarios.groups_of(record, rows, question.data, question.by)
    measures = [measure.within_reach(rows.law) for measure in measures]
    evaluators = [measure.at(nodes) for measure in measures]
    appraisal = Appraisal(record, rows, question.level, "effect" if len(sides) > 1 else "average")
    doubts, cause = (
        collections.defaultdict(list),
        "".join(f"{name} on " for name in settings[0]) * (len(sides) > 1),
    )
    corrector = Corrector(record, rows) if question.method == "corrected" else None
    strata = scenarios.strata_of(labels, groups, settings[0])
    for number, members in enumerate(groups):
        own = [side.among(members) for side in sides]
        sources = corrector.sources(settings[0], own, strata[number]) if corrector else []
        where = "" if labels is None else f" where {scenarios.group_name(labels, number)}"
        for measure, evaluator in zip(measures, evaluators, strict=True):
            quantity, doubt = _combined(evaluator, own, corrector, sources, is_ratio=is_ratio)
            doubts[doubt].append(measure.description + where)
            appraisal.add(cause + measure.description + where, quantity, own)

    if names := doubts["hidden"]:
        _refuse_or_warn(unreached(rows.law, names), len(names) == len(appraisal.names))
    if names := doubts["unsigned"]:
        _refuse_or_warn(_UNSIGNED.format(listed(names)), len(names) == len(appraisal.names))
    if names := doubts["assumed"]:
        warn_of_form(record, names)
    if names := doubts["uncorrected"]:
        warn_of_hidden_part(record, names)
    for evaluator in evaluators:
        evaluator.warn_if_unseen(record)
    if Expectation(None) in measures and corrector is None:
        for side in sides:
            warn_of_means(side)
    frame = appraisal.frame()
    if len(sides) == 1:
        supports = [
            support_of(each, corrector) if corrector else each.support for each in evaluators
        ]
        low, high = np.tile(supports, (len(groups), 1)).T
        for column in ("estimate", "lower", "upper") if corrector else ("lower", "upper"):
            frame[column] = np.clip(frame[column], low, high)
    is_list = isinstance(question.of, list | tuple) or np.ndim(question.of) > 0
    return frame.set_axis(_index(labels, measures, is_list=is_list))


def _refuse_or_warn(message: str, is_all: bool) -> None:
    if is_all:
        raise InputError(message)
    warn(f"Some results are NaN. {message}")


def _index(groups: pd.Index | None, measures: list[Measure], *, is_list: bool) -> pd.Index:
    own = pd.Index([measure.label for measure in measures], name="of")
    if groups is None or not is_list:
        return own if groups is None else groups
    keys = [
        (*scenarios.group_values(groups, k), label) for k in range(len(groups)) for label in own
    ]
    return pd.MultiIndex.from_tuples(keys, names=[*groups.names, "of"])
