"""Reading delimited text: its encoding, its delimiter, its header and its rows."""

import codecs
import collections
import csv
import dataclasses
import io
import itertools
import re
import sys
import unicodedata
from typing import Any, NamedTuple

import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._files.cells import MISSING

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936)]
_DELIMITERS = [",", ";", "\t", "|", " "]
HEAD_ROWS = 200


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


def clean_name(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).replace("\u00a0", " ").strip("\ufeff\u200b \t")


def decode(path: str, content: bytes, encoding: str | None, hints: list[str]) -> str:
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
        readings.append((sum(name in clean_name(text[:65536]) for name in hints), candidate, text))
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


def find_header(
    rows: list[list[str]], dialect: Dialect, hints: list[str]
) -> tuple[tuple[int, ...], int]:
    """How well these rows make a table, and which of them is its header."""
    widths = collections.Counter(len(row) for row in rows if any(row))
    width, regular = max(widths.items(), key=lambda item: item[1], default=(0, 0))

    def merit(number: int) -> tuple[int, ...]:
        names = [clean_name(cell) for cell in rows[number] if cell.strip()]
        return len(set(hints) & set(names)), len(names) >= max(1, width - 1), -number

    choices = (
        range(len(rows)) if dialect.skip_rows is None else [min(dialect.skip_rows, len(rows) - 1)]
    )
    best = max(choices, key=merit)
    return (merit(best)[0], width > 1, regular), best


def _records(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def read_delimited(
    path: str, text: str, dialect: Dialect, hints: list[str]
) -> tuple[pd.DataFrame, str]:
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\n") + "\n"
    if not text.strip():
        raise InputError(f"{path} is empty. Check the file.")
    csv.field_size_limit(2**31 - 1)
    heads = {
        delimiter: list(itertools.islice(_records(text[: 2**22], delimiter), HEAD_ROWS))
        for delimiter in ([dialect.delimiter] if dialect.delimiter else _DELIMITERS)
    }
    headers = {delimiter: find_header(rows, dialect, hints) for delimiter, rows in heads.items()}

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
