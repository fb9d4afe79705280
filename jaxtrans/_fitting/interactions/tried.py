"""The pairs that a model's terms, and the option's own, let a fit try."""

import dataclasses
import itertools

from jaxtrans._core.design.blocks import Shape
from jaxtrans._data.language import formula as formulas
from jaxtrans._data.language.partners import are_joined, partners_of
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, listed
from jaxtrans._runtime.sizing.pairing import Candidates


def candidates_of(terms: Terms) -> Candidates:
    partners = terms.partners
    periods = [partner.period for partner in partners if partner.entry != "category"]
    levels = tuple(len(terms.levels[each.variable.code]) for each in partners[len(periods) :])
    pairs = itertools.combinations(enumerate(partners), 2)
    return Candidates(
        Shape(len(periods), 0, levels, 0, 0, 0).having([], periods, []),
        sum(partner.entry == "line" for partner in partners),
        frozenset(
            (j, k) for (j, a), (k, b) in pairs if are_joined(a, b, terms.written, terms.products)
        ),
    )


def _among(terms: Terms, table: Table, given: object) -> Terms:
    """The terms that interactions= lists. A dot stands for the model's own columns."""
    usage = 'interactions= is True, or terms such as "age + region + sex", or a list of columns.'
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = " + ".join(map(formulas.quoted, given))
    if not isinstance(given, str):
        raise InputError(f"In a fit, {usage}")
    own = dataclasses.replace(terms, scale=None, logit=None).covariate_columns
    columns, others = list(table.columns), [name for name in table.columns if name not in own]
    try:
        parsed = formulas.parse_terms("interactions", given, terms.response, columns, others)
        return Terms.of_formula(parsed, table)
    except InputError as error:
        raise InputError(f"{usage} {error}") from None


def with_partners(terms: Terms, table: Table, given: object) -> Terms:
    """They are all of m's variables, or those that are made from the columns of some terms."""
    own = [variable for variable in terms.variables if variable.code not in terms.effects]
    if given is not True:
        among = _among(terms, table, given)
        if any(len(group) > 1 for group in among.groups):
            raise InputError(
                'interactions= lists the terms among which to look, as in "age + region + sex", '
                "and tries every pair of them. A product that should not be shrunk goes in the "
                "formula."
            )
        known = {name for variable in own for name in variable.columns}
        if absent := [name for name in among.columns if name not in known]:
            raise InputError(
                f"interactions= names {listed(absent)}, which the model has no ordinary term for. "
                "An interaction needs its main effects, so add it to the formula, before any |."
            )
        own = [variable for variable in own if set(variable.columns) <= set(among.columns)]
    found = dataclasses.replace(terms, partners=partners_of(terms.written, own, terms.levels))
    candidates_of(found).check()
    return found
