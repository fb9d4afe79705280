"""Columns of labels, which stay the file's text, and guards for those that become numbers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrans._errors import InputError
from jaxtrans._files.reading import DataFile

_PLAIN_NUMBER = r"-?(0|[1-9]\d*)([.,]\d+)?(e[-+]\d+)?"


def in_order(levels: pd.Series) -> pd.Series:
    """Different numbers in their order, and any other labels in that of text."""
    levels = levels.sort_values()
    if not levels.str.fullmatch(_PLAIN_NUMBER).all():
        return levels
    numbers = pa.array(levels.str.replace(",", ".")).cast(pa.float64()).to_numpy()
    # Long whole numbers differ even if their floats do not.
    if len(np.unique(numbers)) < len(levels) and not levels.str.isdigit().all():
        return levels
    return levels.iloc[np.argsort(numbers, kind="stable")]


def note_twins(name: str, levels: pd.Series, file: DataFile) -> None:
    """Rows from two exports may spell one label as 7 and as 7.0."""
    whole = levels[levels.str.endswith(".0")].str.removesuffix(".0")
    twins = whole[whole.isin(levels)] if len(whole) else whole
    if len(twins):
        file.note(
            f"{name} has both '{twins.iloc[0]}' and '{twins.iloc[0]}.0', which were read as "
            "different labels. If they are one, spell them alike."
        )


def refuse_merged(name: str, values: pd.Series, text: pd.Series) -> None:
    """For a column that is needed both as labels and as numbers or dates."""
    pairs = pd.DataFrame({"value": values, "text": text}).dropna().drop_duplicates("text")
    pairs = pairs[~pairs.text.str.replace(r"[.,]0$", "", regex=True).duplicated()]
    merged = pairs[pairs.value.duplicated()]
    if len(merged):
        first, second = pairs.text[pairs.value == merged.value.iloc[0]].iloc[:2]
        raise InputError(
            f"{name} is used both as labels and as numbers, but its labels {first!r} and "
            f"{second!r} are the same number. Write C({name}) wherever it is in the formula. If it "
            "is a number too, spell each value in one way, or copy it to a column of its own."
        )


def note_leading_zeros(name: str, text: pa.ChunkedArray, file: DataFile) -> None:
    """For a column of whole numbers that stands alone in a formula."""
    zeros = text.filter(pc.starts_with(text, "0")).unique()
    padded = zeros.filter(pc.match_substring_regex(zeros, r"^0\d"))
    if len(padded):
        file.note(
            f"{name} was read as numbers, though it has values such as {padded[0].as_py()!r}. "
            f"Write C({name}) if they are labels, or I({name}) if they are numbers."
        )
