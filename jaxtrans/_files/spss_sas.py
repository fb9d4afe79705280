"""Reading some variables of an SPSS or a SAS file, with their labels, missing codes and dates."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import IO, cast

import numpy as np
import pandas as pd
import pyreadstat

from jaxtrans._errors import InputError
from jaxtrans._files import typed
from jaxtrans._files.encodings import AS_BYTES, Recoder
from jaxtrans._files.reading import Cause, DataFile, Labels, clean_name

_DAY = 86400
# The display formats that make a number a date, its origin, and the seconds in its unit.
# pyreadstat's own conversion lacks those of months, quarters and years, and wraps durations.
_SPSS_DATES = [("[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", "1582-10-14", 1)]
_SAS_DATES = [
    (
        "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
        "|NLDATM[A-Z]*|EURDFDT",
        "1960-01-01",
        1,
    ),
    (
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]"
        "|JULIAN|JULDAY|YEAR|QTRR?|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|(YY)?WEEK[UVW]|MINGUO|NENGO"
        "|([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
        "1960-01-01",
        _DAY,
    ),
]
_RECORD = 80  # bytes, in a SAS transport file


def read_spss_or_sas(file: DataFile, kind: str, stream: IO[bytes]) -> pd.DataFrame:
    """`kind` is sav, por, sas7bdat or xport."""
    recoder = Recoder(file)
    if kind == "xport":
        _check_transport(file.path, stream)
    load = functools.partial(_load, file, kind, stream)
    # A transport file does not state its encoding, and a portable one has a table of its own.
    if kind == "xport" or (file.dialect.encoding and kind != "por"):
        frame, labels, ranges, formats = load(recoder)
    else:
        try:
            frame, labels, ranges, formats = load(None)
        except (pyreadstat.ReadstatError, UnicodeDecodeError) as error:
            if kind == "por" or not re.search("encoding|character set|decode", str(error)):
                raise
            frame, labels, ranges, formats = load(recoder)
    dates = _SPSS_DATES if kind in ("sav", "por") else _SAS_DATES
    for k, name in enumerate(frame.columns):
        gaps = _declared_missing(frame.iloc[:, k], ranges[k], labels[k])
        column = typed.with_labels(name, frame.iloc[:, k], labels[k], file, gaps)
        frame.isetitem(k, _dated(column, formats[k], dates) if column.dtype.kind == "f" else column)
    return frame.set_axis(frame.index + 1)


def _load(
    file: DataFile, kind: str, stream: IO[bytes], recoder: Recoder | None
) -> tuple[pd.DataFrame, list[Labels], list[list[dict]], list[str]]:
    """The variables in use, and for each its labels, its missing ranges and its display format.

    With no `recoder`, text is in the encoding that the file states.
    """
    encoding = AS_BYTES if recoder else None
    read: Callable = functools.partial(
        getattr(pyreadstat, f"read_{kind}"),
        stream,
        disable_datetime_conversion=True,
        output_format="dict",  # which is quicker than its own data frame
        **({} if kind == "por" else {"encoding": encoding}),
        **({"user_missing": True} if kind == "sav" else {}),
    )
    stream.seek(0)
    stored = read(metadataonly=True)[1].column_names
    names = list(map(clean_name, recoder.names(stored) if recoder else stored))
    positions = file.select(names)
    used = [stored[j] for j in positions]
    stream.seek(0)
    values, about = read(usecols=used or stored[:1])
    columns = {}
    for name in used:
        is_text = about.readstat_variable_types[name] == "string"
        columns[name] = pd.Series(np.array(values.pop(name), object if is_text else float))
    frame = pd.DataFrame(columns, pd.RangeIndex(about.number_rows), copy=False)
    frame.columns = [names[j] for j in positions]
    needs_catalog = kind == "sas7bdat" and about.variable_to_label and file.path != "-"
    sets = _catalog(file, encoding) if needs_catalog else about.value_labels
    labels = [sets.get(about.variable_to_label.get(name), {}) for name in used]
    ranges = [about.missing_ranges.get(name, []) for name in used]
    if recoder:
        frame, labels = recoder.table(frame, labels)
        ranges = [[{end: recoder.value(r[end]) for end in r} for r in found] for found in ranges]
    return frame, labels, ranges, [about.original_variable_types[name] or "" for name in used]


def _catalog(file: DataFile, encoding: str | None) -> dict[str, Labels]:
    """SAS keeps value labels in a file of their own, by the name of their format."""
    path = Path(file.path)
    catalogs = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    for catalog in filter(Path.is_file, catalogs):
        try:
            return cast(dict, pyreadstat.read_sas7bcat(catalog, encoding)[1].value_labels)
        except (pyreadstat.ReadstatError, UnicodeDecodeError) as error:
            file.note(
                f"Cannot read the value labels in {catalog} ({error}), so their codes are numbers. "
                "Write C(x) for a variable x whose codes are categories."
            )
    return {}


def _check_transport(path: str, stream: IO[bytes]) -> None:
    """The format counts neither rows nor tables, so pyreadstat reads on to the end of the file."""
    tables = size = 0
    while block := stream.read(2**15 * _RECORD):
        tables, size = tables + block.count(b"HEADER RECORD*******MEMB"), size + len(block)
    if tables > 1:
        raise InputError(f"{path} holds {tables} SAS data sets. Export the one you need alone.")
    if size % _RECORD:
        raise InputError(f"{path} ends in the middle of a record. Copy or export it again.")


def _declared_missing(
    column: pd.Series, ranges: list[dict], labels: Labels
) -> dict[Cause, pd.Series]:
    """The rows that have each of SPSS's user-missing values."""
    gaps = {}
    for low, high in ((found["lo"], found["hi"]) for found in ranges):
        if low == high:
            code = repr(low) if isinstance(low, str) else f"{low:.15g}"
            label = f", {labels[low]!r}" if low in labels else ""
            gaps[Cause(f"the user-missing value {code}{label}")] = column == low
        else:
            inside = column.notna() & ~(column < low) & ~(column > high)
            gaps[Cause(f"the user-missing range {low:.15g} to {high:.15g}")] = inside
    return gaps


def _dated(column: pd.Series, display: str, formats: list[tuple[str, str, int]]) -> pd.Series:
    for pattern, origin, seconds in formats:
        if re.fullmatch(rf"(?:{pattern})\d*\.?\d*", display, re.IGNORECASE):
            elapsed = np.round(column.fillna(0).to_numpy() * seconds * 1000).astype(np.int64)
            return pd.Series(np.datetime64(origin, "ms") + elapsed).where(column.notna())
    return column
