"""Which coefficients of several models share a row of a table, and what that row is called.

They share one if they measure the same thing, however the formulas spell it. The models' bases and
the rows behind a polynomial are part of what is measured, and are named where the models differ.
"""

import collections
import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.language.polynomials import Polynomial
from jaxtrans._data.smooths import Smooth
from jaxtrans._data.terms import Terms

# A variable apart from its spelling: its expression, and "category", "polynomial" or "number".
Identity = tuple[str, str]


class TableRow(NamedTuple):
    name: str
    qualifier: str  # such as "against west"; empty if the name says it all
    term: Hashable  # what the rows of one term have in common
    own_names: dict[int, str]  # in each of the regressions that has it, by their numbers

    @property
    def title(self) -> str:
        return f"{self.name} ({self.qualifier})" if self.qualifier else self.name

    @property
    def spellings(self) -> list[str]:
        return list(dict.fromkeys([self.name, *self.own_names.values()]))


class _Factor(NamedTuple):
    """One variable of a coefficient."""

    variable: Variable
    identity: Identity
    level: str | None  # or the power of a polynomial
    base: str | None  # the level that it is compared with, if any


class _Coefficient(NamedTuple):
    regression: int
    name: str
    factors: list[_Factor]
    held: list[_Factor]  # the categories that it interacts with; it is the effect at their bases

    @property
    def column(self) -> frozenset[tuple[Identity, str | None]]:
        return frozenset((factor.identity, factor.level) for factor in self.factors)

    @property
    def term(self) -> frozenset[Identity]:
        return frozenset(factor.identity for factor in self.factors)


def _identity(terms: Terms, variable: Variable) -> Identity:
    if variable.code in terms.levels:
        return variable.bare, "category"
    return variable.bare, "polynomial" if variable.degree else "number"


def _factor(terms: Terms, variable: Variable, level: int | None, has_base: bool) -> _Factor:
    identity = _identity(terms, variable)
    if level is None:
        return _Factor(variable, identity, None, None)
    if variable.degree:
        return _Factor(variable, identity, str(level), None)
    levels = terms.levels[variable.code]
    return _Factor(variable, identity, levels[level], levels[0] if has_base else None)


def _with_base(terms: Terms, estimated: Collection[str]) -> Iterator[list[bool]]:
    """For each variable of each product, whether its first level has no coefficient.

    That level may have had columns, which were then left out as redundant.
    """
    columns = zip(terms.linear_names, terms.linear, strict=True)
    for product, width in zip(terms.products, terms.widths, strict=True):
        kept = [column for name, column in itertools.islice(columns, width) if name in estimated]
        yield [
            bool(kept) and variable.code in terms.levels and all(column[j][1] for column in kept)
            for j, variable in enumerate(product)
        ]


def _coefficients(
    regression: int, terms: Terms, estimated: Collection[str]
) -> Iterator[_Coefficient]:
    has_bases = list(_with_base(terms, estimated))
    # For each product with a base: its variables, and those of them that have one.
    with_bases = [
        (
            {_identity(terms, variable) for variable in product},
            [_factor(terms, v, 0, has_base=True) for v in itertools.compress(product, contrasts)],
        )
        for product, contrasts in zip(terms.products, has_bases, strict=True)
        if any(contrasts)
    ]

    def held(variables: Sequence[Variable]) -> list[_Factor]:
        own = {_identity(terms, variable) for variable in variables}
        wider = (factor for every, factors in with_bases if own < every for factor in factors)
        return list({f.identity: f for f in wider if f.identity not in own}.values())

    for variable in terms.categorical:
        if variable.code in terms.effects:
            continue
        at = held([variable])
        for level in range(1, len(terms.levels[variable.code])):
            factor = _factor(terms, variable, level, has_base=True)
            yield _Coefficient(regression, terms.level_name(variable, level), [factor], at)

    columns = zip(terms.linear_names, terms.linear, strict=True)
    for product, contrasts, width in zip(terms.products, has_bases, terms.widths, strict=True):
        at = held(product)
        for _ in range(width):
            name, column = next(columns)
            each = zip(column, contrasts, strict=True)
            factors = [_factor(terms, *part, has_base) for part, has_base in each]
            yield _Coefficient(regression, name, factors, at)

    # The remaining columns are the lines of levels that are too small for a curve.
    for name, column in columns:
        factors = [_factor(terms, *part, has_base=False) for part in column]
        yield _Coefficient(regression, name, factors, [])


def _is_same_column(first: Polynomial, second: Polynomial, power: int) -> bool:
    """Up to rounding, which the order of the rows changes."""
    if (first.low, first.high) != (second.low, second.high):
        return False
    recurrences = [each.shifts[:power] + each.norms[:power] for each in (first, second)]
    return np.allclose(recurrences[0], recurrences[1], rtol=0, atol=1e-9)


