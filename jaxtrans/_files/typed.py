"""What the binary formats share: types, nulls and labels of their own, taken at their word."""

import collections
import dataclasses

import pandas as pd

from jaxtrans._errors import count
from jaxtrans._files import dates
from jaxtrans._files.cells import is_word, without_codes
from jaxtrans._files.reading import Cause, Dialect, Labels, Reading, Request


def finish(
    name: str, column: pd.Series, dialect: Dialect, request: Request, reading: Reading
) -> pd.Series:
    """Apply --na and --date-format, and make text a set of categories whatever it spells."""
    reading.add(name, Cause("null in the file"), column.isna().sum())
    return _with_flags(name, column, dialect, request, reading)


def _with_flags(
    name: str, column: pd.Series, dialect: Dialect, request: Request, reading: Reading
) -> pd.Series:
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


def with_labels(
    name: str,
    column: pd.Series,
    labels: Labels,
    dialect: Dialect,
    request: Request,
    reading: Reading,
    declared: dict[Cause, pd.Series] | None = None,
) -> pd.Series:
    """Finish a variable of Stata, SPSS or SAS. `declared` has rows that the file calls missing.

    Numbers become categories if every value has a label.
    """
    is_text = column.dtype.kind not in "fiu"
    gaps = {Cause("null in the file"): column.isna()} | (declared or {})
    if is_text and "" not in labels:
        gaps[Cause("blank text")] = column == ""
    for code, text in labels.items():
        if text in dialect.missing:
            cause = Cause(f"the label {text!r}")
            gaps[cause] = gaps.get(cause, False) | (column == code)
    missing = pd.Series(False, column.index)
    for cause, rows in gaps.items():
        reading.add(name, cause, (rows & ~missing).sum())
        missing |= rows
    dialect = dataclasses.replace(dialect, date_format=None) if labels else dialect
    column = _with_flags(name, column.mask(missing), dialect, request, reading)
    if not labels:
        return column
    counts = column.value_counts().sort_index()
    counts = counts[counts > 0]
    found = {code: labels[code] for code in counts.index if labels.get(code)}
    if name in request.quantities and set(counts.index) <= {0, 1}:
        return column  # an indicator, such as that of an event
    if is_text or len(found) == len(counts):
        texts = {code: found.get(code, code) for code in counts.index}
        times = collections.Counter(texts.values())
        levels = [t if times[t] == 1 else f"{t} ({_shown(code)})" for code, t in texts.items()]
        codes = pd.Index(list(texts)).get_indexer(column)
        return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)
    if found:
        shown = [f"{_shown(c)} ({t!r}) in {count(counts.loc[c], 'row')}" for c, t in found.items()]
        reading.notes.append(
            f"{name} is read as numbers, but some of its values are labelled codes: "
            f"{', '.join(shown[:5])}. If one means that the value is missing, pass it to --na."
        )
    return column


def _shown(code: float | str) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"
