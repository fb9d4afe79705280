"""Where the rows behind each smooth term lie. Prediction, bands, effects and plots all ask here.

The rows are counted in small cells. A point is supported if it is within reach of a cell that holds
some. Where rows thin out, as in a tail, they reach further, so only a gap that is out of keeping
with the rows around it is a hole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._data.columns import Columns
from jaxtrans._data.terms import Terms
from jaxtrans._runtime.hosts import Hosts, some_rows

# Lengths are in spreads: the distance from a covariate's 5% quantile to its 95% quantile.
_CELL = 0.02  # for a curve; a surface's is twice that
_LEAST_REACH = 0.03
_NEIGHBOURS = 6  # a cell also reaches as far as it must go to find so many rows
_MOST_REACH = 1 / 6  # of the whole range, so that an outlier does not vouch for the gap before it
_SURFACE_REACH = 0.25  # at most, as a row on a surface is seldom between two others
_FARTHEST = 12.0  # cells are even in asinh, up to this
_SAMPLED, _PAIRS = 5000, 2**19


class Lattice(NamedTuple):
    """Cells along one covariate or two, which widen in the tails."""

    origin: np.ndarray
    spread: np.ndarray
    spacing: np.ndarray  # the usual gap between neighbouring values, in spreads
    period: float

    @classmethod
    def of(cls, points: np.ndarray, period: float, hosts: Hosts) -> "Lattice":
        chosen = some_rows(len(points), int(hosts.total(len(points))), _SAMPLED)
        points = hosts.joined(points[chosen])
        low, middle, high = np.quantile(points, [0.05, 0.5, 0.95], 0)
        whole = np.ptp(points, 0)
        spread = np.where(high > low, high - low, np.where(whole > 0, whole, period or 1))
        gaps = (np.sort(np.diff(np.unique(column))) for column in points.T)
        spacing = [each[(len(each) - 1) // 2] if len(each) else 0 for each in gaps]
        return cls(middle, spread, spacing / spread, period)

    @property
    def _step(self) -> float:
        return _CELL * len(self.origin)

    def places(self, points: np.ndarray) -> np.ndarray:
        """Cell k is centred on k."""
        compressed = np.arcsinh((points - self.origin) / self.spread)
        return compressed.clip(-_FARTHEST, _FARTHEST) / self._step

    def numbers(self, places: np.ndarray) -> np.ndarray:
        """Of the cells that hold some places."""
        half = round(_FARTHEST / self._step)
        return (np.rint(places).astype(int) + half) @ (2 * half + 1) ** np.arange(len(self.origin))

    def centres(self, numbers: np.ndarray) -> np.ndarray:
        half = round(_FARTHEST / self._step)
        side = 2 * half + 1
        return numbers[:, None] // side ** np.arange(len(self.origin)) % side - half

    def distances(self, places: np.ndarray, cells: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """From each place to each cell, less some `slack` along each covariate."""
        at, centres = np.sinh(places * self._step), cells * self._step
        gaps = abs(at[:, None] - np.sinh(centres))
        if self.period:
            gaps = np.minimum(gaps, abs(self.period / self.spread - gaps))
        gaps -= slack + np.cosh(centres) * self._step / 2
        return np.sqrt(np.square(np.maximum(gaps, 0)).sum(-1))


def _blocks(places: np.ndarray, cells: int) -> list[np.ndarray]:
    return np.array_split(places, 1 + len(places) * cells // _PAIRS)


class Scope(NamedTuple):
    """Those that one of the `Terms.smooth` applies to, or one group of them."""

    term: int
    level: int | None = None  # the reference level of its `by`, which has no curve of its own
    sign: int = 0  # of its factor, if that has two values

    @property
    def is_shared(self) -> bool:
        """Whether curves in the same covariate cannot be told apart without these rows."""
        return self.level is not None or self.sign != 0

    def columns(self, terms: Terms) -> slice:
        """Those of the term, among the smooth and surface columns."""
        first = sum(len(other.variables) for other in terms.smooth[: self.term])
        return slice(first, first + len(terms.smooth[self.term].variables))

    def describe(self, terms: Terms) -> str:
        smooth = terms.smooth[self.term]
        name = ", ".join(variable.label for variable in smooth.variables)
        name = f"({name})" if len(smooth.variables) > 1 else name
        if smooth.by is None or not (smooth.level or self.sign):
            return name
        if smooth.level is None:
            return f"{name} for the {'higher' if self.sign > 0 else 'lower'} {smooth.by.label}"
        number = smooth.level.number if self.level is None else self.level
        return f"{name} for {smooth.by.short_label} = {terms.levels[smooth.by.code][number]}"

    def among(self, terms: Terms, x: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Which of some rows these are, and their covariates: (rows, 1 or 2)."""
        smooth, own = terms.smooth[self.term], self.columns(terms)
        columns = (x.smooth + x.surfaces)[own]
        factor, chosen = x.modifiers[own.start].factor, np.asarray(np.isfinite(columns).all(0))
        if self.level is not None and smooth.by is not None:
            chosen &= x.categorical[terms.categorical.index(smooth.by)] == self.level
        elif factor is not None:
            chosen &= self.sign * factor > 0 if self.sign else abs(factor) > 0
        return chosen, np.stack([column[chosen] for column in columns], 1)


