"""Reading delimited text line by line, where a quote may be a stray or a row of the wrong width."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxtrans._errors import InputError
from jaxtrans._files.cells import is_word
from jaxtrans._files.margins import Row

_LONGEST_CELL = 10_000  # in lines


class RowFormat(NamedTuple):
    """What the rows of a file look like. With the defaults, any row fits."""

    path: str
    delimiter: str
    multiline: str | None
    width: int = 2**31
    needed: int = 0  # the cells after these have no name, and a row may leave them out
    numeric: tuple[int, ...] = ()  # the columns that hold no words

    def fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.needed and not "".join(cells[self.width :]).strip()

    def alone(self, line: str) -> list[str]:
        """The cells of one line, in which a quote that is not closed is ordinary text."""
        line = line.rstrip("\n")
        mark = re.escape(self.delimiter)
        padding = "" if self.delimiter == " " else " *"
        cell = rf'{mark} *(?:"((?:[^"]++|"")*+)"{padding}(?={mark}|$)|([^{mark}]*))'
        matches = re.findall(cell, self.delimiter + line)
        cells = [quoted.replace('""', '"') or plain for quoted, plain in matches]
        bare = line.split(self.delimiter)
        return bare if self.fits(bare) and not self.fits(cells) else cells

    def is_row(self, line: str) -> bool:
        cells = self.alone(line)
        words = (is_word(cells[j].strip('"')) for j in self.numeric if j < len(cells))
        return self.fits(cells) and self.needed > 1 and not any(words)


def with_newlines(text: bytes) -> bytes:
    """Every kind of line end as a line feed."""
    if b"\r" not in text:
        return text
    unix = text.replace(b"\r\n", b"\n")
    return re.sub(rb"\r+\n|\r", b"\n", text) if b"\r" in unix else unix


def read_rows(lines: Iterable[str], form: RowFormat, first: int) -> Iterator[Row]:
    """Each row has the number of the line on which it starts, counted from `first`."""
    csv.field_size_limit(2**31 - 1)
    (numbered,) = itertools.tee(enumerate(lines, first), 1)
    for number, line in numbered:
        cells = next(csv.reader([line], delimiter=form.delimiter, skipinitialspace=True))
        is_open = bool(cells) and cells[-1].endswith("\n")
        if '"' not in line or (form.fits(cells) and not is_open):
            yield Row(number, cells)
            continue
        ahead = (text for _, text in itertools.tee(numbered)[1])
        cells, spanned = _up_to_closing_quote(itertools.chain([line], ahead), form.delimiter)
        if len(spanned) > 1 and _is_one_row(number, spanned, cells, form):
            yield Row(number, cells)
            for _ in spanned[1:]:
                next(numbered)
        else:
            cells = form.alone(line)
            yield Row(number, cells, any(cell.startswith('"') for cell in cells))


def _up_to_closing_quote(lines: Iterator[str], delimiter: str) -> tuple[list[str], list[str]]:
    """The cells of the first row and its lines, or neither if a quote does not end its cell."""
    parsed, copied = itertools.tee(itertools.islice(lines, _LONGEST_CELL))
    reader = csv.reader(parsed, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), list(itertools.islice(copied, reader.line_num))
    except csv.Error:
        return [], []


def _is_one_row(number: int, lines: list[str], cells: list[str], form: RowFormat) -> bool:
    """Whether some lines are one row with a line break in a cell, and not rows of their own."""
    if form.multiline is not None:
        return form.multiline == "yes"
    first = form.alone(lines[0])
    # The last line of a cell in the first column is followed by a whole row.
    if not any(map(form.is_row, lines[1:] if form.fits(first) else lines[1:-1])):
        return form.fits(cells) or len(cells) == 1  # a note of several lines has one cell
    is_ditto = form.fits(first) and '"' in map(str.strip, first) and form.is_row(lines[-1])
    if is_ditto or not form.fits(cells):
        return False
    raise InputError(
        f"Line {number} of {form.path} opens a quote that closes on line "
        f"{number + len(lines) - 1}, and the lines inside it look like rows. Pass --multiline "
        "no if they are, or --multiline yes if they are the text of one cell."
    )
