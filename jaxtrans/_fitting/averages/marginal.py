"""Average marginal effects: slopes, elasticities and per cent effects."""

from typing import Any, cast

import numpy as np
import pandas as pd

from jaxtrans._data.table import Table, kind_of
from jaxtrans._errors import InputError, check_choice, listed, warn
from jaxtrans._fitting.averages.appraisal import Appraisal, Quantity, check_possible
from jaxtrans._fitting.averages.chain_rule import Piece
from jaxtrans._fitting.averages.contrasts import exponentiated
from jaxtrans._fitting.averages.integrals import Function, Integrals
from jaxtrans._fitting.averages.logged_response import unlogged
from jaxtrans._fitting.averages.measures import Expectation, measures_of
from jaxtrans._fitting.averages.reach import (
    unreached,
    warn_of_form,
    warn_of_hidden_part,
    warn_of_means,
)
from jaxtrans._fitting.averages.scenarios import Population, Scenario
from jaxtrans._fitting.correction.corrected_measures import is_partly_hidden
from jaxtrans._fitting.correction.corrector import METHODS, Corrector
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.slopes import Contrast, contrasts

KINDS = ("slope", "elasticity", "percent")


def marginal_effects(
    record: Record, given: Table | None, level: float | None, kind: str, of: Any, method: str
) -> pd.DataFrame:
    """Over the `given` rows or the fit's. Without a `level`, there is only the estimate."""
    check_choice("kind", kind, KINDS)
    check_choice("method", method, METHODS)
    measure, *others = measures_of(of)
    if others or not isinstance(measure, Expectation):
        raise InputError(
            'A marginal effect is on "mean" or on the mean of one function. For an effect on '
            "quantiles, use fit.contrast(column, first, second, of=[0.1, 0.5, 0.9])."
        )
    if kind != "slope":
        measure = cast(Expectation, unlogged(measure, record.terms.response))
    if level is not None:
        check_possible(record)
        record = record.on_engine_tables()
    rows = Population.of(record, given)
    measure = measure if level is None else measure.within_reach(rows.law)
    corrector = _corrector(record, rows) if method == "corrected" else None
    is_usable = _check_reach(
        record, rows, measure, has_interval=level is not None, is_corrected=corrector is not None
    )
    appraisal, are_levels = Appraisal(record, rows, level, "effect"), []
    are_short = kind == "elasticity"
    without_log = []
    for change in contrasts(record.terms, rows.table, record.steps, are_short=are_short):
        are_levels.append(change.at is None)
        if kind == "elasticity" and not _has_logarithm(change, rows.table):
            without_log.append(change.name)
            appraisal.add_unknown(change.name)
            continue
        is_smoothed = measure.function is not None and change.at is not None
        nodes, sides = Scenario.each(
            record, rows, [change.upper, change.lower], is_smoothed=is_smoothed
        )
        found = Integrals.of(nodes, measure.function)
        effect = _effect(change, sides, found, kind)
        if corrector is not None and is_usable and np.isfinite(effect.value):
            effect = _corrected(corrector, change, sides, effect, measure.function, kind)
        appraisal.add(change.name, effect, sides)
    if without_log:
        warn(
            f"The elasticity is NaN for {listed(without_log)}, as a date or a column with negative "
            'values has no logarithm. kind="percent" gives the per cent for each unit.'
        )
    frame = appraisal.frame() * (1 if is_usable else np.nan)
    return frame if kind == "slope" else _relative(frame, np.array(are_levels, bool), kind)


def _has_logarithm(change: Contrast, table: Table) -> bool:
    """A change of level needs none, and a length of time has one."""
    if change.at is None:
        return True
    raw = table.raw(change.column)
    is_date = kind_of(raw) == "date" and pd.Series(raw[:1]).infer_objects().dtype.kind != "m"
    return not is_date and not (change.at < 0).any()


