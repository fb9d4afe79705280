"""The tables and columns of libraries other than pandas, with their names and their types."""

import re
from typing import Any

import pandas as pd

# Arrow stores the row labels of a pandas frame as columns with such names.
_ROW_LABELS = re.compile(r"__index_level_\d+__")


def named_columns(data: Any) -> list[tuple[str, Any]] | None:
    """The columns of a data frame, or None if `data` is not one."""
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        return [(column.name, column) for column in data.get_columns()]
    if getattr(getattr(data, "dtype", None), "names", None):
        return [(name, data[name]) for name in data.dtype.names]
    if hasattr(data, "__arrow_c_stream__") and not is_column(data):
        import pyarrow as pa

        stream = pa.chunked_array(data)
        if not pa.types.is_struct(stream.type):
            return None
        columns = zip((field.name for field in stream.type), stream.flatten(), strict=True)
        return [(name, column) for name, column in columns if not _ROW_LABELS.fullmatch(name)]
    if hasattr(data, "__dataframe__"):
        from pyarrow import interchange

        return named_columns(interchange.from_dataframe(data))
    if hasattr(data, "columns") and hasattr(data, "__getitem__"):
        return [(name, data[name]) for name in data.columns]
    return None


def is_column(values: Any) -> bool:
    """Whether this is one column of polars or of Arrow."""
    library, is_table = type(values).__module__.partition(".")[0], hasattr(type(values), "columns")
    return library in ("polars", "pyarrow") and hasattr(values, "to_numpy") and not is_table


def converted(values: Any) -> Any:
    """A column of polars or of Arrow for pandas or NumPy. Any other is returned as it is."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.ArrowDtype):
        import pyarrow as pa

        held = values.dtype.pyarrow_dtype
        if pa.types.is_dictionary(held) or pa.types.is_timestamp(held):
            return converted(pa.array(values.array)).set_axis(values.index)
    if not is_column(values):
        return values
    if hasattr(values, "to_arrow"):
        if str(values.dtype).startswith("Enum"):
            return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list()))
        if str(values.dtype).startswith("Categorical"):
            return pd.Series(values.to_list(), dtype="category")
        if values.dtype.is_integer() and values.null_count():
            # NumPy would make floats of them, which merges long labels.
            whole = values.fill_null(0).to_numpy()
            return pd.Series(pd.arrays.IntegerArray(whole, values.is_null().to_numpy()))
        if getattr(values.dtype, "time_zone", None) is None:
            return values.to_numpy()
        values = values.to_arrow()
    return values.to_pandas(date_as_object=False, integer_object_nulls=True)
