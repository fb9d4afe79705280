"""Collecting some columns of the rows of delimited text.

pyarrow splits the cells and checks the widths, a block of lines at a time. The few lines around
one that it refuses, or may have misread, are read one by one.
"""

import collections
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import ConvertOptions, ParseOptions, ReadOptions, read_csv

from jaxtrans._errors import InputError
from jaxtrans._files.margins import TAIL_ROWS, Row
from jaxtrans._files.text.lines import RowFormat, read_rows, with_newlines

THREADS = min(pa.cpu_count(), 8)
_FEW_BYTES = 2**15  # which Python reads in about a millisecond
_NEARBY_BYTES = 2**12  # a longer cell may be cut in two, and is then read line by line


def _count(character: str, text: bytes | memoryview) -> int:
    """This is several times as quick as bytes.count."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(character)))


def _end_of_rows(text: bytes) -> int:
    """A place near the end, before some line that is not empty, at which no quote is open."""
    written = text.rstrip(b"\r\n\x1a\0")
    newline = b"\n" if b"\n" in written else b"\r"
    last = end = written.rfind(newline) + 1
    nearby = text[max(end - _NEARBY_BYTES, 0) : end].split(newline)
    if not any(line.count(b'"') % 2 for line in nearby):
        return end
    quotes = _count('"', memoryview(text)[:end])
    while quotes % 2 and last - end < _FEW_BYTES:
        start = text.rfind(newline, 0, end - 1) + 1
        quotes -= text.count(b'"', start, end)
        end = start
    return last if quotes % 2 else end


def blocks_of_rows(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Without the empty lines at the end of the file."""
    rest = b""
    for chunk in chunks:
        # Copying takes time, so the two are joined first only if a quote is open between them.
        if rest.count(b'"') % 2:
            chunk = rest + chunk
            rest = b""
        if end := _end_of_rows(chunk):
            yield b"".join([rest, memoryview(chunk)[:end]])
            rest = b""
        rest += chunk[end:]
    if rest := rest.rstrip(b"\r\n\x1a\0"):
        yield rest + b"\n"


def _has_lone_return(text: bytes) -> bool:
    if b"\r" not in text:
        return False
    codes = np.frombuffer(text, np.uint8)
    is_lone = (codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))
    return text.endswith(b"\r") or bool(is_lone.any())


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(with_newlines(text)), "utf-8", "surrogateescape")


class _Parsed(NamedTuple):
    """A block that pyarrow has read."""

    text: bytes
    table: pa.Table
    starts: np.ndarray  # the line on which each row starts, from 0, and then the number of lines


def _table(text: bytes, form: RowFormat, positions: Iterable[int]) -> pa.Table:
    types = dict.fromkeys(map(str, positions), pa.binary())
    names = list(map(str, range(form.width)))
    return read_csv(
        pa.BufferReader(text),
        ReadOptions(column_names=names, block_size=len(text) + 2, use_threads=False),
        ParseOptions(delimiter=form.delimiter, ignore_empty_lines=False),
        ConvertOptions(include_columns=list(types), column_types=types),
    )


def _by_pyarrow(text: bytes, form: RowFormat, positions: list[int]) -> _Parsed | None:
    """None if a quoted cell may have swallowed a row, or may have begun before this text."""
    if re.match(rb'\s*+(?:[^"\n]|"")*+"' + re.escape(form.delimiter.encode()), text):
        return None
    if _has_lone_return(text):
        text = with_newlines(text)
    if form.delimiter == " " and re.search(rb"  | \r?\n|\n |^ ", text):
        text = re.sub(rb'("[^"\n]*")|(?:(?<=[ \n])|^) +| +(?=\r?\n)', rb"\1", text)
    # A quote that is left open on the last line swallows an empty one after it.
    padded = text + b"\n" if b'"' in text else text
    table = _table(padded, form, positions)
    lines = _count("\n", text)
    if len(table) == lines + len(padded) - len(text):
        return _Parsed(text, table[:lines], np.arange(lines + 1))
    # Some cells span lines, and they may be in any column.
    text = with_newlines(text)
    table = _table(text + b"\n", form, range(form.width))
    heights = np.ones(len(table), int)
    for column in table.columns:
        if any(_count("\n", chunk.buffers()[2]) for chunk in column.chunks):
            breaks = pc.count_substring(column, "\n").to_numpy()
            most = pc.max(pc.count_substring(column.filter(breaks > 0), form.delimiter)).as_py()
            if most + 1 >= form.needed or form.multiline == "no":
                return None
            heights += breaks
    if heights.sum() != _count("\n", text) + 1:
        return None
    return _Parsed(text, table.select(positions)[:-1], heights.cumsum() - heights)


