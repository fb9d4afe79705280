"""A model's terms, and how they turn a table into numbers."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxtrans._core.blocks import Shape
from jaxtrans._core.design import Stacks
from jaxtrans._data import table as tables
from jaxtrans._data.expressions import Variable
from jaxtrans._data.formula import Formula
from jaxtrans._data.table import Table
from jaxtrans._data.validation import check_finite
from jaxtrans._errors import InputError, suggestion
from jaxtrans._runtime.room import Room
from jaxtrans._runtime.runner import as_array


class Columns(NamedTuple):
    """Encoded covariates. A surface has two columns, and a missing category has the code −1."""

    smooth: list[np.ndarray]
    surfaces: list[np.ndarray]
    linear: list[np.ndarray]
    categorical: list[np.ndarray]
    levels: tuple[int, ...]

    @property
    def terms(self) -> Shape:
        """The terms of each kind, with their tables not yet sized."""
        return Shape(len(self.smooth), len(self.surfaces) // 2, self.levels, len(self.linear), 0, 0)

    def take(self, rows: np.ndarray) -> "Columns":
        smooth, surfaces, linear, codes = ([c[rows] for c in kind] for kind in self[:4])
        return Columns(smooth, surfaces, linear, codes, self.levels)

    def stacks(
        self, rows: slice, room: Room | None, chunks: int, length: int, dtype: DTypeLike
    ) -> Stacks:
        """Some rows in the core's layout."""
        strips = [column[rows] for column in self.smooth + self.surfaces]
        strips += [np.maximum(codes[rows], 0) for codes in self.categorical]
        kinds = (strips, [column[rows] for column in self.linear])
        widths = map(len, kinds) if room is None else (room.strips, room.linear)
        both = zip(kinds, widths, strict=True)
        return Stacks(*(as_array(split(*kind, chunks, length, dtype)) for kind in both))


