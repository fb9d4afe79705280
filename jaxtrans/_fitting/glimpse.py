"""Enough of a fit's rows to judge the shape of its response by."""

import functools
from typing import NamedTuple

import numpy as np

from jaxtrans._core.outcome import Outcome
from jaxtrans._fitting.engine import Engine

_SAMPLED = 20_000


@functools.lru_cache(8)
def some_rows(rows: int, total: int, most: int) -> np.ndarray:
    """A host's share of about `most` of all hosts' rows: in order, and the same at every call."""
    if total <= most:
        chosen = np.arange(rows)
    else:
        share = round(rows * most / total)
        chosen = np.sort(np.random.default_rng(0).choice(rows, share, replace=False))
    chosen.flags.writeable = False
    return chosen


class Glimpse(NamedTuple):
    """The same rows on every host, in the order of y: all that are exact, or a sample."""

    y: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, engine: Engine, outcome: Outcome) -> "Glimpse":
        sample = engine.sample
        rows = some_rows(len(sample.y), sample.n, _SAMPLED)
        if sample.bounds:
            rows = rows[np.equal(*sample.bounds)[rows]]
        mine = np.array(
            [np.asarray(v)[rows] for v in (sample.y, outcome.fitted, outcome.residuals)]
        )
        if engine.hosts.several:
            mine = np.concatenate(
                [np.reshape(s, (3, -1)) for s in engine.hosts.gather(mine.tolist())], 1
            )
        return cls(*mine[:, np.argsort(mine[0])])


def robust(values: np.ndarray) -> tuple[float, float]:
    """A centre and a standard deviation that a few gross values cannot move."""
    return from_deciles(*np.quantile(values, [0.1, 0.5, 0.9]))


def from_deciles(low: float, middle: float, high: float) -> tuple[float, float]:
    """The same from the 10%, 50% and 90% points."""
    return float(middle), float(max(high - low, 1e-300) / 2.563)
