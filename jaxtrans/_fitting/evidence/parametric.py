"""The part of a model that no penalty holds, as a design matrix on the host."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxtrans._data.columns import Columns
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.redundancy.span import cholesky
from jaxtrans._prediction.estimable import Relation
from jaxtrans._runtime.hosts import Hosts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "np.ndarray | csr_array"
_DENSE = 40  # levels
BLOCK = 2**15  # rows


class Parametric(NamedTuple):
    """The intercept, every level, each curve's line and the linear columns, as in a `Relation`.

    Only some are `kept`: no base level, and none that the others determine.
    """

    x: Columns
    names: list[str]  # of the coefficients; "" for the rest
    centres: np.ndarray  # of the numeric columns
    sizes: np.ndarray  # by which each column is divided
    kept: np.ndarray
    means: np.ndarray | None = None  # of the columns in each absorbed unit, which `gram` takes out

    @classmethod
    def of(cls, terms: Terms, x: Columns, aliased: list[str], hosts: Hosts) -> "Parametric":
        """With all the columns that are not known to be redundant."""
        names, is_used = [""], [True]
        for variable, levels in zip(terms.categorical, x.levels, strict=True):
            names += ["", *(terms.level_name(variable, k) for k in range(1, levels))]
            is_used += [k > 0 for k in range(levels)]
        names += [""] * len(x.modifiers) + terms.linear_names
        is_used += [not modifier.period for modifier in x.modifiers] + [True] * len(x.linear)
        lows, highs = np.reshape(list(map(hosts.ends, x.lines + x.linear)), (-1, 2)).T
        sizes = np.r_[np.ones(1 + sum(x.levels)), np.where(highs > lows, highs - lows, 1)]
        kept = np.flatnonzero(np.array(is_used) & ~np.isin(names, aliased))
        return cls(x, names, lows, sizes, kept)

    @property
    def _first_numeric(self) -> int:
        return 1 + sum(self.x.levels)

    def matrix(self, x: Columns, factors: np.ndarray) -> Matrix:
        """Some rows, each times its factor."""
        first, rows = self._first_numeric, len(factors)
        starts = np.cumsum([1, *x.levels])
        places = [np.zeros(rows, int), *map(np.add, x.categorical, starts)]
        numeric = zip(x.lines + x.linear, self.centres, self.sizes[first:], strict=True)
        values = [(column - centre) * (factors / size) for column, centre, size in numeric]
        if first <= _DENSE:
            whole = np.zeros((len(self.names), rows))
            for place in places:
                whole[place, np.arange(rows)] = factors
            whole[first:] = np.reshape(values, (len(values), rows))
            return whole[self.kept].T
        from scipy.sparse import csr_array

        entries = np.column_stack([factors] * len(places) + values)
        columns = np.column_stack(places + [np.full(rows, first + j) for j in range(len(values))])
        ends = np.arange(rows + 1) * entries.shape[1]
        shape = (rows, len(self.names))
        return csr_array((entries.ravel(), columns.ravel(), ends), shape)[:, self.kept]

    def gram(self, rows: np.ndarray, weights: np.ndarray | None = None) -> Matrix:
        """Xᵀ·W·X over some of this process's rows."""

        def of_block(some: np.ndarray) -> Matrix:
            roots = np.ones(len(some)) if weights is None else np.sqrt(weights[some])
            x = self.x.take(some)
            matrix = self.matrix(x, roots)
            if self.means is not None:
                matrix = dense(matrix) - roots[:, None] * self.means[x.absorbed[0].codes]
            return matrix.T @ matrix

        first, *rest = map(of_block, np.array_split(rows, 1 + len(rows) // BLOCK))
        return sum(rest, first)

    def within_units(self, weights: np.ndarray | None, hosts: Hosts) -> "Parametric":
        """Without the intercept, and with each column's means in the absorbed units."""
        from scipy.sparse import csc_array

        design, units = self._replace(kept=self.kept[1:]), self.x.absorbed[0]
        rows, sums = len(units.codes), np.zeros((units.size, len(self.kept) - 1))
        for some in np.array_split(np.arange(rows), 1 + rows // (16 * BLOCK)):
            own = np.ones(len(some)) if weights is None else weights[some]
            members = csc_array(
                (own, units.codes[some], np.arange(len(some) + 1)), (units.size, len(some))
            )
            sums += dense(members @ design.matrix(self.x.take(some), np.ones(len(some))))
        return design._replace(means=hosts.total(sums) / units.totals(weights, hosts)[:, None])

    def relation(self, name: str, direction: np.ndarray, tolerance: float) -> Relation:
        """The combination of the kept columns with these coefficients."""
        whole, first = np.zeros(len(self.names)), self._first_numeric
        whole[self.kept] = direction / self.sizes[self.kept]
        return Relation(name, whole[:first], whole[first:], self.centres, tolerance)


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def independent(gram: np.ndarray, tolerance: float) -> np.ndarray:
    """Which columns keep more than this share of their square, after those before them."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return np.diag(cholesky(gram / sizes / sizes[:, None], tolerance)) > 0
