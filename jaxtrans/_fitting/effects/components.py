"""The smooth terms on grids, with pointwise and simultaneous bands; scaled as coefficients are."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data.columns import Columns
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.smooths import Smooth
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, suggestion
from jaxtrans._fitting.effects.windows import Nodes, Window
from jaxtrans._fitting.evidence.holes import Holes, regions_for
from jaxtrans._fitting.inference import intervals
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.support import Region, distances

_CURVE_POINTS, _SURFACE_POINTS, _DRAWS = 101, 25, 4000
_NOISIEST = 1 / 4
_LEVELS = np.linspace(0, 1, 401)


class Component(NamedTuple):
    x: np.ndarray  # (points, covariates)
    estimate: np.ndarray
    se: np.ndarray
    largest: np.ndarray  # quantiles, at `_LEVELS`, of the largest standardised error over x
    slack: np.ndarray | None = None  # (3, points), as in `_LinearValues`
    in_hole: np.ndarray | None = None  # which points have no rows nearby

    def widened(self, variance: np.ndarray) -> "Component":
        return self._replace(se=np.sqrt(self.se**2 + variance), in_hole=variance > 0)

    @classmethod
    def of(
        cls, x: np.ndarray, estimate: np.ndarray, root: np.ndarray | None, slack: np.ndarray
    ) -> "Component":
        """The covariance is root·rootᵀ, or infinite if there is no root."""
        if root is None:
            return cls(x, estimate, np.full(len(x), np.inf), np.zeros(len(_LEVELS)), slack)
        se = np.sqrt((root**2).sum(1))
        draws = root @ np.random.default_rng(0).standard_normal((root.shape[1], _DRAWS))
        largest = (abs(draws) / np.where(se > 0, se, 1)[:, None]).max(0, initial=0)
        return cls(x, estimate, se, np.quantile(largest, _LEVELS), slack)

    def frame(self, labels: list[str], level: float, n_clusters: int | None) -> pd.DataFrame:
        from scipy import special

        pointwise = intervals.critical_value(level, n_clusters)
        noise, bias, expected = (0, 0, 0) if self.slack is None else self.slack
        # The usual miss is where a few rows give a standard error that is too small by chance.
        # These allowances overlap, so each is taken in part; the parts were set by simulation.
        shortfall = np.minimum(5 * noise, 1) * np.maximum(expected - self.se**2, 0)
        freedom = 1 / (1e-9 + noise / 2 + 1 / ((n_clusters or np.inf) - 1))
        critical = special.stdtrit(freedom, special.ndtr(np.interp(level, _LEVELS, self.largest)))
        joint = np.maximum(critical, pointwise) * np.sqrt(self.se**2 + shortfall + (bias / 2) ** 2)
        index = pd.MultiIndex.from_arrays(self.x.T, names=labels)
        columns = {"estimate": self.estimate, "se": self.se}
        for prefix, half in [("", pointwise * self.se), ("simultaneous_", joint)]:
            columns[prefix + "lower"] = self.estimate - half
            columns[prefix + "upper"] = self.estimate + half
        return pd.DataFrame(columns, index if len(labels) > 1 else index.get_level_values(0))


def _symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """It is unique, so the simulated bands do not depend on the linear algebra."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


class Curves(NamedTuple):
    """A curve for each level of a category, with that level's own effect in it."""

    levels: list[str]
    x: np.ndarray  # (levels, points)
    estimate: np.ndarray
    slack: np.ndarray  # (levels, 3, points)
    root: np.ndarray | None  # (levels, points, rank), of the covariance of all the curves
    unseen: np.ndarray | None = None  # (levels, points): the variance that holes add

    def _number(self, level: str) -> int:
        if level not in self.levels:
            raise InputError(
                f"There is no level {level!r}.{suggestion(level, self.levels)} Choose from "
                f"{', '.join(map(repr, self.levels[:20]))}."
            )
        return self.levels.index(level)

    def _combined(self, x: np.ndarray, signs: dict[int, int]) -> Component:
        estimate, slack, root = np.zeros(len(x)), np.zeros((3, len(x))), np.zeros((len(x), 1))
        points, unseen = self.x.shape[1], np.zeros(len(x))
        for k, sign in signs.items():
            read = _hats(np.interp(x, self.x[k], np.arange(points)), points)
            estimate += sign * read @ self.estimate[k]
            if self.unseen is not None:
                unseen += np.interp(x, self.x[k], self.unseen[k])
            noise, bias, expected = self.slack[k] @ read.T
            slack = np.stack(
                [np.maximum(slack[0], noise), slack[1] + sign * bias, slack[2] + expected]
            )
            root = root + (0 if self.root is None else sign * read @ self.root[k])
        found = None if self.root is None else _symmetric_root(root @ root.T)
        component = Component.of(x[:, None], estimate, found, slack).widened(unseen)
        return component._replace(se=np.where(np.isnan(estimate), np.nan, component.se))

    def curve(self, level: str) -> Component:
        k = self._number(level)
        return self._combined(np.unique(self.x[k]), {k: 1})

    def difference(self, first: str, second: str) -> Component:
        """Where both levels have rows."""
        pair = [self._number(first), self._number(second)]
        if first == second:
            raise InputError(f"A difference needs two levels, and both are {first!r}. Change one.")
        x = np.unique(self.x[pair])
        x = x[(x >= self.x[pair, 0].max()) & (x <= self.x[pair, -1].min())]
        if not len(x):
            raise InputError(
                f"The rows of {first!r} and {second!r} have no range of the covariate in common, "
                "so their curves cannot be compared. Choose other levels."
            )
        some = np.unique(np.linspace(0, len(x) - 1, _CURVE_POINTS).round().astype(int))
        return self._combined(x[some], dict(zip(pair, (1, -1), strict=True)))


