"""Turning the text in a file's cells into numbers, dates and labels, without guessing."""

import re
from typing import Any

import pandas as pd

from jaxtrans._errors import InputError

MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>"]
# These could be the names of categories, so they count as missing only among numbers.
_MISSING_NUMBER = r"(?i)na|n\.a\.|n/a|nan|null|none|[-–—?]|\.\.+|\.[a-z]"
_DECORATION = "[$€£¥]|(?<=\\d)[ \u00a0\u202f\u2009'’](?=\\d{3}(?:\\D|$))"
_OTHER = {".": ",", ",": "."}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?i)(\d\d?([/.-])\d\d?\2|\d\d?[ -]?{_MONTH}[ -]?|{_MONTH} \d\d?, )(\d\d){{1,2}}"
    r"( \d\d?:\d\d(:\d\d)?)?"
)
_ISO_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?([ T]\d\d:\d\d.*)?")


def _written_with(text: pd.Series, decimal: str) -> pd.Series:
    """Which cells are numbers if `decimal` is the decimal mark."""
    mark, group = re.escape(decimal), re.escape(_OTHER[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"
    return text.str.fullmatch(rf"[-+]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


def _bare(text: pd.Series) -> pd.Series:
    return (
        text.str.normalize("NFKC")
        .str.replace(_DECORATION, "", regex=True)
        .str.replace("−", "-")
        .str.strip()
    )


def _text_cells(column: pd.Series) -> pd.Series:
    """The distinct cells of a column that are text."""
    if column.dtype.kind in "fiubMm":
        return pd.Series([], dtype=str)
    return pd.Series([cell for cell in column.unique() if isinstance(cell, str)], dtype=str)


def _marks(text: pd.Series) -> set[str]:
    """The decimal marks that some cell can be read with only."""
    dot, comma = _written_with(text, "."), _written_with(text, ",")
    return {mark for mark, only in [(".", dot & ~comma), (",", comma & ~dot)] if only.any()}


class Cells:
    """The conventions of one file."""

    def __init__(
        self,
        frame: pd.DataFrame,
        delimiter: str | None,
        decimal: str | None,
        missing: list[str],
        date_format: str | None,
    ) -> None:
        self.delimiter, self.decimal, self.date_format = delimiter, decimal, date_format
        self.missing = MISSING + missing
        self._head = frame.head(500)

    def _file_marks(self) -> set[str]:
        columns = (_bare(_text_cells(self._head.iloc[:, j])) for j in range(self._head.shape[1]))
        numeric = (
            c for c in columns if (_written_with(c, ".") | _written_with(c, ",")).mean() > 0.5
        )
        return set().union(*map(_marks, numeric))

    def convert(self, name: str, column: pd.Series) -> pd.Series:
        """A column as numbers, dates or booleans if all of it reads that way, and else as text."""
        if column.dtype.kind in "fiu":
            codes = pd.to_numeric(pd.Series(self.missing), errors="coerce").dropna()
            return column.mask(column.isin(codes)) if len(codes) else column
        cells = _text_cells(column)
        if isinstance(column.dtype, pd.CategoricalDtype) or cells.empty:
            return column
        text = cells.str.normalize("NFC").str.replace("\u00a0", " ").str.strip()
        text = text[~text.isin(self.missing)]
        values = self._numbers(name, text)
        if values is None:
            values = self._dates(name, text)
        if values is None and text.str.lower().isin(["true", "false"]).all():
            values = text.str.lower() == "true"
        lookup = dict(
            zip(cells, (text if values is None else values).reindex(cells.index), strict=True)
        )
        converted = column.astype(object).map(lambda cell: lookup.get(cell, cell)).infer_objects()
        return self.convert(name, converted) if converted.dtype.kind in "fiu" else converted

    def _numbers(self, name: str, text: pd.Series) -> pd.Series | None:
        bare = _bare(text[~text.str.fullmatch(_MISSING_NUMBER)])
        infinite = bare.str.fullmatch(r"(?i)[-+]?inf(inity)?")
        numeric = _written_with(bare, ".") | _written_with(bare, ",") | infinite
        if len(text) and (bare.empty or numeric.mean() < 0.5):
            return None
        mark = self.decimal or self._mark(name, bare[numeric])
        wrong = numeric & ~_written_with(bare, mark) & ~infinite
        if wrong.any():
            raise InputError(
                f"{name} has the value {text[wrong.idxmax()]!r}, which is not a number if the "
                f"decimal mark is {mark!r}. Correct it, or set the mark with --decimal."
            )
        plain = bare[numeric].str.replace(_OTHER[mark], "").str.replace(mark, ".")
        values = plain.map(
            lambda cell: int(cell) if cell.isdigit() and len(cell) < 19 else float(cell)
        )
        # A stray word stays as it is, to be reported with its row if the column is used as numbers.
        return (
            values
            if numeric.all()
            else pd.concat([values.astype(object), text[bare.index][~numeric]])
        )

    def _mark(self, name: str, numbers: pd.Series) -> str:
        marks, unclear = _marks(numbers), numbers[numbers.str.contains("[.,]")]
        if not marks and len(unclear):
            marks = self._file_marks()
            # Outside semicolon files, a column of nothing but d.ddd is rounded, not grouped.
            dotted = unclear.str.contains(".", regex=False).all()
            usual = self.delimiter in (",", None) or (
                self.delimiter != ";" and len(unclear) == len(numbers)
            )
            marks = {"."} if not marks and dotted and usual else marks
        if len(marks) == 1 or unclear.empty:
            return marks.pop() if marks else "."
        raise InputError(
            f"{name} has numbers such as {unclear.iloc[0]!r}, and the file does not settle whether "
            "the decimal mark is a point or a comma. Pass --decimal . or --decimal , to say which."
        )

    def _dates(self, name: str, text: pd.Series) -> pd.Series | None:
        def read(pattern: str, **how: Any) -> pd.Series:
            return pd.to_datetime(text, format=pattern, errors="coerce", utc=True, **how)

        if self.date_format and read(self.date_format).notna().all():
            return read(self.date_format)
        if text.map(_ISO_DATE.fullmatch).notna().all() and read("ISO8601").notna().all():
            return read("ISO8601")
        if text.map(_DATE.fullmatch).notna().all():
            raise InputError(
                f"{name} has dates such as {text.iloc[0]!r}, in which the day or the month may "
                "come first. Give their form with --date-format, for example '%d/%m/%Y'."
            )
        return None
