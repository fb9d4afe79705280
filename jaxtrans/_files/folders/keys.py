"""The columns that subfolders such as year=2020 stand for."""

import contextlib
import re
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

_NULL = "__HIVE_DEFAULT_PARTITION__"
# No writer spells a number as 007, 0x1F, +1 or 12E3, nor with more digits than an int64 holds.
_NO_NUMBER = r"-?0(\d+(\.|$)|[xX])|\+|\d+[eE]\d|-?\d{20}"
_TYPES = [
    pa.int64(),
    pa.uint64(),
    pa.float64(),
    pa.bool_(),
    pa.date32(),
    *(pa.timestamp(unit, zone) for zone in (None, "UTC") for unit in ("us", "ns")),
]


def keys_of(part: Path) -> dict[str, str | None]:
    """`part` is relative to the table's folder."""
    pairs = (name.split("=", 1) for name in part.parent.parts if "=" in name)
    return {unquote(name): None if text == _NULL else unquote(text) for name, text in pairs}


def key_values(name: str, texts: list[str | None], schema: pa.Schema, is_label: bool) -> pa.Array:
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
    if is_label and any(re.fullmatch(r"-?\d+\.\d+0", text) for text in distinct):
        return pa.array(texts, pa.string())  # as a number, 1.10 would be shown as 1.1
    if not distinct or any(re.match(_NO_NUMBER, text) for text in distinct):
        return pa.array(texts, pa.string())
    for kind in _TYPES:
        with contextlib.suppress(pa.ArrowInvalid):
            values = pa.array(known, pa.string()).cast(kind)
            if len(values.drop_null().unique()) == len(distinct):
                zone = (was.get("metadata") or {}).get("timezone")
                return values.cast(pa.timestamp(kind.unit, zone)) if zone else values
    return pa.array(texts, pa.string())