def _hats(position: np.ndarray, nodes: int) -> np.ndarray:
    return np.maximum(1 - abs(position[:, None] - np.arange(nodes)), 0)


class _LinearValues(NamedTuple):
    """Values at some points, as a linear map of some of the coefficients."""

    x: np.ndarray
    numbers: np.ndarray
    matrix: np.ndarray
    # What a simultaneous band allows for: one over the degrees of freedom of each standard error;
    # the bias, which is what smoothing the estimate again would do to it; and the variance that
    # errors of a common spread would give.
    slack: np.ndarray

    def plus(self, coefficient: int, factors: np.ndarray | float) -> "_LinearValues":
        matrix = np.column_stack([self.matrix, np.broadcast_to(factors, len(self.x))])
        return self._replace(numbers=np.append(self.numbers, coefficient), matrix=matrix)


def _nearest(grid: np.ndarray, points: np.ndarray, spread: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    return KDTree(grid / spread).query(points / spread)[1]


class AdditivePart(NamedTuple):
    """m or log σ, with all that its components are made from."""

    terms: Terms
    predictor: Predictor
    covariance: np.ndarray
    aliased: list[str]
    windows: list[Window | None]
    noise: float  # one over the degrees of freedom of a variance that rests on all of the rows
    variance: float  # of a mean of all the rows' errors, on the scale of the `values`
    regions: list[Region]
    unknown: list[str]  # the coefficients and curves whose error cannot be measured

    @property
    def values(self) -> np.ndarray:
        return self.predictor.coefficients * self.predictor.unit

    def slope_of(self, smooth: Smooth) -> tuple[int, float] | None:
        """The last linear column that is a numeric `by`, or the line of a level that has one: its
        coefficient, and what it was divided by.
        """
        assert smooth.by is not None
        factors: list[tuple[Variable, int | None]] = [(smooth.by, None)]
        if smooth.level is not None:
            factors = [(smooth.variables[0], None), (smooth.by, smooth.level.number)]
        shape, places = self.predictor.shape, self.terms.linear
        j = max((j for j, column in enumerate(places) if column == factors), default=None)
        if j is None or self.terms.linear_names[j] in self.aliased:
            return None
        return shape.size - shape.linear + j, float(self.predictor.grids.linear_scale[j])

    def _table(self, term: int, at_nodes: bool = False) -> _LinearValues:
        """At the nodes, between which it is straight, or at points spread like them."""
        nodes, window = Nodes.of(self.predictor, term), self.windows[term]
        rank, used = nodes.axes.shape
        shares = np.linspace(0, 1, _CURVE_POINTS if rank == 1 else _SURFACE_POINTS)
        points, hats = [], []
        for axis, ends in zip(nodes.axes, nodes.ranges, strict=True):
            first, last = np.interp(ends, axis, np.arange(used))
            position = (
                np.arange(used).clip(first, last) if at_nodes else first + (last - first) * shares
            )
            points.append(np.clip(np.interp(position, np.arange(used), axis), *ends))
            hats.append(_hats(position, used))
        x, read = np.array(list(itertools.product(*points))), functools.reduce(np.kron, hats)
        slack, unit = np.zeros((3, len(x))), self.terms.smooth[term].unit
        if window is not None:
            window, table = window.at(nodes), self.values[nodes.numbers]
            smoothed = read @ window.kernel
            slack[0] = np.minimum(self.noise * window.concentration(smoothed), _NOISIEST)
            slack[1] = read @ (window.kernel @ (window.counts @ table) - table) / unit
            slack[2] = self.variance * window.mean_square(smoothed / unit)
        return _LinearValues(x, nodes.numbers, read / unit, slack)

    def _holes(self, part: Smooth, reading: _LinearValues) -> Holes:
        x, index, read, _ = reading
        with np.errstate(invalid="ignore"):
            se = np.sqrt(abs((read @ self.covariance[np.ix_(index, index)] * read).sum(1)))
        regions = regions_for(self.regions, self.terms, part)
        return Holes.of(regions, x, read @ self.values[index], se)

    def unseen(self, x: Columns, rows: int, *, as_bands: bool = False) -> np.ndarray:
        """How far off the holes may leave each of some rows, on the working scale.

        That grows evenly with the distance from the data, so that it has a slope. `as_bands` makes
        it at least what the curve's band allows for at its nearest point.
        """
        total = np.zeros(rows)
        for region, beyond in zip(
            self.regions, distances(self.regions, self.terms, x), strict=True
        ):
            if not (is_lost := beyond > 0).any():
                continue
            smooth = self.terms.smooth[region.rows.term]
            own = region.rows.columns(self.terms)
            reading = self._table(region.rows.term)
            holes = self._holes(smooth, reading)
            errors = holes.steepness * beyond[is_lost]
            if as_bands:
                points = np.stack([column[is_lost] for column in (x.smooth + x.surfaces)[own]], 1)
                nearest = _nearest(reading.x, points, region.lattice.spread)
                errors = np.maximum(errors, np.sqrt(holes.variance[nearest]))
            factor = x.modifiers[own.start].factor
            if factor is not None and not smooth.level:
                errors *= abs(factor[is_lost]) * smooth.unit
            total[is_lost] += errors
        return total / self.predictor.unit

    def _single(self, term: int) -> Component:
        smooth, reading, shape = self.terms.smooth[term], self._table(term), self.predictor.shape
        if smooth.by is not None and (slope := self.slope_of(smooth)):
            reading = reading.plus(slope[0], 1 / slope[1])
        x, index, read, slack = reading
        covariance = self.covariance[np.ix_(index, index)]
        root = read @ _symmetric_root(covariance) if np.isfinite(covariance).all() else None
        level = {"additive": 0.0, "multiplicative": 1.0}.get(self.predictor.form.kind)
        if level is None:
            level = self.predictor.coefficients[shape.starts[-1] + term]
        found = Component.of(x, read @ self.values[index] + level, root, slack)
        found = found.widened(self._holes(smooth, reading).variance)
        if smooth.name in self.aliased:
            return found._replace(estimate=np.full(len(x), np.nan), se=np.full(len(x), np.nan))
        return found

    def _of_level(self, part: Smooth) -> _LinearValues:
        assert part.by is not None and part.level is not None
        shape, level = self.predictor.shape, part.level
        if part.role == "curve":
            reading = self._table(self.terms.smooth.index(part), at_nodes=True)
        else:
            ends = (0, part.period) if part.period else (level.low, level.high)
            x = np.linspace(ends[0], ends[1], int(self.predictor.grids.curves.used))
            rows = sum(each.level.rows for each in self.terms.parts_of(part) if each.level)
            slack = np.zeros((3, len(x)))
            slack[0] = min(2 * self.noise * rows / level.rows, _NOISIEST)
            reading = _LinearValues(x[:, None], np.zeros(0, int), np.zeros((len(x), 0)), slack)
            if part.role == "line" and (slope := self.slope_of(part)):
                reading = reading.plus(slope[0], (x - level.centre) / slope[1])
        start = shape.starts[shape.smooth + self.terms.categorical.index(part.by)]
        return reading.plus(start + level.number, 1.0)

    def _by_level(self, parts: list[Smooth]) -> Curves:
        readings = list(map(self._of_level, parts))
        index = np.concatenate([reading.numbers for reading in readings])
        covariance, root = self.covariance[np.ix_(index, index)], None
        if np.isfinite(covariance).all():
            sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
            values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
            kept = values > 1e-4
            whole = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
            pieces = np.split(whole, np.cumsum([len(reading.numbers) for reading in readings])[:-1])
            root = np.stack([r.matrix @ piece for r, piece in zip(readings, pieces, strict=True)])
        estimate = np.stack([r.matrix @ self.values[r.numbers] for r in readings])
        estimate[[part.name in self.aliased for part in parts]] = np.nan
        x, slack = np.stack([r.x[:, 0] for r in readings]), np.stack([r.slack for r in readings])
        unseen = np.stack([holes.variance for holes in map(self._holes, parts, readings)])
        unseen[[part.name in self.unknown for part in parts]] = np.inf
        names = [part.level.name for part in parts if part.level]
        return Curves(names, x, estimate, slack, root, unseen)

    def components(self) -> list[Component | Curves]:
        """One for each of the `smooth_terms`."""
        return [
            self._by_level(parts)
            if parts[0].level
            else self._single(self.terms.smooth.index(parts[0]))
            for parts in map(self.terms.parts_of, self.terms.smooth_terms)
        ]
