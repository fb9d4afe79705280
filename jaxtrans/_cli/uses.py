"""Which columns a model uses, and whether as labels or as numbers."""

import collections
from collections.abc import Iterable

from jaxtrans._data.language import formula
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.terms import Terms
from jaxtrans._files.reading import Use


def _merged(pairs: Iterable[tuple[str, Use]]) -> dict[str, Use]:
    uses = collections.defaultdict[str, Use](lambda: Use(0))
    for name, use in pairs:
        uses[name] |= use
    return dict(uses)


def _in_variable(variable: Variable, alone: Use) -> list[tuple[str, Use]]:
    """`alone` is the use of a column that stands by itself."""
    pairs = []
    for name in variable.columns:
        if variable.code == Variable.column(name).code:
            pairs.append((name, alone))
        else:
            pairs.append((name, Use.LABEL if variable.takes_as_label(name) else Use.NUMBER))
    return pairs


def _in_terms(parsed: formula.Formula) -> list[tuple[str, Use]]:
    pairs = []
    for factor in (factor for term in parsed.terms for factor in term):
        if isinstance(factor, Variable):
            pairs += _in_variable(factor, Use.EITHER)
            continue
        for variable in factor.every_variable:
            pairs += _in_variable(variable, Use.EITHER if variable == factor.by else Use.NUMBER)
    for variable in parsed.effects:
        pairs += _in_variable(variable, Use.LABEL)
    return pairs


def of_formula(
    model: formula.Formula, parts: dict[str, formula.Formula], numbers: list[str], labels: list[str]
) -> dict[str, Use]:
    """`parts` has the terms of options such as scale, and other flags name the rest."""
    pairs = _in_variable(model.response, Use.NUMBER) + _in_terms(model)
    for option in ("scale", "zeros"):
        if option in parts:
            pairs += _in_terms(parts[option])
    pairs += [(name, Use.NUMBER) for name in numbers]
    pairs += [(name, Use.LABEL) for name in labels]
    # The terms that may interact are used as the formula has them.
    partners = _in_terms(parts["interactions"]) if "interactions" in parts else []
    return _merged(partners) | _merged(pairs)


def of_fit(terms: Terms) -> dict[str, Use]:
    """New rows are read as the fit's were, so a column of numbers or dates is one again."""
    pairs = [(name, Use.NUMBER) for part in terms.every_part for name in part.clocks]
    for part in terms.every_part:
        for variable in part.variables:
            pairs += _in_variable(
                variable, Use.LABEL if variable.code in part.levels else Use.NUMBER
            )
    return _merged(pairs)
