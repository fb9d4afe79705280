"""Columns that are given beside a table, by their names or their values."""

import re
from typing import Any

import pandas as pd

from jaxtrans._data import validation
from jaxtrans._data.table import Table, several, vector
from jaxtrans._errors import InputError


def aligned(name: str, values: Any, table: Table, reference: str) -> Any:
    """A column given beside the table. Rows are matched by position, never by index."""
    column = vector(name, values)
    validation.check_length(name, len(column), len(table), reference)
    if isinstance(values, pd.Series):
        check_order(name, values, table, reference)
    return column


def check_order(name: str, values: pd.Series, table: Table, reference: str) -> None:
    labels = values.index if table.labelled and len(values) == len(table) else table.index
    if not labels.equals(table.index) and labels.is_unique and labels.isin(table.index).all():
        raise InputError(
            f"{name} has the same row labels as {reference} but in another order, and rows are "
            f"matched by position. Reorder it with .loc, or pass {name}.to_numpy()."
        )


def beside(name: str, values: Any, table: Table, reference: str) -> tuple[str, Any]:
    """An option that is either a column's name or its values."""
    if isinstance(values, str):
        return values, table.raw(values)
    if _are_names(values, table):
        if len(values) == 1:
            return values[0], table.raw(values[0])
        remedy = " Multiply them into one." * (name == "weights")
        raise InputError(f"{name} takes one column, not {list(values)}.{remedy}")
    return name, aligned(name, values, table, reference)


def _are_names(values: Any, table: Table) -> bool:
    is_list = isinstance(values, list | tuple) and 0 < len(values) < len(table)
    is_text = is_list and all(isinstance(each, str) for each in values)
    return is_text and (values[0] in table.columns or len(values) == 1)


def labels_beside(name: str, values: Any, table: Table, reference: str) -> dict[str, Any]:
    """An option that is one column of labels or several, by their names or their values."""
    names = [values] if isinstance(values, str) else values
    if _are_names(names, table):
        for each in names:
            parts = [part.strip() for part in re.split("[+,]", each)]
            if each not in table.columns and all(part in table.columns for part in parts):
                raise InputError(
                    f"There is no column {each!r}. For several, pass {name}={parts}, or repeat "
                    f"--{name} on the command line."
                )
        return {each: table.raw(each) for each in names}
    columns = several(name, values, len(table))
    return {label: aligned(name, column, table, reference) for label, column in columns.items()}
