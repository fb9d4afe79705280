"""Reading some columns of a Parquet file, or of a folder of its parts."""

import re
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from jaxtrans._errors import InputError
from jaxtrans._files import typed
from jaxtrans._files.reading import Choose, Dialect, Reading, Request, clean_name

MAGIC = b"PAR1"


def read_parquet(
    path: str, stream: IO[bytes] | None, dialect: Dialect, request: Request, reading: Reading
) -> pd.DataFrame:
    """`stream` is None for a folder."""
    pa.array(pd.PeriodIndex([], freq="D"))  # pandas registers its own types on first use

    def choose(stored: list[str]) -> list[str]:
        names = ["" if re.fullmatch(r"__index_level_\d+__", n) else clean_name(n) for n in stored]
        reading.names = names
        return [stored[j] for j in request.positions(names)]

    table = _folder(path, choose) if stream is None else _file(stream, choose)
    columns = []
    for stored, column in zip(table.column_names, table.columns, strict=True):
        name = clean_name(stored)
        columns.append(typed.finish(name, _series(name, column), dialect, request, reading))
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(table)), copy=False)
    frame.columns, frame.index = list(map(clean_name, table.column_names)), frame.index + 1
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
    file = pq.ParquetFile(stream)
    # pandas stores an index of consecutive numbers as a description.
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = {str(i["name"]): i for i in indexes if isinstance(i, dict) and i["name"] is not None}
    stored = file.schema_arrow.names
    chosen = choose([*stored, *(name for name in ranges if name not in stored)])
    table = file.read(list(dict.fromkeys(name for name in chosen if name in stored)))
    for name in chosen:
        if name not in stored:
            ends = (ranges[name][key] for key in ("start", "stop", "step"))
            table = table.append_column(name, pa.array(pd.RangeIndex(*ends).to_numpy()))
    return table


def _parts(folder: Path) -> list[Path]:
    """The files that writers count as data, in the order of their numbers."""

    def is_part(path: Path) -> bool:
        names = path.relative_to(folder).parts
        if not path.is_file() or any(n.startswith(("_", ".")) and "=" not in n for n in names):
            return False
        with path.open("rb") as stream:
            return path.suffix.lower() in (".parquet", ".parq", ".pq") or stream.read(4) == MAGIC

    def order(path: Path) -> list[str]:
        return [
            part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))
        ]

    return sorted(filter(is_part, folder.rglob("*")), key=order)


def _folder(path: str, choose: Choose) -> pa.Table:
    """Folders named like year=2020 add that column."""
    folder = Path(path).resolve()
    parts = list(map(str, _parts(folder)))
    if not parts:
        raise InputError(f"{path} is a folder with no Parquet files in it. Name a file.")
    how = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(folder)}
    schemas = list(map(pq.read_schema, parts))
    keys = ds.dataset(parts, **how).schema
    in_parts = list(dict.fromkeys(name for schema in schemas for name in schema.names))
    fields = []
    for name in choose([*in_parts, *(name for name in keys.names if name not in in_parts)]):
        lacking = [p for p, schema in zip(parts, schemas, strict=True) if name not in schema.names]
        if name not in in_parts:
            fields.append(keys.field(name))
        elif lacking:
            raise InputError(
                f"{Path(lacking[0]).relative_to(folder)} in {path} has no column {name!r}, which "
                "other parts have. Add it, or move that file out of the folder."
            )
        else:
            fields.append(_common(path, [schema.field(name) for schema in schemas]))
    return ds.dataset(parts, schema=pa.schema(fields), **how).to_table()


def _common(path: str, fields: list[pa.Field]) -> pa.Field:
    if any(pa.types.is_dictionary(f.type) for f in fields) and len({f.type for f in fields}) > 1:
        fields = [f.with_type(getattr(f.type, "value_type", f.type)) for f in fields]
    try:
        schemas = [pa.schema([field]) for field in fields]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        types = " and ".join(dict.fromkeys(str(field.type) for field in fields))
        raise InputError(
            f"The parts of {path} hold {fields[0].name} as {types}. Write them with one type."
        ) from error
