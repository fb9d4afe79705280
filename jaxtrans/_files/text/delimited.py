"""Reading some columns of delimited text, a block at a time."""

import collections
import itertools
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxtrans._errors import InputError
from jaxtrans._files import margins
from jaxtrans._files.cells import Cells, is_word
from jaxtrans._files.margins import HEAD_ROWS, Header, Row
from jaxtrans._files.reading import DataFile, Dialect, clean_name
from jaxtrans._files.text.encodings import blocks_of_lines, encoding_of, with_newlines
from jaxtrans._files.text.lines import RowFormat, read_rows, split_line
from jaxtrans._files.text.records import THREADS, Body

_DELIMITERS = [",", ";", "\t", "|", " "]
_SEPARATOR = "\x1f"  # stands in for a delimiter of several bytes


class _Head(NamedTuple):
    """One way of reading the first lines. Each row has the number of its last line."""

    delimiter: str
    rows: list[Row]
    header: Header

    @property
    def merit(self) -> tuple[int, ...]:
        hits, is_wide, regular, position = self.header
        return hits, len(self.rows[position].cells) > 1, self.delimiter != " ", is_wide, regular


def _heads(lines: list[str], dialect: Dialect, hints: list[str]) -> Iterator[_Head]:
    skip = dialect.skip_rows
    text = "".join(lines)
    present = [mark for mark in _DELIMITERS if mark in text] or _DELIMITERS[:1]
    for delimiter in [dialect.delimiter] if dialect.delimiter else present:
        read = read_rows(iter(lines), delimiter)
        spanning = [Row(read.line_num, cells) for cells in read]  # type: ignore[attr-defined]
        # A stray quote in a title would hide the header.
        single = (Row(k, split_line(line, delimiter)) for k, line in enumerate(lines, 1))
        for rows in [spanning] if len(spanning) == len(lines) else [spanning, list(single)]:
            if len(rows) > (skip or 0):
                cells = [row.cells for row in rows]
                yield _Head(delimiter, rows, margins.find_header(cells, skip, hints))


def _columns(head: _Head, dialect: Dialect) -> tuple[list[str], RowFormat, list[list[str]]]:
    """The names, the form of a row, and the first rows that have it."""
    header, *below = (row.cells for row in head.rows[head.header.position :])
    names, delimiter = list(map(clean_name, header)), head.delimiter
    body = [cells for cells in below if len(cells) > 1 and any(cells)]
    if len(names) == 1 and dialect.delimiter is None:
        delimiter, body = "\t", []  # a comma in a single column is a decimal mark
    usual = max(collections.Counter(map(len, body)).items(), key=lambda i: i[1], default=(0, 0))[0]
    if usual == len(names) + 1:
        # R leaves the column of row names out of the header; others end each row with a delimiter.
        full = [cells for cells in body if len(cells) == usual]
        if not any(cells[-1].strip() for cells in full):
            names = [*names, ""]
        elif all(len(cells) != len(names) for cells in body):
            names = ["", *names]
    needed = max((j + 1 for j, name in enumerate(names) if name), default=1)
    names = names[:usual] if usual >= needed else names
    body = [cells for cells in body if len(cells) == len(names)]
    words = (np.mean(list(map(is_word, cells[:30]))) for cells in zip(*body, strict=True))
    numeric = [j for j, share in enumerate(words) if share < 0.1]
    return names, RowFormat(delimiter, len(names), needed, numeric, dialect.multiline), body


def read_delimited(file: DataFile, stream: IO[bytes]) -> pd.DataFrame:
    path, dialect, request = file.path, file.dialect, file.request
    blocks, start = blocks_of_lines(stream, encoding_of(file, stream)), b""
    wanted = min(dialect.skip_rows or 0, 2**40) + HEAD_ROWS
    while start.count(b"\n") < wanted and (block := next(blocks, None)):
        start += with_newlines(block)
    start = start.removeprefix("\ufeff".encode())
    if not start.strip():
        raise InputError(f"{path} is empty. Check the file.")
    lines = [line.decode("utf-8", "replace") + "\n" for line in start.split(b"\n", wanted)[:-1]]
    margins.check_skip(path, dialect.skip_rows, len(lines))
    head = _best(list(_heads(lines, dialect, request.hints)))
    names, form, first_rows = _columns(head, dialect)
    positions = file.select(names)

    above, mark = head.rows[head.header.position].number, form.delimiter
    blocks = itertools.chain([start.split(b"\n", above)[-1]], blocks)
    if not mark.isascii():
        form = form._replace(delimiter=_SEPARATOR)
        blocks = (block.replace(mark.encode(), _SEPARATOR.encode()) for block in blocks)
    body = Body(path, form, positions, above + 1)
    body.read(blocks)
    tail = margins.without_notes(file, body.tail(), form.needed)
    body.check_widths(tail[-1].number)
    if body.unbalanced:
        file.note(
            f"Line {body.unbalanced[0]} of {path} has a quote that is not closed. It was read as "
            "ordinary text, as was any other like it."
        )

    table, numbers = _rows(body, tail, keep_empty=request.keep_empty or len(names) == 1)
    cells = Cells(file, mark, first_rows)
    texts = {j: _text(file, names[j], table[str(j)], numbers) for j in positions}
    del table  # so that each column's text is freed once it is converted
    with ThreadPoolExecutor(THREADS) as pool:
        columns = list(pool.map(lambda j: cells.from_text(names[j], texts.pop(j)), positions))
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(numbers)), copy=False)
    frame.columns, frame.index = [names[j] for j in positions], pd.Index(numbers, copy=False)
    margins.check_total(file, tail, frame)
    return frame


def _best(heads: list[_Head]) -> _Head:
    """The best delimiter, with quoted line breaks unless they hide the header."""
    best = max(heads, key=lambda head: head.merit)
    alike = (head for head in heads if head.delimiter == best.delimiter)
    return next(head for head in alike if head.merit[:2] == best.merit[:2])


def _rows(body: Body, tail: list[Row], *, keep_empty: bool) -> tuple[pa.Table, np.ndarray]:
    """The rows of the table, which the body gives up, and their line numbers."""
    table, numbers = pa.concat_tables(body.tables), np.concatenate(body.numbers)
    body.tables.clear()
    body.numbers.clear()
    empty = np.concatenate(body.empty)
    kept = (numbers <= tail[-1].number) & ~(empty & (not keep_empty))
    if keep_empty and empty[~kept].all():
        kept |= numbers <= body.last_padded
    return (table, numbers) if kept.all() else (table.filter(kept), numbers[kept])


def _text(
    file: DataFile, name: str, column: pa.ChunkedArray, numbers: np.ndarray
) -> pa.ChunkedArray:
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        texts = [cell.decode("utf-8", "surrogateescape") for cell in column.to_pylist()]
    stray = re.compile("[\udc80-\udcff]")
    invalid = [k for k, text in enumerate(texts) if stray.search(text)]
    said = f"{name} has text that is not in the file's encoding, on line {numbers[invalid[0]]}"
    if file.dialect.encoding is not None:
        raise InputError(f"{said} of {file.path}. Correct it, or choose another --encoding.")
    file.note(f"{said}. It was read as cp1252; if it looks wrong, set --encoding.")
    for k in invalid:
        texts[k] = stray.sub(
            lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), texts[k]
        )
    return pa.chunked_array([texts], pa.string())
