"""Holding a curve level where the few rows at its end contradict it.

A local line carries on the trend of the rows before the end. If many of them bend sharply and only
a few lie beyond, those few cannot pull the line back, and it can overshoot them by any amount.
"""

import dataclasses

import numpy as np

from jaxtrans._core.results.outcome import Outcome
from jaxtrans._data.sample import Sample
from jaxtrans._errors import count
from jaxtrans._fitting.effects.windows import Nodes
from jaxtrans._fitting.warnings.subsample import SAMPLED
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts, some_rows

_MOST_HELD = 20  # rows at one end
_REACH = 3  # nodes; a line overshoots only within its window
# By which holding the rows must lower their squared errors, in variances. If the curve is right, a
# lone row does that by chance less than once in a hundred times.
_LEAST_GAIN = 2.5**2


def with_ends_held(
    sample: Sample, predictor: Predictor, outcome: Outcome, drawn: np.ndarray | None, hosts: Hosts
) -> tuple[Sample, list[str]]:
    """With any such rows moved in to where the curve is to be held, and a note for each end.

    If y is censored, the errors that were `drawn` for it take the residuals' place.
    """
    # Moving a column would hide the relations among redundant terms.
    if not predictor.form.is_additive or predictor.estimable.ties or _has_lines(predictor):
        return sample, []
    spread = np.ones(()) if outcome.varying is None else np.asarray(outcome.varying.rows)
    residuals = np.asarray(outcome.residuals) if drawn is None else drawn * spread
    deviations = np.broadcast_to(max(float(outcome.scale), 1e-6) * spread, len(residuals))
    least_deviation = hosts.ends(deviations[:1] if outcome.varying is None else deviations)[0]
    sampled = some_rows(len(residuals), sample.n, SAMPLED)
    columns = list(sample.x.smooth)
    notes = []
    for curve, modifier in enumerate(sample.x.modifiers[: len(columns)]):
        nodes = Nodes.of(predictor, curve)
        table = (nodes.axes[0], predictor.coefficients[nodes.numbers])
        factor = np.broadcast_to(modifier.times(np.ones(())), len(residuals))
        largest = 1.0 if modifier.factor is None else np.abs(hosts.ends(factor)).max()
        some = hosts.joined(modifier.take(sampled).among(columns[curve][sampled]))
        for sign in () if modifier.period else (-1, 1):
            column = columns[curve]
            bound = _bound(table[0], sign, some)
            if largest * _rise(table, sign, bound) <= least_deviation:
                continue  # no hold could move a row far enough, so the rows need not be searched
            rows = np.flatnonzero(column >= bound if sign > 0 else column <= bound)
            rows = rows[factor[rows] != 0]
            rows = rows[np.argsort(-sign * column[rows])[: _MOST_HELD + 1]]
            ends = [hosts.joined(each[rows]) for each in (column, factor, residuals, deviations)]
            if (at := _best_hold(table, sign, *ends)) is None:
                continue
            columns[curve] = np.minimum(column, at) if sign > 0 else np.maximum(column, at)
            beyond = count(int((sign * (ends[0] - at) > 0).sum()), "row")
            notes.append(
                f"{sample.terms.smooth[curve].name} is held level "
                f"{'above' if sign > 0 else 'below'} {at:g}, as its trend overshot the {beyond} "
                "beyond."
            )
    return dataclasses.replace(sample, x=sample.x._replace(smooth=columns)), notes


def _bound(nodes: np.ndarray, sign: int, some: np.ndarray) -> float:
    """Only rows from here outwards can be held, given `some` of the curve's rows."""
    within_reach = np.sort(sign * nodes)[-_REACH - 1 :][0]
    last = np.sort(sign * some)[-_MOST_HELD - 1 :]
    return sign * max(within_reach, last[0] if len(last) > _MOST_HELD else -np.inf)


def _rise(table: tuple[np.ndarray, np.ndarray], sign: int, bound: float) -> float:
    """The range of the curve from `bound` outwards."""
    nodes, values = table
    return float(np.ptp([np.interp(bound, *table), *values[sign * (nodes - bound) > 0]]))


def _has_lines(predictor: Predictor) -> bool:
    smooth = slice(predictor.shape.curves)
    return any(relation.slopes[smooth].any() for relation in predictor.estimable.relations)


def _best_hold(
    table: tuple[np.ndarray, np.ndarray],
    sign: int,
    values: np.ndarray,
    factors: np.ndarray,
    residuals: np.ndarray,
    deviations: np.ndarray,
) -> float | None:
    """Among the values of the rows at one end."""
    candidates = values[np.argsort(-sign * values)[: _MOST_HELD + 1]]
    is_beyond = sign * (values - candidates[:, None]) > 0
    curve = np.interp(values, *table)
    changes = is_beyond * factors * (np.interp(candidates, *table)[:, None] - curve)
    gains = (changes * (2 * residuals - changes) / deviations**2).sum(1)
    # A gross error would gain from any small change.
    gains[(abs(changes) <= deviations).all(1)] = 0
    return float(candidates[gains.argmax()]) if gains.max(initial=0) > _LEAST_GAIN else None
