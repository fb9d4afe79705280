"""For each side of a comparison: the rows whose residuals correct it, and their regression."""

import dataclasses
import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxtrans._fitting.averages.integrals import Function, Integrals
from jaxtrans._fitting.averages.scenarios import Population, Scenario
from jaxtrans._fitting.correction.arms import Arms
from jaxtrans._fitting.correction.balanced_functions import (
    NO_REGRESSORS,
    BalancedFunctions,
    Regressors,
    Standard,
)
from jaxtrans._fitting.correction.pseudo_outcomes import PseudoOutcomes, visible_range
from jaxtrans._fitting.correction.residual_regression import (
    CellRows,
    Correction,
    ResidualRegression,
)
from jaxtrans._fitting.record import Record

METHODS = ("corrected", "model")
_LEAST_LEVERAGE = 1e-3  # less is not worth a pass over the rows


class Source(NamedTuple):
    """Where the residuals that correct one side come from."""

    key: bytes  # the same for the same rows
    outcomes: PseudoOutcomes
    positions: np.ndarray  # among the fit's rows
    members: np.ndarray | slice  # among its population
    arms: list[np.ndarray]  # as in `CellRows`
    arm: int = 0  # this side's
    is_plain: bool = False  # whether the target is those very rows, as they are
    is_complete: bool = False  # as in a `Correction`

    def for_integrals(self, visible: Integrals, whole: Integrals) -> "Source":
        """What censoring hides keeps all of the fit's error."""
        is_seen = np.allclose(visible.values, whole.values, 1e-5, 0)
        return self._replace(is_complete=self.is_complete and is_seen)


def _key(cell: np.ndarray) -> bytes:
    return np.packbits(cell).tobytes()


