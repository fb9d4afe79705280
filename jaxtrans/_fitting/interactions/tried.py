"""The pairs that a model's terms let a fit try."""

import itertools

from jaxtrans._core.design.blocks import Shape
from jaxtrans._data.language.partners import are_joined
from jaxtrans._data.terms import Terms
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
