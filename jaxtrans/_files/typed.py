"""What the binary formats share: types, nulls and labels of their own, taken at their word."""

import collections
import dataclasses

import pandas as pd

from jaxtrans._errors import count
from jaxtrans._files import dates
from jaxtrans._files.cells import is_word, without_codes
from jaxtrans._files.reading import Cause, DataFile, Labels, Use


def finish(name: str, column: pd.Series, file: DataFile) -> pd.Series:
    """Apply --na and --date-format, and make text a set of categories whatever it spells."""
    file.reading.add(name, Cause("null in the file"), column.isna().sum())
    return _with_flags(name, column, file)


def _with_flags(name: str, column: pd.Series, file: DataFile) -> pd.Series:
    if column.dtype.kind in "fiu":
        return dates.from_typed(name, without_codes(name, column, file), file)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_category and pd.api.types.infer_dtype(column) != "string":
        return column
    column = column.astype("category")
    for level in [level for level in column.cat.categories if str(level) in file.dialect.missing]:
        file.reading.add(name, Cause(f"the text {level!r}"), (column == level).sum())
        column = column.cat.remove_categories(level)
    found, levels = dates.from_typed(name, column, file), column.cat.categories
    is_undecided = not is_category and Use.EITHER in file.reading.uses[name]
    if is_undecided and found is column and sum(not is_word(v) for v in levels[:100]) > 20:
        file.note(
            f"{name} is stored as text, though it looks like numbers. Alone in a formula it is a "
            f"set of categories; for a number, write I({name}) or s({name})."
        )
    return found


def with_labels(
    name: str,
    column: pd.Series,
    labels: Labels,
    file: DataFile,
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
        if text in file.dialect.missing:
            cause = Cause(f"the label {text!r}")
            gaps[cause] = gaps.get(cause, False) | (column == code)
    missing = pd.Series(False, column.index)
    for cause, rows in gaps.items():
        file.reading.add(name, cause, (rows & ~missing).sum())
        missing |= rows
    if not labels:
        return _with_flags(name, column.mask(missing), file)
    undated = file._replace(dialect=dataclasses.replace(file.dialect, date_format=None))
    column = _with_flags(name, column.mask(missing), undated)
    counts = column.value_counts().sort_index()
    counts = counts[counts > 0]
    found = {code: labels[code] for code in counts.index if labels.get(code)}
    if name in file.request.quantities and set(counts.index) <= {0, 1}:
        return column  # an indicator, such as that of an event
    if is_text or len(found) == len(counts):
        texts = {code: found.get(code, code) for code in counts.index}
        times = collections.Counter(texts.values())
        levels = [t if times[t] == 1 else f"{t} ({_shown(code)})" for code, t in texts.items()]
        codes = pd.Index(list(texts)).get_indexer(column)
        return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)
    if found:
        shown = [f"{_shown(c)} ({t!r}) in {count(counts.loc[c], 'row')}" for c, t in found.items()]
        file.note(
            f"{name} is read as numbers, but some of its values are labelled codes: "
            f"{', '.join(shown[:5])}. If one means that the value is missing, pass it to --na."
        )
    return column


def _shown(code: float | str) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"
