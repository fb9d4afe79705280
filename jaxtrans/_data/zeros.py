"""Telling the zeros of a two-part model from its positive rows, and what each part needs."""

import dataclasses
from typing import Any

import numpy as np

from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._data.panels.remedies import least_squares, panel_units
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, count, listed


def none_left(name: str, dropped: int) -> str:
    """`dropped` counts the zeros in rows that a fit could not use."""
    left = " left" * bool(dropped)
    said = f"{name} has no zeros{left}, so the model was fitted without a part for them."
    if not dropped:
        return f"{said} Leave out zeros=."
    return (
        f"{said} All {dropped:,} are in rows that were dropped, for a missing value or a weight of "
        "0. Leave out any column that is missing whenever the response is zero."
    )


def other_remedy(terms: Terms, rows: int, *, has_floor: bool) -> str | None:
    """The advice for zeros in a model that cannot take zeros=; None if it can."""
    if units := panel_units(terms, rows):
        return f"A part for the zeros cannot go with the effects of {units}. {least_squares(units)}"
    if has_floor:
        return (
            'If the zeros stand for hidden values below the floor, use transform="yeo_johnson", '
            "which has values there. If they are true zeros, use zeros=True in place of the floor."
        )
    return None


def find(
    name: str, y: np.ndarray, limits: dict[str, np.ndarray], labels: dict[str, str]
) -> np.ndarray:
    """Which rows are zeros. A bracket that starts at zero holds a positive response."""
    if (negative := y < 0).any():
        raise InputError(
            f"{name} has {count(int(negative.sum()), 'negative value')} (for example "
            f"{y[negative][0]:g}), and zeros= is for a response that is zero or positive. If they "
            "are codes for missing values, mark them as missing. If they are true, leave out "
            'zeros= and use transform="yeo_johnson" or "arcsinh".'
        )
    if "event" in limits and (rows := int(((y == 0) & (limits["event"] == 0)).sum())):
        raise InputError(
            f"{name} is 0 in {count(rows, 'row')} that {labels['event']} marks as censored, so it "
            "is not known whether they are zeros. Drop those rows, or mark them as seen."
        )
    return (y == 0) & (limits.get("upper", y) == 0)


def check_positive_rows(terms: Terms, values: list[dict[str, Any]], is_zero: np.ndarray) -> None:
    """Refuse a model whose positive rows cannot fit m and any scale."""
    name, rows, positive = terms.response.label, len(is_zero), int((~is_zero).sum())
    coded = {
        variable: own[variable.code]
        for part, own in zip(terms.parts, values, strict=False)
        for variable in part.variables
        if variable.code in part.levels
    }
    sizes = {v: np.bincount(c.codes, minlength=len(c.categories)) for v, c in coded.items()}
    levels = {v.code: list(coded[v].categories[own > 0]) for v, own in sizes.items()}
    for variable in (v for v in terms.categorical if v.code in terms.effects):
        if biases_likelihood(len(levels[variable.code]), rows):
            raise panel_refusal(variable.short_label, len(levels[variable.code]))
    if positive < (needed := dataclasses.replace(terms, levels=levels).rows_needed):
        raise InputError(
            f"{name} has {'almost ' * (positive > 0)}only zeros: {positive:,} of its {rows:,} "
            f"values {'is' if positive == 1 else 'are'} positive, and this model needs at least "
            f"{needed}. Use fewer terms, or model only whether it is positive, with a logit."
        )
    for variable, found in coded.items():
        seen = np.bincount(found.codes[~is_zero], minlength=len(found.categories))
        if len(empty := found.categories[(sizes[variable] > 0) & (seen == 0)]):
            remedy = (
                "Merge such a level with a similar one, or drop its rows for results that describe "
                "only the other levels."
            )
            if biases_likelihood(len(levels[variable.code]), rows):
                remedy = f"Leave out zeros=. {least_squares(variable.short_label)}"
            raise InputError(
                f"{name} is zero in every row where {variable.short_label} is "
                f"{listed(list(map(repr, empty)))}. That separates the zeros from the positive "
                f"rows, and nothing says how large a positive response would be there. {remedy}"
            )


def panel_refusal(name: str, levels: int) -> InputError:
    return InputError(
        f"zeros= cannot go with the {levels:,} effects of {name}: a logit with an effect for each "
        "of so many levels is biased however large the sample, and a level with only zeros has no "
        f"effect at all. Leave out zeros=. {least_squares(name)}"
    )