class _Matcher:
    def __init__(
        self,
        regressions: Sequence[Terms],
        estimated: Sequence[Collection[str]],
        models: Sequence[str],
    ) -> None:
        self.regressions = regressions
        self.models = models
        self.coefficients = [
            coefficient
            for number, terms in enumerate(regressions)
            for coefficient in _coefficients(number, terms, estimated[number])
        ]
        self.polynomials: dict[Identity, list[tuple[int, Polynomial]]] = {}
        for number, terms in enumerate(regressions):
            for variable in (v for v in terms.variables if v.degree):
                fitted = self.polynomials.setdefault(_identity(terms, variable), [])
                fitted.append((number, terms.polynomials[variable.code]))

        self.labels: dict[Identity, set[str]] = collections.defaultdict(set)
        self.bases: dict[Identity, set[str]] = collections.defaultdict(set)
        # In g/x a level has its own slope, and in g*x it has the difference from the base's.
        self.without_base: set[tuple[frozenset[Identity], Identity]] = set()
        self.orders: dict[frozenset[Identity], list[Identity]] = {}
        for coefficient in self.coefficients:
            self.orders.setdefault(coefficient.term, [f.identity for f in coefficient.factors])
            for factor in coefficient.factors:
                self.labels[factor.identity].add(factor.variable.label)
                if factor.base is None:
                    self.without_base.add((coefficient.term, factor.identity))
                else:
                    self.bases[factor.identity].add(factor.base)

    def _label(self, factor: _Factor) -> str:
        """As it is written, or without its options if the formulas differ in them."""
        variable = factor.variable
        if len(self.labels[factor.identity]) == 1:
            return variable.label
        return f"poly({variable.covariate.label})" if variable.degree else variable.short_label

    def _first_with_column(self, regression: int, factor: _Factor) -> str | None:
        """The first model with the same column of a polynomial; None if all have that one."""
        power = int(factor.level or 0)
        own = self.regressions[regression].polynomials[factor.variable.code]
        rivals = [each for each in self.polynomials[factor.identity] if len(each[1].norms) >= power]
        same = [number for number, other in rivals if _is_same_column(own, other, power)]
        return None if len(same) == len(rivals) else self.models[same[0]]

    def _qualifier(self, coefficient: _Coefficient, factors: list[_Factor]) -> str:
        clauses = []
        for factor in factors:
            differs = len(self.bases[factor.identity]) > 1
            differs |= (coefficient.term, factor.identity) in self.without_base
            if factor.base is not None and differs:
                owner = f"{factor.variable.short_label} = " if len(factors) > 1 else ""
                clauses.append(f"against {owner}{factor.base}")
            if factor.variable.degree:
                model = self._first_with_column(coefficient.regression, factor)
                if model is not None:
                    clauses.append(f"rows of {model}")
        for factor in sorted(coefficient.held, key=lambda factor: factor.identity):
            if len(self.bases[factor.identity]) > 1:
                clauses.append(f"at {factor.variable.short_label} = {factor.base}")
        return ", ".join(dict.fromkeys(clauses))

    def coefficient_rows(self) -> Iterator[tuple[Hashable, TableRow]]:
        """A row for each coefficient of each regression, with what is equal if they share it."""
        for coefficient in self.coefficients:
            order = self.orders[coefficient.term]
            factors = sorted(coefficient.factors, key=lambda factor: order.index(factor.identity))
            name = ":".join(
                self._label(f) if f.level is None else f"{self._label(f)}[{f.level}]"
                for f in factors
            )
            qualifier = self._qualifier(coefficient, factors)
            own = {coefficient.regression: coefficient.name}
            yield (coefficient.column, qualifier), TableRow(name, qualifier, coefficient.term, own)


def _smooth_identity(terms: Terms, smooth: Smooth) -> Hashable:
    covariates = (variable.bare for variable in smooth.variables)
    bandwidths = smooth.bandwidths or [0.0] * len(smooth.variables)
    by = None if smooth.by is None else _identity(terms, smooth.by)
    return frozenset(zip(covariates, bandwidths, strict=True)), by, smooth.period


def matched_rows(
    regressions: Sequence[Terms], estimated: Sequence[Collection[str]], models: Sequence[str]
) -> list[TableRow]:
    """The rows for some regressions, in their order.

    Each comes with the names of its coefficients that were not left out, and with its model's name.
    """
    candidates = list(_Matcher(regressions, estimated, models).coefficient_rows())
    for number, terms in enumerate(regressions):
        for smooth in terms.smooth_terms:
            identity = _smooth_identity(terms, smooth)
            candidates.append(
                (identity, TableRow(smooth.term, "", identity, {number: smooth.term}))
            )
    rows: dict[Hashable, TableRow] = {}
    for key, row in candidates:
        shared = rows.setdefault(key, row)
        for number, name in row.own_names.items():
            # Of two spellings in one formula, the later is the one that is left out as redundant.
            shared.own_names.setdefault(number, name)
    by_regression = sorted(rows.values(), key=lambda row: min(row.own_names))
    places = {term: k for k, term in enumerate(dict.fromkeys(row.term for row in by_regression))}
    return sorted(by_regression, key=lambda row: places[row.term])
