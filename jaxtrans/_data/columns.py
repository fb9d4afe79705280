"""Encoded covariates, and their way into the core's layout."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Stacks
from jaxtrans._data.panels.ways import Way
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.row_passes import by_parts
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing.size_classes import SizeClass


class Modifier(NamedTuple):
    """How a smooth column enters the model."""

    factor: np.ndarray | None = None  # on its curve, in each row
    period: float = 0.0  # the column then holds the place within the cycle
    bandwidth: float = 0.0  # the term's own

    def times(self, values: np.ndarray) -> np.ndarray:
        return values if self.factor is None else values * self.factor

    def among(self, values: np.ndarray) -> np.ndarray:
        """The values in the rows that the curve applies to."""
        return values if self.factor is None else values[self.factor != 0]

    def take(self, rows: np.ndarray) -> "Modifier":
        return self if self.factor is None else self._replace(factor=self.factor[rows])


class Columns(NamedTuple):
    """A surface has two columns, and a missing category has the code −1."""

    smooth: list[np.ndarray]
    surfaces: list[np.ndarray]
    linear: list[np.ndarray]
    categorical: list[np.ndarray]
    levels: tuple[int, ...]
    modifiers: list[Modifier]  # of the smooth columns, and then of the surfaces'
    absorbed: tuple[Way, ...] = ()  # the units first
    paired: "Columns | None" = None  # those that may interact, as curves and categories

    @property
    def terms(self) -> Shape:
        """The terms of each kind, with their tables not yet sized."""
        counts = (len(self.smooth), len(self.surfaces) // 2, self.levels, len(self.linear))
        return Shape(*counts, 0, 0, absorbed=tuple(way.size for way in self.absorbed)).having(
            scaled=[modifier.factor is not None for modifier in self.modifiers],
            periods=[modifier.period for modifier in self.modifiers],
            bandwidths=[modifier.bandwidth for modifier in self.modifiers],
        )

    @property
    def factors(self) -> list[Way]:
        """The categories, and then the absorbed factors."""
        return [*map(Way, self.categorical, self.levels), *self.absorbed]

    def read(self, tables: Sequence[np.ndarray]) -> np.ndarray | float:
        """Each row's sum over some tables, one for each absorbed factor."""
        return sum(
            (table[way.codes] for table, way in zip(tables, self.absorbed, strict=False)), 0.0
        )

    @property
    def lines(self) -> list[np.ndarray]:
        """The straight line within each smooth column's term."""
        return list(map(Modifier.times, self.modifiers, self.smooth + self.surfaces))

    def ranges(self, hosts: Hosts, linear: bool = True) -> np.ndarray:
        """The ends of each smooth, surface and linear column over all hosts: (columns, 2)."""
        both = zip(self.smooth + self.surfaces, self.modifiers, strict=True)
        ends = [(0.0, m.period) if m.period else hosts.ends(m.among(c)) for c, m in both]
        return np.reshape(ends + list(map(hosts.ends, self.linear * linear)), (-1, 2))

    def take(self, rows: np.ndarray) -> "Columns":
        kinds = (*self.numeric, self.categorical)
        smooth, surfaces, linear, codes = ([c[rows] for c in kind] for kind in kinds)
        modifiers = [modifier.take(rows) for modifier in self.modifiers]
        absorbed = tuple(Way(way.codes[rows], way.size) for way in self.absorbed)
        paired = self.paired and self.paired.take(rows)
        return Columns(smooth, surfaces, linear, codes, self.levels, modifiers, absorbed, paired)

    @property
    def numeric(self) -> list[list[np.ndarray]]:
        return [self.smooth, self.surfaces, self.linear]

    def kinds(self, rows: slice, size_class: SizeClass | None) -> list["Kind"]:
        """Some rows of the sparse columns, of the linear columns and of any factors."""
        sparse = [column[rows] for column in self.smooth + self.surfaces]
        sparse += [np.maximum(codes[rows], 0) for codes in self.categorical]
        linear, scaled = [column[rows] for column in self.linear], self.terms.scaled
        size_class = size_class or SizeClass(len(sparse), len(linear), 0, 0, bool(scaled))
        kinds = [
            Kind(dict(enumerate(sparse)), size_class.sparse),
            Kind(dict(enumerate(linear)), size_class.linear),
        ]
        factors = {j: m.factor[rows] for j, m in enumerate(self.modifiers) if m.factor is not None}
        return [*kinds, Kind(factors, size_class.sparse, 1.0)] if size_class.factors else kinds

    def stacks(
        self, rows: slice, size_class: SizeClass | None, chunks: int, length: int, dtype: DTypeLike
    ) -> Stacks:
        """Some rows in the core's layout."""
        return Stacks(*(kind.stack(chunks, length, dtype) for kind in self.kinds(rows, size_class)))


class Kind(NamedTuple):
    """The columns of one stack, by their places. The other places hold a constant."""

    columns: dict[int, np.ndarray]
    width: int
    fill: float = 0.0

    def spare(self, rows: int) -> np.ndarray:
        """The constant column, which is empty if padding it with zeros gives the same."""
        return np.broadcast_to(self.fill, rows if self.fill else 0)

    def stack(self, chunks: int, length: int, dtype: DTypeLike) -> Array:
        constant = self.spare(chunks * length)
        columns = [self.columns.get(j, constant) for j in range(self.width)]
        return as_array(split(columns, self.width, chunks, length, dtype))


def split(
    columns: list[np.ndarray], width: int, chunks: int, length: int, dtype: DTypeLike
) -> np.ndarray:
    """Copy columns into a zero-padded array of shape (chunks, width, length)."""
    size = chunks * width * length * np.dtype(dtype).itemsize
    # JAX adopts an aligned buffer without copying it again.
    buffer = np.zeros(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    result = buffer[start : start + size].view(dtype).reshape(chunks, width, length)

    def copy(part: slice) -> None:
        for chunk in range(part.start // max(length, 1), -(-part.stop // max(length, 1))):
            first = max(part.start, chunk * length)
            last = min(part.stop, (chunk + 1) * length)
            for j, column in enumerate(columns):
                values = column[first:last]
                result[chunk, j, first - chunk * length :][: len(values)] = values

    by_parts(copy, max(map(len, columns), default=0))
    return result
