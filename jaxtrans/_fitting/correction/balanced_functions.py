"""The functions of the covariates that a correction balances."""

import functools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._data.columns import Columns
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.terms import Terms
from jaxtrans._prediction.left_out import names_within
from jaxtrans._runtime.hosts import some_rows
from jaxtrans._runtime.row_passes import rowwise

_KNOTS = 17  # between which a rank is interpolated
_SURVEYED_ROWS = 2**16
_MOST_LEVELS = 60  # of one factor


class Standard(NamedTuple):
    """What takes a column to mean 0 and variance 1; a constant one becomes 0."""

    centre: float
    factor: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Standard":
        centre = float(values.mean())
        departures = values - centre
        deviation = float(np.sqrt(departures @ departures / len(values)))
        return cls(centre, 1 / deviation if deviation > 1e-9 * abs(centre) else 0.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) * self.factor


class _SmoothColumn(NamedTuple):
    values: np.ndarray
    factor: np.ndarray | None
    period: float
    ranks: np.ndarray | None = None  # once they are found

    def take(self, rows: np.ndarray | slice) -> "_SmoothColumn":
        factor, ranks = (None if each is None else each[rows] for each in (self.factor, self.ranks))
        return _SmoothColumn(self.values[rows], factor, self.period, ranks)


class Regressors(NamedTuple):
    """The columns of m, of any scale and of any logit at some rows, each once, by name."""

    lines: dict[str, np.ndarray]
    curves: dict[str, _SmoothColumn]
    surfaces: list[tuple[str, str]]  # pairs of curves
    factors: dict[str, Way]

    @classmethod
    def of(cls, terms: Terms, parts: list[Columns], unused: Collection[str]) -> "Regressors":
        """Without those that are made from `unused` columns."""
        self = cls({}, {}, [], {})
        for part, x in zip(terms.every_part, parts, strict=True):
            names = [f"{v.label} in {s.name}" for s in part.smooth for v in s.variables]
            for name, values, modifier in zip(
                names, x.smooth + x.surfaces, x.modifiers, strict=True
            ):
                self.curves[name] = _SmoothColumn(values, modifier.factor, modifier.period)
            axes = names[len(x.smooth) :]
            self.surfaces.extend(zip(axes[::2], axes[1::2], strict=True))
            self.lines.update(zip(part.linear_names, x.linear, strict=True))
            labels = (variable.label for variable in part.categorical + part.absorbed)
            self.factors.update(zip(labels, x.factors, strict=True))
            left_out = names_within(part, unused) if unused else set()
            for smooth in part.curves:
                if smooth.name in left_out:
                    self.curves.pop(f"{smooth.variables[0].label} in {smooth.name}")
            for name in left_out:
                self.lines.pop(name, None)
                self.factors.pop(name, None)
        return self

    def take(self, rows: np.ndarray | slice) -> "Regressors":
        return Regressors(
            {name: values[rows] for name, values in self.lines.items()},
            {name: column.take(rows) for name, column in self.curves.items()},
            self.surfaces,
            {name: Way(way.codes[rows], way.size) for name, way in self.factors.items()},
        )


NO_REGRESSORS = Regressors({}, {}, [], {})


