"""Reading some columns of delimited text, a block at a time."""

import codecs
import collections
import functools
import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrans._errors import InputError
from jaxtrans._files import margins
from jaxtrans._files.cells import Cells, is_word
from jaxtrans._files.encodings import SAMPLE_BYTES, encoding_of, note_guess
from jaxtrans._files.margins import HEAD_ROWS, Header, Row
from jaxtrans._files.reading import DataFile, Dialect, clean_name
from jaxtrans._files.text.lines import RowFormat, read_rows, with_newlines
from jaxtrans._files.text.records import THREADS, Body, blocks_of_rows

_DELIMITERS = [",", ";", "\t", "|", " "]
_SEPARATOR = "\x1f"  # stands in for a delimiter of several bytes
_BLOCK_BYTES = 2**21


class _Head(NamedTuple):
    """The first lines, as one delimiter splits them."""

    form: RowFormat
    rows: list[Row]
    header: Header

    @property
    def merit(self) -> tuple[int, ...]:
        hits, is_wide, regular, position = self.header
        has_columns = len(self.rows[position].cells) > 1
        return hits, has_columns, self.form.delimiter != " ", is_wide, regular


def _head(file: DataFile, lines: list[str], delimiter: str) -> _Head:
    form = RowFormat(file.path, delimiter, file.dialect.multiline)
    rows = list(read_rows(lines, form, 1))
    readings = [rows]
    if len(rows) < len(lines):  # a stray quote in a title may have swallowed the header
        readings.append(list(read_rows(lines, form._replace(multiline="no"), 1)))
    skip = file.dialect.skip_rows
    heads = [
        _Head(
            form, rows, margins.find_header([row.cells for row in rows], skip, file.request.hints)
        )
        for rows in readings
        if len(rows) > (skip or 0)
    ]
    return max(heads, key=lambda head: head.header.hits)


def _columns(head: _Head, dialect: Dialect) -> tuple[list[str], RowFormat, list[list[str]]]:
    """The names, the form of a row, and the first rows that have it."""
    header, *below = (row.cells for row in head.rows[head.header.position :])
    names = list(map(clean_name, header))
    form = head.form
    body = [cells for cells in below if len(cells) > 1 and any(cells)]
    if len(names) == 1 and dialect.delimiter is None:
        form = form._replace(delimiter="\t")  # a comma in a single column is a decimal mark
        body = []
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
    numeric = tuple(j for j, share in enumerate(words) if share < 0.1)
    return names, form._replace(width=len(names), needed=needed, numeric=numeric), body


def _in_utf8(stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    """Bytes that are invalid stay invalid, which matters only in a column that is used."""
    chunks = iter(functools.partial(stream.read, _BLOCK_BYTES), b"")
    if encoding in ("ascii", "utf-8", "utf-8-sig"):
        return chunks
    texts = codecs.iterdecode(chunks, encoding, "surrogateescape")
    return (text.encode("utf-8", "surrogatepass") for text in texts)


def read_delimited(file: DataFile, stream: IO[bytes]) -> pd.DataFrame:
    encoding = encoding_of(file, stream.read(SAMPLE_BYTES))
    note_guess(file, encoding)
    stream.seek(0)
    blocks = blocks_of_rows(_in_utf8(stream, encoding))
    wanted = min(file.dialect.skip_rows or 0, 2**40) + HEAD_ROWS
    start = b""
    while start.count(b"\n") < wanted and (block := next(blocks, None)):
        start += with_newlines(block)
    lines = [line.decode("utf-8-sig", "replace") + "\n" for line in start.split(b"\n", wanted)[:-1]]
    if not "".join(lines).strip():
        raise InputError(f"{file.path} is empty. Check the file.")
    margins.check_skip(file.path, file.dialect.skip_rows, len(lines))
    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines)]
    marks = [file.dialect.delimiter] if file.dialect.delimiter else present or [","]
    head = max((_head(file, lines, mark) for mark in marks), key=lambda head: head.merit)
    names, form, first_rows = _columns(head, file.dialect)
    positions = file.select(names)

    below = head.rows[head.header.position + 1 :]
    above = below[0].number - 1 if below else len(lines)
    blocks = itertools.chain([start.split(b"\n", above)[-1]], blocks)
    mark = form.delimiter
    if not mark.isascii():
        form = form._replace(delimiter=_SEPARATOR)
        blocks = (block.replace(mark.encode(), _SEPARATOR.encode()) for block in blocks)
    body = Body(form, positions, above + 1)
    body.read(blocks)
    last_rows = body.tail()
    tail = margins.without_notes(file, last_rows, form.needed)
    body.check_widths(tail[-1].number)
    if body.stray_quote:
        file.note(
            f"Line {body.stray_quote} of {file.path} has a quote that is not closed. It was read "
            "as ordinary text, as was any other like it."
        )

    end = tail[-1].number if len(tail) < len(last_rows) else np.inf
    table, numbers = _rows(body, end, keep_empty=file.request.is_echoed or len(names) == 1)
    cells = Cells(file, mark, first_rows)
    texts = {j: _text(file, names[j], table[str(j)], numbers, encoding) for j in positions}
    del table  # so that each column's text is freed once it is converted
    with ThreadPoolExecutor(THREADS) as pool:
        columns = list(pool.map(lambda j: cells.from_text(names[j], texts.pop(j)), positions))
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(numbers)), copy=False)
    frame.columns = [names[j] for j in positions]
    frame.index = pd.Index(numbers, copy=False)
    margins.check_total(file, tail, frame)
    return frame


def _rows(body: Body, end: float, *, keep_empty: bool) -> tuple[pa.Table, np.ndarray]:
    """The rows up to the line `end`, which the body gives up, and their line numbers."""
    table = pa.concat_tables(body.tables)
    numbers = np.concatenate(body.numbers)
    body.tables.clear()
    body.numbers.clear()
    kept = numbers <= end
    if not keep_empty:
        kept &= ~np.concatenate(body.empty)
    return (table, numbers) if kept.all() else (table.filter(kept), numbers[kept])


def _text(
    file: DataFile, name: str, column: pa.ChunkedArray, numbers: np.ndarray, encoding: str
) -> pa.ChunkedArray:
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        distinct = column.unique()
    in_use = "utf-8"
    if encoding == "ascii":  # the start of the file did not tell
        unclear = (cell for cell in distinct.to_pylist() if not cell.isascii())
        in_use = encoding = encoding_of(file, b"\n".join(unclear))
        note_guess(file, encoding)
    try:
        texts = pa.array([cell.decode(in_use) for cell in distinct.to_pylist()])
    except UnicodeDecodeError as error:
        line = numbers[pc.index(column, error.object).as_py()]
        raise InputError(
            f"{name} has text that is not {encoding}, on line {line} of {file.path}. Type that "
            "cell again, or name the encoding of the whole file with --encoding."
        ) from error
    return texts.take(pc.index_in(column, distinct))
