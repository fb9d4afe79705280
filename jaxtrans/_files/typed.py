"""What Parquet and Stata share: types and nulls of their own, which are taken at their word."""

import pandas as pd

from jaxtrans._files import dates
from jaxtrans._files.cells import is_word, without_codes
from jaxtrans._files.reading import Cause, Dialect, Reading, Request


def finish(
    name: str, column: pd.Series, dialect: Dialect, request: Request, reading: Reading
) -> pd.Series:
    """Apply --na and --date-format, and make text a set of categories whatever it spells."""
    reading.add(name, Cause("null in the file"), column.isna().sum())
    if column.dtype.kind in "fiu":
        return dates.from_typed(
            name, without_codes(name, column, dialect, reading), dialect, request
        )
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_category and pd.api.types.infer_dtype(column) != "string":
        return column
    column = column.astype("category")
    for level in [level for level in column.cat.categories if str(level) in dialect.missing]:
        reading.add(name, Cause(f"the text {level!r}"), (column == level).sum())
        column = column.cat.remove_categories(level)
    found, levels = dates.from_typed(name, column, dialect, request), column.cat.categories
    if found is column and not is_category and sum(not is_word(v) for v in levels[:100]) > 20:
        reading.notes.append(
            f"{name} is stored as text, though it looks like numbers. Alone in a formula it is a "
            f"set of categories; for a number, write I({name}) or s({name})."
        )
    return found
