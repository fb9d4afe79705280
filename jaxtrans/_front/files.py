"""Reading a table from CSV, TSV, Excel, Parquet or Stata, with pandas's readers."""

import codecs
import collections
import contextlib
import csv
import dataclasses
import gzip
import io
import itertools
import re
import struct
import sys
import unicodedata
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._front.cells import MISSING, Cells

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936)]
_DELIMITERS = [",", ";", "\t", "|", " "]
_HEAD_ROWS = 200
_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*")


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What the user has said about the file; None is left to be found out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    date_format: str | None = None
    sheet: str | None = None
    skip_rows: int | None = None


def _clean(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).replace("\u00a0", " ").strip("\ufeff\u200b \t")


def read_table(
    path: str,
    dialect: Dialect,
    wanted: list[str] | None,
    hints: list[str],
    keep_empty: bool = False,
) -> pd.DataFrame:
    """Read a file, indexed by its row numbers, and convert the `wanted` columns (None for all).

    `hints` are names expected in the header; they tell it from title rows and settle the code page.
    Rows with no value at all are dropped unless `keep_empty`.
    """
    hints = [_clean(name) for name in hints]
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        frame, delimiter = _frame(path, content, dialect, hints)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs the optional readers: pip install openpyxl pyarrow."
        ) from error
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        csv.Error,
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
    ) as error:
        reason = getattr(error, "strerror", None) or str(error).strip().splitlines()[0]
        raise InputError(f"Cannot read {path}: {reason}. Check the name and the format.") from error

    frame.columns = [_clean(name) for name in frame.columns]
    frame = frame.loc[:, frame.columns != ""]
    if not keep_empty:
        frame = frame.dropna(how="all")
    if frame.empty:
        raise InputError(f"{path} has no rows of data. Check the file.")
    cells = Cells(frame, delimiter, dialect.decimal, list(dialect.missing), dialect.date_format)
    _refuse_total(path, frame)
    for j, name in enumerate(frame.columns):
        if wanted is None or name in map(_clean, wanted):
            frame.isetitem(j, cells.convert(name, frame.iloc[:, j]))
    return frame


def _refuse_total(path: str, frame: pd.DataFrame) -> None:
    for j, cell in enumerate(frame.iloc[-1, :2]):
        if (
            isinstance(cell, str)
            and _TOTAL.fullmatch(cell)
            and (frame.iloc[:, j] == cell).sum() == 1
        ):
            raise InputError(
                f"Row {frame.index[-1]} of {path} is labelled {cell!r}, so it looks like a summary "
                "and not an observation. Delete that row."
            )


def _frame(
    path: str, content: bytes, dialect: Dialect, hints: list[str]
) -> tuple[pd.DataFrame, str | None]:
    stream = io.BytesIO(content)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, stream, dialect, hints), None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PAR1"):
        frame = pd.read_parquet(stream)
        frame = frame.reset_index(drop=frame.index.names == [None])
    elif content.startswith(b"<stata_dta>") or path.lower().endswith(".dta"):
        frame = _stata(content)
    else:
        return _delimited(path, _decode(path, content, dialect.encoding, hints), dialect, hints)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), None


