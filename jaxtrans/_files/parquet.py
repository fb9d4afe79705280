"""Reading some columns of a Parquet file, or of a folder of its parts."""

import re
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxtrans._errors import InputError
from jaxtrans._files import typed
from jaxtrans._files.folders.parts import DELTA, managed_as
from jaxtrans._files.folders.plain import read_parts
from jaxtrans._files.folders.scanning import INT96_UNIT
from jaxtrans._files.reading import Choose, DataFile, clean_name


def read_parquet(file: DataFile, stream: IO[bytes] | None) -> pd.DataFrame:
    """`stream` is None for a folder."""
    pa.array(pd.PeriodIndex([], freq="D"))  # pandas registers its own types on first use

    def choose(stored: list[str]) -> list[str]:
        names = ["" if re.fullmatch(r"__index_level_\d+__", n) else clean_name(n) for n in stored]
        return [stored[j] for j in file.select(names)]

    table = _folder(file, choose) if stream is None else _file(stream, choose)
    names = list(map(clean_name, table.column_names))
    pairs = zip(names, table.columns, strict=True)
    columns = [typed.finish(name, _series(name, column), file) for name, column in pairs]
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(table)), copy=False)
    frame.columns, frame.index = names, frame.index + 1
    return frame


def _series(name: str, column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_nested(column.type):
        raise InputError(
            f"{name} holds values of type {column.type}, which cannot be a term. Leave it out, or "
            "store the part that you need as a column."
        )
    # A gap would turn long identifiers into floats, which cannot tell them apart.
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return column.to_pandas(types_mapper=nullable.get if column.null_count else None).rename(None)


def _file(stream: IO[bytes], choose: Choose) -> pa.Table:
    parquet = pq.ParquetFile(
        stream, coerce_int96_timestamp_unit=INT96_UNIT, page_checksum_verification=True
    )
    # pandas stores an index of consecutive numbers as a description.
    indexes = (parquet.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = {str(i["name"]): i for i in indexes if isinstance(i, dict) and i["name"] is not None}
    stored = parquet.schema_arrow.names
    chosen = choose([*stored, *(name for name in ranges if name not in stored)])
    table = parquet.read(list(dict.fromkeys(name for name in chosen if name in stored)))
    for name in chosen:
        if name not in stored:
            ends = (ranges[name][key] for key in ("start", "stop", "step"))
            table = table.append_column(name, pa.array(pd.RangeIndex(*ends).to_numpy()))
    return table


def _folder(file: DataFile, choose: Choose) -> pa.Table:
    if managed_as(Path(file.path)) != DELTA:
        return read_parts(file, choose)
    from jaxtrans._files.folders.delta import read_delta

    return read_delta(file.path, choose)