def _check_reach(
    record: Record,
    rows: Population,
    measure: Expectation,
    *,
    has_interval: bool,
    is_corrected: bool,
) -> bool:
    """Without an interval, an extrapolation is given unless a hidden top is most of the mean."""
    few = rows.at_most(record)
    nodes, (own,) = Scenario.each(record, few, [few.table])
    found, ends = measure.at(nodes) if record.estimate.n_censored else None, nodes.seen
    if found is not None and not found.is_reached(own, 0):
        message = unreached(rows.law, [measure.description])
        if has_interval:
            raise InputError(message)
        if np.isfinite(ends[1]) and found.share_beyond(own, ends) > 1:
            warn(f"The effects are NaN. {message}")
            return False
        if measure.function is not None:
            warn(message)
    elif (
        found is not None and has_interval and not found.stays_within(own, 0, record.recorded_range)
    ):
        warn_of_form(record, [measure.description])
    elif found is not None and is_corrected and is_partly_hidden(found, own):
        warn_of_hidden_part(record, [measure.description])
    if measure.function is not None:
        (found or measure.at(nodes)).warn_if_unseen(record)
    elif not is_corrected or own.law.hides_mean:
        warn_of_means(own)
    return True


def _corrector(record: Record, rows: Population) -> Corrector | None:
    if record.kept is not None and not record.hosts.several:
        return Corrector(record, rows)
    cause = "they are divided among processes"
    if record.kept is None:
        cause = "the model was saved without them; fit.save(path, keep_data=True) keeps them"
    warn(
        f"These effects rest on the model. Their correction needs all of the fit's rows, and "
        f'{cause}. To ask for the model\'s effects, pass method="model".'
    )
    return None


def _effect(change: Contrast, sides: list[Scenario], found: Integrals, kind: str) -> Quantity:
    """The average of each row's change in μ, or in log μ, over its step."""
    means = [side.means(found) for side in sides]
    factor = _factor(change, kind, len(means[0]))
    slopes = [factor, -factor]
    if kind != "slope":
        if any((own <= 0).any() for own in means):
            raise InputError(
                f'kind="{kind}" divides by each row\'s predicted mean, and some are zero or '
                f'negative as {change.name} changes. Use kind="slope", or fit.contrast(..., '
                "ratio=True)."
            )
        slopes, means = [factor / means[0], -factor / means[1]], list(map(np.log, means))
    with np.errstate(invalid="ignore"):
        effects = factor * (means[0] - means[1])
        value = float(sides[0].shares @ effects)
        pieces = [Piece(side, found, own) for side, own in zip(sides, slopes, strict=True)]
        return Quantity(value, pieces, effects - value)


def _factor(change: Contrast, kind: str, rows: int) -> np.ndarray:
    """What turns each row's change into its effect."""
    factor = np.broadcast_to(1 / change.step, rows)
    return factor * change.at if kind == "elasticity" and change.at is not None else factor


def _corrected(
    corrector: Corrector,
    change: Contrast,
    sides: list[Scenario],
    model: Quantity,
    function: Function | None,
    kind: str,
) -> Quantity:
    """A slope's correction is added to μ, and that of a relative effect to log μ."""
    is_slope = change.at is not None
    sources = corrector.sources([] if is_slope else [change.column], sides, is_slope=is_slope)
    integrals = model.pieces[0].integrals
    visible = corrector.visible(integrals, function)
    factor = _factor(change, kind, len(sides[0].shares))
    by_row = model.by_row
    corrections = []
    for source, side, factors in zip(sources, sides, (factor, -factor), strict=True):
        regression = corrector.regression(source, function, is_relative=kind != "slope")
        source = source.for_integrals(visible, integrals)
        means = side.means(visible)
        departures, correction = corrector.departures(source, regression, side, means, factors)
        by_row = by_row + factors * departures
        corrections.append(correction)
    shift = float(sides[0].shares @ by_row)
    return Quantity(model.value + shift, model.pieces, by_row - shift, 0.0, tuple(corrections))


def _relative(logs: pd.DataFrame, are_levels: np.ndarray, kind: str) -> pd.DataFrame:
    """A change of level is no small step, so its effect is exp(change in log μ) − 1."""
    found, places = logs.copy(), [c for c in ("estimate", "lower", "upper") if c in logs]
    found.loc[are_levels] = exponentiated(logs.loc[are_levels])
    found.loc[are_levels, places] -= 1
    found[found.columns.difference(["pvalue"])] *= 100 if kind == "percent" else 1
    return found
