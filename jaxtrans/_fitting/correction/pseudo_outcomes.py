"""g(y) in some of the fit's rows, with a stand-in wherever censoring hides it.

A row that is known only as an interval gets the model's mean of g there. A row that is censored on
the right also hands its weight on to those that are still at risk. With G the chance of not yet
being censored, T the last time seen and Q(t) = E[g(y) | y > t, x], the stand-in is

    E[g(y) | what was seen]/G(T−) − Σ_{t < T} Q(t)·Δ(1/G)(t).

Its mean is that of g(y) if either the model or G is right.
"""

import functools
from collections.abc import Iterator

import numpy as np

from jaxtrans._fitting.averages.integrals import Function, Integrals, evaluated
from jaxtrans._fitting.averages.scenarios import Scenario
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import Conditional

_POINTS = 16  # that stand for an interval
_STEPS = 24  # of G
_LEAST_UNCENSORED = 0.05  # a smaller G would let a few rows carry everything


def visible_range(record: Record) -> tuple[float, float]:
    return record.predictor.just_beyond(record.recorded_range)


def _censoring_steps(
    times: np.ndarray, is_censored: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some times, and Kaplan and Meier's 1/G before the first of them and after each."""
    moments, place = np.unique(times, return_inverse=True)
    censored = np.bincount(place, weights * is_censored)
    # An event comes before a censoring at the same time.
    at_risk = censored + weights.sum() - np.cumsum(np.bincount(place, weights))
    hazard = np.divide(censored, at_risk, out=np.zeros(len(moments)), where=censored > 0)
    uncensored = np.cumprod(1 - hazard.clip(0, 1))
    shares = np.arange(1, _STEPS + 1) / _STEPS
    steps = np.unique(np.quantile(place[is_censored], shares, method="inverted_cdf"))
    return moments[steps], np.r_[1, 1 / np.maximum(uncensored[steps], _LEAST_UNCENSORED)]


class PseudoOutcomes:
    """Each is a linear function of g, within the `visible_range`."""

    def __init__(self, rows: Scenario, nodes: Conditional, positions: np.ndarray) -> None:
        record = rows.record
        self.rows = rows
        self.nodes = nodes
        self.ends = visible_range(record)
        self.y = record.every_row.y[positions]
        self.vague = np.zeros(0, int)  # the rows that are known only as an interval
        self.points = np.zeros((0, _POINTS))
        self.times = np.zeros(0)
        self.factors = np.ones(1)  # 1/G in each stage between the times
        self.stages = np.zeros(len(positions), int)
        if record.rows.sample.bounds:
            self._censor(
                *(record.at_every_row(end)[positions] for end in record.rows.sample.bounds)
            )

    def _censor(self, lower: np.ndarray, upper: np.ndarray) -> None:
        low, high = self.rows.record.recorded_range
        is_above = (lower >= high) & (upper > lower)
        is_below = (upper <= low) & (upper > lower)
        is_vague = (upper > lower) & ~is_above & ~is_below
        self.y = np.select([is_above, is_below], self.ends[::-1], self.y)
        self.vague = np.flatnonzero(is_vague)
        if is_vague.any():
            self.points = self._within(lower[is_vague], upper[is_vague])
        is_open = is_vague & np.isinf(upper)
        if is_open.any():
            last_seen = np.where(is_open, lower, self.y)
            self.times, self.factors = _censoring_steps(last_seen, is_open, self.rows.shares)
            self.stages = np.searchsorted(self.times, last_seen)

    def _within(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Evenly spaced quantiles of each vague row's law, within its interval."""
        rows = self.rows.law.take(self.vague)

        def share_below(y: np.ndarray, if_open: float) -> np.ndarray:
            is_closed = np.asarray(rows.predictor.family.admits(y))
            z = rows.predictor.working(np.where(is_closed, y, rows.predictor.anchor.centre))
            shares = rows.law.share_below((z - rows.centre) / rows.spreads)
            return np.where(is_closed, shares, if_open)[:, None]

        first = share_below(lower, 0.0)
        shares = first + (share_below(upper, 1.0) - first) * (np.arange(_POINTS) + 0.5) / _POINTS
        errors = np.interp(shares, np.cumsum(rows.law.mass) - rows.law.mass / 2, rows.law.atoms)
        y = rows.inverse(rows.centre[:, None] + rows.spreads[:, None] * errors)
        y = y.clip(np.nextafter(lower, np.inf)[:, None], upper[:, None]).clip(*self.ends)
        return np.where(np.isfinite(y), y, self.y[self.vague, None])

    @functools.cached_property
    def _node_responses(self) -> np.ndarray:
        return self.nodes.responses(self.nodes.law.atoms)[0].clip(*self.ends)

    def _handed_on(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each later stage: its rows, and the masses (nodes, atoms) that give Σ Q·Δ(1/G)."""
        masses = np.zeros(())
        for stage, (time, jump) in enumerate(zip(self.times, np.diff(self.factors), strict=True)):
            beyond = (self._node_responses > time) * self.nodes.law.mass
            beyond[:, -1] += beyond.sum(1) == 0
            masses = masses + jump * beyond / beyond.sum(1, keepdims=True)
            yield np.flatnonzero(self.stages == stage + 1), masses

    def of(self, function: Function | None, integrals: Integrals) -> np.ndarray:
        """For a function, or y itself; the `integrals` hold its values at the nodes."""
        y = np.r_[self.y, self.points.ravel()]
        values = np.array(y if function is None else evaluated(function, y))
        outcomes, at_points = np.split(values, [len(self.y)])
        outcomes[self.vague] = at_points.reshape(self.points.shape).mean(1)
        if len(self.times):
            outcomes *= self.factors[self.stages]
        for rows, masses in self._handed_on():
            outcomes[rows] -= self.rows.stencil.take(rows).read((masses * integrals.values).sum(1))
        return outcomes

    @functools.cached_property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray]:
        at_nodes = self._node_responses.ravel() if len(self.times) else np.zeros(0)
        y = np.r_[self.y, self.points.ravel(), at_nodes]
        order = np.argsort(y)
        return y[order], order

    def distribution(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Increasing values t, and Σ weights·(the stand-in for y ≤ t) before them and at each."""
        at_rows = weights * self.factors[self.stages]
        at_points = np.repeat(at_rows[self.vague] / _POINTS, _POINTS)
        at_rows[self.vague] = 0
        at_nodes = np.zeros(self._node_responses.shape if len(self.times) else 0)
        for rows, masses in self._handed_on():
            at_nodes -= self.rows.stencil.take(rows).gather(weights[rows])[:, None] * masses
        y, order = self._ordered
        return y, np.r_[0, np.cumsum(np.r_[at_rows, at_points, at_nodes.ravel()][order])]
