"""The remedy for each finding, as text that can be pasted; or "" if no option or term would help.

Each option is advised at most once, and a spline is not advised on top of the other two, which
leave it little to be identified by. So following the advice comes to an end.
"""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np

from jaxtrans._core.criteria import ML
from jaxtrans._core.transforms.exported import Transform
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.language.formula import quoted
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError
from jaxtrans._fitting.checking.bases import holds
from jaxtrans._fitting.checking.view import Covariate
from jaxtrans._runtime import panel_options
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.sizing.pairing import MOST_COVARIATES

TERM = "the term "


def written(variable: Variable) -> str:
    if not variable.is_column(variable.label):
        return variable.label
    # A number after the bar is a category there without being marked as one.
    is_plain = variable == Variable.column(variable.label)
    return quoted(variable.label) if is_plain else f"C({quoted(variable.label)})"


class Advice(NamedTuple):
    terms: Terms
    options: Options
    rows: int

    def _allows(self, **changes: Any) -> bool:
        terms, changed = self.terms, dataclasses.replace(self.options, **changes)
        levels = [len(terms.levels[code]) for code in terms.effects]
        try:
            changed.check_remedies()
            panel_options.absorbed_among(levels, self.rows, changed, "")
        except InputError:
            return False
        return not terms.absorbed and not self.options.rule.is_within

    def _period(self, variable: Variable) -> str:
        """As an option of s(), if every curve of that variable in the model is cyclic."""
        parts = self.terms.every_part
        periods = [s.period for part in parts for s in part.written if variable in s.variables]
        return f", period={periods[0]:.12g}" if periods and all(periods) else ""

    def _with_term(self, option: str, part: Terms, covariate: Covariate) -> str:
        """The option with all of its terms, and a curve or the levels of one more covariate."""
        variable = covariate.variable
        assert variable is not None
        terms = [f"s({', '.join(map(written, s.variables))}{s.options})" for s in part.written]
        terms += map(written, part.categorical)
        kept = (p for p in part.products if [v.covariate for v in p] != [variable])
        terms += (":".join(map(written, product)) for product in kept)
        is_curve = covariate.levels is None and len(np.unique(covariate.values)) > 2
        terms.append(
            f"s({written(variable)}{self._period(variable)})" if is_curve else written(variable)
        )
        return f"{option}={json.dumps(' + '.join(terms), ensure_ascii=False)}"

    @property
    def can_scale(self) -> bool:
        return self.terms.scale is None and self._allows(scale=True)

    @property
    def can_use_ml(self) -> bool:
        return self._allows(criterion=ML())

    def for_spread(self, covariate: Covariate) -> str:
        scale = self.terms.scale
        if scale is None:
            return "scale=True" * self.can_scale
        if covariate.variable is None:
            return self.for_shape()
        if holds(self.terms, covariate) and set(scale.variables) <= set(self.terms.variables):
            return "scale=True"
        return self._with_term("scale", scale, covariate)

    def for_shape(self) -> str:
        options, spline = self.options, Transform.named("spline")
        if options.family.is_nonparametric or (self.terms.scale and self.terms.partners):
            return ""
        criterion = "" if options.is_open or options.rule.fits_law else ', criterion="ml"'
        return f'transform="spline"{criterion}' * self._allows(transform=spline, criterion=ML())

    def for_zeros(self, covariate: Covariate) -> str:
        assert self.terms.logit is not None
        return self._with_term("zeros", self.terms.logit, covariate) if covariate.variable else ""

    def for_pair(self, *pair: Covariate) -> str:
        terms = self.terms
        ordinary = [v for v in terms.variables if v.code not in terms.effects]
        own = [
            [v for v in ordinary if c.variable and v.columns == c.variable.columns] for c in pair
        ]
        if all({partner.variable for partner in terms.partners} & set(each) for each in own):
            return ""
        if all(own) and len(ordinary) <= MOST_COVARIATES and self._allows(interactions=True):
            return "interactions=True"
        term = self._joining(*pair)
        return term and TERM + term

    def _joining(self, *pair: Covariate) -> str:
        """The term that lets two covariates interact, with any cycle kept."""
        ordered = sorted(pair, key=lambda c: (c.levels is not None, -len(np.unique(c.values))))
        variables = [c.variable for c in ordered if c.variable]
        first, second = sorted(variables, key=lambda variable: not self._period(variable))
        if self._period(second):
            return ""  # no one term has two cycles
        has_range = all(c.levels is None and len(np.unique(c.values)) > 2 for c in pair)
        if has_range and not self._period(first):
            return f"s({written(first)}, {written(second)})"
        if not any(smooth.variables == (first,) for smooth in self.terms.written):
            return ":".join(written(c.variable) for c in pair if c.variable)
        term = f"s({written(first)}, by={written(second)}{self._period(first)})"
        return term * (self.options.form.is_additive and self.options.smoothing.backfits)
