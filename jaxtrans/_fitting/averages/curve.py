"""The share of responses above each of some values, with pointwise bands."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrans._data.table import label
from jaxtrans._errors import InputError
from jaxtrans._fitting.averages.appraisal import Appraisal, check_possible
from jaxtrans._fitting.averages.integrals import Integrals
from jaxtrans._fitting.averages.measures import mean_of
from jaxtrans._fitting.averages.scenarios import Population, Scenario, groups_of
from jaxtrans._fitting.record import Record


class Survival(NamedTuple):
    name: str
    rows: np.ndarray  # among the fit's
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def survival_curves(record: Record, times: np.ndarray, by: Any, most: int) -> list[Survival]:
    """For each group's own rows. The 95% bands are symmetric on the logit scale."""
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
    found = []
    for number, members in enumerate(groups):
        name = (
            ""
            if labels is None
            else ", ".join(map(label, np.atleast_1d(np.array(labels[number], object))))
        )
        own, appraisal = everyone.among(members), Appraisal(record, rows, 0.95, "average")
        for integrals in below:
            appraisal.add(f"survival {name}".strip(), mean_of(own, integrals), [own])
        frame = appraisal.frame()
        shares = (1 - frame["estimate"].to_numpy()).clip(1e-9, 1 - 1e-9)
        half = (frame["upper"] - frame["estimate"]).to_numpy() / (shares * (1 - shares))
        ends = (1 / (1 + (1 / shares - 1) * np.exp((sign * half).clip(-3, 3))) for sign in (1, -1))
        found.append(
            Survival(
                name, rows.positions[slice(None) if members is None else members], shares, *ends
            )
        )
    return found
