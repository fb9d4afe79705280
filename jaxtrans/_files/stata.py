"""Reading some variables of a Stata file, with their labels and dates."""

import collections
import dataclasses
import re
from typing import IO

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from jaxtrans._errors import count
from jaxtrans._files import typed
from jaxtrans._files.reading import Cause, Dialect, Reading, Request, clean_name

_CELLS_AT_ONCE = 2**21
_MONTHS = {"m": 1, "q": 3, "h": 6}  # in one period


def read_stata(
    stream: IO[bytes], dialect: Dialect, request: Request, reading: Reading
) -> pd.DataFrame:
    with StataReader(stream, convert_dates=False, convert_categoricals=False) as reader:
        stored = list(reader.variable_labels())
        # pandas applies labels and formats to all variables or to none, and has no public way to
        # say which belong to one.
        label_names, formats = list(reader._lbllist), list(reader._fmtlist)
        reading.names = names = list(map(clean_name, stored))
        positions, parts = request.positions(names), []
        for _ in range(0, reader._nobs, rows := max(1, _CELLS_AT_ONCE // len(stored))):
            parts.append(reader.read(rows).iloc[:, positions].copy())
        labels = reader.value_labels()
    if not parts:
        return pd.DataFrame()
    frame = pd.concat(parts, ignore_index=True).set_axis([names[j] for j in positions], axis=1)
    for k, j in enumerate(positions):
        name, column = names[j], frame.iloc[:, k]
        if column.dtype.kind not in "fiu":
            column = column.mask(column == "")
        elif label_names[j] in labels:
            given = {int(code): text for code, text in labels[label_names[j]].items()}
            frame.isetitem(k, _labelled(name, column, given, dialect, request, reading))
            continue
        column = typed.finish(name, column, dialect, request, reading)
        frame.isetitem(k, _dated(column, formats[j]) if column.dtype.kind in "fiu" else column)
    return frame.set_axis(frame.index + 1)


def _dated(column: pd.Series, display: str) -> pd.Series:
    """Stata counts periods from 1960, except for years, which stay the numbers that they are."""
    found = re.match(r"%-?(?:t([cCdwmqh])|d)", display)
    if found is None:
        return column
    unit, known = found[1] or "d", column.notna().to_numpy()
    periods, epoch = np.floor(column.fillna(0).to_numpy(float)).astype(np.int64), "1960-01-01"
    if unit in _MONTHS:
        dates = np.datetime64(epoch, "M") + periods * _MONTHS[unit]
    elif unit == "w":
        dates = (np.datetime64(epoch, "Y") + periods // 52).astype("M8[D]") + periods % 52 * 7
    else:
        dates = np.datetime64(epoch, "D" if unit == "d" else "ms") + periods
    return pd.Series(dates.astype("M8[ms]"), column.index).where(known)


def _labelled(
    name: str,
    column: pd.Series,
    labels: dict[int, str],
    dialect: Dialect,
    request: Request,
    reading: Reading,
) -> pd.Series:
    """Categories if every value has a label, and otherwise numbers."""
    column = typed.finish(
        name, column, dataclasses.replace(dialect, date_format=None), request, reading
    )
    for code, text in labels.items():
        if text in dialect.missing:
            reading.add(name, Cause(f"the label {text!r}"), (column == code).sum())
            column = column.mask(column == code)
    counts = column.value_counts().sort_index()
    found = {int(code): labels[code] for code in counts.index if code in labels}
    if len(found) == len(counts):
        times = collections.Counter(found.values())
        levels = [text if times[text] == 1 else f"{text} ({code})" for code, text in found.items()]
        codes = counts.index.get_indexer(column)
        return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)
    if found:
        shown = [f"{c} ({text!r}) in {count(counts[c], 'row')}" for c, text in found.items()][:5]
        reading.notes.append(
            f"{name} is read as numbers, but some of its values are labelled codes: "
            f"{', '.join(shown)}. If one means that the value is missing, pass it to --na."
        )
    return column
