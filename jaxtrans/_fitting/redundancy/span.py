"""Which columns lie in the span of others, judged in float64 on the host.

The normal equations square a design's condition number, and cannot tell the cube of a calendar year
from a copy of its square. So only indicators, whose products are exact, go through them; the other
columns go through a QR factorisation of the rows.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxtrans._data.panels.ways import Way
from jaxtrans._fitting.redundancy.absorber import Absorber
from jaxtrans._runtime.hosts import Hosts

_QR_ROWS = 2**14


def _solve_lower(factor: np.ndarray, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    if len(factor) <= 256:  # importing SciPy takes longer than a small fit
        return np.linalg.solve(factor.T if transposed else factor, right)
    from scipy.linalg import solve_triangular

    return solve_triangular(factor, right, int(transposed), lower=True, check_finite=False)


def cholesky(gram: np.ndarray, tolerance: float) -> np.ndarray:
    """The Cholesky factor, with zeros for each column that is a combination of earlier ones."""
    try:
        factor = np.linalg.cholesky(gram)
        if (np.diag(factor) ** 2 > tolerance).all():
            return factor
    except np.linalg.LinAlgError:
        pass
    factor, half = np.zeros_like(gram), len(gram) // 2
    if half and np.diag(gram).max() > tolerance:
        factor[:half, :half] = first = cholesky(gram[:half, :half], tolerance)
        kept = np.flatnonzero(np.diag(first))
        below = _solve_lower(first[np.ix_(kept, kept)], gram[kept, half:]).T
        factor[half:, kept] = below
        factor[half:, half:] = cholesky(gram[half:, half:] - below @ below.T, tolerance)
    return factor


class Factored(NamedTuple):
    """Some indicators, less each that is a combination of those before it."""

    kept: np.ndarray
    dependent: np.ndarray
    factor: np.ndarray

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """The least-squares coefficients, from the sums of some columns in every level."""
        coefficients = np.zeros_like(sums)
        halfway = _solve_lower(self.factor, sums[self.kept])
        coefficients[self.kept] = _solve_lower(self.factor, halfway, transposed=True)
        return coefficients


class Indicators:
    """The intercept, numbered 0, and then every level of every category.

    With an `absorber`, they stand for what is left of them beside its effects.
    """

    def __init__(
        self,
        codes: list[np.ndarray],
        levels: tuple[int, ...],
        rows: int,
        hosts: Hosts,
        absorber: Absorber | None,
    ) -> None:
        self.codes, self.rows, self.hosts, self.absorber = codes, rows, hosts, absorber
        starts = list(itertools.accumulate(levels, initial=1))
        self.blocks = list(itertools.starmap(slice, itertools.pairwise(starts)))
        gram = np.zeros((starts[-1],) * 2)
        for j, k in itertools.combinations(range(len(levels)), 2):
            cells = codes[j].astype(np.int64) * levels[k] + codes[k]
            counts = np.bincount(cells, minlength=levels[j] * levels[k])
            gram[self.blocks[j], self.blocks[k]] = counts.reshape(levels[j], levels[k])
        sizes = self._sums(None)
        gram[0, 1:] = sizes[1:]
        self.gram = hosts.total(gram + gram.T + np.diag(sizes))
        # The commonest level is the base that conditions the rest best.
        self.bases = [block.start + int(self.gram[0, block].argmax()) for block in self.blocks]
        if absorber is not None and codes:
            self.gram[1:, 1:] -= absorber.explained(list(map(Way, codes, levels)))

    def _sums(self, values: np.ndarray | None) -> np.ndarray:
        pairs = zip(self.codes, self.blocks, strict=True)
        tables = (np.bincount(codes, values, block.stop - block.start) for codes, block in pairs)
        return np.concatenate([[self.rows if values is None else values.sum()], *tables])

    def sums(self, columns: list[np.ndarray]) -> np.ndarray:
        found = np.reshape([self._sums(column) for column in columns], (-1, len(self.gram)))
        return self.hosts.total(found.T.astype(float))

    def read(self, coefficients: np.ndarray) -> np.ndarray | float:
        pairs = zip(self.codes, self.blocks, strict=True)
        return sum((coefficients[block][codes] for codes, block in pairs), coefficients[0])

    def free(self, category: int) -> list[int]:
        """The levels of a category but its base."""
        block = self.blocks[category]
        return [k for k in range(block.start, block.stop) if k != self.bases[category]]

    def factored(self, categories: list[int]) -> Factored:
        intercept, error = ([0], 1e-12) if self.absorber is None else ([], 1e-8)
        order = np.array([*intercept, *itertools.chain(*map(self.free, categories))], int)
        # A pivot is a sum of squares over rows, and that of an indicator is never small.
        factor = cholesky(self.gram[np.ix_(order, order)], 1e-5 + error * self.gram[0, 0])
        kept = np.diag(factor) > 0
        return Factored(order[kept], order[~kept], factor[np.ix_(kept, kept)])


def _triangle(blocks: Sequence[ArrayLike]) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.vstack(blocks), "r"))


class Partialled(NamedTuple):
    """Numeric columns, centred, as indicators·`levels` + an orthonormal basis·`triangle`."""

    centres: np.ndarray
    spreads: np.ndarray  # the standard deviations
    levels: np.ndarray
    triangle: np.ndarray  # scaled so that a column's norm is a root mean square

    @classmethod
    def of(cls, columns: list[np.ndarray], indicators: Indicators, basis: Factored) -> "Partialled":
        hosts, n = indicators.hosts, indicators.gram[0, 0]
        centres = hosts.total([float(column.sum()) for column in columns]) / n
        rest = [column - centre for column, centre in zip(columns, centres, strict=True)]
        # Dividing by the largest value first keeps the squares in range.
        sizes = np.max(hosts.gather([float(abs(c).max(initial=1e-300)) for c in rest]), 0)
        squares = [float(np.square(c / size).sum()) for c, size in zip(rest, sizes, strict=True)]
        levels = np.zeros((len(indicators.gram), len(columns)))
        absorb = indicators.absorber.remove if indicators.absorber else lambda _: None
        absorb(rest)
        for _ in range(2):  # the second pass removes the rounding error of the first
            step = basis.solve(indicators.sums(rest))
            levels += step
            for column, coefficients in zip(rest, step.T, strict=True):
                column -= indicators.read(coefficients)
            absorb(rest)
        triangle = np.zeros((len(columns),) * 2)
        for start in range(0, indicators.rows, _QR_ROWS) if columns else ():
            rows = np.transpose([column[start : start + _QR_ROWS] for column in rest])
            triangle = _triangle([triangle, rows])
        if hosts.several and columns:
            triangle = _triangle(hosts.gather(triangle.tolist()))
        return cls(centres, sizes * np.sqrt(hosts.total(squares) / n), levels, triangle / n**0.5)


class Remainder(NamedTuple):
    """What is left of a column after its regression on those before it that were kept."""

    combination: np.ndarray  # of the columns that leaves it; this one's entry is 1
    share: float  # its root mean square, over the column's standard deviation
    is_rounding: bool


def remainders(
    columns: Partialled, order: list[int], precision: np.ndarray, floor: np.ndarray
) -> dict[int, Remainder]:
    """Gram–Schmidt on some columns, whose values are right to a relative `precision`.

    A remainder is taken for rounding if the errors of the columns that make it can explain it, or
    if its share is below that column's `floor`.
    """
    size, magnitudes = len(columns.centres), np.hypot(columns.centres, columns.spreads)
    basis, made_of = np.zeros((2, len(order), size))
    found, kept = {}, 0
    for j in order:
        unit = columns.spreads[j] or 1
        rest, combination = columns.triangle[:, j] / unit, (np.arange(size) == j) / unit
        for _ in range(2):
            overlap = basis[:kept] @ rest
            rest = rest - overlap @ basis[:kept]
            combination = combination - overlap @ made_of[:kept]
        share, reach = float(np.linalg.norm(rest)), abs(combination) * magnitudes
        # However roughly the values were stored, a remainder of six digits is more than that.
        explained = max(2e-15 * reach.sum(), min(reach @ precision, 3e-6), floor[j])
        found[j] = Remainder(combination * unit, share, share <= explained)
        if share > explained:
            basis[kept], made_of[kept], kept = rest / share, combination / share, kept + 1
    return found


def is_rounded(values: np.ndarray) -> bool:
    """Whether values look cut to float32, or to seven to ten digits, and are not simply short."""
    values = values[values != np.floor(values)]

    def have(digits: int) -> bool:
        return all(float(f"{value:.{digits}g}") == value for value in values.tolist())

    return not have(6) and (have(10) or bool((values.astype(np.float32) == values).all()))
