"""Enough of a fit's rows to judge the shape of its response by."""

from typing import NamedTuple

import numpy as np

from jaxtrans._core.results.outcome import Outcome
from jaxtrans._fitting.engine import Engine
from jaxtrans._runtime.hosts import some_rows

SAMPLED = 20_000


class Subsample(NamedTuple):
    """The same rows on every host, in the order of y: all that are exact, or a sample."""

    y: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, engine: Engine, outcome: Outcome) -> "Subsample":
        sample = engine.sample
        rows = some_rows(len(sample.y), sample.n, SAMPLED)
        if sample.bounds:
            rows = rows[np.equal(*sample.bounds)[rows]]
        columns = (sample.y, outcome.fitted, outcome.residuals)
        found = np.array([engine.hosts.joined(np.asarray(column)[rows]) for column in columns])
        return cls(*found[:, np.argsort(found[0])])


def robust(values: np.ndarray) -> tuple[float, float]:
    """A centre and a standard deviation that a few gross values cannot move."""
    return from_deciles(*np.quantile(values, [0.1, 0.5, 0.9]))


def from_deciles(low: float, middle: float, high: float) -> tuple[float, float]:
    """The same from the 10%, 50% and 90% points."""
    return float(middle), float(max(high - low, 1e-300) / 2.563)
