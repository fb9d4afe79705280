"""Reading some columns of one sheet of an Excel workbook."""

import collections
import itertools
import re
import warnings
import zipfile
from typing import IO

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.worksheet.cell_range import CellRange
from openpyxl.worksheet.worksheet import Worksheet

from jaxtrans._errors import InputError
from jaxtrans._files import dates, margins, uncalculated
from jaxtrans._files.cells import Cells
from jaxtrans._files.margins import HEAD_ROWS, TAIL_ROWS, Row
from jaxtrans._files.reading import Cause, DataFile, clean_name

_MERGED = Cause("merged cells", "Unmerge the cells, and fill in the value on every row.")


def _texts(values: tuple[object, ...]) -> list[str]:
    return ["" if value is None else str(value) for value in values]


def _choose_sheet(
    file: DataFile, book: openpyxl.Workbook
) -> tuple[Worksheet, int, list[tuple[object, ...]]]:
    """The sheet, the number of its header, and its first rows from there on."""
    path, dialect = file.path, file.dialect
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if dialect.sheet is not None and dialect.sheet not in sheets:
        raise InputError(f"{path} has no sheet {dialect.sheet!r}. It has: {', '.join(sheets)}.")
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    found, skip, longest = {}, dialect.skip_rows, 0
    for name in visible if dialect.sheet is None else [dialect.sheet]:
        sheets[name].reset_dimensions()  # writers often state them wrongly
        rows = list(itertools.islice(sheets[name].values, min(skip or 0, 2**20) + HEAD_ROWS))
        filled, longest = [list(filter(None, _texts(row))) for row in rows], max(longest, len(rows))
        if any(filled[skip or 0 :]):
            found[name] = margins.find_header(filled, skip, file.request.hints), rows
    if not found:
        margins.check_skip(path, skip, longest)
        raise InputError(f"{path} has no rows of data on a sheet that is not hidden. See --sheet.")
    most = max(header.hits for header, _ in found.values())
    best = [name for name, (header, _) in found.items() if header.hits == most]
    if len(best) > 1:
        raise InputError(
            f"{path} has {len(best)} sheets that could hold the data ({', '.join(best)}). Choose "
            "one with --sheet."
        )
    header, rows = found[best[0]]
    return sheets[best[0]], header.position + 1, rows[header.position :]


def read_workbook(file: DataFile, stream: IO[bytes]) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheet, above, (header, *first_rows) = _choose_sheet(file, book)
        names = list(map(clean_name, _texts(header)))
        positions = file.select(names)
        values, errors, empty, last = _body(sheet, above, positions, len(names))
        tail = margins.without_notes(file, last, len(names))
        frame = pd.DataFrame(values, range(above + 1, above + 1 + len(values)), positions, object)
        body, stored = frame.loc[: tail[-1].number], uncalculated.stored_values(stream)
        # Reading the workbook again is slow, and most have neither formulas nor merged cells.
        tags = [b"f"] if uncalculated.may_mislead(stored, body) else []
        tags = [b"f", b"mergeCell"] if body.isna().any(axis=None) else tags
        formulas, merged = _unseen(stream, sheet.title) if _has(stream, tags) else (set(), set())
    for j in positions:
        results = body[j][[(number, j) in formulas for number in body.index]]
        for number in uncalculated.placeholders(names[j], results, stored, file.reading):
            frame.at[number, j], errors[number, j] = None, uncalculated.PLACEHOLDER
    # A row of nothing but formulas with no value is not an empty one.
    empty -= {number for number, j in formulas if j in positions}
    kept = [number for number in body.index if file.request.is_echoed or number not in empty]
    frame, columns = frame.loc[kept], []
    # Only text can settle the decimal mark of numbers that are stored as text.
    texts = ([v if isinstance(v, str) else "" for v in row] for row in first_rows)
    cells = Cells(file, None, [(t + [""] * len(names))[: len(names)] for t in texts])
    for j in positions:
        for number in frame.index[frame[j].isna()]:
            at = (number, j)
            cause = _MERGED if at in merged else Cause("empty")
            cause = uncalculated.ABSENT if at in formulas else cause
            file.reading.add(names[j], errors.get(at, cause), 1)
        column = cells.from_sheet(names[j], frame[j].reset_index(drop=True))
        is_number = column.dtype.kind in "fiu"
        columns.append(dates.from_typed(names[j], column, file) if is_number else column)
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(kept)))
    frame.columns, frame.index = [names[j] for j in positions], pd.Index(np.array(kept))
    margins.check_total(file, tail, frame)
    return frame


def _body(
    sheet: Worksheet, above: int, positions: list[int], width: int
) -> tuple[list[list[object]], dict[tuple[int, int], Cause], set[int], list[Row]]:
    """The chosen cells, those that are errors, the empty rows, and the last rows that are not."""
    values, errors, empty = [], {}, set()
    tail = collections.deque[Row](maxlen=TAIL_ROWS)
    for number, cells in enumerate(sheet.iter_rows(min_row=above + 1), above + 1):
        chosen = [cells[j].value if j < len(cells) else None for j in positions]
        for k, j in enumerate(positions):
            if j < len(cells) and cells[j].data_type == "e":
                doubt = "Correct the formulas that give errors." * (chosen[k] != "#N/A")
                errors[number, j], chosen[k] = Cause(f"error cells, {chosen[k]}", doubt), None
            elif j < len(cells) and cells[j].data_type == "str" and chosen[k] is None:
                chosen[k] = ""  # the stored value of a formula
        values.append(chosen)
        row = Row(number, _texts(tuple(cell.value for cell in cells)))
        if not row.is_empty:
            # A sheet has no short rows.
            tail.append(row._replace(cells=row.cells + [""] * (width - len(cells))))
        else:
            empty.add(number)
    return values, errors, empty, list(tail)


def _has(stream: IO[bytes], tags: list[bytes]) -> bool:
    """Whether the XML of any sheet has one of these elements."""
    with zipfile.ZipFile(stream) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return bool(tags) and any(re.search(rb"[<:](%b)[ >/]" % b"|".join(tags), p) for p in parts)


def _unseen(stream: IO[bytes], title: str) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
    """The row and the column of each formula, and of each cell that is merged into another."""
    sheet = openpyxl.load_workbook(stream, keep_links=False)[title]
    cells = itertools.chain.from_iterable(sheet.iter_rows())
    # An array formula stands in the first cell of the range that it fills.
    areas = (getattr(c.value, "ref", None) or c.coordinate for c in cells if c.data_type == "f")
    formulas = {(row, column - 1) for area in areas for row, column in CellRange(area).cells}
    merged = (itertools.islice(area.cells, 1, None) for area in sheet.merged_cells.ranges)
    return formulas, {(row, column - 1) for row, column in itertools.chain(*merged)}
