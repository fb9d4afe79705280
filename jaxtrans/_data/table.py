"""Users' data, whatever holds it, as named columns of numbers or of labels."""

import copy
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxtrans._data import frames
from jaxtrans._data.validation import check_length
from jaxtrans._errors import InputError, count, suggestion
from jaxtrans._files.reading import Reading
from jaxtrans._runtime.row_passes import rowwise

_COPIES_ON_WRITE = not pd.__version__.startswith("2.")
_DAY = pd.Timedelta(days=1)
_KINDS = dict.fromkeys("fiuc", "number") | {"b": "boolean", "M": "date", "m": "date"}


def label(value: Any) -> str:
    """The text of a category, the same for 1, 1.0 and "1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def is_blank(value: Any) -> bool:
    """Whether this is text with nothing to see, which is how SPSS, SAS and Stata omit text."""
    text = value.decode("latin-1") if isinstance(value, bytes) else value
    return isinstance(text, str) and not text.strip().strip("\u200b\ufeff")


def blanks(values: Any) -> np.ndarray:
    """Which cells of a column are blank text."""
    if values.dtype.kind not in "OSUT":
        return np.zeros(len(values), bool)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # cells that cannot be hashed
        codes, distinct = np.arange(len(values)), values
    return np.array([*map(is_blank, distinct), False])[codes]


def missing(values: Any) -> np.ndarray:
    """Which cells of a column are null or blank."""
    return np.asarray(pd.isna(values)) | blanks(values)


def precision(values: Any) -> np.dtype:
    """The floating-point type in which a column is held; float64 for any other column."""
    dtype = getattr(values.dtype, "numpy_dtype", values.dtype)
    return dtype if dtype in (np.float16, np.float32) else np.dtype(float)


class Table:
    """Named columns of equal length. Nothing is converted until it is asked for."""

    def __init__(
        self,
        columns: Mapping[str, Any],
        index: pd.Index,
        named: bool = True,
        labelled: bool = False,
    ) -> None:
        self.columns, self.index = dict(columns), index
        self.named, self.labelled = named, labelled  # whether the user chose the names, the index
        self.reading = Reading()

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def of(cls, data: Any, what: str) -> "Table":
        """From a data frame of any library, a mapping of columns, records, or an array of rows."""
        columns: dict[str, Any]
        if isinstance(data, Table):
            return data
        if isinstance(data, pd.Series):
            data = data.to_frame("x1" if data.name is None else data.name)
        if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping | pd.Series):
            if not all(isinstance(record, Mapping | pd.Series) for record in data):
                raise InputError(f"{what} mixes records with other things. Pass one dict a row.")
            data = pd.DataFrame(list(map(dict, data)))
            # Records with no names of their own are matched by position.
            if list(data.columns) == list(range(data.shape[1])):
                data.columns = pd.RangeIndex(data.shape[1])
        if isinstance(data, pd.DataFrame):
            columns = _by_name([(str(name), frames.converted(c)) for name, c in data.items()])
            return cls(columns, data.index, not isinstance(data.columns, pd.RangeIndex), True)
        given = data.items() if isinstance(data, Mapping) else frames.named_columns(data)
        if given is not None:
            pairs = [(str(name), vector(str(name), values)) for name, values in given]
            first, rows = (pairs[0][0], len(pairs[0][1])) if pairs else ("", 0)
            for name, values in pairs:
                check_length(name, len(values), rows, first)
            return cls(_by_name(pairs), pd.RangeIndex(rows))
        if frames.is_column(data) and isinstance(column := frames.converted(data), pd.Series):
            return cls({"x1": column}, pd.RangeIndex(len(column)), named=False)
        array = _array(what, data)
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2:
            raise InputError(
                f"{what} must be a data frame or an array of shape (rows, columns); got "
                f"{type(data).__name__} with shape {array.shape}."
            )
        columns = {f"x{j + 1}": array[:, j] for j in range(array.shape[1])}
        return cls(columns, pd.RangeIndex(len(array)), named=False)

    def raw(self, name: str) -> Any:
        if name not in self.columns:
            shown = ", ".join(list(self.columns)[:20]) + (", …" if len(self.columns) > 20 else "")
            raise InputError(
                f"There is no column {name!r}.{suggestion(name, self.columns)} The columns are: "
                f"{shown}. Write a name with spaces or symbols between backticks."
            )
        if isinstance(self.columns[name], _Repeated):
            raise InputError(f"Several columns are named {name!r}. Rename all but one of them.")
        return self.columns[name]

    def take(self, names: list[str], rows: np.ndarray | None) -> "Table":
        if rows is None:
            columns, index = {name: self.raw(name) for name in names}, self.index
        else:
            columns, index = {n: self.raw(n).take(rows) for n in names}, self.index.take(rows)
        return Table(columns, index, self.named, self.labelled)

    def with_index_levels(self) -> "tuple[Table, list[str]]":
        """With a column for each named level of the index that has none, and those names."""
        levels = {
            name: pd.Series(self.index.get_level_values(place), self.index)
            for place, name in enumerate(self.index.names)
            if isinstance(name, str) and [*self.columns, *self.index.names].count(name) == 1
        }
        return self._with_columns(levels), list(levels)

    def owning(self, names: list[str]) -> "Table":
        """With its own copy of some columns."""
        return self._with_columns({name: own_copy(self.raw(name)) for name in names})

    def replaced(self, name: str, values: Any) -> "Table":
        return self._with_columns({name: values})

    def _with_columns(self, columns: dict[str, Any]) -> "Table":
        table = copy.copy(self)
        table.columns = self.columns | columns
        return table


class _Repeated:
    """Stands for a name that several columns share, which matters only if it is used."""


def _by_name(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    times = Counter(name for name, _ in pairs)
    return {name: _Repeated() if times[name] > 1 else values for name, values in pairs}


def _array(name: str, values: Any) -> np.ndarray:
    if hasattr(values, "toarray"):
        raise InputError(f"{name} is a sparse matrix. Pass dense data, with {name}.toarray().")
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"The rows of {name} differ in length. Pass a regular table.") from error
    # NumPy would turn the numbers of a mixed list, and its NaN, into text.
    return np.array(values, object) if array.dtype.kind == "U" else array


def vector(name: str, values: Any) -> Any:
    """One column, as a pandas Series or a one-dimensional array."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Categorical | pd.Index):
        values = pd.Series(values)
    values = frames.converted(values)
    if isinstance(values, pd.Series):
        return values
    array = _array(name, values)
    array = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
    if array.ndim != 1:
        raise InputError(f"{name} must be one column of values; its shape is {array.shape}.")
    return array


