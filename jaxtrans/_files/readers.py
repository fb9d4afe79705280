"""Opening a file, and handing it to the reader of its format."""

import contextlib
import gzip
import os
import re
import shutil
import sys
import tempfile
from typing import IO, cast

import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._files.reading import DataFile, Dialect, Reading, Request, clean_name

_OPTIONAL = {"openpyxl": "a workbook", "deltalake": "a Delta Lake table"}
# How the files that pyreadstat reads begin.
_SPSS_AND_SAS = {
    "sav": rb"\$FL[23]@\(#\)",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


def read_table(path: str, dialect: Dialect, request: Request) -> tuple[pd.DataFrame, Reading]:
    """The requested columns of a file, indexed by their row numbers in it."""
    request = request._replace(
        hints=list(map(clean_name, request.hints)),
        quantities=tuple(map(clean_name, request.quantities)),
    )
    file = DataFile(path, dialect, request, Reading())
    try:
        with contextlib.ExitStack() as opened:
            frame = _frame(file, opened)
    except InputError:
        raise
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        what = _OPTIONAL.get(package)
        if what is None:
            raise InputError(
                f"Cannot load the reader of {path}: {error}. Install it again."
            ) from error
        requirement = '"deltalake[pyarrow]"' if package == "deltalake" else package
        raise InputError(
            f"{path} is {what}, which needs an optional reader: pip install {requirement}."
        ) from error
    except Exception as error:  # the formats' libraries raise all kinds on a damaged file
        text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        reason = text.splitlines()[0].rstrip(".")
        is_damaged = "checksum" in reason
        remedy = (
            "It is damaged, so copy it again" if is_damaged else "Check the name and the format"
        )
        raise InputError(f"Cannot read {path}: {reason}. {remedy}.") from error
    if not len(frame):
        raise InputError(f"{path} has no rows of data. Check the file.")
    return frame, file.reading


def _seekable(stream: IO[bytes], opened: contextlib.ExitStack) -> IO[bytes]:
    copy = opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy


def _start(stream: IO[bytes]) -> bytes:
    start = stream.read(64)
    stream.seek(0)
    return start


def _frame(file: DataFile, opened: contextlib.ExitStack) -> pd.DataFrame:
    path = file.path
    # Each reader is imported only for its own files, which keeps a short run short.
    stream: IO[bytes] | None = None
    if path == "-":
        stream = _seekable(sys.stdin.buffer, opened)
    elif not os.path.isdir(path):
        stream = opened.enter_context(open(path, "rb"))  # noqa: SIM115
        stream = stream if stream.seekable() else _seekable(stream, opened)
    if stream is not None and _start(stream).startswith(b"\x1f\x8b"):
        stream = cast(IO[bytes], opened.enter_context(gzip.open(stream)))  # noqa: SIM115
    if stream is None or (start := _start(stream)).startswith(b"PAR1"):
        from jaxtrans._files.parquet import read_parquet

        return read_parquet(file, stream)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        from jaxtrans._files.workbook import read_workbook

        return read_workbook(file, stream)
    if start.startswith(b"<stata_dta>") or path.lower().endswith((".dta", ".dta.gz")):
        from jaxtrans._files.stata import read_stata

        return read_stata(file, stream)
    if start.startswith(b"**COMPRESSED**"):
        raise InputError(
            f"{path} was written by PROC CPORT, which only SAS reads. Save it as sas7bdat."
        )
    for kind, pattern in _SPSS_AND_SAS.items():
        if re.match(pattern, start):
            from jaxtrans._files.spss_sas import read_spss_or_sas

            return read_spss_or_sas(file, kind, stream)
    from jaxtrans._files.text.delimited import read_delimited

    return read_delimited(file, stream)
