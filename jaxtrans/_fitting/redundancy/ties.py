"""Columns that a smooth term already covers, being smooth functions of its covariate.

A smoother reproduces such a column nearly but not exactly, and the system then divides one small
error by another.
"""

from collections.abc import Iterator

import numpy as np

from jaxtrans._prediction.estimable import Tie, lagrange
from jaxtrans._runtime.hosts import Hosts

_KNOTS, _DEGREE = 512, 4


def find_ties(columns: list[np.ndarray], axes: int, hosts: Hosts) -> dict[tuple[int, int], Tie]:
    """The ties from the first `axes` columns. A few rows suggest them, and all must agree."""
    if not axes or len(columns) < 2:
        return {}
    rows = np.unique(np.linspace(0, len(columns[0]) - 1, min(len(columns[0]), _KNOTS)).astype(int))
    few, found = hosts.joined(np.transpose([column[rows] for column in columns])).T, {}
    for source in range(axes):
        for tie in _suggested(few, source):
            key = (source, tie.column)
            if key not in found and not hosts.total(int(tie.is_broken(columns).sum())):
                found[key] = tie
    return found


def _suggested(few: np.ndarray, source: int) -> Iterator[Tie]:
    knots, first = np.unique(few[source], return_index=True)
    if len(knots) < 2:
        return
    values, ordered = few[:, first], np.sort(few)
    bulk = ordered[:, -1 - few.shape[1] // 10] - ordered[:, few.shape[1] // 10]
    slack = 1e-6 * np.where(bulk > 0, bulk, np.ptp(few, axis=1))
    others = (np.ptp(values, axis=1) > 0) & (np.arange(len(few)) != source)

    some = np.unique(np.linspace(0, len(knots) - 1, _DEGREE + 1).round().astype(int))
    with np.errstate(all="ignore"):
        errors = abs(values[:, some] @ lagrange(knots[some], few[source]) - few).max(1)
    for j in np.flatnonzero(others & (errors <= slack)).tolist():
        yield Tie(source, j, knots[some], values[j, some], float(slack[j]), is_polynomial=True)

    # Rounding may make a few values equal; many would make a step function.
    steps = np.sign(np.diff(values))
    moves = abs(steps).sum(1)
    one_to_one = (abs(steps.sum(1)) == moves) & (moves > 0.9 * (len(knots) - 1))
    for j in np.flatnonzero(others & one_to_one).tolist():
        yield Tie(source, j, knots, values[j], float(slack[j]), is_polynomial=False)
