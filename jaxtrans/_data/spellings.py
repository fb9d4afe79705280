"""Labels that are spelled differently but are the same number, such as 7 and 007."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._data.table import kind_of, label
from jaxtrans._errors import InputError, listed, warn

_DECIMAL_COMMA = re.compile(r"-?\d+,(?!\d{3}$)\d+")
_EXACT_DIGITS = 15


def _plain(text: str) -> str:
    """Without what programs vary when they write one value: TRUE, 2002.0, 0,5 and midnight."""
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    text = text.removesuffix(".0").removesuffix(" 00:00:00")
    return {"true": "1", "false": "0"}.get(text.lower(), text)


def value_of(text: str) -> float | str:
    """What a program that reads a label as a number makes of it."""
    text = _plain(text)
    try:
        number = float(text)
    except ValueError:
        return text
    if len(text) <= _EXACT_DIGITS:
        return number
    # A float32 that was widened has these many digits, and stands for its shortest form.
    with np.errstate(over="ignore"):
        narrow = np.float32(number)
    return float(str(narrow)) if "." in text and float(narrow) == number else text


def by_value(levels: Sequence[str]) -> dict[float | str, list[str]]:
    groups: dict[float | str, list[str]] = {}
    for level in levels:
        groups.setdefault(value_of(level), []).append(level)
    return groups


def _is_written_as_number(level: str) -> bool:
    """False for 007, 1.10 and 1e5, which only text can hold."""
    if level.isdecimal():
        return level == "0" or level[0] != "0"
    return len(level) > _EXACT_DIGITS or label(value_of(level)) == _plain(level)


def check_spellings(name: str, values: Any, given: pd.Categorical, levels: Sequence[str]) -> None:
    """Make sure that no label of new rows passes in silence for another one of the fit's."""
    if not levels or given.categories.tolist() == levels:
        return
    is_text = kind_of(getattr(values.dtype, "categories", values)) == "text"
    suspects = given.categories[np.bincount(given.codes + 1)[1:].nonzero()[0]].tolist()
    if is_text:
        known = set(levels)
        _check_text(name, [text for text in suspects if text not in known], levels)
    elif not all(map(_is_written_as_number, levels)):
        groups = by_value(levels)
        for number in suspects:
            if len(alike := groups.get(value_of(number), [])) > 1:
                raise InputError(
                    f"{name} has the number {number}, which could be any of the fit's labels "
                    f"{listed(list(map(repr, alike)))}. Give the labels as text, for instance with "
                    f"dtype={{{name!r}: str}} in pd.read_csv."
                )


def _check_text(name: str, unseen: list[str], levels: Sequence[str]) -> None:
    groups = by_value(levels) if unseen else {}
    for text in unseen:
        alike = groups.get(value_of(text), [])
        if len(alike) != 1 or _plain(text) == _plain(alike[0]):
            continue
        said = f"{name} has the label {text!r}, which the fit never saw."
        if not all(map(_is_written_as_number, levels)):
            raise InputError(
                f"{said} It saw {alike[0]!r}, but labels are compared as text. Spell it as in "
                "the fit, or leave it out."
            )
        # The fit's labels may have been read as numbers, and have lost their spelling.
        warn(
            f"{said} It was taken for {alike[0]!r}, which is the same number, and so was any "
            "other like it. If they are different labels, drop those rows."
        )
        return
