"""What is known of a response that is not seen exactly: an interval for each row."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

from jax import Array

from jaxtrans._errors import InputError
from jaxtrans._jax.trees import setting


@setting
class Censoring:
    """How the recorded y falls short of the true response.

    Each argument is a number, an array with one value per row, or a column's name. In a column, a
    missing cap, floor or width means that the row has none. As in R's Surv(type="interval2"), a
    missing end of a bracket is an open one.

    Args:
        top: where y ≥ top, the response is known only to be at least that. Use ∞ for no cap.
        bottom: where y ≤ bottom, it is known only to be at most that. Use −∞ for no floor.
        event: where this is false, it is known only to exceed y. If it is true just for the
            exact rows of data with brackets, as in lifelines, the brackets hold.
        upper: it lies between y and this, which may be infinite or equal to y.
        rounded: it lies within half of this width of y. Use 0 for an exact value.

    Examples:
        >>> capped = jt.Censoring(top=6)
        >>> durations = jt.Censoring(event="died")
    """

    top: Any = None
    bottom: Any = None
    event: Any = None
    upper: Any = None
    rounded: Any = None

    _traced: ClassVar[tuple[str, ...]] = ("top", "bottom", "event", "upper", "rounded")

    def __post_init__(self) -> None:
        if not given(self):
            raise InputError(
                "Censoring needs at least one of top=, bottom=, event=, upper= and rounded=. For "
                "exact responses, leave out censoring=."
            )


def given(censoring: Censoring) -> dict[str, Any]:
    values = {f.name: getattr(censoring, f.name) for f in dataclasses.fields(censoring)}
    return {name: value for name, value in values.items() if value is not None}


def completed(
    y: Array, values: dict[str, Array], anywhere: Callable[[Array], Any], xp: ModuleType
) -> tuple[Array, dict[str, Array]]:
    """y and the arguments, with a value for each missing one that has a meaning.

    `anywhere` tells whether a mask holds in some row of the whole sample. An argument that is
    missing in every row is a mistake, so it stays missing.
    """
    values = dict(values)
    none: dict[str, float | Array] = {"top": math.inf, "bottom": -math.inf, "rounded": 0.0}
    if "upper" in values:
        upper = values["upper"]
        if xp.issubdtype(y.dtype, xp.floating):
            y = xp.where(xp.isnan(y) & xp.isfinite(upper), -math.inf, y)
        # An event that was seen and has no bracket is exact, and a row with neither end is missing.
        open_end = xp.where(values.get("event", 0) == 1, y, math.inf)
        none["upper"] = xp.where(xp.isfinite(y), open_end, math.nan)
    for kind, value in none.items():
        if kind in values and values[kind].ndim:
            absent = xp.isnan(values[kind])
            values[kind] = xp.where(absent & anywhere(~absent), value, values[kind])
    if "upper" in values and "event" in values:
        event, bracketed = values["event"], is_bracket(y, values["upper"], xp)
        marks_exact_rows = xp.logical_not(anywhere(bracketed & (event == 1)))
        values["event"] = xp.where(marks_exact_rows & bracketed & (event == 0), 1, event)
    return y, values


def is_bracket(y: Array, upper: Array, xp: ModuleType) -> Array:
    return (upper > y) & xp.isfinite(upper)


def matched(
    y: Array, values: dict[str, Array], epsilons: dict[str, float], xp: ModuleType
) -> dict[str, Array]:
    """The arguments, with y for each limit that only rounding tells from it.

    The float32 nearest to 60.1 is below 60.1, but is at that cap. `epsilons` has the machine
    epsilon of "y" and of each argument.
    """
    values = dict(values)
    for kind in values.keys() & {"top", "bottom", "upper"}:
        gap, rounding = abs(values[kind] - y), max(epsilons["y"], epsilons[kind], 1e-14) / 2
        values[kind] = xp.where((gap > 0) & (gap < rounding * abs(y)), y, values[kind])
    return values


def ends_of(y: Array, values: dict[str, Array], xp: ModuleType) -> tuple[Array, Array]:
    """The interval of each row. Rounding widens whatever the other kinds leave."""
    low, high = y, values.get("upper", y)
    if "event" in values:
        high = xp.where(values["event"] != 0, high, math.inf)
    if "top" in values:
        capped = y >= values["top"]
        low, high = xp.where(capped, values["top"], low), xp.where(capped, math.inf, high)
    if "bottom" in values:
        # A bracket that starts at the floor and ends above it keeps its upper end.
        floored, top = y <= values["bottom"], xp.maximum(values["bottom"], high)
        low, high = xp.where(floored, -math.inf, low), xp.where(floored, top, high)
    half = values.get("rounded", 0) / 2
    return low - half, high + half


def inside(low: Array, high: Array, domain: tuple[float, float], xp: ModuleType) -> Array:
    """A point of each interval, from which a fit takes its units, its bandwidths and its start."""
    first, last = xp.maximum(low, domain[0]), xp.minimum(high, domain[1])
    first, last = xp.where(xp.isinf(first), last, first), xp.where(xp.isinf(last), first, last)
    return xp.where((low == high) | (last <= first), xp.minimum(first, high), first / 2 + last / 2)
