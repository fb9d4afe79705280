"""How large each pair's interaction is and, for the strongest, where it has rows."""

from typing import NamedTuple

import numpy as np

from jaxtrans._data.columns import Columns
from jaxtrans._prediction.row_doubts import RowDoubts, note

_NOTABLE = 0.1  # an interaction's size, in standard deviations of the errors


class MapAxis(NamedTuple):
    """One covariate of a map: its levels, its few values, or short stretches of its range."""

    covariate: int
    points: np.ndarray
    edges: np.ndarray | None = None  # of the stretches

    def of(self, values: np.ndarray) -> np.ndarray:
        between = (self.points[1:] + self.points[:-1]) / 2
        return np.searchsorted(between if self.edges is None else self.edges[1:-1], values)


class PairMap(NamedTuple):
    first: MapAxis
    second: MapAxis
    values: np.ndarray  # on the working scale
    rows: np.ndarray  # how many each cell has

    def is_unseen(self, columns: list[np.ndarray]) -> np.ndarray:
        """Which rows lie in an empty cell, with none but empty ones along any range beside it."""
        seen = self.rows > 0
        for axis, cells in enumerate((self.first, self.second)):
            if cells.edges is not None:
                places = np.arange(seen.shape[axis])
                sides = (seen.take(places + step, axis, mode="clip") for step in (-1, 1))
                seen = np.any([seen, *sides], 0)
        return ~seen[tuple(each.of(columns[each.covariate]) for each in (self.first, self.second))]


class TriedPair(NamedTuple):
    first: str
    second: str
    size: float  # the root mean square over the rows, on the working scale
    relative: float  # the same over the errors' standard deviation
    freedom: float
    products: int
    is_found: bool  # whether it has not been shrunk away
    picture: PairMap | None = None

    @property
    def name(self) -> str:
        return f"{self.first}:{self.second}"


def note_unseen(pairs: list[TriedPair], x: Columns, doubts: RowDoubts) -> None:
    assert x.paired is not None
    columns = x.paired.smooth + x.paired.categorical
    for pair in pairs:
        if pair.picture is None or pair.relative < _NOTABLE:
            continue
        name = f"{pair.first} and {pair.second}"
        note(doubts.unseen_pairs, name, pair.picture.is_unseen(columns))