def own_copy(column: Any) -> Any:
    """A fit reads its rows again for later results, which the caller's edits must not reach."""
    if isinstance(column, pd.Series):
        return column.copy(deep=not _COPIES_ON_WRITE)
    return rowwise(np.asarray, column, dtype=column.dtype)


def repeated(value: Any, rows: int) -> Any:
    """A column with one value. Text is held as a category, which is read without a search."""
    if isinstance(value, str):
        return pd.Series(pd.Categorical.from_codes(np.zeros(rows, np.int8), [value]))
    if isinstance(value, int | float | np.number | np.bool_):
        return np.broadcast_to(value, rows)
    return pd.Series([value]).repeat(rows).reset_index(drop=True)


def several(name: str, values: Any, rows: int) -> dict[str, Any]:
    """One column or several, by name: as a table, a matrix, or a list of columns."""
    if isinstance(values, list | tuple) and 0 < len(values) < rows and np.ndim(values[0]):
        columns = list(values)
    elif isinstance(values, pd.DataFrame | Mapping) or (
        not isinstance(values, jax.Array) and frames.named_columns(values) is not None
    ):
        return Table.of(values, name).columns
    elif np.ndim(values) == 2 and np.shape(values)[0] > 1:
        columns = list((values if hasattr(values, "T") else _array(name, values)).T)
    else:
        columns = [values]
    plain = [name] if len(columns) == 1 else [f"{name}{k + 1}" for k in range(len(columns))]
    own = [getattr(column, "name", None) for column in columns]
    is_named = all(isinstance(each, str) and each for each in own) and len(set(own)) == len(own)
    return dict(zip(map(str, own if is_named else plain), columns, strict=True))


