"""Reading some variables of a Stata file, with their labels and dates."""

import contextlib
import io
import re
import warnings
from typing import IO, cast

import numpy as np
import pandas as pd
import pyreadstat
from pandas.io.stata import StataReader

from jaxtrans._files import typed
from jaxtrans._files.encodings import AS_BYTES, Recoder
from jaxtrans._files.reading import DataFile, clean_name

_CELLS_AT_ONCE = 2**21
_MONTHS = {"m": 1, "q": 3, "h": 6}  # in one period
_IN_UTF8 = rb"<stata_dta><header><release>(?!117)"  # how files begin from format 118 on


def read_stata(file: DataFile, stream: IO[bytes]) -> pd.DataFrame:
    """pandas is quicker with the rows, but only pyreadstat gives all of the header."""
    is_old = not re.match(_IN_UTF8, stream.read(64))
    stream.seek(0)
    _, header = pyreadstat.read_dta(
        cast(io.BufferedIOBase, stream), metadataonly=True, encoding=AS_BYTES
    )
    stream.seek(0)
    recoder = Recoder(file)
    parts = []
    with (
        warnings.catch_warnings(record=True) as caught,
        StataReader(stream, convert_dates=False, convert_categoricals=False) as reader,
    ):
        warnings.simplefilter("always", UnicodeWarning)

        def took_for_latin1() -> bool:
            """An old file that was saved in a new format keeps its code page, and pandas warns."""
            return is_old or any(warning.category is UnicodeWarning for warning in caught)

        stored = list(reader.variable_labels())
        names = list(map(clean_name, recoder.names(stored) if took_for_latin1() else stored))
        caught.clear()
        positions = file.select(names)
        used = [stored[j] for j in positions]
        rows = max(1, _CELLS_AT_ONCE // len(stored))
        with contextlib.suppress(StopIteration):
            while True:
                parts.append(reader.read(rows, columns=used).copy())
                labels = reader.value_labels()
    if not parts:
        return pd.DataFrame()
    frame = pd.concat(parts, ignore_index=True).set_axis([names[j] for j in positions], axis=1)
    # The header has the bytes of a set's name, which pandas may have decoded in either way.
    sets = {
        name.encode(encoding, "replace").decode(AS_BYTES): codes
        for encoding in (AS_BYTES, "utf-8")
        for name, codes in labels.items()
    }
    variables = [header.column_names[j] for j in positions]
    given = [sets.get(header.variable_to_label.get(name, ""), {}) for name in variables]
    if took_for_latin1():
        frame, given = recoder.table(frame, given)
    for k, j in enumerate(positions):
        column = frame.iloc[:, k]
        column = column if column.dtype.kind in "fiu" else column.mask(column == "")
        column = typed.with_labels(names[j], column, given[k], file)
        display = header.original_variable_types[variables[k]] or ""
        frame.isetitem(k, _dated(column, display) if column.dtype.kind in "fiu" else column)
    return frame.set_axis(frame.index + 1)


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