class Corrector:
    """Serves one call, and keeps what its estimates share."""

    def __init__(self, record: Record, target: Population) -> None:
        self.record = record
        self.target = target
        self.own = target if target.is_own else Population.of(record, None)
        self.nodes, (self.everyone,) = Scenario.each(record, self.own, [self.own.table])
        self.arms = Arms(record.terms, self.own.table)
        self.ends = visible_range(record)
        self._last_cells: dict[bytes, Source] = {}
        self._regressions: dict[tuple[bytes, int, bool], ResidualRegression] = {}

    def _regressors(self, rows: Scenario) -> Regressors:
        return Regressors.of(self.record.terms, rows.x, self.record.unused_columns)

    @functools.cached_property
    def _functions(self) -> BalancedFunctions:
        own = self._regressors(self.everyone)
        return BalancedFunctions(own, self.record.terms, self.record.estimate.nested)

    @functools.cached_property
    def some_responses(self) -> np.ndarray:
        """With the least and the greatest."""
        y = self.record.every_row.y
        return np.r_[np.resize(y[:: 1 + len(y) // 1022], 1022), y.min(), y.max()]

    def sources(
        self,
        columns: Collection[str],
        sides: list[Scenario],
        stratum: np.ndarray | None = None,
        *,
        is_slope: bool = False,
    ) -> list[Source]:
        """For each side, in which the `columns` are set; for a slope, none is."""
        is_own = self.target.is_own
        if is_own and not columns and not is_slope:
            self._regressions = {}
            source = self._source(b"", sides[0].members, [])
            return [source._replace(is_plain=True, is_complete=True)]
        tables = [side.table for side in sides]
        cells, is_matched = self.arms.cells(columns, tables, stratum if is_own else None)
        sources = self._shared(cells) if self._functions.absorbed else self._separate(cells)
        # Groups, levels and columns come in turn, and each may need the rows of the one before.
        self._last_cells = {source.key: source for source in sources}
        self._regressions = {k: v for k, v in self._regressions.items() if k[0] in self._last_cells}
        is_complete = is_own and is_matched and not is_slope
        return [source._replace(is_complete=is_complete) for source in sources]

    def _separate(self, cells: list[np.ndarray]) -> list[Source]:
        """Each side has a regression in its own cell."""
        for cell in cells:
            if (key := _key(cell)) not in self._last_cells:
                self._last_cells[key] = self._source(key, np.flatnonzero(cell), [])
        return [self._last_cells[_key(cell)] for cell in cells]

    def _shared(self, cells: list[np.ndarray]) -> list[Source]:
        """Absorbed effects need all of the rows, so the cells are columns of one regression."""
        distinct = {_key(cell): cell for cell in cells}
        key = b"".join(distinct)
        arms = [cell for cell in distinct.values() if not cell.all()]
        source = self._last_cells.get(key) or self._source(key, None, arms)
        return [source._replace(arm=list(distinct).index(_key(cell))) for cell in cells]

    def _source(self, key: bytes, members: np.ndarray | None, arms: list[np.ndarray]) -> Source:
        if members is not None and len(members) == len(self.own.positions):
            members = None
        rows = slice(None) if members is None else members
        positions = self.own.positions[rows]
        outcomes = PseudoOutcomes(self.everyone.among(members), self.nodes, positions)
        return Source(key, outcomes, positions, rows, arms)

    def visible(self, whole: Integrals, function: Function | None) -> Integrals:
        """Of g as far as censoring lets it be seen, which is what the residuals can correct."""
        held = self._held(function)
        return whole if held is function else Integrals.of(whole.nodes, held)

    def _held(self, function: Function | None) -> Function | None:
        if np.isinf(self.ends).all():
            return function
        return lambda y: (function or np.asarray)(y.clip(*self.ends))

    def regression(
        self, source: Source, function: Function | None, *, is_relative: bool = False
    ) -> ResidualRegression:
        key = (source.key, id(function), is_relative)
        if key not in self._regressions:
            held = self._held(function)
            integrals = Integrals.of(self.nodes, held)
            outcomes = source.outcomes.of(held, integrals)
            leverage = 0.0 if source.is_plain else self._leverage
            if leverage:
                outcomes += self._own_pull(source, integrals) * (leverage / (1 - leverage))
            regression = self.regress(source, integrals, outcomes, is_relative, leverage)
            self._regressions[key] = regression
        return self._regressions[key]

    @functools.cached_property
    def _leverage(self) -> float:
        """The share of its own residual that a row's m̂ holds, on average.

        That share of the model's bias would survive the correction, so each row's residual is made
        that of a fit without it. The intercept and the arm are balanced exactly, and so are any
        absorbed effects.
        """
        estimate = self.record.estimate
        leverage = min((estimate.freedom - 2) / estimate.n, 0.5)
        return leverage if leverage > _LEAST_LEVERAGE and not self._functions.absorbed else 0.0

    def _own_pull(self, source: Source, integrals: Integrals) -> np.ndarray:
        """The change in each row's μ̂, to first order, if its m̂ moved by its residual."""
        fitted = self.record.rows
        residuals = fitted.departures
        if fitted.set_aside is not None:
            residuals = np.where(fitted.set_aside, 0, residuals)
        rows = source.outcomes.rows
        slopes = rows.chance * rows.stencil.read(integrals.by_centre)
        return np.nan_to_num(
            slopes * self.record.at_every_row(residuals)[source.positions], posinf=0, neginf=0
        )

    def regress(
        self,
        source: Source,
        integrals: Integrals,
        outcomes: np.ndarray,
        is_relative: bool = False,
        leverage: float = 0.0,
    ) -> ResidualRegression:
        x = NO_REGRESSORS if source.is_plain else self._functions.own.take(source.members)
        cell = CellRows(
            source.outcomes.rows, source.positions, x, integrals, outcomes, source.arms, leverage
        )
        means = self.everyone.sample.means(integrals)
        standard = Standard.of(np.log(means[means > 0]) if is_relative else means)
        functions = None if source.is_plain else self._functions
        return ResidualRegression(cell, functions, standard, is_relative=is_relative)

    def departures(
        self,
        source: Source,
        regression: ResidualRegression,
        side: Scenario,
        means: np.ndarray,
        factors: np.ndarray | float = 1.0,
    ) -> tuple[np.ndarray, Correction]:
        """At a side's rows, with the model's `means`; and the correction of their average."""
        x = NO_REGRESSORS
        if not source.is_plain:
            x = self._functions.ranked(self._regressors(side))
        departures, correction = regression.carried_to(x, means, side.shares * factors, source.arm)
        return departures, dataclasses.replace(correction, is_complete=source.is_complete)
