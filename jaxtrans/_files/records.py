"""Splitting lines into cells.

pyarrow does it, and checks the widths, for every block in which each line is one whole row. In any
other block, the lines that may not be are first read one by one and written back in regular form.
"""

import collections
import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxtrans._errors import InputError
from jaxtrans._files.cells import is_word
from jaxtrans._files.margins import TAIL_ROWS, Row

_LONGEST_CELL = 10_000  # in lines


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, in which a quote that is not closed is ordinary text."""
    mark = re.escape(delimiter)
    quoted = rf'"((?:[^"]++|"")*+)"{"" if delimiter == " " else " *"}(?={mark}|$)'
    line = delimiter + line.rstrip("\n " if delimiter == " " else "\n")
    cells = re.findall(rf"{mark} *(?:{quoted}|([^{mark}]*))", line)
    return [inside.replace('""', '"') or plain for inside, plain in cells]


def read_rows(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    csv.field_size_limit(2**31 - 1)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class Form(NamedTuple):
    """What the rows of a file look like."""

    delimiter: str  # one byte
    width: int
    needed: int  # the cells after these have no name, and a row may leave them out
    numeric: list[int]  # the columns that hold no words
    multiline: str | None

    def fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.needed and not "".join(cells[self.width :]).strip()

    def alone(self, line: str) -> list[str]:
        cells, bare = split_line(line, self.delimiter), line.rstrip("\n").split(self.delimiter)
        return bare if '"' in line and self.fits(bare) and not self.fits(cells) else cells

    def is_row(self, line: str) -> bool:
        cells = self.alone(line)
        words = (is_word(cells[j].strip('"')) for j in self.numeric if j < len(cells))
        return self.fits(cells) and self.needed > 1 and not any(words)


class _Block(NamedTuple):
    text: bytes
    starts: np.ndarray  # of each line, and then the end

    @classmethod
    def of(cls, text: bytes) -> "_Block":
        return cls(text, np.append(0, np.flatnonzero(np.frombuffer(text, np.uint8) == 10) + 1))

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def lines(self, first: int, last: int) -> bytes:
        return self.text[self.starts[first] : self.starts[last]]

    def line(self, k: int) -> str:
        return self.lines(k, k + 1).decode("utf-8", "surrogateescape")

    def irregular(self, form: Form) -> np.ndarray:
        """The lines with an odd number of quotes, or the wrong number of delimiters outside."""
        codes = np.frombuffer(self.text, np.uint8)
        quotes, marks = (np.flatnonzero(codes == ord(c)) for c in ('"', form.delimiter))
        before = np.searchsorted(quotes, self.starts)
        if len(quotes):
            earlier = np.repeat(before[:-1], np.diff(np.searchsorted(marks, self.starts)))
            marks = marks[(np.searchsorted(quotes, marks) - earlier) % 2 == 0]
        cells = np.diff(np.searchsorted(marks, self.starts)) + 1
        wrong = (cells != form.width) & (np.diff(self.starts) > 1)
        return np.flatnonzero(wrong | (np.diff(before) % 2 == 1))


class Body:
    """Collects some columns of the rows below the header, as bytes."""

    def __init__(self, path: str, form: Form, positions: list[int], first_line: int) -> None:
        self.path, self.form, self.positions = path, form, positions or [0]
        self.tables: list[pa.Table] = []
        self.numbers: list[np.ndarray] = []  # the line on which each row starts
        self.empty: list[np.ndarray] = []  # whether the whole row is
        self.unbalanced: list[int] = []  # lines whose quote was read as text
        self.last_padded = 0  # the last line that has any character, be it only a delimiter
        self._misfits: list[Row] = []  # rows of the wrong width, which may yet be notes
        self._tail = collections.deque[tuple[int, str | list[str]]](maxlen=TAIL_ROWS)
        self._line, self._waiting = first_line, b""

    def add(self, text: bytes, *, last: bool = False) -> None:
        text = self._waiting + text
        spaced = self.form.delimiter == " " and re.search(rb"  | \n|\n |^ ", text)
        if spaced:
            text = re.sub(rb'("[^"\n]*")|(?:(?<=[ \n])|^) +| +(?=\n)', rb"\1", text)
        block = _Block.of(text)
        table, done = self._split(text, block.size), block.size
        firsts, read = np.arange(done), dict[int, list[str]]()
        if table is None:
            table, firsts, read, done = self._mended(block, block.irregular(self.form), last)
        if table is None:
            table, firsts, read, done = self._mended(block, np.arange(block.size), last)
        assert table is not None
        empty = self._empty_rows(block, table, firsts)
        for k in firsts[~empty][-TAIL_ROWS:].tolist():
            self._tail.append((self._line + k, read.get(k) or block.line(k)))
        if written := len(block.lines(0, done).rstrip(b"\n")) if empty[-1:].any() else 0:
            self.last_padded = self._line + int(np.searchsorted(block.starts, written)) - 1
        self.tables.append(table)
        self.numbers.append(self._line + firsts)
        self.empty.append(empty)
        self._line, self._waiting = self._line + done, block.lines(done, block.size)
        if self._tail:
            self.check_widths(self._tail[0][0] - 1)

    def tail(self) -> list[Row]:
        """The last rows that are not empty."""
        rows = [Row(n, self.form.alone(r) if isinstance(r, str) else r) for n, r in self._tail]
        return [row for row in rows if row.filled]

    def check_widths(self, last_line: int) -> None:
        if self._misfits and self._misfits[0].number <= last_line:
            number, cells = self._misfits[0]
            quote = " Its quote is never closed." * any(c.startswith('"') for c in cells)
            raise InputError(
                f"Line {number} of {self.path} has {len(cells)} cell(s) but the header has "
                f"{self.form.width}.{quote} Correct that line, or name the separator with "
                "--delimiter and the rows above the header with --skip-rows."
            )

    def _split(self, text: bytes, rows: int) -> pa.Table | None:
        """The table, if the text is that many rows of the right width."""
        names = [str(j) for j in self.positions]
        try:
            # A quote that is left open on the last line swallows the empty one after it.
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text + b"\n"),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(self.form.width))),
                    block_size=len(text) + 2,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.form.delimiter, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=names, column_types=dict.fromkeys(names, pa.binary())
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table.slice(0, rows) if table.num_rows == rows + 1 else None

    def _empty_rows(self, block: _Block, table: pa.Table, firsts: np.ndarray) -> np.ndarray:
        first = table.column(0)
        empty = pc.less(first, pa.scalar(b"!")).to_numpy().copy()
        if empty.any():
            buffers = [None, pa.py_buffer(block.starts.astype(np.int64)), pa.py_buffer(block.text)]
            lines = pa.Array.from_buffers(pa.large_binary(), block.size, buffers)
            blank = rf'^(?:\s|""|\x{ord(self.form.delimiter):02x})*$'
            found = pc.match_substring_regex(lines.take(firsts[empty]), blank)
            empty[empty] = found.to_numpy(zero_copy_only=False)
        return empty

    def _mended(
        self, block: _Block, suspects: np.ndarray, last: bool
    ) -> tuple[pa.Table | None, np.ndarray, dict[int, list[str]], int]:
        """The table, each row's first line, the suspects' cells, and how many lines were used."""
        pieces, read, starts, done = [], {}, np.ones(block.size, bool), 0
        for k in suspects.tolist():
            if k < done:
                continue
            pieces.append(block.lines(done, k))
            found = self._record(block, k, last)
            if found is None:
                starts[k:], done = False, k
                break
            read[k], done = found
            starts[k + 1 : done] = False
            pieces.append(self._regular(Row(self._line + k, read[k])))
        else:
            pieces.append(block.lines(done, block.size))
            done = block.size
        return self._split(b"".join(pieces), int(starts.sum())), np.flatnonzero(starts), read, done

    def _regular(self, row: Row) -> bytes:
        if not self.form.fits(row.cells) and row.filled:
            self._misfits.append(row)
        cells = [""] * self.form.width
        for j in self.positions:
            cells[j] = '"{}"'.format(row.cells[j].replace('"', '""')) if j < len(row.cells) else ""
        return (self.form.delimiter.join(cells) + "\n").encode("utf-8", "surrogateescape")

    def _record(self, block: _Block, k: int, last: bool) -> tuple[list[str], int] | None:
        """The row that starts on line k, and the line after it; None if it needs more lines."""
        form, line, lines = self.form, block.line(k), list[str]()
        if '"' not in line:
            return form.alone(line), k + 1

        def following() -> Iterator[str]:
            for at in range(k, min(block.size, k + _LONGEST_CELL)):
                lines.append(block.line(at))
                yield lines[-1]
            lines.append("")

        cells = next(read_rows(following(), form.delimiter))
        if len(lines) == 1 and form.fits(cells):
            return cells, k + 1
        is_open = not lines[-1]
        if is_open and not last and len(lines) <= _LONGEST_CELL:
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
        if is_ditto or not form.fits(cells) or _closes_badly(lines, form.delimiter):
            return False
        raise InputError(
            f"Line {number} of {self.path} opens a quote that closes on line "
            f"{number + len(lines) - 1}, and the lines inside it look like rows. Pass --multiline "
            "no if they are, or --multiline yes if they are the text of one cell."
        )


def _closes_badly(lines: list[str], delimiter: str) -> bool:
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False