class Region(NamedTuple):
    """The cells that hold some rows, and how far each reaches."""

    rows: Scope
    lattice: Lattice
    cells: np.ndarray
    reach: np.ndarray
    is_uncensored: bool  # whether censored rows were left out

    @classmethod
    def of(
        cls, rows: Scope, lattice: Lattice, points: np.ndarray, is_uncensored: bool, hosts: Hosts
    ) -> "Region":
        counts = np.bincount(lattice.numbers(lattice.places(points)))
        numbers, held = hosts.joined(np.flatnonzero(counts)), hosts.joined(counts[counts > 0])
        cells, place = np.unique(numbers, return_inverse=True)
        counts, centres = np.bincount(place, held), lattice.centres(cells)

        def to_neighbours(some: np.ndarray) -> np.ndarray:
            apart = lattice.distances(some, centres, np.zeros(1))
            order = np.argsort(apart, 1)[:, :_NEIGHBOURS]
            too_few = (np.cumsum(counts[order], 1) < _NEIGHBOURS)[:, :-1].sum(1, keepdims=True)
            return np.take_along_axis(apart, np.take_along_axis(order, too_few, 1), 1)[:, 0]

        reach, sparse = np.zeros(len(cells)), counts < _NEIGHBOURS
        if sparse.any():
            found = np.concatenate(list(map(to_neighbours, _blocks(centres[sparse], len(cells)))))
            ends = np.stack([centres.min(0), centres.max(0)])
            extent = lattice._replace(period=0).distances(ends[:1], ends[1:], np.zeros(1))
            most = np.inf if len(lattice.origin) == 1 else _SURFACE_REACH
            reach[sparse] = np.minimum(found, min(_MOST_REACH * extent.item(), most))
        return cls(rows, lattice, cells, reach, is_uncensored)

    def beyond(self, points: np.ndarray, *, strictly: bool = False) -> np.ndarray:
        """How many spreads each point lies out of reach; 0 where it is supported.

        `strictly` does not overlook a gap for being small.
        """
        lattice, found = self.lattice, np.zeros(len(points))
        places = lattice.places(points)
        empty = ~np.isin(lattice.numbers(places), self.cells)
        if not len(self.cells):
            return found + 1
        if empty.any():
            some, back = np.unique(np.rint(8 * places[empty]) / 8, return_inverse=True, axis=0)
            centres = lattice.centres(self.cells)
            # The rounding above must not open a hole halfway between two values.
            slack = np.maximum(lattice.spacing / 2 + _CELL / 2, 0 if strictly else _LEAST_REACH)
            least = [
                (lattice.distances(block, centres, slack) - self.reach).min(1)
                for block in _blocks(some, len(centres))
            ]
            found[empty] = np.maximum(np.concatenate(least), 0)[back.ravel()]
        return found


def _groups(terms: Terms, x: Columns, hosts: Hosts) -> Iterator[Scope]:
    for term, smooth in enumerate(terms.smooth):
        factor = x.modifiers[term].factor if smooth.origin else None
        if factor is not None and not hosts.total((~np.isin(factor, hosts.ends(factor))).sum()):
            yield from (Scope(term, sign=sign) for sign in (-1, 1))
        else:
            yield Scope(term)
    for part in terms.uncurved:
        others = [j for j, smooth in enumerate(terms.smooth) if smooth.term == part.term]
        if part.level and part.role == "reference" and others:
            yield Scope(others[0], part.level.number)


def regions_of(terms: Terms, x: Columns, closed: list[np.ndarray], hosts: Hosts) -> list[Region]:
    """`closed` says which rows have a lower end and which an upper one, if y is censored.

    Rows that are all censored on one side do not say where a curve is.
    """
    sides = [side for side in closed if hosts.total((~side).sum())]
    found = []
    for rows in _groups(terms, x, hosts):
        chosen, points = rows.among(terms, x)
        lattice = Lattice.of(points, terms.smooth[rows.term].period, hosts)
        for kept in [points[side[chosen]] for side in sides] or [points]:
            found.append(Region.of(rows, lattice, kept, bool(sides), hosts))
    return found


def distances(regions: list[Region], terms: Terms, x: Columns) -> Iterator[np.ndarray]:
    """For each region, how far each of some rows lies beyond it; 0 for a row of another group."""
    for region in regions:
        chosen, points = region.rows.among(terms, x)
        found = np.zeros(len(chosen))
        found[chosen] = region.beyond(points)
        yield found
