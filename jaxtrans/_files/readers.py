"""Reading a table from CSV, TSV, Excel, Parquet or Stata, with pandas's readers."""

import csv
import gzip
import io
import re
import struct
import sys
import warnings
import zipfile
import zlib
from pathlib import Path

import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._files.cells import MISSING, Cells
from jaxtrans._files.delimited import (
    HEAD_ROWS,
    Dialect,
    clean_name,
    decode,
    find_header,
    read_delimited,
)

_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*")


def read_table(
    path: str,
    dialect: Dialect,
    wanted: list[str] | None,
    hints: list[str],
    keep_empty: bool = False,
) -> pd.DataFrame:
    """Read a file, indexed by its row numbers, and convert the `wanted` columns (None for all).

    `hints` are names expected in the header; they tell it from title rows and settle the code page.
    Rows with no value at all are dropped unless `keep_empty`.
    """
    hints = [clean_name(name) for name in hints]
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        frame, delimiter = _frame(path, content, dialect, hints)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs the optional readers: pip install openpyxl pyarrow."
        ) from error
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        csv.Error,
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
    ) as error:
        reason = getattr(error, "strerror", None) or str(error).strip().splitlines()[0]
        raise InputError(f"Cannot read {path}: {reason}. Check the name and the format.") from error

    frame.columns = [clean_name(name) for name in frame.columns]
    frame = frame.loc[:, frame.columns != ""]
    if not keep_empty:
        frame = frame.dropna(how="all")
    if frame.empty:
        raise InputError(f"{path} has no rows of data. Check the file.")
    cells = Cells(frame, delimiter, dialect.decimal, list(dialect.missing), dialect.date_format)
    _refuse_total(path, frame)
    for j, name in enumerate(frame.columns):
        if wanted is None or name in map(clean_name, wanted):
            frame.isetitem(j, cells.convert(name, frame.iloc[:, j]))
    return frame


def _refuse_total(path: str, frame: pd.DataFrame) -> None:
    for j, cell in enumerate(frame.iloc[-1, :2]):
        if (
            isinstance(cell, str)
            and _TOTAL.fullmatch(cell)
            and (frame.iloc[:, j] == cell).sum() == 1
        ):
            raise InputError(
                f"Row {frame.index[-1]} of {path} is labelled {cell!r}, so it looks like a summary "
                "and not an observation. Delete that row."
            )


def _frame(
    path: str, content: bytes, dialect: Dialect, hints: list[str]
) -> tuple[pd.DataFrame, str | None]:
    stream = io.BytesIO(content)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, stream, dialect, hints), None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PAR1"):
        frame = pd.read_parquet(stream)
        frame = frame.reset_index(drop=frame.index.names == [None])
    elif content.startswith(b"<stata_dta>") or path.lower().endswith(".dta"):
        frame = _stata(content)
    else:
        return read_delimited(path, decode(path, content, dialect.encoding, hints), dialect, hints)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), None


def _stata(content: bytes) -> pd.DataFrame:
    """A variable is categorical if every value has a label; otherwise its labels are only notes."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            labelled = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
        except ValueError:
            print(
                "Note: value labels repeat and were ignored; write C(x) for a category.",
                file=sys.stderr,
            )
            return frame
    whole = [n for n in labelled if all(isinstance(v, str) for v in labelled[n].cat.categories)]
    return frame.assign(**{name: labelled[name] for name in whole})


def _workbook(path: str, stream: io.BytesIO, dialect: Dialect, hints: list[str]) -> pd.DataFrame:
    sheets = pd.read_excel(
        stream,
        None,
        header=None,
        dtype=object,
        engine="openpyxl",
        na_values=MISSING,
        keep_default_na=False,
    )
    if dialect.sheet is not None and dialect.sheet not in sheets:
        raise InputError(f"{path} has no sheet {dialect.sheet!r}. It has: {', '.join(sheets)}.")
    found = {}
    for name in [dialect.sheet] if dialect.sheet else sheets:
        rows = sheets[name].head(HEAD_ROWS).fillna("").to_numpy().tolist()
        if rows:
            found[name] = find_header(
                [[str(cell) for cell in row if cell != ""] for row in rows], dialect, hints
            )
    best = [name for name in found if found[name][0][0] == max(f[0][0] for f in found.values())]
    if len(best) != 1:
        raise InputError(
            f"{path} has {len(best)} sheets that could hold the data ({', '.join(sheets)}). Choose "
            "one with --sheet."
        )
    sheet, header = sheets[best[0]], found[best[0]][1]
    frame = sheet.iloc[header + 1 :].set_axis(sheet.iloc[header].fillna(""), axis=1)
    return frame.set_axis(frame.index + 1).infer_objects()
