"""The columns that subfolders such as year=2020 stand for."""

import contextlib
import re
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

_NULL = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = r"0|-?[1-9]\d*"
_DAY = r"\d{4}-\d\d-\d\d"
_TIME = rf"{_DAY}[ T]\d\d:\d\d:\d\d(\.\d+)?"
# How writers spell the values of each type. No number has a leading zero or a plus sign.
_SPELLINGS = [
    (_WHOLE, pa.int64()),
    (_WHOLE, pa.uint64()),
    (r"-?(0|[1-9]\d{0,15})(\.\d+)?([eE][-+]\d+)?|-?\d\.\d+E\d+", pa.float64()),
    ("true|false|True|False", pa.bool_()),
    (_DAY, pa.date32()),
    (_TIME, pa.timestamp("us")),
    (_TIME, pa.timestamp("ns")),
    (rf"{_TIME}(Z|[-+]\d\d(:?\d\d)?)", pa.timestamp("us", "UTC")),
    (rf"{_TIME}(Z|[-+]\d\d(:?\d\d)?)", pa.timestamp("ns", "UTC")),
]


def keys_of(part: Path) -> dict[str, str | None]:
    """`part` is relative to the table's folder."""
    pairs = (name.split("=", 1) for name in part.parent.parts if "=" in name)
    return {unquote(name): None if text == _NULL else unquote(text) for name, text in pairs}


def key_values(name: str, texts: list[str | None], schema: pa.Schema) -> pa.Array:
    """One value for each part: text, unless another type keeps every key as it is spelled.

    `schema` is that of a part, where pandas records the type that the column had.
    """
    columns = (schema.pandas_metadata or {}).get("columns", [])
    was: dict = next((column for column in columns if column["name"] == name), {})
    is_text = was.get("pandas_type") in ("unicode", "categorical")
    if is_text or was.get("numpy_type") in ("str", "string"):
        return pa.array(texts, pa.string())
    # DuckDB and pandas spell a missing number in their own ways.
    known = [None if text in ("NULL", "nan", "NaN") else text for text in texts]
    distinct = {text for text in known if text is not None}
    for spelling, kind in _SPELLINGS:
        if distinct and all(re.fullmatch(spelling, text) for text in distinct):
            with contextlib.suppress(pa.ArrowInvalid):
                values = pa.array(known, pa.string()).cast(kind)
                if len(values.drop_null().unique()) == len(distinct):
                    zone = (was.get("metadata") or {}).get("timezone")
                    return values.cast(pa.timestamp(kind.unit, zone)) if zone else values
    return pa.array(texts, pa.string())
