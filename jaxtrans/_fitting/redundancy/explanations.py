"""What redundancy means for the user: warnings, and effects and predictions with no value."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxtrans._data.terms import Terms
from jaxtrans._errors import listed
from jaxtrans._fitting.redundancy.aliasing import Aliasing
from jaxtrans._prediction.estimable import Estimable, Relation

_LEFT_OUT = "It was left out, which does not change the fit. Remove one of them."
_CONSTANT = "is constant, so it cannot affect the fit. Remove it from the model."
_IN_PART = "θ̂ and the fitted values are right, but their separate effects are not identified."


class Findings(NamedTuple):
    messages: list[str]
    aliased: list[str]  # the coefficients and smooth terms that have no value of their own
    estimable: Estimable
    trendless: list[str]  # the smooth terms whose straight line fixed effects absorb
    covered: dict[str, list[str]]  # for each term that is left out, those that do its work


class _Null(NamedTuple):
    """A combination of the indicators and the centred numeric columns that is zero in every row."""

    levels: np.ndarray
    slopes: np.ndarray
    effects: tuple[np.ndarray, ...]  # of any absorbed factors


def _arbitrary(count: int) -> np.ndarray:
    """Weights under which no few columns cancel, so that one sum can stand for all of them."""
    return 1 + np.arange(count) * (5**0.5 - 1) / 2 % 1


class _Explainer:
    def __init__(self, terms: Terms, found: Aliasing) -> None:
        self.terms, self.found = terms, found
        smooth = [term.name for term in terms.smooth for _ in term.variables]
        self.first_linear = len(smooth)
        self.names = smooth + terms.linear_names  # of the numeric columns
        self.owners = smooth + [":".join(v.label for v, _ in column) for column in terms.linear]
        self.messages: list[str] = []
        self.aliased: list[str] = []
        self.trendless: list[str] = []
        self.relations: list[Relation] = []
        self.covered: dict[str, list[str]] = {}

    def _null(self, levels: np.ndarray, slopes: np.ndarray) -> _Null:
        """With the absorbed effects that cancel what is left of a combination."""
        indicators, centres = self.found.indicators, self.found.columns.centres
        if (absorber := indicators.absorber) is None:
            return _Null(levels, slopes, ())
        left = Relation("", levels, slopes, centres, 0.0).values(self.found.x, indicators.rows)
        return _Null(levels, slopes, tuple(absorber.split(-absorber.effects([left])[:, 0])))

    def _of_levels(self, levels: list[int]) -> _Null:
        gram = self.found.indicators.gram
        weights = np.zeros(len(gram))
        weights[levels] = _arbitrary(len(levels))
        return self._null(
            weights - self.found.basis.solve(gram @ weights), np.zeros(len(self.names))
        )

    def _of_columns(self, numbers: list[int]) -> _Null:
        columns = self.found.columns
        slopes = np.zeros(len(columns.centres))
        for weight, j in zip(_arbitrary(len(numbers)), numbers, strict=True):
            unit = abs(columns.centres[j]) or 1 if self._is_constant(j) else columns.spreads[j]
            slopes += weight / unit * self.found.left[j].combination
        return self._null(-columns.levels @ slopes, slopes[: len(self.names)])

    def _is_constant(self, j: int) -> bool:
        return bool(self.found.columns.spreads[j] <= 1e-14 * abs(self.found.columns.centres[j]))

    def _involved(self, null: _Null) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """The terms in a combination, and the factors with fixed effects, each with its
        coefficients that the combination moves.
        """
        found: tuple[dict[str, list[str]], dict[str, list[str]]] = ({}, {})
        for variable, block in zip(
            self.terms.categorical, self.found.indicators.blocks, strict=True
        ):
            moved = np.flatnonzero(abs(null.levels[block] - null.levels[block.start]) > 1e-5)
            if len(moved):
                names = [self.terms.level_name(variable, k) for k in moved.tolist()]
                found[variable.code in self.terms.effects][variable.label] = names
        for variable, table in zip(self.terms.absorbed, null.effects, strict=True):
            if np.ptp(table) > 1e-5:
                found[1][variable.label] = [variable.label]
        sizes = abs(null.slopes) * self.found.columns.spreads[: len(self.names)]
        numeric = {self.owners[j]: [self.names[j]] for j in np.flatnonzero(sizes > 1e-5)}
        return found[0] | numeric, found[1]

    def _hold(self, name: str, null: _Null) -> None:
        """Keep the combination, to find the new rows in which it is not zero."""
        x, indicators = self.found.x, self.found.indicators
        centres = self.found.columns.centres[: len(self.names)]
        relation = Relation(name, null.levels, null.slopes, centres, 0.0, null.effects)
        largest = float(abs(relation.values(x, indicators.rows)).max(initial=0))
        tolerance = 1e-6 + 4 * max(indicators.hosts.gather(largest))
        self.relations.append(relation._replace(tolerance=tolerance))

    def _report(self, name: str, null: _Null, *, whole: bool, shown: str = "") -> None:
        terms, effects = self._involved(null)
        if whole:
            self.covered[name] = [other for other in effects | terms if other != name]
        if effects and list(terms) == [name] and (whole or name in self.terms.smooth_names):
            self._absorbed(name, shown or name, effects, whole=whole)
            return
        involved = effects | terms
        others = listed([other for other in involved if other != name]) or "the rest of that term"
        if whole and name in self.terms.implied_names:
            return  # the user did not write it, and other terms do its work
        if whole:
            self.messages.append(f"{shown or name} is collinear with {others}. {_LEFT_OUT}")
        else:
            self.messages.append(f"{name} is partly collinear with {others}. {_IN_PART}")
            self.aliased += [coefficient for own in involved.values() for coefficient in own]

    def _absorbed(
        self, name: str, shown: str, effects: dict[str, list[str]], *, whole: bool
    ) -> None:
        absorbed = f"is absorbed by the effects of {listed(list(effects))}"
        if not whole:
            self.trendless.append(name)
            self.aliased += itertools.chain(*effects.values())
            self.messages.append(
                f"The straight line in {name} {absorbed}. It was left out, so the curve and its "
                "tests show only the bends. θ̂ and the fitted values are right."
            )
        elif name in self.terms.implied_names:
            self.messages.append(
                f"{name} {absorbed}, so the curves that vary with it are known only up to a "
                "constant. Compare their shapes, and not their levels."
            )
        else:
            self.messages.append(
                f"{shown} {absorbed}, so it has no effect of its own. It was left out, which does "
                "not change the fit." + " Remove it from the model." * (shown == name)
            )

    def category(self, number: int) -> None:
        variable, free = self.terms.categorical[number], self.found.indicators.free(number)
        whole = number not in self.found.categories
        dependent = free if whole else np.intersect1d(free, self.found.basis.dependent).tolist()
        if not free:
            self.messages.append(
                f"{variable.label} is constant: it has one category. Remove it from the model."
            )
        if dependent:
            self._hold(variable.label, null := self._of_levels(dependent))
            self._report(variable.label, null, whole=whole)
        if whole:
            self.aliased += [self.terms.level_name(variable, k) for k in range(1, len(free) + 1)]

    def smooth(self, term: int) -> None:
        name, own = self.terms.smooth_names[term], self.found.axes[term]
        whole, labels = term not in self.found.smooth, self.terms.smooth[term].variables
        dependent = [j for j in own if self.found.left[j].is_rounding]
        if dependent:
            self._hold(name, null := self._of_columns(dependent))
        self.aliased += [name] * whole
        constant = [v.label for v, j in zip(labels, own, strict=True) if self._is_constant(j)]
        if constant:
            self.messages.append(f"{constant[0]} {_CONSTANT}")
        elif own[0] in self.found.ties:
            self.tied(own[0])
        elif dependent:
            self._report(name, null, whole=whole)

    def tied(self, j: int) -> None:
        self.aliased.append(self.names[j])
        self.covered[self.owners[j]] = [self.owners[self.found.ties[j].source]]
        self.messages.append(
            f"{self.names[j]} is collinear with {self.names[self.found.ties[j].source]}, which "
            "can take its shape. It was left out. Remove one of them."
        )

    def product(self, owner: str, numbers: list[int]) -> None:
        """The columns of one linear term or interaction that were left out."""
        self._hold(owner, self._of_columns(numbers))
        self.aliased += [self.names[j] for j in numbers]
        constant = [j for j in numbers if self._is_constant(j)]
        names = listed([self.names[j] for j in constant])
        if constant and names != owner:
            self.messages.append(
                f"{names}: no rows vary there, so the effect cannot be estimated and was left "
                "out. Predictions that need it are NaN. Merge levels, or drop the interaction."
            )
        elif constant:
            self.messages.append(f"{owner} {_CONSTANT}")
        rest = [j for j in numbers if j not in constant]
        if len(numbers) < self.owners.count(owner):
            # The others are measured against the base, as in any contrast.
            bases = self.terms.linear_bases
            rest = [j for j in rest if not bases[j - self.first_linear]]
        if rest:
            shown = listed([self.names[j] for j in rest])
            self._report(owner, self._of_columns(rest), whole=True, shown=shown)


def findings(terms: Terms, found: Aliasing | None) -> Findings:
    if found is None:
        return Findings([], [], Estimable([], []), [], {})
    survey = _Explainer(terms, found)
    for number in range(len(terms.categorical)):
        survey.category(number)
    for term in range(len(terms.smooth)):
        survey.smooth(term)
    dropped: dict[str, list[int]] = {}
    for j in range(survey.first_linear, len(survey.names)):
        if found.left[j].is_rounding:
            dropped.setdefault(survey.owners[j], []).append(j)
        elif j in found.ties:
            survey.tied(j)
    for owner, numbers in dropped.items():
        survey.product(owner, numbers)
    ties = [tie for j, tie in found.ties.items() if not found.left[j].is_rounding]
    aliased = list(dict.fromkeys(survey.aliased))
    estimable = Estimable(survey.relations, ties)
    # A polynomial may have lost only some of its columns.
    kept = {survey.owners[survey.first_linear + j] for j in found.linear}
    covered = {name: others for name, others in survey.covered.items() if name not in kept}
    return Findings(survey.messages, aliased, estimable, survey.trendless, covered)
