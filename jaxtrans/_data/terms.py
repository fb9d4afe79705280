"""A model's terms, and how they turn a table into numbers."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._data import table as tables
from jaxtrans._data import times
from jaxtrans._data.columns import Columns, Modifier
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.language.formula import Formula
from jaxtrans._data.language.partners import Partner, paired_columns
from jaxtrans._data.language.polynomials import Polynomial
from jaxtrans._data.levels import codes_in
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.smooths import Smooth, parts_of
from jaxtrans._data.table import Table
from jaxtrans._data.validation import check_finite
from jaxtrans._errors import InputError
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.row_passes import rowwise


@dataclasses.dataclass(frozen=True)
class Terms:
    """What the model is made of. `levels` is keyed by a variable's code."""

    response: Variable
    written: list[Smooth]  # in the order of the formula
    categorical: list[Variable]
    products: list[tuple[Variable, ...]]  # linear terms and interactions
    levels: dict[str, list[str]]  # of every categorical variable
    inputs: list[str] | None = None  # the columns of X, for new data that comes without names
    named: bool = True  # whether X had column names
    # For each variable of each product, whether its first level gets no column.
    contrasts: list[list[bool]] = dataclasses.field(default_factory=list)
    single: list[str] = dataclasses.field(default_factory=list)  # columns compared in float32
    scale: "Terms | None" = None  # those of log σ
    implied: list[str] = dataclasses.field(default_factory=list)  # terms that only a `by` asked for
    # These depend on the rows, and are empty until the terms are `settled`.
    smooth: list[Smooth] = dataclasses.field(default_factory=list)  # curves, and then surfaces
    uncurved: list[Smooth] = dataclasses.field(default_factory=list)  # levels without a curve
    polynomials: dict[str, Polynomial] = dataclasses.field(default_factory=dict)
    clocks: dict[str, str] = dataclasses.field(default_factory=dict)  # by column; see `times`
    weights: str | None = None  # the column that holds them
    effects: list[str] = dataclasses.field(default_factory=list)  # factors with fixed effects
    # Those of them that are absorbed, the units first. The others are among the categories.
    absorbed: list[Variable] = dataclasses.field(default_factory=list)
    logit: "Terms | None" = None  # those of the log odds of y > 0, in a model with zeros
    partners: list[Partner] = dataclasses.field(default_factory=list)  # those that may interact

    @classmethod
    def of_columns(cls, table: Table, response: str, reserved: list[str]) -> "Terms":
        """Every numeric column is a smooth term, and every other a categorical one."""
        names = [name for name in table.columns if name not in reserved]
        variables = [Variable.column(name) for name in names]
        categorical = [variable for variable in variables if variable.is_categorical(table)]
        smooth = [Smooth((variable,)) for variable in variables if variable not in categorical]
        levels: dict[str, list[str]] = {variable.code: [] for variable in categorical}
        return cls(Variable.column(response), smooth, categorical, [], levels, names, table.named)

    @classmethod
    def of_formula(cls, formula: Formula, table: Table) -> "Terms":
        terms = cls(formula.response, [], [], [], {})
        factors = list(itertools.chain(*formula.terms))
        plain = [f.by if isinstance(f, Smooth) else f for f in factors]
        terms.levels.update({v.code: [] for v in plain if v and v.is_categorical(table)})
        terms = terms.with_effects([variable.as_label(table) for variable in formula.effects])
        for term in formula.terms:
            variables = tuple(factor for factor in term if isinstance(factor, Variable))
            if len(term) > max(len(variables), 1):
                raise InputError(
                    "A smooth term cannot be part of an interaction with : or *. For a curve in "
                    "each level of g, or a coefficient of g that varies, write s(x, by=g); for a "
                    "smooth interaction of two numeric covariates, write s(x1, x2)."
                )
            if isinstance(term[0], Smooth):
                terms.written.append(term[0])
            elif len(term) == 1 and variables[0].code in terms.levels:
                if variables[0].bare not in (factor.bare for factor in formula.effects):
                    terms.categorical.append(variables[0])
            else:
                terms.products.append(variables)
        terms.written[:] = map(terms._completed, terms.written)
        for code in terms.levels.keys() - {variable.code for variable in terms.variables}:
            del terms.levels[code]
        if any(variable.columns == formula.response.columns for variable in terms.variables):
            raise InputError(
                f"The response {formula.response.label} also appears among the covariates. Remove "
                "it from the right of the ~."
            )
        stepped = {name for v in terms.variables if v.has_steps for name in v.columns}
        single = [name for name in stepped if tables.precision(table.raw(name)) == np.float32]
        return dataclasses.replace(terms, contrasts=terms._contrasts(), single=sorted(single))

    def with_effects(self, factors: Sequence[Variable]) -> "Terms":
        """With fixed effects for some factors, which take precedence over the other categories."""
        return dataclasses.replace(
            self,
            categorical=[*factors, *self.categorical],
            levels=self.levels | {factor.code: [] for factor in factors},
            effects=[factor.code for factor in factors],
        )

    def without(self, variables: Collection[Variable]) -> "Terms":
        """Without some variables, none of which shares a term with another."""
        codes = {variable.code for variable in variables}
        products = [product[0].code not in codes for product in self.products]
        rest = dataclasses.replace(
            self,
            written=[s for s in self.written if s.variables[0].code not in codes],
            smooth=[s for s in self.smooth if s.variables[0].code not in codes],
            categorical=[v for v in self.categorical if v.code not in codes],
            products=list(itertools.compress(self.products, products)),
            contrasts=list(itertools.compress(self.contrasts, products)),
            levels={code: own for code, own in self.levels.items() if code not in codes},
            polynomials={code: own for code, own in self.polynomials.items() if code not in codes},
            effects=[code for code in self.effects if code not in codes],
            partners=[each for each in self.partners if each.variable.code not in codes],
        )
        gone = {name for variable in variables for name in variable.columns}
        gone -= {name for variable in rest.variables for name in variable.columns}
        return dataclasses.replace(
            rest,
            clocks={name: clock for name, clock in self.clocks.items() if name not in gone},
            single=[name for name in self.single if name not in gone],
        )

    def _completed(self, smooth: Smooth) -> Smooth:
        """Give a `by` a term of its own, which holds the constant of each of its curves."""
        by = smooth.by
        if by is None:
            return smooth
        columns = {name for variable in smooth.every_variable for name in variable.columns}
        for product in self.products:
            is_line = set(product) == set(smooth.every_variable)
            is_smooth = not any(v.has_steps for v in product if v.columns != by.columns)
            same = {name for variable in product for name in variable.columns} == columns
            if same and is_smooth and len(product) == 2 and not is_line:
                raise InputError(
                    f"{smooth.term} can take the shape of {product_name(product)}, so the data "
                    "cannot tell them apart. Remove one of them."
                )
        if by.code in self.levels:
            own = next((v for v in self.categorical if v.bare == by.bare), None)
            if own is not None:
                return dataclasses.replace(smooth, by=own)
            self.categorical.append(by)
        elif (by,) in self.products or Smooth((by,)) in map(Smooth.without_bandwidth, self.written):
            return smooth
        else:
            self.products.append((by,))
        self.implied.append(by.code)
        return smooth

    def _contrasts(self) -> list[list[bool]]:
        """As in R, a category loses its first level if the model spans the product without it.

        An earlier product spans it if that one has more variables, and those are categories.
        """
        products = [frozenset(map(self._span, product)) for product in self.products]
        lines = [each for each in self.written if not each.period]
        smooth = [s.variables for s in lines if s.by is None or s.by.code in self.levels]
        held = {frozenset(), *products}
        held |= {frozenset(map(self._span, s.every_variable)) for s in lines}
        held |= {frozenset([self._span(v)]) for v in itertools.chain(self.categorical, *smooth)}
        categories = {self._span(v) for v in self.variables if v.code in self.levels}

        def spanned(margin: frozenset[str], before: int) -> bool:
            wider = (other for other in products[:before] if margin < other)
            return margin in held or any(other - margin <= categories for other in wider)

        return [
            [v.code in self.levels and spanned(products[k] - {self._span(v)}, k) for v in product]
            for k, product in enumerate(self.products)
        ]

    def _span(self, variable: Variable) -> str:
        """A key that a category has whatever its base, and whether it is after the bar or not."""
        return f"C({variable.bare})" if variable.code in self.levels else variable.code

    def settled(
        self, values: dict[str, Any], levels: dict[str, list[str]], hosts: Hosts
    ) -> "Terms":
        """The terms for some rows, given what `evaluate` returns for them and their levels."""
        groups = {s.by for s in self.written if s.by and s.by.code in levels}
        coded = values | {by.code: codes_in(by, levels[by.code], values[by.code]) for by in groups}
        parts = sorted(parts_of(self.written, coded, levels, hosts), key=lambda s: len(s.variables))
        return dataclasses.replace(
            self,
            levels=levels,
            smooth=[part for part in parts if part.role == "curve"],
            uncurved=[part for part in parts if part.role != "curve"],
            polynomials={
                v.code: Polynomial.of(v.label, values[v.code], v.degree, hosts)
                for v in self.variables
                if v.degree
            },
        )

    @property
    def curves(self) -> list[Smooth]:
        return [smooth for smooth in self.smooth if len(smooth.variables) == 1]

    @property
    def axes(self) -> list[Variable]:
        """The variable of each smooth column."""
        return [variable for smooth in self.smooth for variable in smooth.variables]

    @property
    def lines(self) -> list[Smooth]:
        """The levels that have a line for a curve. Their columns are the last linear ones."""
        return [part for part in self.uncurved if part.role == "line"]

    @property
    def smooth_names(self) -> list[str]:
        return [smooth.name for smooth in self.smooth]

    @property
    def smooth_terms(self) -> list[Smooth]:
        """The written ones: curves, and then surfaces."""
        return sorted(self.written, key=lambda smooth: len(smooth.variables))

    def parts_of(self, smooth: Smooth) -> list[Smooth]:
        """What a written term became: itself, or a part for each level in their order."""
        parts = [part for part in self.smooth + self.uncurved if part.term == smooth.term]
        return sorted(parts, key=lambda part: part.level.number if part.level else 0)

    @property
    def names(self) -> list[str]:
        smooth, products = (s.term for s in self.smooth_terms), map(product_name, self.products)
        return [*smooth, *(variable.label for variable in self.categorical), *products]

    @property
    def implied_names(self) -> list[str]:
        return [variable.label for variable in self.variables if variable.code in self.implied]

    @property
    def groups(self) -> list[tuple[Variable, ...]]:
        """The variables of each term."""
        smooth = (each.every_variable for each in self.written)
        factors = ((variable,) for variable in self.categorical + self.absorbed)
        return [*smooth, *factors, *self.products]

    def panel_factors(self, rows: int) -> list[Variable]:
        """Those with fixed effects, and any category with as many levels as a panel's units."""
        by_code = {variable.code: variable for variable in self.categorical + self.absorbed}
        many = (code for code in by_code if biases_likelihood(len(self.levels[code]), rows))
        return [by_code[code] for code in dict.fromkeys([*self.effects, *many])]

    @property
    def variables(self) -> list[Variable]:
        return list(
            {variable.code: variable for group in self.groups for variable in group}.values()
        )

    @property
    def columns(self) -> list[str]:
        """Those that any part of the model uses."""
        variables = (variable for part in self.every_part for variable in part.variables)
        return list(dict.fromkeys(name for v in variables for name in v.columns))

    @property
    def covariate_columns(self) -> list[str]:
        """Those that do more than label fixed effects."""
        variables = (
            v for part in self.every_part for v in part.variables if v.code not in self.effects
        )
        return list(dict.fromkeys(name for v in variables for name in v.columns))

    @property
    def parts(self) -> list["Terms"]:
        """Those of m, and of any scale."""
        return [self] if self.scale is None else [self, self.scale]

    @property
    def every_part(self) -> list["Terms"]:
        """With any logit last."""
        return self.parts if self.logit is None else [*self.parts, self.logit]

    def _choices(self) -> Iterator[list[Sequence[int | None]]]:
        """For each variable of each product: its levels or powers that get a column, or None."""
        for product, contrasts in zip(self.products, self.contrasts, strict=True):
            yield [
                range(first, len(self.levels[v.code]))
                if v.code in self.levels
                else range(1, v.degree + 1) or [None]
                for v, first in zip(product, contrasts, strict=True)
            ]

    @property
    def widths(self) -> list[int]:
        """How many linear columns each product makes."""
        return [math.prod(map(len, choices)) for choices in self._choices()]

    @property
    def linear_count(self) -> int:
        return sum(self.widths) + len(self.lines)

    @property
    def rows_needed(self) -> int:
        parameters = (
            1 + self.linear_count + sum(len(self.levels[v.code]) - 1 for v in self.categorical)
        )
        return rows_needed(max(parameters, 1), [len(smooth.variables) for smooth in self.written])

    @property
    def linear(self) -> list[list[tuple[Variable, int | None]]]:
        """The factors of each linear column: variables, each with any level or power."""
        products = [
            list(zip(product, choice, strict=True))
            for product, choices in zip(self.products, self._choices(), strict=True)
            for choice in itertools.product(*choices)
        ]
        lines = (
            zip(s.every_variable, (None, s.level.number), strict=True)
            for s in self.lines
            if s.level
        )
        return products + list(map(list, lines))

    @property
    def linear_bases(self) -> list[int]:
        """For each linear column, how many of its factors are categories at their base."""
        return [sum(level == 0 for _, level in column) for column in self.linear]

    @property
    def linear_names(self) -> list[str]:
        return [":".join(self.level_name(*part) for part in column) for column in self.linear]

    def level_name(self, variable: Variable, level: int | None) -> str:
        if level is None:
            return variable.label
        name = level if variable.degree else self.levels[variable.code][level]
        return f"{variable.label}[{name}]"

    def level_names(self, factors: Sequence[Variable]) -> set[str]:
        """Those of some factors' coefficients; an absorbed one has none."""
        tabled = (variable for variable in factors if variable in self.categorical)
        return {self.level_name(v, k) for v in tabled for k in range(len(self.levels[v.code]))}

    @property
    def effect_names(self) -> set[str]:
        """The coefficients that stand for fixed effects, which are reported apart."""
        return self.level_names([v for v in self.categorical if v.code in self.effects])

    def check_labels(self, table: Table) -> None:
        """Those of the user's data. A saved model's rows are taken as they were fitted."""
        factors = (v for part in self.every_part for v in part.variables if v.code in part.levels)
        for name in (name for v in factors for name in v.columns if v.is_column(name)):
            if name in table.columns:  # new rows need not have one that is set
                tables.check_not_merged(name, table.raw(name))

    def clocks_in(self, table: Table) -> dict[str, str]:
        """The clock of each column that holds numbers or dates."""
        found = {name: times.clock_of(name, table.raw(name)) for name in self.columns}
        clocks = {name: clock for name, clock in found.items() if clock is not None}
        for variable in self.variables:
            own = {name: clocks[name] for name in variable.columns if name in clocks}
            times.check_alike(variable.label, own)
        return clocks

    def on_clocks(self, table: Table) -> Table:
        """New rows, with their dates read as the fit's were. Doing so again changes nothing."""
        for name, clock in self.clocks.items():
            values = times.on_clock(name, table.raw(name), clock)
            table = table if values is table.raw(name) else table.replaced(name, values)
        return table

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Each variable's numbers or categories, by its code."""
        values: dict[str, Any] = {}
        table = self.on_clocks(table)
        for name in self.single:
            # A row that is taken out of a frame has been widened.
            if table.raw(name).dtype.kind in "fO" and tables.kind_of(table.raw(name)) == "number":
                narrow = tables.numbers(name, table.raw(name)).astype(np.float32)
                table = table.replaced(name, narrow)
        for variable in self.variables:
            if variable.code in self.levels:
                values[variable.code] = variable.categories(table, self.levels[variable.code])
            else:
                values[variable.code] = variable.numbers(table)
                check_finite(variable.label, values[variable.code])
        for variable in itertools.chain(*(smooth.variables for smooth in self.written)):
            if variable.code in self.levels:
                raise InputError(f"{variable.label} is categorical, so it cannot go inside s().")
        return values

    def codes(self, values: dict[str, Any]) -> dict[str, np.ndarray]:
        """Each categorical variable's level in each row, from what `evaluate` returns."""
        categorical = (v for v in self.variables if v.code in self.levels)
        return {
            v.code: codes_in(v, self.levels[v.code], values[v.code], v.code in self.effects)
            for v in categorical
        }

    def encode(self, values: dict[str, Any]) -> Columns:
        """The columns of the design, from what `evaluate` returns."""
        values = values | self.codes(values)
        powers = {code: list(p.columns(values[code])) for code, p in self.polynomials.items()}

        def part(variable: Variable, level: int | None) -> np.ndarray:
            if level is None:
                return values[variable.code]
            if variable.code in powers:
                return powers[variable.code][level - 1]
            return (values[variable.code] == level).astype(float)

        axes = [column for smooth in self.smooth for column in smooth.axes(values)]
        products = self.linear[: self.linear_count - len(self.lines)]
        linear = [functools.reduce(np.multiply, itertools.starmap(part, each)) for each in products]
        return Columns(
            axes[: len(self.curves)],
            axes[len(self.curves) :],
            linear + [smooth.line(values) for smooth in self.lines],
            [values[variable.code] for variable in self.categorical],
            tuple(len(self.levels[variable.code]) for variable in self.categorical),
            [
                Modifier(smooth.factor(values), smooth.period, bandwidth)
                for smooth in self.smooth
                for bandwidth in smooth.bandwidths or [0.0] * len(smooth.variables)
            ],
            tuple(Way(values[v.code], len(self.levels[v.code])) for v in self.absorbed),
            paired_columns(self.partners, values, self.levels) if self.partners else None,
        )


def rows_needed(parameters: int, smooth_covariates: list[int]) -> int:
    """Three rows for a curve, twelve for a surface, one for a parameter, and four for θ and ε."""
    return parameters + 4 + sum(3 * covariates**2 for covariates in smooth_covariates)


def product_name(product: Sequence[Variable]) -> str:
    return ":".join(variable.label for variable in product)


def missing(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return rowwise(np.isnan, values, dtype=bool)
    return values.codes < 0
