"""Reading some columns of a folder whose files are simply stacked."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from jaxtrans._errors import InputError
from jaxtrans._files.folders.keys import key_values, keys_of
from jaxtrans._files.folders.parts import find_parts
from jaxtrans._files.folders.scanning import FORMAT
from jaxtrans._files.reading import Choose, DataFile, clean_name


def read_parts(file: DataFile, choose: Choose) -> pa.Table:
    """Subfolders named like year=2020 add that column."""
    path = file.path
    folder = Path(path).resolve()
    parts = find_parts(path, folder, file.reading)
    files = list(map(str, parts))
    fragments = list(ds.dataset(files, format=FORMAT).get_fragments())
    schemas = [fragment.physical_schema for fragment in fragments]
    rows = [fragment.metadata.num_rows for fragment in fragments]
    keys = [keys_of(part.relative_to(folder)) for part in parts]
    in_parts = dict.fromkeys(name for schema in schemas for name in schema.names)
    chosen = choose(list(in_parts | dict.fromkeys(name for found in keys for name in found)))
    fields = []
    for name in filter(in_parts.__contains__, chosen):
        lacking = [p for p, schema in zip(parts, schemas, strict=True) if name not in schema.names]
        if lacking:
            raise InputError(
                f"{lacking[0].relative_to(folder)} in {path} has no column {name!r}, which "
                "other parts have. Add it, or move that file out of the folder."
            )
        fields.append(_common(path, [schema.field(name) for schema in schemas]))
    table = ds.dataset(files, pa.schema(fields), FORMAT).to_table()
    for name in chosen:
        if name not in in_parts:
            texts = [found.get(name) for found in keys]
            values = key_values(name, texts, schemas[0], file.is_label(clean_name(name)))
            table = table.append_column(name, values.take(np.repeat(range(len(rows)), rows)))
    summary = folder / "_metadata"
    if summary.is_file() and (listed := pq.read_metadata(summary).num_rows) != sum(rows):
        file.note(
            f"The parts of {path} have {sum(rows):,} rows, but its _metadata counts {listed:,}. "
            "Check for parts that are lacking, or left over from an earlier write."
        )
    return table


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
