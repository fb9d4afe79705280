"""Turning the text in a file's cells into numbers, dates and labels, without guessing."""

import functools
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrans._errors import InputError
from jaxtrans._files import dates, labels
from jaxtrans._files.reading import Cause, DataFile, Use

MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>"]
# These could be the names of categories, so they count as missing only among numbers.
_MISSING_NUMBER = r"(?i)na|n\.a\.|n/a|nan|null|none|[-–—?]|\.\.+|\.[a-z]"
_DECORATION = "[$€£¥]|(?<=\\d)[ \u00a0\u202f\u2009'’](?=\\d{3}(?:\\D|$))"
_OTHER = {".": ",", ",": "."}
_LOOKS_NUMERIC = re.compile(r"[-+−(]?[$€£¥]?\s*[\d.,'’\s]*\d[.,]?([eE][-+]?\d+)?\s*[%$€£¥)]?")
_SAMPLED = 1000


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number, however it is written, nor a missing one."""
    cell = cell.strip()
    return not (
        cell in MISSING or _LOOKS_NUMERIC.fullmatch(cell) or re.fullmatch(_MISSING_NUMBER, cell)
    )


def without_codes(name: str, column: pd.Series, file: DataFile) -> pd.Series:
    """A column of numbers, with those that --na names made missing."""
    codes = pd.to_numeric(pd.Series(file.dialect.missing, dtype=object), errors="coerce").dropna()
    for code in codes.unique().tolist():
        with np.errstate(over="ignore"):
            found = (column == code).fillna(False).to_numpy(bool)  # in the column's own precision
        file.reading.add(name, Cause(f"the code {code:.15g}"), found.sum())
        column = column.mask(found)
    return column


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


def _marks(text: pd.Series) -> set[str]:
    """The decimal marks that some cell can be read with only."""
    dot, comma = _written_with(text, "."), _written_with(text, ",")
    return {mark for mark, only in [(".", dot & ~comma), (",", comma & ~dot)] if only.any()}


def _cast(cells: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    try:
        # A cast that fails takes longer than one that does not.
        cells[:_SAMPLED].cast(kind)
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


def _among(cells: pa.ChunkedArray, marks: list[str]) -> pa.ChunkedArray | None:
    if len(marks) == 1:
        return pc.equal(cells, marks[0])
    return pc.is_in(cells, pa.array(marks, pa.string())) if marks else None


def _with_points(cells: pa.ChunkedArray, commas: bool) -> pa.ChunkedArray | None:
    """The cells with any decimal `commas` as points; None if some cell already has a point."""
    chunks = []
    for chunk in cells.chunks:
        valid, offsets, text = chunk.buffers()
        codes = np.frombuffer(text or b"", np.uint8)
        if (codes == ord(".")).any():
            return None
        # Replacing byte for byte spares pyarrow a search in every cell.
        changed = codes + (codes == ord(",")) * np.uint8(commas * (ord(".") - ord(",")))
        buffers = [valid, offsets, pa.py_buffer(changed)]
        chunks.append(pa.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset))
    return pa.chunked_array(chunks, cells.type)


def _tidied(cells: pd.Series) -> pd.Series:
    """Text without the padding around it."""
    text = cells
    if not pc.all(pc.string_is_ascii(pa.array(cells, pa.large_string()))).as_py():
        text = text.str.normalize("NFC").str.replace("\u00a0", " ")
    text = text.str.strip()
    # A quote after a space is not taken for one when the line is split.
    padded = cells.str.fullmatch(r' +".*" *').astype(bool)
    return text.mask(padded, text[padded].str[1:-1].str.replace('""', '"').str.strip())


def _factorized(column: pa.ChunkedArray) -> tuple[np.ndarray, pd.Series]:
    """Each cell's place among the distinct texts, or −1 if it is null; and those texts."""
    encoded = column.dictionary_encode().combine_chunks()
    return encoded.indices.fill_null(-1).to_numpy(), _tidied(encoded.dictionary.to_pandas())


def _categorical(codes: np.ndarray, text: pd.Series, levels: pd.Series) -> pd.Series:
    """From what `_factorized` gives. Text that is not among the `levels` is missing."""
    places = pc.index_in(pa.array(text), pa.array(levels, pa.string())).fill_null(-1).to_numpy()
    return pd.Series(pd.Categorical.from_codes(np.append(places, -1)[codes], pd.Index(levels)))


