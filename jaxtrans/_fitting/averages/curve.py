"""The share of responses above each of some values, with pointwise bands."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrans._data.table import label
from jaxtrans._errors import InputError
from jaxtrans._fitting.averages.appraisal import Appraisal, check_possible
from jaxtrans._fitting.averages.integrals import Integrals
from jaxtrans._fitting.averages.measures import mean_of
from jaxtrans._fitting.averages.scenarios import (
    Population,
    Scenario,
    group_name,
    group_values,
    groups_of,
)
from jaxtrans._fitting.record import Record

_WIDEST, _UNBOUNDED = 3.0, 50.0  # half-widths on the logit scale
_BETWEEN = 6  # points of a curve for each at which its error is found


class Survival(NamedTuple):
    name: str
    rows: np.ndarray  # among the fit's
    times: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def survival_curves(
    record: Record, times: np.ndarray, by: Any, most: int
) -> tuple[str, list[Survival]]:
    """The name of the groups, and a curve over each one's own rows.

    The 95% bands are symmetric on the logit scale, and their width is found at the `times`.
    """
    check_possible(record)
    record = record.on_engine_tables()
    rows = Population.of(record, None)
    labels, groups = groups_of(record, rows, None, by)
    if len(groups) > most:
        raise InputError(
            f"by makes {len(groups)} groups, and a plot has room for {most}. Cut a numeric column "
            "into ranges, as with pd.qcut, or merge levels."
        )
    nodes, (everyone,) = Scenario.each(record, rows, [rows.table])
    least = nodes.inverse(np.array([-np.inf]))  # a zero is below any positive response
    below = [Integrals.below(nodes, np.maximum(least, time)) for time in times]
    fine = np.interp(
        np.arange(_BETWEEN * (len(times) - 1) + 1) / _BETWEEN, np.arange(len(times)), times
    )
    errors = (
        nodes.predictor.working(np.maximum(least, fine))[:, None] - nodes.centre
    ) / nodes.spreads
    above, found = 1 - nodes.law.share_below(errors), []
    for number, members in enumerate(groups):
        own, appraisal = everyone.among(members), Appraisal(record, rows, 0.95, "average")
        where = "" if labels is None else f" where {group_name(labels, number)}"
        for integrals in below:
            appraisal.add("survival" + where, mean_of(own, integrals), [own])
        frame, shares = appraisal.frame(), (above @ own.node_shares).clip(1e-9, 1 - 1e-9)
        # Where the curve is flat at 0 or 1, the logit scale has no finite width.
        widths = (frame["upper"] - frame["estimate"]) / (shares * (1 - shares))[::_BETWEEN]
        widths = widths.clip(upper=_WIDEST).where(np.isfinite(frame["se"]), _UNBOUNDED)
        half = np.interp(fine, times, widths)
        ends = (1 / (1 + (1 / shares - 1) * np.exp(sign * half)) for sign in (1, -1))
        values = () if labels is None else group_values(labels, number)
        places = rows.positions[slice(None) if members is None else members]
        found.append(Survival(", ".join(map(label, values)), places, fine, shares, *ends))
    return "" if labels is None else ", ".join(map(str, labels.names)), found
