"""Matching the categories in some rows, or a named base, to the levels of a fit."""

from typing import Any

import numpy as np

from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.spellings import by_value, value_of
from jaxtrans._errors import InputError, count, listed, suggestion


def codes_in(
    variable: Variable, levels: list[str], values: Any, is_unit: bool = False
) -> np.ndarray:
    """Each row's place among the `levels`, or −1 if its category is missing."""
    given = values.categories.tolist()
    if given == levels:
        return np.asarray(values.codes, np.int32)
    position = {level: k for k, level in enumerate(levels)}
    mapped = [position.get(level, -2) for level in given]
    if -2 in mapped:
        # pandas reads "01" as 1, and TRUE as True. A value that two levels have matches neither.
        groups = by_value(levels).items()
        loosely = {value: position[alike[0]] for value, alike in groups if len(alike) == 1}
        mapped = [position.get(level, loosely.get(value_of(level), -2)) for level in given]
    codes = np.array([*mapped, -1], np.int32)[values.codes]
    if (codes == -2).any():
        unseen = list(dict.fromkeys(values[codes == -2]))
        if is_unit:
            raise InputError(
                f"{variable.short_label} has {count(len(unseen), 'level')} that the fit never saw: "
                f"{listed(list(map(repr, unseen)))}. A fixed effect comes from its level's own "
                "rows, so an unseen level has none. Drop those rows, fit again with some rows of "
                f"theirs, or predict from a model without the effects of {variable.short_label}."
            )
        raise InputError(
            f"{variable.label} has categories that the fit never saw: "
            f"{', '.join(map(repr, unseen[:10]))}.{suggestion(unseen[0], levels)} The known "
            f"ones are {', '.join(map(repr, levels[:20]))}. Recode those rows or drop them."
        )
    return codes


def from_base(variable: Variable, levels: list[str]) -> list[str]:
    """A category's levels, with any that it names as its base first."""
    base = variable.base
    if base is None:
        return levels
    found = [base] if base in levels else by_value(levels).get(value_of(base), [])
    if len(found) != 1:
        raise InputError(
            f"{variable.label}: no row that is used has the level {base!r}."
            f"{suggestion(base, levels)} Choose from {', '.join(map(repr, levels[:20]))}."
        )
    return [found[0], *(level for level in levels if level != found[0])]
