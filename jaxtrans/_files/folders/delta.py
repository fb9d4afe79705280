"""Reading some columns of the current version of a Delta Lake table."""

import os
from pathlib import Path
from urllib.parse import unquote

import deltalake
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs
from deltalake.exceptions import DeltaProtocolError

from jaxtrans._errors import InputError
from jaxtrans._files.folders.parts import natural_order
from jaxtrans._files.folders.scanning import FORMAT
from jaxtrans._files.reading import Choose


def read_delta(path: str, choose: Choose) -> pa.Table:
    folder = Path(path).resolve()
    table = deltalake.DeltaTable(folder)
    added = pa.table(table.get_add_actions())
    times = added["modification_time"].to_pylist()
    written = dict(zip(map(unquote, added["path"].to_pylist()), times, strict=True))
    for name in written:
        if not os.path.isfile(folder / name):
            raise InputError(
                f"The log of the Delta Lake table {path} lists {name}, which is not in its "
                "folder. Copy the whole table."
            )
    chosen = choose([field.name for field in table.schema().fields])
    files = pyarrow.fs.SubTreeFileSystem(str(folder), pyarrow.fs.LocalFileSystem())
    try:
        dataset = table.to_pyarrow_dataset(filesystem=files)
    except DeltaProtocolError:
        return _sorted(pa.table(table.scan(chosen)))
    parts = sorted(dataset.get_fragments(), key=lambda f: (written[f.path], natural_order(f.path)))
    parts = [FORMAT.make_fragment(f.path, files, f.partition_expression) for f in parts]
    return ds.FileSystemDataset(parts, dataset.schema, FORMAT, files).to_table(chosen)


def _sorted(table: pa.Table) -> pa.Table:
    """Deletion vectors and renamed columns need the library's own engine, which gives the rows
    in any order. A seed must draw the same resamples in every run."""
    table = table.cast(pa.schema([f.with_type(_sortable(f.type)) for f in table.schema]))
    order = [(f.name, "ascending") for f in table.schema if not pa.types.is_nested(f.type)]
    return table.sort_by(order) if order else table


def _sortable(kind: pa.DataType) -> pa.DataType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    large = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return large.get(kind, kind)
