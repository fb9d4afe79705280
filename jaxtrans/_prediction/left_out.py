"""The columns that a model names and does not use, since their terms were redundant.

Such a column is a function of the others. When an effect moves one of those, it follows.
"""

from collections.abc import Collection, Iterator

from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.terms import Terms, product_name
from jaxtrans._prediction.predictor import Predictor


def used_variables(terms: Terms, predictor: Predictor) -> Iterator[Variable]:
    """Those of one part of a model. All the coefficients of a term that was left out are zero."""
    shape = predictor.shape
    tables = [smooth.every_variable for smooth in terms.smooth]
    tables += [(variable,) for variable in terms.categorical]
    for number, variables in enumerate(tables):
        if predictor.coefficients[shape.block(number)].any():
            yield from variables
    slopes = predictor.coefficients[shape.size - shape.linear : shape.size]
    for column, slope in zip(terms.linear, slopes, strict=True):
        if slope:
            yield from (variable for variable, _ in column)
    yield from terms.absorbed
    yield from (partner.variable for partner in terms.partners)


def names_within(terms: Terms, columns: Collection[str]) -> set[str]:
    """Those of the terms, variables and linear columns that are made from some columns alone."""
    named: dict[str, Collection[Variable]] = {v.label: [v] for v in terms.variables}
    named |= {smooth.name: smooth.every_variable for smooth in terms.smooth}
    named |= {product_name(product): product for product in terms.products}
    for name, column in zip(terms.linear_names, terms.linear, strict=True):
        named[name] = [variable for variable, _ in column]
    return {
        name
        for name, variables in named.items()
        if all(column in columns for variable in variables for column in variable.columns)
    }
