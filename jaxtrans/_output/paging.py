"""A LaTeX table as floats that each fit a page, since plain LaTeX cannot break one.

Heights are in points. They are those of the article class at 12pt, whose pages hold the least.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

_PAGE_HEIGHT = 530
_CAPTION_HEIGHT = 45
_NOTE_LINE_HEIGHT = 12
_NOTE_LINE_CHARACTERS = 75


class TypeSize(NamedTuple):
    command: str
    characters: int  # that a table's line has room for
    line_height: float


_SIZES = (
    TypeSize(r"\normalsize", 68, 14.5),
    TypeSize(r"\small", 75, 13.6),
    TypeSize(r"\footnotesize", 82, 12),
    TypeSize(r"\scriptsize", 95, 9.5),
    TypeSize(r"\tiny", 105, 7),
)
_SMALLEST_FOR_HEIGHT = 2  # a table is rather continued than set in smaller type than this one
MOST_CHARACTERS = _SIZES[-2].characters  # of a line in type that is easy to read


class Entry(NamedTuple):
    """Rows, as LaTeX, that stay on one page."""

    rows: list[str]
    block: int = 0  # rules divide the blocks
    heading: str = ""  # the block's row, which every page repeats


class Tabular(NamedTuple):
    """Its texts are LaTeX."""

    alignment: str
    header: str
    entries: list[Entry]
    characters: int  # in its widest line
    notes: list[str]  # sentences, which follow the last row
    caption: str = ""
    continued: str = r"\emph{Continued}\par"  # in place of the caption, on later pages


def _note_height(note: str) -> float:
    return _NOTE_LINE_HEIGHT * math.ceil(len(note) / _NOTE_LINE_CHARACTERS)


def _room(table: Tabular, size: TypeSize) -> float:
    """For entries and notes, beside the caption, the header and a heading that is repeated."""
    fixed_rows = 2 if any(entry.heading for entry in table.entries) else 1
    return _PAGE_HEIGHT - _CAPTION_HEIGHT - fixed_rows * size.line_height


def _heights(table: Tabular, size: TypeSize) -> list[float]:
    """Of each entry, with any heading that it starts, and then of each note."""
    heights = []
    for before, entry in zip([*table.entries[:1], *table.entries], table.entries, strict=False):
        has_heading = bool(entry.heading) and entry.block != before.block
        heights.append(size.line_height * (len(entry.rows) + has_heading))
    return heights + list(map(_note_height, table.notes))


def _type_size(table: Tabular) -> TypeSize:
    """The largest that is narrow enough, or a little less if that saves a second page."""
    narrow = [size for size in _SIZES if table.characters <= size.characters] or [_SIZES[-1]]
    legible = (size for size in narrow if size in _SIZES[: _SMALLEST_FOR_HEIGHT + 1])
    whole = (size for size in legible if sum(_heights(table, size)) <= _room(table, size))
    return next(whole, narrow[0])


def _filled(heights: Sequence[float], room: float) -> list[range]:
    starts = [0]
    used = 0.0
    for place, height in enumerate(heights):
        if used and used + height > room:
            starts.append(place)
            used = 0.0
        used += height
    return list(map(range, starts, [*starts[1:], len(heights)]))


def even_runs(sizes: Sequence[float], room: float) -> list[range]:
    """The fewest runs of some items that each fit the room, made as even as they can be."""
    fewest = len(_filled(sizes, room))
    least = math.floor(min(sum(sizes) / fewest, room))
    tighter = (_filled(sizes, limit) for limit in range(least, math.ceil(room)))
    return next((runs for runs in tighter if len(runs) == fewest), _filled(sizes, room))


def _tabular(table: Tabular, entries: list[Entry]) -> list[str]:
    lines = [rf"\begin{{tabular}}{{{table.alignment}}}", r"\hline", table.header]
    block = None
    for entry in entries:
        if entry.block != block:
            block = entry.block
            lines.append(r"\hline")
            if entry.heading:
                lines.append(entry.heading)
        lines += entry.rows
    return [*lines, r"\hline", r"\end{tabular}"]


def pages(table: Tabular) -> list[str]:
    """The body of each float."""
    size = _type_size(table)
    commands = rf"\smallskip{size.command}"
    if table.characters > _SIZES[0].characters:
        commands += r"\setlength{\tabcolsep}{3pt}"
    note_size = r"\footnotesize " if size.line_height > _NOTE_LINE_HEIGHT else ""
    count = len(table.entries)
    bodies = []
    for run in even_runs(_heights(table, size), _room(table, size)):
        title = table.continued if run.start else table.caption
        lines = [r"\centering", *filter(None, [title]), commands]
        if entries := table.entries[run.start : run.stop]:
            lines += _tabular(table, entries)
        if notes := [table.notes[place - count] for place in run if place >= count]:
            lines.append(rf"\par\smallskip{{{note_size}{' '.join(notes)}\par}}")
        bodies.append("\n".join(lines))
    return bodies
