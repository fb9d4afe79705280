"""Lines of delimited text: their cells, and which of them may not be rows as they stand."""

import csv
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._files.cells import is_word

LONGEST_CELL = 10_000  # in lines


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


def closes_badly(lines: list[str], delimiter: str) -> bool:
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


class RowFormat(NamedTuple):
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


class Lines:
    """A block of whole lines."""

    def __init__(self, text: bytes) -> None:
        self.text, self._codes = text, np.frombuffer(text, np.uint8)

    @functools.cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self._codes == 10))

    @property
    def has_lone_return(self) -> bool:
        codes = self._codes
        return b"\r" in self.text and (
            codes[-1] == 13 or ((codes[:-1] == 13) > (codes[1:] == 10)).any()
        )

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Of each line, and then the end."""
        return np.append(0, self._where("\n") + 1).astype(np.int64, copy=False)

    def between(self, first: int, last: int) -> bytes:
        return self.text[self.starts[first] : self.starts[last]]

    def line(self, k: int) -> str:
        return self.between(k, k + 1).decode("utf-8", "surrogateescape")

    def _where(self, character: str) -> np.ndarray:
        return np.flatnonzero(self._codes == ord(character))

    def rows(self, form: RowFormat) -> np.ndarray | None:
        """The lines at which no quote is open; None if those in between could be rows too."""
        closed = np.searchsorted(self._where('"'), self.starts) % 2 == 0
        bounds = np.flatnonzero(closed)
        wide = np.diff(np.searchsorted(self._where(form.delimiter), self.starts)) + 1 >= form.needed
        # The last line of a cell in the first column is followed by a whole row.
        first_is_wide = wide[bounds[np.cumsum(closed[:-1]) - 1]]
        doubtful = (wide & ~closed[:-1] & (first_is_wide | ~closed[1:])).any()
        return (
            None if doubtful or form.multiline or self.size - bounds[-1] > LONGEST_CELL else bounds
        )

    def irregular(self, form: RowFormat) -> np.ndarray:
        """The lines with an odd number of quotes, or the wrong number of delimiters outside."""
        quotes, marks = self._where('"'), self._where(form.delimiter)
        before = np.searchsorted(quotes, self.starts)
        if len(quotes):
            earlier = np.repeat(before[:-1], np.diff(np.searchsorted(marks, self.starts)))
            marks = marks[(np.searchsorted(quotes, marks) - earlier) % 2 == 0]
        cells = np.diff(np.searchsorted(marks, self.starts)) + 1
        wrong = (cells != form.width) & (np.diff(self.starts) > 1)
        return np.flatnonzero(wrong | (np.diff(before) % 2 == 1))
