"""`table`."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxtrans._api.result import Fit
from jaxtrans._errors import InputError, count
from jaxtrans._output.model_table import ModelTable
from jaxtrans._output.side_by_side import Selection, sheet


def table(fits: Any, names: Any = None, *, keep: Any = None, drop: Any = None) -> ModelTable:
    """Set models side by side, as journals do.

    The table has the coefficients with their standard errors in brackets, any smooth terms, θ̂, the
    fixed effects and the number of rows. A scale and a logit for zeros get blocks of their own.

    Coefficients share a row if they measure the same thing, as do those of `x:z` and `z:x`. Where
    the models differ in a category's base, each base has its own rows, such as "g[c] (against a)".

    Args:
        fits: a list of fitted models, or a dict of them by name.
        names: a heading for each; by default, (1), (2) and so on.
        keep: the only coefficients to show, in this order. Each is a coefficient's name, a term
            such as "region" for all of its levels, or else a regular expression.
        drop: coefficients to leave out, given likewise.

    Returns:
        Text, which shows as HTML in a notebook and has the methods `to_latex()`, `to_markdown()`
        and `to_html()`.

    Raises:
        InputError: if an entry of `keep` or `drop` matches nothing.

    Examples:
        >>> short = jt.fit_formula("wage ~ s(age) + union", data)
        >>> "union[yes]" in jt.table([short, fit], names=["Short", "Long"], keep="union")
        True
    """
    if isinstance(fits, Mapping):
        fits, names = list(fits.values()), list(fits) if names is None else names
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    if not fits or not all(isinstance(each, Fit) for each in fits):
        raise InputError("table takes a list of fitted models, as in jt.table([first, second]).")
    if isinstance(names, Fit):
        raise InputError("table takes its models as one list, as in jt.table([first, second]).")
    names = [f"({k + 1})" for k in range(len(fits))] if names is None else _texts(names)
    if len(names) != len(fits):
        raise InputError(
            f"names has {count(len(names), 'value')} for {count(len(fits), 'model')}. Give one for "
            "each."
        )
    selection = Selection(
        None if keep is None else _texts(keep), [] if drop is None else _texts(drop)
    )
    return ModelTable.of(sheet([each._record for each in fits], names, selection))


def _texts(given: Any) -> list[str]:
    are_several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(map(str, given if are_several else [given]))