def _stata(content: bytes) -> pd.DataFrame:
    """A variable is categorical if every value has a label; otherwise its labels are only notes."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in frame.columns[[dtype.kind in "fiu" for dtype in frame.dtypes]]:
            if frame[name].nunique() <= 6000:
                with contextlib.suppress(ValueError):  # labels that repeat
                    labelled = pd.read_stata(io.BytesIO(content), columns=[name])[name]
                    if labelled.dtype == "category" and all(
                        isinstance(v, str) for v in labelled.cat.categories
                    ):
                        frame[name] = labelled
    return frame


def _workbook(path: str, stream: io.BytesIO, dialect: Dialect, hints: list[str]) -> pd.DataFrame:
    sheets = pd.read_excel(
        stream,
        None,
        header=None,
        dtype=object,
        engine="openpyxl",
        na_values=MISSING,
        keep_default_na=False,
    )
    if dialect.sheet is not None and dialect.sheet not in sheets:
        raise InputError(f"{path} has no sheet {dialect.sheet!r}. It has: {', '.join(sheets)}.")
    found = {}
    for name in [dialect.sheet] if dialect.sheet else sheets:
        rows = sheets[name].head(_HEAD_ROWS).fillna("").to_numpy().tolist()
        if rows:
            found[name] = _header(
                [[str(cell) for cell in row if cell != ""] for row in rows], dialect, hints
            )
    best = [name for name in found if found[name][0][0] == max(f[0][0] for f in found.values())]
    if len(best) != 1:
        raise InputError(
            f"{path} has {len(best)} sheets that could hold the data ({', '.join(sheets)}). Choose "
            "one with --sheet."
        )
    sheet, header = sheets[best[0]], found[best[0]][1]
    frame = sheet.iloc[header + 1 :].set_axis(sheet.iloc[header].fillna(""), axis=1)
    return frame.set_axis(frame.index + 1).infer_objects()


def _decode(path: str, content: bytes, encoding: str | None, hints: list[str]) -> str:
    marked = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)]
    head = content[:4096]
    if encoding or marked:
        candidates = [encoding or marked[0]]
    elif head.count(0) > len(head) // 8:
        candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        candidates = ["utf-8", *_CODE_PAGES]
    readings = []
    for candidate in candidates:
        try:
            text = content.decode(candidate).lstrip("\ufeff").rstrip("\x1a\0")
        except UnicodeError:
            continue
        except LookupError as error:
            raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from error
        readings.append((sum(name in _clean(text[:65536]) for name in hints), candidate, text))
        if candidate.startswith("utf") or readings[-1][0] == len(hints):
            break
    if not readings or "\0" in readings[0][2]:
        raise InputError(
            f"{path} is not text in a known encoding, nor xlsx, Parquet or Stata. If it is text, "
            "name its encoding with --encoding."
        )
    _, chosen, text = max(readings, key=lambda reading: reading[0])
    if chosen in _CODE_PAGES and encoding is None:
        print(
            f"Note: read {path} as {chosen}. If names look wrong, set --encoding.", file=sys.stderr
        )
    return text


def _header(
    rows: list[list[str]], dialect: Dialect, hints: list[str]
) -> tuple[tuple[int, ...], int]:
    """How well these rows make a table, and which of them is its header."""
    widths = collections.Counter(len(row) for row in rows if any(row))
    width, regular = max(widths.items(), key=lambda item: item[1], default=(0, 0))

    def merit(number: int) -> tuple[int, ...]:
        names = [_clean(cell) for cell in rows[number] if cell.strip()]
        return len(set(hints) & set(names)), len(names) >= max(1, width - 1), -number

    choices = (
        range(len(rows)) if dialect.skip_rows is None else [min(dialect.skip_rows, len(rows) - 1)]
    )
    best = max(choices, key=merit)
    return (merit(best)[0], width > 1, regular), best


def _records(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _delimited(
    path: str, text: str, dialect: Dialect, hints: list[str]
) -> tuple[pd.DataFrame, str]:
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\n") + "\n"
    if not text.strip():
        raise InputError(f"{path} is empty. Check the file.")
    csv.field_size_limit(2**31 - 1)
    heads = {
        delimiter: list(itertools.islice(_records(text[: 2**22], delimiter), _HEAD_ROWS))
        for delimiter in ([dialect.delimiter] if dialect.delimiter else _DELIMITERS)
    }
    headers = {delimiter: _header(rows, dialect, hints) for delimiter, rows in heads.items()}

    def merit(delimiter: str) -> tuple[Any, ...]:
        (hits, *shape), number = headers[delimiter]
        return hits, len(heads[delimiter][number]) > 1, delimiter != " ", *shape

    delimiter = max(headers, key=merit)
    number = headers[delimiter][1]
    names, body = (
        heads[delimiter][number],
        [row for row in heads[delimiter][number + 1 :] if any(row)],
    )
    if len(names) == 1 and dialect.delimiter is None:
        delimiter, body = "\t", []  # a comma in a single column is a decimal mark
    if body and all(len(row) == len(names) + 1 for row in body):
        # R leaves the column of row names out of the header; others end each row with a delimiter.
        names = ["", *names] if any(row[-1].strip() for row in body) else [*names, ""]

    records = _records(text, delimiter)
    collections.deque(itertools.islice(records, number + 1), 0)
    first = records.line_num + 1
    lines = _check_widths(path, records, names)
    # pandas reads plain numbers quickly, but a comma anywhere in a number calls for a closer look.
    plain = (
        delimiter == ","
        and dialect.decimal != ","
        and not any("," in c for row in body for c in row)
    )
    frame = pd.read_csv(
        io.StringIO(text.split("\n", first - 1)[-1]),
        sep=delimiter,
        header=None,
        names=range(len(names)),
        usecols=None if lines.width <= len(names) else range(len(names)),
        index_col=False,
        nrows=len(lines.starts),
        skip_blank_lines=False,
        skipinitialspace=True,
        dtype=None if plain else str,
        na_values=MISSING,
        keep_default_na=False,
        low_memory=False,
    )
    frame = frame.set_axis(names, axis=1).set_axis(lines.starts)
    return frame.drop(lines.blank) if len(names) > 1 else frame, delimiter


class _Lines(NamedTuple):
    starts: list[int]  # the line on which each row starts
    blank: list[int]
    width: int


def _check_widths(path: str, records: Any, names: list[str]) -> _Lines:
    """Refuse rows with too few or too many cells, which pandas would pad or shift in silence."""
    needed = max((j + 1 for j, name in enumerate(names) if name.strip()), default=0)
    notes: list[int] = []
    starts, blank, width, line = [], [], 0, records.line_num + 1
    for row in records:
        width = max(width, len(row))
        if len(row) != len(names) or notes:
            filled = sum(bool(cell.strip()) for cell in row)
            if not filled:
                blank.append(line)
            elif len(row) == 1 < needed or (notes and filled == 1):
                notes.append(line)  # a footnote, provided that no data follows
            elif notes or len(row) < needed or any(cell.strip() for cell in row[len(names) :]):
                at, cells = (notes[0], 1) if notes else (line, len(row))
                raise InputError(
                    f"Line {at} of {path} has {cells} cell(s) but the header has {len(names)}. "
                    "Correct that line, or name the separator with --delimiter and the rows above "
                    "the header with --skip-rows."
                )
        if not notes:
            starts.append(line)
        line = records.line_num + 1
    if not starts:
        raise InputError(f"{path} has no rows of data. Check the file.")
    if notes:
        print(
            f"Note: ignored the text from line {notes[0]} on, below the table in {path}.",
            file=sys.stderr,
        )
    return _Lines(starts, [at for at in blank if at <= starts[-1]], width)
