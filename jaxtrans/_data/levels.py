"""Matching the categories in some rows, or a named base, to the levels of a fit."""

from typing import Any

import numpy as np

from jaxtrans._data.language.expressions import Variable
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
        # A file reader turns "01" into 1 and TRUE into True.
        loosely = {_loose(level): k for k, level in enumerate(levels)}
        mapped = [position.get(level, loosely.get(_loose(level), -2)) for level in given]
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
    found = [level for level in levels if level == base]
    found = found or [level for level in levels if _loose(level) == _loose(base)]
    if not found:
        raise InputError(
            f"{variable.label}: no row that is used has the level {base!r}."
            f"{suggestion(base, levels)} Choose from {', '.join(map(repr, levels[:20]))}."
        )
    return [found[0], *(level for level in levels if level != found[0])]


def _loose(level: str) -> Any:
    try:
        number = float(level)
        if len(level) < 16:
            return number
        # A float32 that was widened has these many digits, and stands for its shortest form.
        with np.errstate(over="ignore"):
            narrow = np.float32(number)
        return float(str(narrow)) if "." in level and float(narrow) == number else level
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(level.lower(), level)
