"""The regression of a model's residuals on the balanced functions, in some of the fit's rows."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxtrans._core.inference import balancing
from jaxtrans._core.inference.balancing import BalancingRidge
from jaxtrans._data.columns import split
from jaxtrans._data.panels.ways import Way
from jaxtrans._fitting.averages.integrals import Integrals
from jaxtrans._fitting.averages.scenarios import Scenario
from jaxtrans._fitting.correction.balanced_functions import BalancedFunctions, Regressors, Standard
from jaxtrans._fitting.redundancy.absorber import Absorber, absorber_of
from jaxtrans._runtime.row_passes import by_parts, runs_of
from jaxtrans._runtime.runner import as_array, on_device, run_alone, to_host
from jaxtrans._runtime.sizing.size_classes import rounded_up

T = TypeVar("T")

# The penalty on a standardised function, in rows: before it has rows of its own, a departure along
# it is taken to be about a fifth of an error. `benchmarks/populations.py penalty` varies it.
PRIOR_ROWS = 25.0
# Below this share of the average mean, a relative error is weighted as by Poisson regression.
_SMALL_MEAN = 0.05
_BLOCK = 2**14  # rows of Z that are made at a time
_TARGET_ROWS = 2**16  # that go to the device at a time


def _padded(columns: list[np.ndarray], width: int, length: int) -> np.ndarray:
    return split(columns, width, 1, length, np.float64)[0]


def _length(rows: int) -> int:
    """Few lengths serve all small samples, so that little is compiled."""
    return next((length for length in (1024, 8192) if rows <= length), rounded_up(rows, 32_768))


def _width(functions: int) -> int:
    """Likewise; a plain mean has one."""
    return 1 if functions == 1 else rounded_up(functions, 12)


class CellRows(NamedTuple):
    """Some of the fit's rows, as the model sees them and as they are."""

    rows: Scenario
    positions: np.ndarray  # among the fit's
    x: Regressors
    integrals: Integrals
    outcomes: np.ndarray  # g(y), or its stand-in
    # If the sides of a comparison share the regression, the rows that speak for each.
    arms: list[np.ndarray]
    leverage: float  # of the model's rows, if the outcomes allow for it


