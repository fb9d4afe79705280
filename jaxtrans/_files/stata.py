"""Reading some variables of a Stata file, with their labels and dates."""

import contextlib
import re
import warnings
from typing import IO

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from jaxtrans._files import typed
from jaxtrans._files.reading import DataFile, clean_name
from jaxtrans._files.text.encodings import Recoder

_CELLS_AT_ONCE = 2**21
_MONTHS = {"m": 1, "q": 3, "h": 6}  # in one period
_FIRST_IN_UTF8 = 118


def read_stata(file: DataFile, stream: IO[bytes]) -> pd.DataFrame:
    recoder, parts = Recoder(file), []
    with (
        warnings.catch_warnings(record=True) as caught,
        StataReader(stream, convert_dates=False, convert_categoricals=False) as reader,
    ):
        warnings.simplefilter("always", UnicodeWarning)
        stored = list(reader.variable_labels())
        version, formats, label_names = _descriptors(stream, len(stored))
        names = recoder.names(stored) if _took_for_latin1(version, caught) else stored
        names = list(map(clean_name, names))
        caught.clear()
        positions = file.select(names)
        used, rows = [stored[j] for j in positions], max(1, _CELLS_AT_ONCE // len(stored))
        with contextlib.suppress(StopIteration):
            while True:
                parts.append(reader.read(rows, columns=used).copy())
                labels = reader.value_labels()
    if not parts:
        return pd.DataFrame()
    frame = pd.concat(parts, ignore_index=True).set_axis([names[j] for j in positions], axis=1)
    sets = {
        name.encode(encoding, "replace"): found
        for encoding in ("latin-1", "utf-8")
        for name, found in labels.items()
    }
    given = [sets.get(label_names[j], {}) for j in positions]
    if _took_for_latin1(version, caught):
        frame, given = recoder.table(frame, given)
    for k, j in enumerate(positions):
        column = frame.iloc[:, k]
        column = column if column.dtype.kind in "fiu" else column.mask(column == "")
        column = typed.with_labels(names[j], column, given[k], file)
        frame.isetitem(k, _dated(column, formats[j]) if column.dtype.kind in "fiu" else column)
    return frame.set_axis(frame.index + 1)


def _took_for_latin1(version: int, caught: list[warnings.WarningMessage]) -> bool:
    """An old file that was saved in a new format keeps its code page, of which pandas warns."""
    return version < _FIRST_IN_UTF8 or any(w.category is UnicodeWarning for w in caught)


def _descriptors(stream: IO[bytes], variables: int) -> tuple[int, list[str], list[bytes]]:
    """The file's format, and each variable's display format and the name of its labels.

    pandas has no public way to give these. Stata's `help dta` describes the layout.
    """
    stream.seek(0)
    head = stream.read(2**10 + 330 * variables)
    if head.startswith(b"<stata_dta>"):
        version, head = int(head[28:31]), head[head.index(b"</map>") :]
        display, name = (49, 33) if version < _FIRST_IN_UTF8 else (57, 129)
        first = head.index(b"</sortlist><formats>") + len("</sortlist><formats>")
        second = first + display * variables + len("</formats><value_label_names>")
    else:
        version = head[0]
        display = 49 if version > 113 else 12 if version > 104 else 7
        name = 33 if version > 108 else 9
        header = (8 if version == 102 else 10) + (81 if version > 105 else 32)
        # After any time stamp come the types, the names and the sort order.
        first = header + 18 * (version > 104) + (1 + name + 2) * variables + 2
        second = first + display * variables

    def fields(start: int, width: int) -> list[bytes]:
        starts = range(start, start + width * variables, width)
        return [head[k : k + width].partition(b"\0")[0] for k in starts]

    return version, [f.decode("latin-1") for f in fields(first, display)], fields(second, name)


def _dated(column: pd.Series, display: str) -> pd.Series:
    """Stata counts periods from 1960, except for years, which stay the numbers that they are."""
    found = re.match(r"%-?(?:t([cCdwmqh])|d)", display)
    if found is None:
        return column
    unit, known = found[1] or "d", column.notna().to_numpy()
    periods, epoch = np.floor(column.fillna(0).to_numpy(float)).astype(np.int64), "1960-01-01"
    if unit in _MONTHS:
        dates = np.datetime64(epoch, "M") + (periods * _MONTHS[unit]).astype("m8[M]")
    elif unit == "w":
        years = np.datetime64(epoch, "Y") + (periods // 52).astype("m8[Y]")
        dates = years.astype("M8[D]") + (periods % 52 * 7).astype("m8[D]")
    else:
        dates = np.datetime64(epoch, "D") + periods.astype("m8[D]" if unit == "d" else "m8[ms]")
    return pd.Series(dates.astype("M8[ms]"), column.index).where(known)
