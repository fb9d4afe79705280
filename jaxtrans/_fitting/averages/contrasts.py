"""Averages over some rows with columns set, and contrasts between two settings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data.table import Table
from jaxtrans._errors import InputError, figure, listed, warn
from jaxtrans._fitting.averages import scenarios
from jaxtrans._fitting.averages.appraisal import Appraisal, Quantity, check_possible
from jaxtrans._fitting.averages.measures import Expectation, measures_of
from jaxtrans._fitting.averages.scenarios import Population, Scenario
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import Conditional, restricted

_WARNED_ROWS = 2000  # at which the means are tried, for their warnings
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


def average(record: Record, question: Question, at: Any) -> pd.DataFrame:
    found = estimates(record, question, measures_of(question.of), [at], is_ratio=False)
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
    found = estimates(record, question, measures_of(question.of), settings, is_ratio=is_ratio)
    return exponentiated(found) if is_ratio else found


def exponentiated(logs: pd.DataFrame) -> pd.DataFrame:
    """From the log scale, with the standard error by the delta method."""
    with np.errstate(over="ignore"):
        found = logs.assign(
            **{c: np.exp(logs[c]) for c in ("estimate", "lower", "upper") if c in logs}
        )
    return found.assign(se=logs["se"] * found["estimate"]) if "se" in logs else found


def warn_of_means(rows: Scenario) -> None:
    law, shares = rows.sample.law, rows.sample.shares
    some = np.flatnonzero(law.is_known)[:: 1 + len(shares) // _WARNED_ROWS]
    if len(some):
        dataclasses.replace(law.take(some), quiet=False).warn_of_average(shares[some])


def _beyond(ends: tuple[float, float]) -> str:
    sides = zip(("below", "above"), ends, strict=True)
    return " or ".join(f"{side} {figure(end)}" for side, end in sides if np.isfinite(end))


def unreached(law: Conditional, names: list[str]) -> str:
    return (
        f"The data do not reach {listed(names)}: censoring hides every response "
        f"{_beyond(law.seen)}, and an extrapolation has an error that the data cannot measure. "
        f"{restricted(law.seen)}"
    )


def warn_of_form(record: Record, names: list[str]) -> None:
    """Other rows show the whole error law, but none shows Λ out there."""
    warn(
        f"The data do not reach {listed(names)}. Censoring hides every response "
        f"{_beyond(record.recorded_range)}, and the interval assumes that Λ keeps its form there. "
        f"{restricted(record.recorded_range)}"
    )


def estimates(
    record: Record,
    question: Question,
    measures: list[Any],
    settings: list[Any],
    *,
    is_ratio: bool,
) -> pd.DataFrame:
    """For each group and measure: its value under one setting, or the first against the second."""
    check_possible(record)
    record, given = record.on_engine_tables(), question.data
    settings = [scenarios.checked_values(record, at) for at in settings]
    # Given rows need not have the columns that are set.
    start = None if given is None else scenarios.with_values(record, given, settings[0])
    rows = Population.of(record, start)
    labels, groups = scenarios.groups_of(record, rows, given, question.by)
    tables = [scenarios.with_values(record, rows.table, at) for at in settings]
    nodes, sides = Scenario.each(record, rows, tables)
    for side in sides[given is not None :]:
        if side.table is not rows.table and side.law.is_known.all():
            record.conditional(side.sample.rows)  # for its warnings
    measures = [measure.within_reach(rows.law) for measure in measures]
    evaluators = [measure.at(nodes) for measure in measures]
    appraisal = Appraisal(record, rows, question.level, "effect" if len(sides) > 1 else "average")
    beyond, assumed, unsigned = [], [], []
    for number, members in enumerate(groups):
        own = [side.among(members) for side in sides]
        for measure, evaluator in zip(measures, evaluators, strict=True):
            name = measure.description + (
                "" if labels is None else f" where {scenarios.group_name(labels, number)}"
            )
            found = [evaluator.quantity(side) for side in own]
            values = [(side, each.value) for side, each in zip(own, found, strict=True)]
            is_reached = all(evaluator.is_reached(*each) for each in values)
            if is_reached and not all(
                evaluator.stays_within(*v, record.recorded_range) for v in values
            ):
                assumed.append(name)
            if not is_reached:
                beyond.append(name)
                found = [Quantity(np.nan, [])]
            elif is_ratio and any(q.value <= 0 for q in found):
                unsigned.append(name)
                found = [Quantity(np.nan, [])]
            elif is_ratio:
                found = [each.logarithm() for each in found]
            name = f"{next(iter(settings[0]))} on {name}" if len(sides) > 1 else name
            appraisal.add(name, found[0].minus(found[1]) if len(found) > 1 else found[0], own)
    total = len(groups) * len(measures)
    if beyond:
        _refuse_or_warn(unreached(rows.law, beyond), len(beyond) == total)
    if assumed:
        warn_of_form(record, assumed)
    if unsigned:
        _refuse_or_warn(_UNSIGNED.format(listed(unsigned)), len(unsigned) == total)
    for evaluator in evaluators:
        evaluator.warn_if_unseen(record)
    for side in sides * (Expectation(None) in measures):
        warn_of_means(side)
    frame = appraisal.frame()
    if len(sides) == 1:
        low, high = np.tile([evaluator.support for evaluator in evaluators], (len(groups), 1)).T
        frame = frame.assign(
            lower=np.maximum(frame["lower"], low), upper=np.minimum(frame["upper"], high)
        )
    is_list = isinstance(question.of, list | tuple) or np.ndim(question.of) > 0
    return frame.set_axis(_index(labels, measures, is_list=is_list))


def _refuse_or_warn(message: str, is_all: bool) -> None:
    if is_all:
        raise InputError(message)
    warn(f"Some results are NaN. {message}")


def _index(groups: pd.Index | None, measures: list[Any], *, is_list: bool) -> pd.Index:
    own = pd.Index([measure.label for measure in measures], name="of")
    if groups is None or not is_list:
        return own if groups is None else groups
    keys = [(*(g if groups.nlevels > 1 else (g,)), label) for g in groups for label in own]
    return pd.MultiIndex.from_tuples(keys, names=[*groups.names, "of"])
