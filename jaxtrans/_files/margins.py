"""Where a table begins and ends among the titles, notes and totals that people put around it."""

import collections
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._files.cells import is_word
from jaxtrans._files.reading import DataFile, clean_name

HEAD_ROWS, TAIL_ROWS = 200, 500
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean"}


class Row(NamedTuple):
    number: int
    cells: list[str]
    has_stray_quote: bool = False

    @property
    def is_empty(self) -> bool:
        return not "".join(self.cells).strip()

    @property
    def filled(self) -> list[tuple[int, str]]:
        return [(j, cell.strip()) for j, cell in enumerate(self.cells) if cell.strip()]


class Header(NamedTuple):
    hits: int  # how many of the expected names it has
    is_wide: bool
    regular: int  # how many rows have the usual width
    position: int


def find_header(rows: list[list[str]], skip: int | None, hints: list[str]) -> Header:
    """Which row is the header, and how well the rows make a table. `skip` is within them."""
    widths = collections.Counter(len(row) for row in rows if any(row))
    width, regular = max(widths.items(), key=lambda item: item[1], default=(0, 0))

    wanted = set(hints)

    def merit(number: int) -> tuple[int, ...]:
        names = [clean_name(cell) for cell in rows[number] if cell.strip()]
        return len(wanted.intersection(names)), len(names) >= max(1, width - 1), -number

    best = skip or 0
    if skip is None and merit(0) != (len(wanted), True, 0):
        best = max(range(len(rows)), key=merit)
    return Header(merit(best)[0], width > 1, regular, best)


def check_skip(path: str, skip: int | None, rows: int) -> None:
    if skip is not None and skip >= rows:
        raise InputError(f"--skip-rows is {skip:,}, but {path} has only {rows:,} rows. Lower it.")


def without_notes(file: DataFile, tail: list[Row], width: int) -> list[Row]:
    """The last rows that are not empty, less the notes below the table."""
    if not tail:
        raise InputError(f"{file.path} has no rows of data. Check the file.")

    def is_unique(j: int, text: str) -> bool:
        return sum(j < len(row.cells) and row.cells[j].strip() == text for row in tail) == 1

    def is_lone_word(row: Row) -> bool:
        # A word that other rows have in the same column is a category.
        cell, *others = row.filled
        return not others and is_word(cell[1]) and (is_unique(*cell) or len(row.cells) < width)

    def is_prose(row: Row) -> bool:
        words = [is_word(text) and is_unique(j, text) for j, text in row.filled]
        return words[0] and (all(words) or len(row.cells) < width)

    end = len(tail)
    for k in range(len(tail) - 1, 0, -1) if width > 1 else ():
        if not is_lone_word(tail[k]) and not is_prose(tail[k]):
            break
        # Notes of several cells must be set apart by an empty row.
        set_apart = tail[k].number > tail[k - 1].number + 1
        end = k if set_apart or (end == k + 1 and is_lone_word(tail[k])) else end
    if end < len(tail):
        file.note(
            f"Ignored the text from line {tail[end].number} on, below the table in {file.path}: "
            f"{tail[end].filled[0][1][:40]!r}."
        )
    return tail[:end]


def check_total(file: DataFile, tail: list[Row], frame: pd.DataFrame) -> None:
    """Refuse a last row that is labelled as a total, if its numbers bear that out."""
    for j, text in tail[-1].filled:
        is_label = text.rstrip(": ").lower() in _TOTALS and len(frame) > 1
        if not is_label or sum((j, text) in row.filled for row in tail) > 1:
            continue
        said = f"Row {tail[-1].number} of {file.path} is labelled {text!r}"
        rows = frame.loc[: tail[-1].number]
        if any(_sums_up(column) for _, column in rows.select_dtypes("number").items()):
            raise InputError(
                f"{said}, so it looks like a summary and not an observation. Delete that row."
            )
        file.note(f"{said}. It was kept; if it is a summary, delete it.")


def _sums_up(column: pd.Series) -> bool:
    """Whether the last value is the mean of the others, or lies as far out as a sum does."""
    last, rest = column.astype(float).iloc[-1], column.astype(float).iloc[:-1]
    with np.errstate(invalid="ignore"):
        gaps = abs(last - np.array([rest.sum(), rest.mean()]))
        beyond = max(last - rest.max(), rest.min() - last) > rest.max() - rest.min() > 0
        return bool((gaps < 0.01 * rest.std()).any() or beyond)