def split(
    columns: list[np.ndarray], width: int, chunks: int, length: int, dtype: DTypeLike
) -> np.ndarray:
    """Copy columns into a zero-padded array of shape (chunks, width, length)."""
    size = chunks * width * length * np.dtype(dtype).itemsize
    # JAX adopts an aligned buffer without copying it again.
    buffer = np.zeros(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    result = buffer[start : start + size].view(dtype).reshape(chunks, width, length)
    for j, values in enumerate(columns):
        full, rest = divmod(len(values), max(length, 1))
        result[:full, j] = values[: full * length].reshape(full, length)
        if rest:
            result[full, j, :rest] = values[full * length :]
    return result


@dataclasses.dataclass(frozen=True)
class Terms:
    """What the model is made of. `levels` is keyed by a variable's code."""

    response: Variable
    smooth: list[tuple[Variable, ...]]  # in the order written; a surface has two variables
    categorical: list[Variable]
    products: list[tuple[Variable, ...]]  # linear terms and interactions
    levels: dict[str, list[str]]  # of every categorical variable
    inputs: list[str] | None = None  # the columns of X, for new data that comes without names
    named: bool = True  # whether X had column names
    # For each variable of each product, whether its first level gets no column.
    contrasts: list[list[bool]] = dataclasses.field(default_factory=list)
    single: list[str] = dataclasses.field(default_factory=list)  # columns compared in float32
    scale: "Terms | None" = None  # those of log σ

    @classmethod
    def of_columns(cls, table: Table, response: str, reserved: list[str]) -> "Terms":
        """Every numeric column is a smooth term, and every other a categorical one."""
        names = [name for name in table.columns if name not in reserved]
        variables = [Variable.column(name) for name in names]
        categorical = [variable for variable in variables if variable.is_categorical(table)]
        smooth: list[Any] = [(variable,) for variable in variables if variable not in categorical]
        levels: dict[str, list[str]] = {variable.code: [] for variable in categorical}
        return cls(Variable.column(response), smooth, categorical, [], levels, names, table.named)

    @classmethod
    def of_formula(cls, formula: Formula, table: Table) -> "Terms":
        terms = cls(formula.response, [], [], [], {})
        outside = (factor for term in formula.terms for factor in term if not factor.smooth)
        plain = dict.fromkeys(factor.variables[0] for factor in outside)
        terms.levels.update({v.code: [] for v in plain if v.is_categorical(table)})
        for term in formula.terms:
            variables = tuple(variable for factor in term for variable in factor.variables)
            if any(factor.smooth for factor in term):
                if len(term) > 1:
                    raise InputError(
                        "A smooth term cannot be part of an interaction with : or *. For a smooth "
                        "interaction of two numeric covariates, write s(x1, x2)."
                    )
                terms.smooth.append(variables)
                continue
            if len(term) == 1 and variables[0].code in terms.levels:
                terms.categorical.append(variables[0])
            else:
                terms.products.append(variables)
        if any(variable.columns == formula.response.columns for variable in terms.variables):
            raise InputError(
                f"The response {formula.response.label} also appears among the covariates. Remove "
                "it from the right of the ~."
            )
        stepped = {name for v in terms.variables if v.has_steps for name in v.columns}
        single = [name for name in stepped if tables.precision(table.raw(name)) == np.float32]
        return dataclasses.replace(terms, contrasts=terms._contrasts(), single=sorted(single))

    def _contrasts(self) -> list[list[bool]]:
        """As in R, a category loses its first level if the model spans the product without it.

        An earlier product spans it if that one has more variables, and those are categories.
        """
        products = [frozenset(v.code for v in product) for product in self.products]
        held = {frozenset(), *products, *(frozenset(v.code for v in t) for t in self.smooth)}
        held |= {frozenset([v.code]) for v in itertools.chain(self.categorical, *self.smooth)}

        def spanned(margin: frozenset[str], before: int) -> bool:
            wider = (other for other in products[:before] if margin < other)
            return margin in held or any(other - margin <= self.levels.keys() for other in wider)

        return [
            [v.code in self.levels and spanned(products[k] - {v.code}, k) for v in product]
            for k, product in enumerate(self.products)
        ]

    @property
    def curves(self) -> list[Variable]:
        return [term[0] for term in self.smooth if len(term) == 1]

    @property
    def surfaces(self) -> list[tuple[Variable, ...]]:
        return [term for term in self.smooth if len(term) == 2]

    @property
    def smooth_names(self) -> list[str]:
        """In the core's order: curves, then surfaces."""
        ordered = sorted(self.smooth, key=len)
        return [f"s({', '.join(variable.label for variable in term)})" for term in ordered]

    @property
    def names(self) -> list[str]:
        products = (":".join(variable.label for variable in term) for term in self.products)
        return [*self.smooth_names, *(variable.label for variable in self.categorical), *products]

    @property
    def variables(self) -> list[Variable]:
        groups = [*self.smooth, self.categorical, *self.products]
        return list({variable.code: variable for group in groups for variable in group}.values())

    @property
    def columns(self) -> list[str]:
        """Those that m or the scale uses."""
        variables = (variable for part in self.parts for variable in part.variables)
        return list(dict.fromkeys(name for v in variables for name in v.columns))

    @property
    def parts(self) -> list["Terms"]:
        return [self] if self.scale is None else [self, self.scale]

    def _choices(self) -> Iterator[list[Sequence[int | None]]]:
        """For each variable of each product: its levels that get a column, or None if numeric."""
        for product, contrasts in zip(self.products, self.contrasts, strict=True):
            yield [
                range(first, len(self.levels[v.code])) if v.code in self.levels else [None]
                for v, first in zip(product, contrasts, strict=True)
            ]

    @property
    def linear_count(self) -> int:
        return sum(math.prod(map(len, choices)) for choices in self._choices())

    @property
    def linear(self) -> list[list[tuple[Variable, int | None]]]:
        """The factors of each linear column: variables, with the level of each categorical one."""
        return [
            list(zip(product, choice, strict=True))
            for product, choices in zip(self.products, self._choices(), strict=True)
            for choice in itertools.product(*choices)
        ]

    @property
    def linear_names(self) -> list[str]:
        return [":".join(self.level_name(*part) for part in column) for column in self.linear]

    def level_name(self, variable: Variable, level: int | None) -> str:
        suffix = "" if level is None else f"[{self.levels[variable.code][level]}]"
        return variable.label + suffix

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Each variable's numbers or categories, by its code."""
        values: dict[str, Any] = {}
        for name in self.single:
            # A row that is taken out of a frame has been widened.
            if table.raw(name).dtype.kind in "fO" and tables.kind_of(table.raw(name)) == "number":
                narrow = tables.numbers(name, table.raw(name)).astype(np.float32)
                table = table.replaced(name, narrow)
        for variable in self.variables:
            if variable.code in self.levels:
                values[variable.code] = variable.categories(table)
            else:
                values[variable.code] = variable.numbers(table)
                check_finite(variable.label, values[variable.code])
        for variable in itertools.chain(*self.smooth):
            if variable.code in self.levels:
                raise InputError(f"{variable.label} is categorical, so it cannot go inside s().")
        return values

    def codes(self, values: dict[str, Any]) -> dict[str, np.ndarray]:
        """Each categorical variable's level in each row, from what `evaluate` returns."""
        categorical = (v for v in self.variables if v.code in self.levels)
        return {
            variable.code: self._codes(variable, values[variable.code]) for variable in categorical
        }

    def encode(self, values: dict[str, Any]) -> Columns:
        """The columns of the design, from what `evaluate` returns."""
        codes = self.codes(values)

        def part(variable: Variable, level: int | None) -> np.ndarray:
            if level is None:
                return values[variable.code]
            return (codes[variable.code] == level).astype(float)

        return Columns(
            [values[variable.code] for variable in self.curves],
            [values[variable.code] for pair in self.surfaces for variable in pair],
            [np.prod([part(*each) for each in column], axis=0) for column in self.linear],
            [codes[variable.code] for variable in self.categorical],
            tuple(len(self.levels[variable.code]) for variable in self.categorical),
        )

    def _codes(self, variable: Variable, values: Any) -> np.ndarray:
        levels = self.levels[variable.code]
        position = {level: k for k, level in enumerate(levels)}
        # A file reader turns "01" into 1 and TRUE into True.
        loosely = {_loose(level): k for k, level in enumerate(levels)}
        mapped = [
            position.get(level, loosely.get(_loose(level), -2)) for level in values.categories
        ]
        codes = np.array([*mapped, -1], np.int32)[values.codes]
        if (codes == -2).any():
            unseen = list(dict.fromkeys(values[codes == -2]))
            raise InputError(
                f"{variable.label} has categories that the fit never saw: "
                f"{', '.join(map(repr, unseen[:10]))}.{suggestion(unseen[0], levels)} The known "
                f"ones are {', '.join(map(repr, levels[:20]))}. Recode those rows or drop them."
            )
        return codes


def _loose(level: str) -> Any:
    try:
        number = float(level)
        if len(level) < 16:
            return number
        # A float32 that was widened has these many digits, and stands for its shortest form.
        with np.errstate(over="ignore"):
            narrow = np.float32(number)
        return float(str(narrow)) if "." in level and float(narrow) == number else level
    except ValueError:
        return level.lower() if level.lower() in ("true", "false") else level


def missing(values: Any) -> np.ndarray:
    return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0
