"""Keeping a variable that m has left out from coming back in the interactions or the scale."""

import dataclasses
from collections.abc import Collection, Mapping

from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms, product_name
from jaxtrans._fitting.interactions.tried import candidates_of
from jaxtrans._runtime.options import Options


def _copies(
    terms: Terms, covered: Mapping[str, Collection[str]], among: Collection[Variable]
) -> list[Variable]:
    """Of some variables, those whose every term was left out for terms of the others."""
    named: dict[str, tuple[Variable, ...]] = {s.name: s.every_variable for s in terms.smooth}
    named |= {variable.label: (variable,) for variable in terms.categorical + terms.absorbed}
    named |= {product_name(product): product for product in terms.products}

    def is_covered(name: str) -> bool:
        if name not in covered or len(named[name]) > 1:
            return False
        return all(other in named and set(named[other]) <= set(among) for other in covered[name])

    def is_copy(variable: Variable) -> bool:
        own = [name for name, variables in named.items() if variable in variables]
        return bool(own) and all(map(is_covered, own))

    return list(filter(is_copy, among))


def without_copies(
    sample: Sample, options: Options, covered: Mapping[str, Collection[str]]
) -> Sample:
    """`covered` gives, for each term that was left out, the terms that do its work.

    A scale whose terms the user wrote stays as it is.
    """
    terms = sample.terms
    if copies := _copies(terms, covered, [partner.variable for partner in terms.partners]):
        partners = [partner for partner in terms.partners if partner.variable not in copies]
        terms = dataclasses.replace(terms, partners=partners)
        candidates_of(terms).check()
    if terms.scale is not None and options.scale is True:
        copies = _copies(terms, covered, terms.scale.variables)
        if 0 < len(copies) < len(terms.scale.variables):
            terms = dataclasses.replace(terms, scale=terms.scale.without(copies))
    if terms is sample.terms:
        return sample
    x, *scale = (part.encode(part.evaluate(sample.table)) for part in terms.parts)
    return dataclasses.replace(sample, terms=terms, x=x, scale=scale[0] if scale else None)