class ResidualRegression:
    """Without any `functions`, it is the plain mean of the outcomes."""

    def __init__(
        self,
        cell: CellRows,
        functions: BalancedFunctions | None,
        standard: Standard,
        *,
        is_relative: bool = False,
    ) -> None:
        """`standard` applies to the fitted mean or, if the regression `is_relative`, to its log."""
        self.cell = cell
        self.functions = functions
        self.standard = standard
        self.is_relative = is_relative
        self.means = cell.rows.means(cell.integrals)
        shares = cell.rows.shares
        self.weights = shares / (shares @ shares)  # they add up to Kish's number of rows
        if is_relative:
            self.weights *= (self.means / (_SMALL_MEAN * (shares @ abs(self.means)))).clip(0, 1)
            self.means = np.where(self.means > 0, self.means, shares @ abs(self.means))
            self.residuals = cell.outcomes / self.means - 1
        else:
            self.residuals = cell.outcomes - (0 if functions is None else self.means)
        self.absorber = self._absorber()
        self._solve()

    def _absorber(self) -> Absorber | None:
        if self.functions is None or not self.functions.absorbed:
            return None
        record = self.cell.rows.record
        weights = np.bincount(self.cell.positions, self.weights, record.n)
        own = absorber_of(record.rows.sample, record.options, weights)
        return own or Absorber(tuple(self._ways(self.cell.x)), record.hosts, weights)

    def _ways(self, x: Regressors) -> list[Way]:
        assert self.functions is not None
        return [x.factors[name] for name in self.functions.absorbed]

    def _columns(
        self, x: Regressors, means: np.ndarray, arms: list[np.ndarray]
    ) -> list[np.ndarray]:
        """The intercept comes first or, with absorbed effects, the arms."""
        if self.functions is None:
            return [np.ones(len(means))]
        fitted = self.standard(np.log(means) if self.is_relative else means)
        first = [np.ones(len(means))] if self.absorber is None else arms
        functions = self.functions.at(x, fitted, is_relative=self.is_relative)
        return [*first, *functions]

    def _fill(
        self, matrix: np.ndarray, x: Regressors, means: np.ndarray, arms: list[np.ndarray]
    ) -> None:
        """Write Z into the first rows and columns of a matrix, in blocks that the cache holds."""

        def fill(part: slice) -> None:
            for rows in runs_of(part, _BLOCK):
                columns = self._columns(x.take(rows), means[rows], [arm[rows] for arm in arms])
                for place, column in zip(matrix[:, rows], columns, strict=False):
                    place[:] = column

        by_parts(fill, len(means))

    def _solve(self) -> None:
        rows = len(self.weights)
        first = slice(1)
        arms = [arm[first] for arm in self.cell.arms]
        self.count = len(self._columns(self.cell.x.take(first), self.means[first], arms))
        matrix = _padded([], _width(self.count), _length(rows))
        self._fill(matrix, self.cell.x, self.means, self.cell.arms)
        self.matrix = matrix[:, :rows]
        penalty = np.full(len(matrix), PRIOR_ROWS)
        residuals = self.residuals.copy()
        if self.absorber is None:
            penalty[0] = 0
        else:
            penalty[: len(self.cell.arms)] = 1  # the effects may leave an arm nothing of its own
            whole = [*self.matrix[: self.count], residuals]
            self.effects = self.absorber.effects(whole).T
            self._take_out_effects(whole, self.cell.x)
        weights, response = _padded(
            [self.weights, residuals + self.is_relative], 2, matrix.shape[1]
        )
        self.ridge = on_device(BalancingRidge(*map(as_array, (matrix, weights, penalty))))
        self.inverse = self.run(BalancingRidge.inverse)
        departure = balancing.multiplicative if self.is_relative else balancing.additive
        self.coefficients, errors = self.run(departure, self.inverse, response)
        self.errors = np.asarray(errors)[:rows]
        self.freedom = len(matrix) - float(np.diag(self.inverse) @ penalty)

    def run(self, task: Callable[..., T], *args: object) -> T:
        """A function of the core that starts with this regression."""
        return to_host(run_alone(len(self.ridge.weights), task, self.ridge, *args))

    def _take_out_effects(self, columns: Iterable[np.ndarray], x: Regressors) -> None:
        if self.absorber is not None:
            for column, effects in zip(columns, self.effects, strict=False):
                column -= self.absorber.read(effects, self._ways(x))

    def carried_to(
        self, x: Regressors, means: np.ndarray, factors: np.ndarray, arm: int
    ) -> "tuple[np.ndarray, Correction]":
        """The departure at each of a target's rows, and the correction of Σ factors·μ̂ there."""
        if self.functions is None:
            target = np.pad([factors.sum()], (0, len(self.coefficients) - 1))
            return float(self.coefficients[0]) - means, Correction(self, target)
        length = min(_length(len(means)), _TARGET_ROWS)
        target = np.zeros(len(self.coefficients))
        departures = np.empty(len(means))
        # Fresh memory is slow, so one matrix serves in turn. Its padding has no factor.
        matrix = _padded([], len(target), length)
        for start in range(0, len(means), length):
            rows = slice(start, start + length)
            some = x.take(rows)
            count = len(means[rows])
            arms = [np.full(count, float(k == arm)) for k in range(len(self.cell.arms))]
            self._fill(matrix, some, means[rows], arms)
            self._take_out_effects(matrix[: self.count, :count], some)
            given = (matrix, _padded([factors[rows]], 1, length)[0], self.coefficients)
            sums, values = to_host(run_alone(length, balancing.at_target, *given))
            target += sums
            departures[rows] = values[:count]
        if self.absorber is None:
            return departures, Correction(self, target)
        departures += self.absorber.read(self.effects[-1], self._ways(x))
        in_levels = np.concatenate([np.bincount(w.codes, factors, w.size) for w in self._ways(x)])
        return departures, Correction(self, target, in_levels)

    @functools.cached_property
    def noise(self) -> float:
        """The variance of an error. The model's own counts as one row, for a cell with few."""
        rows = self.cell.rows.sample
        integrals = self.cell.integrals
        with np.errstate(over="ignore", invalid="ignore"):
            squares = Integrals(
                integrals.nodes, integrals.y, integrals.values**2, integrals.at_zero**2
            )
            means = rows.means(integrals)
            variances = (rows.means(squares) - means**2).clip(0)
            if self.is_relative:
                variances /= self.means[self.cell.rows.sampled] ** 2
        modelled = float(np.nan_to_num(np.median(variances)))
        left = max(self.weights.sum() - self.freedom, 0)
        return float((self.weights @ self.errors**2 + modelled) / (left + 1))


@dataclasses.dataclass(frozen=True)
class Correction:
    """Σ γ_i·r_i, by the sums of the functions that γ must reproduce."""

    regression: ResidualRegression
    target: np.ndarray
    in_levels: np.ndarray | float = 0.0  # the target's weight in each absorbed level
    # Whether it also takes back, to first order, all of the error in the fit.
    is_complete: bool = False

    def times(self, factor: float) -> "Correction":
        return dataclasses.replace(
            self, target=factor * self.target, in_levels=factor * self.in_levels
        )

    def plus(self, other: "Correction") -> "Correction":
        """With one from the same regression."""
        return Correction(
            self.regression,
            self.target + other.target,
            self.in_levels + other.in_levels,
            self.is_complete and other.is_complete,
        )

    @functools.cached_property
    def _balanced(self) -> tuple[np.ndarray, float]:
        regression = self.regression
        given = (regression.inverse, self.target)
        weights, imbalance = regression.run(balancing.balancing_weights, *given)
        return np.asarray(weights)[: len(regression.weights)], float(imbalance)

    @property
    def within_levels(self) -> np.ndarray:
        """The part of γ that adds up to zero in each absorbed level; all of it, without any."""
        return self._balanced[0]

    @property
    def imbalance(self) -> float:
        """The variance of the departures that the penalty leaves uncorrected."""
        return self._balanced[1] * self.regression.noise

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """γ."""
        absorber = self.regression.absorber
        if absorber is None:
            return self.within_levels
        effects = absorber.solve(np.asarray(self.in_levels)[:, None])[:, 0]
        return self.within_levels + self.regression.weights * absorber.read(effects, absorber.ways)
