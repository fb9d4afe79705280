"""The error of Σ γ_i·r_i, with allowances for the rows or clusters that carry much of it.

Each one's term is divided by √(1 − leverage), as in HC2, and the interval has Satterthwaite's
degrees of freedom (Bell and McCaffrey 2002).
"""

from collections.abc import Iterator

import numpy as np

from jaxtrans._core.inference import balancing
from jaxtrans._fitting.averages.chain_rule import Piece
from jaxtrans._fitting.correction.residual_regression import Correction
from jaxtrans._fitting.evidence.clusters import LEAST_VISIBLE
from jaxtrans._fitting.inference import intervals
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.runner import run_alone, to_host

# The rows or clusters with the largest weights. Among so many, the others' leverage is negligible.
_HEAVY = 4096


def _heaviest(sizes: np.ndarray) -> np.ndarray:
    if len(sizes) <= _HEAVY:
        return np.arange(len(sizes))
    return np.sort(np.argpartition(sizes, -_HEAVY)[-_HEAVY:])


class ResidualVariance:
    """For the corrections of one estimate. With none, it adds nothing."""

    def __init__(self, record: Record, corrections: tuple[Correction, ...]) -> None:
        self.record = record
        merged: dict[int, Correction] = {}
        for correction in corrections:
            key = id(correction.regression)
            merged[key] = merged[key].plus(correction) if key in merged else correction
        self.corrections = list(merged.values())
        # Whether the fit's own error can be ignored.
        self.is_everything = bool(corrections) and all(c.is_complete for c in corrections)
        self.influence = np.zeros(record.n)
        self.unseen = 0.0  # a variance that the influence does not show
        self.freedom = np.inf
        self._is_hidden = False
        self._clusters = None
        if corrections:
            ways = record.every_row.dependent(record.hosts)
            self._clusters = min(ways, key=lambda way: way.size, default=None)
            self._add_corrections()

    def _by_unit(self, positions: np.ndarray | slice, values: np.ndarray) -> np.ndarray:
        """Sums in each cluster; without clusters, the values themselves."""
        if self._clusters is None:
            return values
        return np.bincount(self._clusters.codes[positions], values, self._clusters.size)

    def _add_corrections(self) -> None:
        clusters = self._clusters
        squares = np.zeros(self.record.n if clusters is None else clusters.size)
        taken = 0.0
        for correction in self.corrections:
            regression = correction.regression
            positions = regression.cell.positions
            own = self._by_unit(positions, correction.within_levels**2)
            leverage = self._leverage(correction, own)
            visible = np.maximum(1 - leverage, LEAST_VISIBLE)
            # Where the regression leaves almost no residual, a typical error stands for it.
            self.unseen += regression.noise * float(own @ (1 - (1 - leverage) / visible))
            self.unseen += correction.imbalance
            visible = visible if clusters is None else visible[clusters.codes[positions]]
            visible = visible * self._left_by_fit(correction)
            self.influence[positions] += correction.weights * regression.errors / np.sqrt(visible)
            squares[positions if clusters is None else slice(None)] += own
            taken += float(own @ leverage)
        if (total := squares.sum()) > 0:
            share = 1 - taken / total
            self._is_hidden = clusters is not None and share < LEAST_VISIBLE
            self.freedom = max(share / np.square(squares / total).sum(), 1)

    def _leverage(self, correction: Correction, sizes: np.ndarray) -> np.ndarray:
        """Of each row of the regression, or of each cluster."""
        regression = correction.regression
        weights = correction.within_levels
        heavy = _heaviest(sizes)
        if self._clusters is None:
            rows = heavy
            places = np.arange(len(heavy))
        else:
            numbers = np.full(len(sizes), -1)
            numbers[heavy] = np.arange(len(heavy))
            places = numbers[self._clusters.codes[regression.cell.positions]]
            rows = np.flatnonzero(places >= 0)
            places = places[rows]
        own = weights[rows]
        sums = np.stack([np.bincount(places, own * z[rows], _HEAVY) for z in regression.matrix])
        squares = np.bincount(places, own**2 / np.maximum(regression.weights[rows], 1e-300), _HEAVY)
        given = (regression.inverse, sums, squares)
        leverage = np.zeros(len(sizes))
        leverage[heavy] = to_host(run_alone(0, balancing.leverage, *given))[: len(heavy)]
        return leverage

    def _left_by_fit(self, correction: Correction) -> float:
        """The share of the errors' variance that the model leaves, beyond what the leverage shows.

        Effects that lie within the clusters take nothing from a cluster's total.
        """
        record = self.record
        regression = correction.regression
        if regression.functions is None:
            return 1.0
        if leverage := regression.cell.leverage:
            return 1 / (1 - leverage)  # a residual that was left out is larger than its error
        nested = intervals.allowance(record.rows.sample, record.hosts, 0).nested
        in_fit = (record.estimate.freedom - nested) / record.estimate.n
        in_regression = regression.freedom / len(regression.weights)
        return float(np.clip(1 - in_fit + in_regression, LEAST_VISIBLE, 1))

    def pieces(self) -> list[Piece]:
        """The corrections' dependence on the model, −Σ γ_i·δμ̂(x_i)."""
        return [piece for correction in self.corrections for piece in _pieces(correction)]

    def variance(self, influence: np.ndarray) -> float:
        """From every row's whole influence. It is NaN if one cluster hides most of it."""
        if self._is_hidden:
            return np.nan
        record = self.record
        return intervals.cluster_products(record.every_row, record.hosts, influence[:, None]).item()

    def third_cumulant(self, influence: np.ndarray) -> float:
        totals = self._by_unit(slice(None), influence)
        return float(totals @ (totals * totals))

    def set_aside(self) -> float:
        """The variance from the rows that the fit took for gross errors."""
        if (is_aside := self.record.rows.set_aside) is None:
            return 0.0
        return float(self.record.at_every_row(is_aside) @ self.influence**2)


def _pieces(correction: Correction) -> Iterator[Piece]:
    """Derivatives are taken at a sample of a piece's rows, so the heavy ones make their own."""
    regression = correction.regression
    rows = regression.cell.rows
    factors = -correction.weights / (regression.means if regression.is_relative else 1)
    is_heavy = np.zeros(len(factors), bool)
    is_heavy[_heaviest(abs(correction.weights))] = True
    for members in map(np.flatnonzero, (is_heavy, ~is_heavy)):
        if len(members):
            part = rows.among(members)
            yield Piece(part, regression.cell.integrals, factors[members] / part.shares)
