"""Average marginal effects: slopes, elasticities and per cent effects."""

from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._data.table import Table
from jaxtrans._errors import InputError, check_choice, warn
from jaxtrans._fitting.averages.appraisal import Appraisal, Quantity, check_possible
from jaxtrans._fitting.averages.chain_rule import Piece
from jaxtrans._fitting.averages.contrasts import exponentiated
from jaxtrans._fitting.averages.integrals import Integrals
from jaxtrans._fitting.averages.measures import Expectation, measures_of, row_means
from jaxtrans._fitting.averages.reach import unreached, warn_of_form, warn_of_means
from jaxtrans._fitting.averages.scenarios import Population, Scenario
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.slopes import Contrast, contrasts

KINDS = ("slope", "elasticity", "percent")


def marginal_effects(
    record: Record, given: Table | None, level: float | None, kind: str, of: Any
) -> pd.DataFrame:
    """Over the `given` rows or the fit's. Without a `level`, there is only the estimate."""
    check_choice("kind", kind, KINDS)
    measure, *others = measures_of(of)
    if others or not isinstance(measure, Expectation):
        raise InputError(
            'A marginal effect is on "mean" or on the mean of one function. For an effect on '
            "quantiles, use fit.contrast(column, first, second, of=[0.1, 0.5, 0.9])."
        )
    if level is not None:
        check_possible(record)
        record = record.on_engine_tables()
    rows = Population.of(record, given)
    measure = measure if level is None else measure.within_reach(rows.law)
    is_usable = _check_reach(record, rows, measure, has_interval=level is not None)
    appraisal, are_levels = Appraisal(record, rows, level, "effect"), []
    are_short = kind == "elasticity"
    for change in contrasts(record.terms, rows.table, record.steps, are_short=are_short):
        is_smoothed = measure.function is not None and change.at is not None
        nodes, sides = Scenario.each(
            record, rows, [change.upper, change.lower], is_smoothed=is_smoothed
        )
        found = Integrals.of(nodes, measure.function)
        appraisal.add(change.name, _effect(change, sides, found, kind), sides)
        are_levels.append(change.at is None)
    frame = appraisal.frame() * (1 if is_usable else np.nan)
    return frame if kind == "slope" else _relative(frame, np.array(are_levels, bool), kind)


def _check_reach(
    record: Record, rows: Population, measure: Expectation, *, has_interval: bool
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
    if measure.function is None:
        warn_of_means(own)
    else:
        (found or measure.at(nodes)).warn_if_unseen(record)
    return True


def _effect(change: Contrast, sides: list[Scenario], found: Integrals, kind: str) -> Quantity:
    """The average of each row's change in μ, or in log μ, over its step."""
    means = [row_means(side, found) for side in sides]
    factor = np.broadcast_to(1 / change.step, len(means[0]))
    slopes = [factor, -factor]
    if kind != "slope":
        if any((own <= 0).any() for own in means):
            raise InputError(
                f'kind="{kind}" divides by each row\'s predicted mean, and some are zero or '
                f'negative as {change.name} changes. Use kind="slope", or fit.contrast(..., '
                "ratio=True)."
            )
        factor = factor * change.at if kind == "elasticity" and change.at is not None else factor
        slopes, means = [factor / means[0], -factor / means[1]], list(map(np.log, means))
    with np.errstate(invalid="ignore"):
        effects = factor * (means[0] - means[1])
        value = float(sides[0].shares @ effects)
        pieces = [Piece(side, found, own) for side, own in zip(sides, slopes, strict=True)]
        return Quantity(value, pieces, effects - value)


def _relative(logs: pd.DataFrame, are_levels: np.ndarray, kind: str) -> pd.DataFrame:
    """A change of level is no small step, so its effect is exp(change in log μ) − 1."""
    found, places = logs.copy(), [c for c in ("estimate", "lower", "upper") if c in logs]
    found.loc[are_levels] = exponentiated(logs.loc[are_levels])
    found.loc[are_levels, places] -= 1
    found[found.columns.difference(["pvalue"])] *= 100 if kind == "percent" else 1
    return found
