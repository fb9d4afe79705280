"""Collecting some columns of the rows of delimited text.

pyarrow splits the cells and checks the widths, a block of lines at a time. If a block is not
regular, the lines that are in doubt are first read one by one and written back in regular form.
"""

import collections
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import ConvertOptions, ParseOptions, ReadOptions, read_csv

from jaxtrans._errors import InputError
from jaxtrans._files.margins import TAIL_ROWS, Row
from jaxtrans._files.text.encodings import with_newlines
from jaxtrans._files.text.lines import LONGEST_CELL, Lines, RowFormat, closes_badly, read_rows

THREADS = min(pa.cpu_count(), 8)


class _Portion(NamedTuple):
    """The rows in the first `used` lines of a block."""

    lines: Lines
    table: pa.Table
    firsts: np.ndarray  # the line on which each row starts
    used: int
    read: dict[int, list[str]]  # the cells of the rows that were read one by one


class Body:
    """The rows below the header, with the chosen columns as bytes."""

    def __init__(self, path: str, form: RowFormat, positions: list[int], first_line: int) -> None:
        self.path, self.form, self.positions = path, form, positions or [0]
        self.tables: list[pa.Table] = []
        self.numbers: list[np.ndarray] = []  # the line on which each row starts
        self.empty: list[np.ndarray] = []  # whether the whole row is
        self.unbalanced: list[int] = []  # lines whose quote was read as text
        self.last_padded = 0  # the last line that has any character, be it only a delimiter
        self._misfits: list[Row] = []  # rows of the wrong width, which may yet be notes
        self._tail = collections.deque[tuple[int, _Portion, np.ndarray]]()
        self._line, self._waiting = first_line, b""

    def read(self, blocks: Iterable[bytes]) -> None:
        ahead = collections.deque[tuple[bytes, Future[_Portion | None]]]()
        with ThreadPoolExecutor(THREADS) as pool:
            for block in blocks:
                ahead.append((block, pool.submit(self._plain, block)))
                if len(ahead) > 2 * THREADS:
                    self._add(*ahead.popleft())
            for block, attempt in ahead:
                self._add(block, attempt)
        if self._waiting:
            self._keep(self._careful(self._waiting, last=True))

    def tail(self) -> list[Row]:
        """The last rows that are not empty."""
        rows = []
        for line, part, filled in self._tail:
            ends = np.append(part.firsts, part.used)
            for first, end in zip(ends[filled].tolist(), ends[filled + 1].tolist(), strict=True):
                text = map(part.lines.line, range(first, end))
                cells = part.read.get(first) or next(read_rows(text, self.form.delimiter))
                rows.append(Row(line + first, cells))
        return [row for row in rows if any(map(str.strip, row.cells))]

    def check_widths(self, last_line: int) -> None:
        if self._misfits and self._misfits[0].number <= last_line:
            number, cells = self._misfits[0]
            quote = " Its quote is never closed." * any(c.startswith('"') for c in cells)
            raise InputError(
                f"Line {number} of {self.path} has {len(cells)} cell(s) but the header has "
                f"{self.form.width}.{quote} Correct that line, or name the separator with "
                "--delimiter and the rows above the header with --skip-rows."
            )

    def _add(self, block: bytes, attempt: Future[_Portion | None]) -> None:
        part = None if self._waiting else attempt.result()
        if part is None:
            part = self._careful(self._waiting + block, last=False)
            # The lines of a row that goes on in the next block.
            self._waiting = part.lines.between(part.used, part.lines.size)
        self._keep(part)

    def _keep(self, part: _Portion) -> None:
        lines, empty = part.lines, self._empty_rows(part)
        self.tables.append(part.table)
        self.numbers.append(self._line + part.firsts)
        self.empty.append(empty)
        if empty[-1:].any() and (written := len(lines.between(0, part.used).rstrip(b"\r\n"))):
            self.last_padded = self._line + int(np.searchsorted(lines.starts, written)) - 1
        if len(filled := np.flatnonzero(~empty)[-TAIL_ROWS:]):
            self._tail.append((self._line, part, filled))
            while sum(len(rows) for *_, rows in self._tail) - len(self._tail[0][2]) >= TAIL_ROWS:
                self._tail.popleft()
            line, oldest, filled = self._tail[0]
            self.check_widths(line + oldest.firsts[filled[0]] - 1)
        self._line += part.used

    def _empty_rows(self, part: _Portion) -> np.ndarray:
        empty = pc.less(part.table.column(0), pa.scalar(b"!")).to_numpy().copy()
        if empty.any():
            buffers = [None, pa.py_buffer(part.lines.starts), pa.py_buffer(part.lines.text)]
            lines = pa.Array.from_buffers(pa.large_binary(), part.lines.size, buffers)
            blank = rf'^(?:\s|""|\x{ord(self.form.delimiter):02x})*$'
            found = pc.match_substring_regex(lines.take(part.firsts[empty]), blank)
            empty[empty] = found.to_numpy(zero_copy_only=False)
        return empty

    def _split(self, text: bytes, rows: int) -> pa.Table | None:
        """The table, if the text is that many rows of the right width."""
        # A quote that is left open on the last line swallows the empty one after it.
        table = self._parsed(text + b"\n")
        return table.slice(0, rows) if table is not None and len(table) == rows + 1 else None

    def _parsed(self, text: bytes) -> pa.Table | None:
        names = list(map(str, range(self.form.width)))
        types = dict.fromkeys(map(str, self.positions), pa.binary())
        try:
            return read_csv(
                pa.BufferReader(text),
                ReadOptions(column_names=names, block_size=len(text) + 2, use_threads=False),
                ParseOptions(delimiter=self.form.delimiter, ignore_empty_lines=False),
                ConvertOptions(include_columns=list(types), column_types=types),
            )
        except pa.ArrowInvalid:
            return None

    def _lines(self, text: bytes) -> Lines:
        if self.form.delimiter == " " and re.search(rb"  | \r?\n|\n |^ ", text):
            text = re.sub(rb'("[^"\n]*")|(?:(?<=[ \n])|^) +| +(?=\r?\n)', rb"\1", text)
        return Lines(text)

    def _plain(self, text: bytes) -> _Portion | None:
        """If each line is one row."""
        lines = self._lines(text)
        if lines.has_lone_return:
            return None
        table = self._split(lines.text, lines.size) if b'"' in text else self._parsed(lines.text)
        return (
            None if table is None else _Portion(lines, table, np.arange(len(table)), len(table), {})
        )

    def _careful(self, text: bytes, *, last: bool) -> _Portion:
        lines, form = self._lines(with_newlines(text)), self.form
        bounds = None if last else lines.rows(form)
        if bounds is not None:
            table = self._split(lines.between(0, bounds[-1]), len(bounds) - 1)
            if table is not None:
                return _Portion(lines, table, bounds[:-1], int(bounds[-1]), {})
        part = self._mended(lines, lines.irregular(form).tolist(), last)
        part = part or self._mended(lines, range(lines.size), last)
        assert part is not None
        return part

    def _mended(self, lines: Lines, suspects: Iterable[int], last: bool) -> _Portion | None:
        pieces, read, starts, used = [], {}, np.ones(lines.size, bool), 0
        for k in suspects:
            if k < used:
                continue
            pieces.append(lines.between(used, k))
            found = self._record(lines, k, last)
            if found is None:
                starts[k:], used = False, k
                break
            read[k], used = found
            starts[k + 1 : used] = False
            pieces.append(self._regular(Row(self._line + k, read[k])))
        else:
            pieces.append(lines.between(used, lines.size))
            used = lines.size
        table = self._split(b"".join(pieces), int(starts.sum()))
        return None if table is None else _Portion(lines, table, np.flatnonzero(starts), used, read)

    def _regular(self, row: Row) -> bytes:
        if not self.form.fits(row.cells) and row.filled:
            self._misfits.append(row)
        cells = [""] * self.form.width
        for j in self.positions:
            cells[j] = '"{}"'.format(row.cells[j].replace('"', '""')) if j < len(row.cells) else ""
        return (self.form.delimiter.join(cells) + "\n").encode("utf-8", "surrogateescape")

    def _record(self, block: Lines, k: int, last: bool) -> tuple[list[str], int] | None:
        """The row that starts on line k, and the line after it; None if it needs more lines."""
        form, line, lines = self.form, block.line(k), list[str]()
        if '"' not in line:
            return form.alone(line), k + 1

        def following() -> Iterator[str]:
            for at in range(k, min(block.size, k + LONGEST_CELL)):
                lines.append(block.line(at))
                yield lines[-1]
            lines.append("")

        cells = next(read_rows(following(), form.delimiter))
        if len(lines) == 1 and form.fits(cells):
            return cells, k + 1
        is_open = not lines[-1]
        if is_open and not last and len(lines) <= LONGEST_CELL:
            return None
        if len(lines) > 1 and not is_open and self._spans(self._line + k, lines, cells):
            return cells, k + len(lines)
        alone = form.alone(line)
        if any(cell.startswith('"') for cell in alone):
            self.unbalanced.append(self._line + k)
        return alone, k + 1

    def _spans(self, number: int, lines: list[str], cells: list[str]) -> bool:
        """Whether some lines are one row with a line break in a cell, and not rows of their own."""
        form = self.form
        if form.multiline is not None:
            return form.multiline == "yes"
        first = form.alone(lines[0])
        # The last line of a cell in the first column is followed by a whole row.
        if not any(map(form.is_row, lines[1:] if form.fits(first) else lines[1:-1])):
            return form.fits(cells) or len(cells) == 1  # a note of several lines has one cell
        is_ditto = form.fits(first) and '"' in map(str.strip, first) and form.is_row(lines[-1])
        if is_ditto or not form.fits(cells) or closes_badly(lines, form.delimiter):
            return False
        raise InputError(
            f"Line {number} of {self.path} opens a quote that closes on line "
            f"{number + len(lines) - 1}, and the lines inside it look like rows. Pass --multiline "
            "no if they are, or --multiline yes if they are the text of one cell."
        )