def kind_of(values: Any) -> str:
    """One of number, date, boolean, category and text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(values.dtype, pd.PeriodDtype):
        return "date"
    code = values.dtype.kind
    if code not in "fiubMmc":
        inferred = pd.api.types.infer_dtype(values, skipna=True)
        numeric = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
        code = "f" if inferred in numeric else {"boolean": "b"}.get(inferred, code)
        code = "M" if inferred.startswith(("date", "timedelta")) else code
    return _KINDS.get(code, "text")


def timestamps(values: Any) -> pd.Series:
    """A column of dates in UTC, where those without a time zone are taken to be."""
    series = pd.Series(values)
    series = series.dt.to_timestamp() if isinstance(series.dtype, pd.PeriodDtype) else series
    return pd.to_datetime(series.infer_objects(), utc=True)


def numbers(name: str, values: Any, *, is_covariate: bool = False) -> np.ndarray:
    """A column as float64, with NaN for missing. Dates are days since 1970."""
    if values.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Pass real ones.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        values = np.asarray(values)
        return values if values.dtype == float else rowwise(np.asarray, values)
    series, kind = pd.Series(values), kind_of(values)
    if kind == "date":
        series = series.infer_objects()
        if series.dtype.kind != "m":
            series = timestamps(series) - pd.Timestamp(0, tz="UTC").as_unit("s")
        return (series / _DAY).to_numpy(float, na_value=np.nan)
    if kind in ("text", "category"):
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        stray = parsed.isna().to_numpy(copy=True)
        stray[stray] = ~missing(series[stray])
        if stray.any():
            other = f" If the column is a set of categories, write C({name}) in a formula."
            raise InputError(
                f"{name} must be numeric, but it has {_strays(series, stray)}. Correct those "
                f"values, or mark them as missing (--na on the command line).{other * is_covariate}"
            )
        series = parsed
    return series.to_numpy(float, na_value=np.nan)


def _strays(series: pd.Series, stray: np.ndarray) -> str:
    first = int(stray.argmax())
    return (
        f"text in {count(int(stray.sum()), 'row')}, such as {series.iloc[first]!r} in row "
        f"{series.index[first]}"
    )


def categories(values: Any, *, keep_blank: bool = False) -> pd.Categorical:
    """A column as categories whose levels are text, in their own order if they have one."""
    if precision(values) == np.float16:
        values = np.asarray(values).astype(str).astype(float)
    try:
        found = pd.Categorical(values)
    except TypeError:
        found = pd.Categorical(pd.Series(values).map(label, na_action="ignore"))
    levels = found.categories
    if levels.dtype.kind in "iu":
        return pd.Categorical.from_codes(
            found.codes, pd.Index(list(map(str, levels.tolist())), dtype=object)
        )
    # Iterating over an index would widen a float32 0.2 to 0.20000000298023224.
    cells = levels.to_numpy(np.float32) if precision(levels) == np.float32 else levels.tolist()
    labels = [label(cell) if keep_blank or not is_blank(cell) else None for cell in cells]
    named = dict.fromkeys(text for text in labels if text is not None)
    position: dict[str | None, int] = {text: k for k, text in enumerate(named)}
    codes = np.array([position.get(text, -1) for text in labels] + [-1])[found.codes]
    return pd.Categorical.from_codes(codes, pd.Index(list(position), dtype=object))


def check_not_merged(name: str, values: Any) -> None:
    """Refuse long labels that were rounded to floats, as is shown by two with no float between."""
    if values.dtype.kind != "f":
        return
    floats = pd.Series(values).to_numpy(precision(values), na_value=np.nan)
    exact = 2.0 ** (np.finfo(floats.dtype).nmant + 1)
    long = np.unique(floats[abs(floats) >= exact])
    if (np.nextafter(long[:-1], np.inf, dtype=long.dtype) == long[1:]).any():
        raise InputError(
            f"{name} holds labels as {floats.dtype}, which cannot tell whole numbers apart above "
            f"{exact:,.0f}, so different labels have been merged. Read the column again from its "
            'source, as text or as integers (dtype="Int64" allows missing values).'
        )


def is_categorical(name: str, values: Any) -> bool:
    """Whether a column that the user has not marked either way is a set of categories."""
    kind = kind_of(values)
    if kind != "text":
        return kind in ("boolean", "category")
    series = pd.Series(values)
    counts = series.value_counts()
    counts = counts[~blanks(counts.index)]
    # Digits with separators or a currency sign are numbers that failed to be read.
    text = counts.index.astype(str)
    numeric = np.asarray(
        text.str.fullmatch(r"\s*[-+−]?[$€£]?\s*[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?\s*%?\s*")
    )
    mostly = counts[numeric].sum() >= 0.5 * counts.sum() or numeric.sum() > 20
    if mostly and not numeric.all():
        stray = series.isin(counts.index[~numeric]).to_numpy()
        raise InputError(
            f"{name} is mostly numbers, but it has {_strays(series, stray)}. Correct those values "
            "or mark them as missing (--na on the command line); to use the column as a set of "
            f"categories, write C({name}) or give it the category type."
        )
    if numeric.sum() > 20:
        raise InputError(
            f"{name} holds numbers stored as text, such as {text[0]!r}. Convert it to numbers; to "
            f"use it as a set of categories, write C({name}) or give it the category type."
        )
    return True