class BalancedFunctions:
    """The lines and levels, a cubic in each curve's rank, and the lines times the fitted mean.

    The first three follow the departures that least squares would, and the last those that Poisson
    regression would. The fit's rows set their scales.
    """

    def __init__(self, own: Regressors, terms: Terms, nested: list[str]) -> None:
        """The levels of a `nested` factor each lie within one cluster."""
        self._own = own
        # Each arm cannot afford its own effect for each of many levels, and those of clusters
        # would leave its errors nothing to show. So the arms share them, as absorbed ones.
        many = [name for name, way in own.factors.items() if way.size > _MOST_LEVELS]
        candidates = sorted(
            many + [name for name in nested if name in own.factors],
            key=lambda name: -own.factors[name].size,
        )
        self.absorbed = [variable.label for variable in terms.absorbed] or candidates[:1]
        self._levels = {
            name: np.argsort(-np.bincount(way.codes, None, way.size), kind="stable")[:_MOST_LEVELS]
            for name, way in own.factors.items()
            if name not in self.absorbed + nested
        }

    @functools.cached_property
    def _knots(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Some values of each curve's column, and their ranks from −1 to 1."""
        knots = {}
        for name, (values, factor, *_) in self._own.curves.items():
            used = values if factor is None else values[factor != 0]
            ordered = np.sort(used[some_rows(len(used), len(used), _SURVEYED_ROWS)])
            places = np.linspace(0, len(ordered) - 1, _KNOTS).round().astype(int)
            inner = ordered[places[1:-1]]
            points = np.unique(np.r_[used.min(), inner, used.max()])
            below = np.searchsorted(ordered, points) + np.searchsorted(ordered, points, "right")
            knots[name] = points, below / len(ordered) - 1
        return knots

    def _with_ranks(self, name: str, column: _SmoothColumn) -> _SmoothColumn:
        if column.period:
            return column
        points, ranks = self._knots[name]
        return column._replace(ranks=rowwise(lambda v: np.interp(v, points, ranks), column.values))

    @functools.cached_property
    def own(self) -> Regressors:
        """Those of the fit's rows, with their ranks."""
        curves = {name: self._with_ranks(name, c) for name, c in self._own.curves.items()}
        return self._own._replace(curves=curves)

    def ranked(self, x: Regressors) -> Regressors:
        """Ranks are slow to find, and most of a target's columns are the fit's own."""
        curves = {}
        for name, column in x.curves.items():
            own = self.own.curves[name]
            if column.values is own.values or np.array_equal(column.values, own.values):
                curves[name] = column._replace(ranks=own.ranks)
            else:
                curves[name] = self._with_ranks(name, column)
        return x._replace(curves=curves)

    def _lines(self, x: Regressors) -> Iterator[np.ndarray]:
        yield from x.lines.values()
        for name, (values, factor, period, _) in x.curves.items():
            if not period:
                # The model holds a curve level beyond its data, too.
                points, ranks = self._knots[name]
                line = values.clip(points[0], points[-1])
                yield line if factor is None else (line - np.interp(0, ranks, points)) * factor

    @functools.cached_property
    def _standards(self) -> list[Standard]:
        return list(map(Standard.of, self._lines(self._own)))

    @functools.cached_property
    def _factor_sizes(self) -> dict[str, float]:
        """The root mean square of each curve's factor, where it applies."""
        return {
            name: float(np.sqrt(np.mean(np.square(factor[factor != 0]))))
            for name, (_, factor, *_) in self._own.curves.items()
            if factor is not None
        }

    def _bends(self, x: Regressors) -> Iterator[np.ndarray]:
        """Each has a variance of about 1."""
        ranks = {}
        for name, (values, factor, period, rank) in x.curves.items():
            if rank is None:
                angle = 2 * np.pi / period * values
                shapes = [2**0.5 * wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)]
            else:
                square = rank * rank
                # Legendre's polynomials.
                shapes = [3**0.5 * rank, 1.25**0.5 * (3 * square - 1)]
                shapes.append(1.75**0.5 * (5 * square - 3) * rank)
            ranks[name] = shapes[0]
            if factor is not None:
                shapes = [shape * (factor / self._factor_sizes[name]) for shape in shapes]
            yield from shapes
        for first, second in x.surfaces:
            yield ranks[first] * ranks[second]

    def at(self, x: Regressors, fitted: np.ndarray, *, is_relative: bool) -> Iterator[np.ndarray]:
        """At rows that are `ranked`. `fitted` is standardised."""
        # A relative departure is a multiple of the mean already. With absorbed effects, a row's own
        # error is in its fitted mean, and a product with that would follow the error.
        has_products = not is_relative and not self.absorbed
        yield fitted
        for standard, values in zip(self._standards, self._lines(x), strict=True):
            yield (line := standard(values))
            if has_products:
                yield line * fitted
        yield from self._bends(x)
        for name, levels in self._levels.items():
            yield from (x.factors[name].codes == level for level in levels)
