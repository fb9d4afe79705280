"""Reading dates: in the form that the user gives, or in one that cannot be mistaken."""

import re

import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._files.reading import DataFile

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_OR_MONTH_FIRST = re.compile(
    rf"(?i)(\d\d?([/.-])\d\d?\2|\d\d?[ -]?{_MONTH}[ -]?|{_MONTH} \d\d?, )(\d\d){{1,2}}"
    r"( \d\d?:\d\d(:\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"\d{4}([-/])\d\d?\1\d\d?([ T]\d\d:\d\d.*)?")
_OFFSET = r":.*(?:Z|[-+]\d[\d:]*)$"


def parsed(text: pd.Series, pattern: str) -> pd.Series:
    """The dates, with NaT for each cell that is not one."""
    try:
        pd.to_datetime(pd.Series(["1"]), format=pattern, errors="coerce")
        width = len(pd.Timestamp("2020-11-11").strftime(pattern))
    except (ValueError, re.error) as error:
        raise InputError(
            f"--date-format {pattern!r} is not a date format. Write it like '%d/%m/%Y'."
        ) from error
    # A number has lost its leading zero, and a shorter one is not a date at all.
    digits = text.str.isdigit().astype(bool)
    text = text.mask(digits & (text.str.len() == width - 1) & (pattern[:2] != "%Y"), "0" + text)
    found = pd.to_datetime(text, format=pattern, errors="coerce", utc=True)
    found = found if re.search("%[zZ]", pattern) else found.dt.tz_localize(None)
    return found.mask(digits & (text.str.len() != width))


def as_asked(name: str, text: pd.Series, file: DataFile) -> pd.Series | None:
    """The distinct cells of a column as dates, if they have the form of --date-format."""
    pattern = file.date_format(name)
    if not pattern:
        return None
    found = parsed(text, pattern)
    if found.notna().all():
        return found
    # Ordinary numbers can have the form by chance.
    if found.notna().mean() >= (0.5 if pd.to_numeric(text, errors="coerce").isna().all() else 0.9):
        raise InputError(
            f"{name} holds dates, but {text[found.isna()].iloc[0]!r} is not one of the form "
            f"{pattern!r}. Correct it, or mark it as missing with --na."
        )
    return None


def from_typed(name: str, column: pd.Series, file: DataFile) -> pd.Series:
    """A column of text or of whole numbers as dates, if it has the form of --date-format."""
    if not file.date_format(name) or column.dtype.kind in "Mmb":
        return column
    codes, distinct = pd.factorize(column)
    text = pd.Series([str(cell).strip().removesuffix(".0") for cell in distinct], dtype=str)
    found = as_asked(name, text, file) if len(text) else None
    if found is None:
        return column
    return pd.Series(found.array.take(codes, allow_fill=True), column.index)


def unambiguous(name: str, text: pd.Series) -> pd.Series | None:
    if all(map(_YEAR_FIRST.fullmatch, text[:1000])) and text.str.match(r"\d{4}[-/]").all():
        found = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if found.notna().all():
            return found if text.str.contains(_OFFSET).any() else found.dt.tz_localize(None)
    if all(map(_DAY_OR_MONTH_FIRST.fullmatch, text)):
        raise InputError(
            f"{name} has dates such as {text.iloc[0]!r}, in which the day or the month may "
            "come first. Give their form with --date-format, for example '%d/%m/%Y'."
        )
    return None