class Cells:
    """The conventions of one file."""

    def __init__(self, file: DataFile, delimiter: str | None, first_rows: list[list[str]]) -> None:
        self.file, self.dialect = file, file.dialect
        self.delimiter, self._first_rows = delimiter, first_rows
        usual = (mark for mark in MISSING if mark not in self.dialect.keep)
        self.missing = [*usual, *self.dialect.missing]

    @functools.cached_property
    def _file_marks(self) -> set[str]:
        columns = zip(*self._first_rows, strict=True)
        numeric = (c for c in columns if sum(map(is_word, c)) < len(c) / 2)
        return _marks(_bare(pd.Series([cell for column in numeric for cell in column], dtype=str)))

    def from_text(self, name: str, column: pa.ChunkedArray) -> pd.Series:
        if (found := self._labels(name, column)) is not None:
            return found
        values = self._plain_numbers(name, column)
        values = self._converted(name, column.to_pandas() if values is None else values)
        self._compare(name, values, column)
        return values

    def from_sheet(self, name: str, column: pd.Series) -> pd.Series:
        """A workbook's cells may be text, or have types of their own."""
        if not any(isinstance(cell, str) for cell in column):
            return self._converted(name, column)
        text = pa.chunked_array([[None if pd.isna(cell) else str(cell) for cell in column]])
        if (found := self._labels(name, text)) is not None:
            return found
        values = self._converted(name, column)
        self._compare(name, values, text)
        return values

    def _labels(self, name: str, column: pa.ChunkedArray) -> pd.Series | None:
        """A column as the text that it is, if it is used only as labels and is not dated."""
        if not self.file.is_label(name):
            return None
        codes, text = _factorized(column)
        is_gap = text.isin(self.missing) | text.str.removesuffix(".0").isin(self.dialect.missing)
        is_mark = text.isin(MISSING) | text.str.fullmatch(_MISSING_NUMBER)
        unmarked = text[~is_gap & ~is_mark]
        if len(unmarked) and dates.as_asked(name, unmarked, self.file) is not None:
            return None
        among_words = not len(unmarked) or bool(unmarked.str.match(r"[-+]?\d").mean() < 0.5)
        if not among_words:
            is_gap |= is_mark
        counts = np.bincount(codes + 1)[1:]
        for k, mark in text[is_gap].items():
            self._count(name, mark, counts[k], among_words=among_words)
        levels = labels.in_order(text[~is_gap].drop_duplicates())
        labels.note_twins(name, levels, self.file)
        return _categorical(codes, text, levels)

    def _compare(self, name: str, values: pd.Series, column: pa.ChunkedArray) -> None:
        """Keep or check the text of a column that has become numbers or dates."""
        use = self.file.reading.uses[name]
        if self.file.request.is_echoed or Use.LABEL in use:
            codes, text = _factorized(column)
            spellings = _categorical(codes, text, text.drop_duplicates())
            if self.file.request.is_echoed:
                self.file.reading.spellings[name] = spellings
            elif values.dtype.kind in "fiu":
                labels.refuse_merged(name, values, spellings)
        is_number = values.dtype.kind in "fiu"
        if Use.EITHER in use and is_number and (values[:_SAMPLED].dropna() % 1 == 0).all():
            labels.note_leading_zeros(name, column, self.file)

    def _plain_numbers(self, name: str, column: pa.ChunkedArray) -> pd.Series | None:
        """The quick way, for numbers with no grouping and a decimal mark that is not in doubt."""
        first = pd.Series(column[:_SAMPLED].unique().to_pylist(), dtype=str)
        pattern = self.file.date_format(name)
        if pattern and dates.parsed(first.str.strip(), pattern).notna().mean() > 0.25:
            return None
        if first[:100].map(is_word).sum() > 0.5 * len(first[:100]):
            return None
        if first.str.startswith(" ").any() or first.str.endswith(" ").any():
            column, first = pc.ascii_trim_whitespace(column), first.str.strip()
        settled = {self.dialect.decimal} if self.dialect.decimal else _marks(first)
        settled = settled or self._file_marks or {"." if self.delimiter == "," else ""}
        seen = first[first.isin(self.missing) | first.str.fullmatch(_MISSING_NUMBER)].tolist()
        # The marks of a missing value that the first rows show are usually all that there are.
        for marks in (seen, [*seen, *self.missing]):
            gaps = _among(column, marks)
            cells = column if gaps is None else pc.if_else(gaps, None, column)
            pointed = cells if settled == {"."} else _with_points(cells, settled == {","})
            numbers = None if pointed is None else _cast(pointed, pa.float64())
            if numbers is not None and not pc.any(pc.is_nan(numbers)).as_py():
                break
        if numbers is None or numbers.null_count == len(numbers):
            return None
        values = numbers.to_numpy()
        low, high = pc.min_max(numbers).as_py().values()
        if max(-low, high) >= 2**53 or np.count_nonzero(np.isnan(values)) > numbers.null_count:
            return None
        for found in [] if gaps is None else column.filter(gaps).value_counts().to_pylist():
            self._count(name, found["values"], found["counts"], among_words=False)
        whole = None if numbers.null_count else _cast(cells, pa.int64())
        return pd.Series(values if whole is None else whole.to_numpy(), copy=False)

    def _count(self, name: str, mark: str, cells: int, *, among_words: bool) -> None:
        doubt = f"If {mark!r} is a category of {name}, keep those rows with --keep {mark!r}."
        doubtful = among_words and mark not in ("", *self.dialect.missing)
        cause = Cause(f"the text {mark!r}" if mark else "empty", doubt * doubtful)
        self.file.reading.add(name, cause, cells)

    def _converted(self, name: str, column: pd.Series) -> pd.Series:
        """A column as numbers, dates or booleans if all of it reads that way, and else as text.

        Cells that are not text, as in a workbook, stay as they are.
        """
        if column.dtype.kind not in "fiu":
            # Before version 3, pandas cuts text at a null character unless some cell is not text.
            cells = np.append(column, np.array([None])) if column.dtype == object else column
            codes, distinct = pd.factorize(cells)
            codes = codes[: len(column)]
            distinct = pd.Series(distinct, dtype=column.dtype)
            values = self._distinct(name, distinct, np.bincount(codes + 1)[1:])
            if values.dtype != column.dtype or not values.equals(distinct):
                column = values.reindex(codes).reset_index(drop=True)
        return without_codes(name, column, self.file) if column.dtype.kind in "fiu" else column

    def _distinct(self, name: str, cells: pd.Series, counts: np.ndarray) -> pd.Series:
        text, typed = cells, cells[:0]
        if cells.dtype == object:
            is_text = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
            text, typed = cells[is_text].astype(str), cells[~is_text]
        marks = _tidied(text)
        text = marks[~marks.isin(self.missing)]
        unmarked = text[~text.str.fullmatch(_MISSING_NUMBER).astype(bool) & ~text.isin(MISSING)]
        values = self._dates(name, unmarked) if len(unmarked) else None
        if values is None and (len(unmarked) or len(typed) or not len(text)):
            values = self._numbers(name, unmarked, len(typed))
        if values is None and text.str.lower().isin(["true", "false"]).all():
            values = (text.str.lower() == "true").astype(object)
        among_words, values = values is None, text if values is None else values
        if len(typed):
            values = pd.concat([values.astype(object), typed])
        for k, mark in marks[~marks.index.isin(values.index)].items():
            self._count(name, mark, counts[k], among_words=among_words)
        if values.dtype.kind == "i" and len(values) < len(cells) and values.abs().max() >= 2**53:
            values = values.astype("Int64")
        return values.reindex(cells.index).infer_objects()

    def _numbers(self, name: str, text: pd.Series, typed: int) -> pd.Series | None:
        if text.empty:
            return pd.Series([], text.index, float)
        if len(text) > _SAMPLED and text[:: len(text) // _SAMPLED].map(is_word).mean() > 0.8:
            return None
        bare = _bare(text)
        infinite = bare.str.fullmatch(r"(?i)[-+]?inf(inity)?")
        numeric = _written_with(bare, ".") | _written_with(bare, ",") | infinite
        if numeric.sum() + typed < (len(text) + typed) / 2:
            return None
        mark = self.dialect.decimal or self._mark(name, bare[numeric])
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
        if plain.str.isdigit().all() and values.nunique() < plain.str.lstrip("0").nunique():
            return None  # identifiers with more digits than a number holds
        # A stray word stays as it is, to be reported with its row if the column is used as numbers.
        return values if numeric.all() else pd.concat([values.astype(object), text[~numeric]])

    def _mark(self, name: str, numbers: pd.Series) -> str:
        marks, unclear = _marks(numbers), numbers[numbers.str.contains("[.,]")]
        if not marks and len(unclear):
            marks = set(self._file_marks)
            # Outside semicolon files, a column of nothing but d.ddd is rounded, not grouped.
            dotted = unclear.str.contains(".", regex=False).all()
            usual = self.delimiter in (",", None) or (
                self.delimiter != ";" and len(unclear) == len(numbers)
            )
            marks = {"."} if len(marks) != 1 and dotted and usual else marks
            if marks == {","} and dotted and usual:
                self.file.note(
                    f"In {name}, the point in {unclear.iloc[0]!r} was read as grouping thousands, "
                    "since another column has decimal commas. If it does not, pass --decimal ."
                )
        if len(marks) == 1 or unclear.empty:
            return marks.pop() if marks else "."
        raise InputError(
            f"{name} has numbers such as {unclear.iloc[0]!r}, and the file does not settle whether "
            "the decimal mark is a point or a comma. Pass --decimal . or --decimal , to say which."
        )

    def _dates(self, name: str, text: pd.Series) -> pd.Series | None:
        found = dates.as_asked(name, text, self.file)
        return dates.unambiguous(name, text) if found is None else found