def _pieces(text: bytes, form: RowFormat, positions: list[int]) -> list[_Parsed | bytes]:
    """A block is halved until what pyarrow cannot read is short."""
    try:
        parsed = _by_pyarrow(text, form, positions)
    except pa.ArrowInvalid:  # some row has the wrong width
        parsed = None
    if parsed is not None:
        return [parsed]
    middle = _end_of_rows(text[: len(text) // 2]) if len(text) > _FEW_BYTES else 0
    if not middle:
        return [text]
    return _pieces(text[:middle], form, positions) + _pieces(text[middle:], form, positions)


class Body:
    """The rows below the header, with the chosen columns as bytes."""

    def __init__(self, form: RowFormat, positions: list[int], first_line: int) -> None:
        self.form = form
        self.positions = positions or [0]
        self.tables: list[pa.Table] = []
        self.numbers: list[np.ndarray] = []  # the line on which each row starts
        self.empty: list[np.ndarray] = []  # whether the whole row is
        self.stray_quote: int | None = None  # the first line on which a quote was read as text
        self._misfit: Row | None = None  # the first row of the wrong width, which may be a note
        self._tail = collections.deque[tuple[np.ndarray, Callable[[], Iterable[Row]]]]()
        self._line = first_line

    def read(self, blocks: Iterable[bytes]) -> None:
        with ThreadPoolExecutor(THREADS) as pool:
            pieces = self._in_threads(blocks, pool)
            # A quoted cell may reach from one piece into the next.
            for kind, alike in itertools.groupby(pieces, type):
                if kind is bytes:
                    self._add_lines(cast(Iterator[bytes], alike))
                else:
                    for parsed in cast(Iterator[_Parsed], alike):
                        self._add_parsed(parsed)

    def tail(self) -> list[Row]:
        """The last rows that are not empty."""
        rows = [row for _, last_rows in self._tail for row in last_rows() if not row.is_empty]
        return rows[-TAIL_ROWS:]

    def check_widths(self, last_line: int) -> None:
        row = self._misfit
        if row is not None and row.number <= last_line:
            quote = " Its quote is never closed." if row.has_stray_quote else ""
            raise InputError(
                f"Line {row.number} of {self.form.path} has {len(row.cells)} cell(s) but the "
                f"header has {self.form.width}.{quote} Correct that line, or name the separator "
                "with --delimiter and the rows above the header with --skip-rows."
            )

    def _in_threads(
        self, blocks: Iterable[bytes], pool: ThreadPoolExecutor
    ) -> Iterator[_Parsed | bytes]:
        """Only a few blocks are in memory at a time."""
        ahead = collections.deque[Future[list[_Parsed | bytes]]]()
        for block in blocks:
            ahead.append(pool.submit(_pieces, block, self.form, self.positions))
            if len(ahead) > 2 * THREADS:
                yield from ahead.popleft().result()
        for pieces in ahead:
            yield from pieces.result()

    def _add_parsed(self, parsed: _Parsed) -> None:
        text, table, starts = parsed
        first = self._line
        self._line += int(starts[-1])
        empty = np.ones(len(table), bool)
        for column in table.columns:
            if empty.any():
                empty &= pc.less(column, pa.scalar(b"!")).to_numpy()
        if empty.any():
            lines = pc.split_pattern(pa.array([text], pa.large_binary()), "\n").flatten()
            blank = rf'^(?:\s|""|\x{ord(self.form.delimiter):02x})*$'
            is_blank = pc.match_substring_regex(lines.take(starts[:-1][empty]), blank)
            empty[empty] = is_blank.to_numpy(zero_copy_only=False)

        def last_rows() -> Iterator[Row]:
            filled = starts[:-1][~empty][-TAIL_ROWS:]
            lines = itertools.islice(_lines(text), filled[0], starts[starts > filled[-1]][0])
            return read_rows(lines, self.form._replace(multiline="yes"), first + int(filled[0]))

        self._add(table, first + starts[:-1], empty, last_rows)

    def _add_lines(self, pieces: Iterable[bytes]) -> None:
        def lines() -> Iterator[str]:
            for line in itertools.chain.from_iterable(map(_lines, pieces)):
                self._line += 1
                yield line

        rows = read_rows(lines(), self.form, self._line)
        while some := list(itertools.islice(rows, TAIL_ROWS)):
            self._add_rows(some)

    def _add_rows(self, rows: list[Row]) -> None:
        for row in rows:
            if self._misfit is None and not self.form.fits(row.cells) and not row.is_empty:
                self._misfit = row
            if self.stray_quote is None and row.has_stray_quote:
                self.stray_quote = row.number
        columns = {}
        for j in self.positions:
            cells = (row.cells[j] if j < len(row.cells) else "" for row in rows)
            columns[str(j)] = [cell.encode("utf-8", "surrogateescape") for cell in cells]
        numbers = np.array([row.number for row in rows])
        empty = np.array([row.is_empty for row in rows])
        self._add(pa.table(columns), numbers, empty, lambda: rows)

    def _add(
        self,
        table: pa.Table,
        numbers: np.ndarray,
        empty: np.ndarray,
        last_rows: Callable[[], Iterable[Row]],
    ) -> None:
        self.tables.append(table)
        self.numbers.append(numbers)
        self.empty.append(empty)
        if empty.all():
            return
        self._tail.append((numbers[~empty], last_rows))
        while sum(len(filled) for filled, _ in self._tail) - len(self._tail[0][0]) >= TAIL_ROWS:
            self._tail.popleft()
        # What lies above the tail is no note.
        self.check_widths(self._tail[0][0][0] - 1)
