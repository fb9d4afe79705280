"""Checking a censored response, and turning it into an interval for each row."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtrans._core.transforms import Family, censoring
from jaxtrans._data import table as tables
from jaxtrans._errors import InputError, count, listed
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.runner import as_array

# Only to make the example in a message the likely one.
_EVENT_WORDS = ("dead", "death", "died", "deceased", "event", "fail", "observed", "true", "yes")


def numbers(kind: str, label: str, column: Any) -> np.ndarray:
    """The values of one argument of `Censoring`."""
    try:
        return tables.numbers(label, column)
    except InputError as error:
        if kind != "event" or tables.kind_of(column) not in ("text", "category"):
            raise
        levels = list(tables.categories(column).remove_unused_categories().categories)
        likely = (repr(level) for level in levels if level.lower().startswith(_EVENT_WORDS))
        raise InputError(
            f"{label} holds text ({listed(list(map(repr, levels)))}), but event= must be true or 1 "
            "where the response was seen, and false or 0 where it was censored. Recode it, or "
            "compare it with the text that marks an event, as in "
            f"{_comparison(label, next(likely, '...'))}."
        ) from error


def _comparison(label: str, value: str) -> str:
    return f"event=(data[{label!r}] == {value})" if label != "event" else f"event=(... == {value})"


def epsilon(values: Any) -> float:
    """The machine epsilon of a column, also if it was float32 before it was widened."""
    held = tables.precision(values)
    if held == np.float64 and values.dtype.kind == "f":
        wide = tables.numbers("", values)
        wide = wide[np.isfinite(wide)]
        with np.errstate(over="ignore"):
            # Whole numbers and short fractions are float32 values by chance.
            if (wide.astype(np.float32) == wide).all() and (wide * 64 % 1 != 0).any():
                held = np.dtype(np.float32)
    return float(np.finfo(held).eps)


def read(
    y: np.ndarray,
    values: dict[str, np.ndarray],
    epsilons: dict[str, float],
    anywhere: Callable[[Any], Any],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """y and the arguments as they are meant; see `censoring.matched` and `censoring.completed`."""
    limits = {kind: as_array(column) for kind, column in values.items()}
    with np.errstate(invalid="ignore"):
        limits = censoring.matched(as_array(y), limits, epsilons, np)
    lower, limits = censoring.completed(as_array(y), limits, anywhere, np)
    return np.asarray(lower), {kind: np.asarray(column) for kind, column in limits.items()}


def check(name: str, y: np.ndarray, values: dict[str, np.ndarray], labels: dict[str, str]) -> None:
    """`values` and their `labels` are by the argument of `Censoring`."""

    def refuse(kind: str, wrong: np.ndarray, cause: str, remedy: str) -> None:
        if wrong.any():
            raise InputError(
                f"{labels[kind]} {cause} in {count(int(wrong.sum()), 'row')} (for example "
                f"{values[kind][wrong][0]:g}). {remedy}"
            )

    if "event" in values:
        remedy = "Use true or 1 where the response was seen, and false or 0 where it was censored."
        if np.isin(values["event"], (1, 2)).all():
            remedy = (
                "If it is coded as R allows, with 1 for censored and 2 for an event, pass "
                f"{_comparison(labels['event'], '2')}. {remedy}"
            )
        refuse("event", ~np.isin(values["event"], (0, 1)), "is neither 0 nor 1", remedy)
    if "top" in values and len(y):
        is_flag = (
            np.isin(values["top"], (0, 1)).all() and (y >= values["top"]).all() and y.max() > 1
        )
        remedy = "If it marks the rows whose event was seen, pass it as jt.Censoring(event=...)."
        refuse("top", np.full(len(y), is_flag), f"is a cap that {name} reaches", remedy)
    if "upper" in values:
        remedy = f"Give each bracket's lower end as {name}, and its upper end as upper=."
        refuse("upper", values["upper"] < y, f"is below {name}", remedy)
    if "rounded" in values:
        width = values["rounded"]
        remedy = "Give the step between recorded values, or 0 for an exact one."
        refuse("rounded", ~(width >= 0) | np.isinf(width), "is negative or infinite", remedy)
    if "top" in values and "bottom" in values:
        cause, remedy = f"is not above {labels['bottom']}", "The cap must be above the floor."
        refuse("top", values["top"] <= values["bottom"], cause, remedy)


def conflicts(
    name: str, y: np.ndarray, values: dict[str, np.ndarray], labels: dict[str, str], hosts: Hosts
) -> Iterator[str]:
    """A warning for each way in which one argument overrules another."""
    if "upper" not in values:
        return
    upper, end, found = values["upper"], labels["upper"], []

    def overruled(lower: str, kind: str) -> str:
        return (
            f"Those rows were taken only to exceed {lower}. If that is right, set {end} to inf "
            f"there; if their upper ends are true, leave out {kind}=."
        )

    if "event" in values:
        seen, event = values["event"] != 0, labels["event"]
        cause = f"{event} says that the response is censored, but {end} is finite"
        found.append((~seen & np.isfinite(upper), cause, overruled(name, "event")))
        cause = f"{event} says that the response was seen, but {end} is infinite"
        remedy = (
            f"Those rows were taken only to exceed {name}. If that is right, make {event} false "
            f"there; if they are exact, set {end} to {name}."
        )
        found.append((seen & np.isinf(upper), cause, remedy))
    if "top" in values:
        capped = (y >= values["top"]) & (upper > y) & np.isfinite(upper)
        cause = f"{name} is at or above the cap, but {end} closes its bracket"
        found.append((capped, cause, overruled("the cap", "top")))
    for mask, cause, remedy in found:
        if rows := int(hosts.total(int(mask.sum()))):
            yield f"In {count(rows, 'row')}, {cause}. {remedy}"


def intervals(
    name: str, y: np.ndarray, values: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    limits = {kind: as_array(column) for kind, column in values.items()}
    low, high = map(np.asarray, censoring.ends_of(as_array(y), limits, np))
    unknown = np.isinf(low) & np.isinf(high)
    if unknown.any():
        raise InputError(
            f"The censoring leaves {name} wholly unknown in {count(int(unknown.sum()), 'row')}. "
            "Such a row has no lower end or is at the floor, and is also open above by event=, "
            "upper= or top=. Correct one of them, or drop those rows."
        )
    return low, high


def inside(bounds: list[np.ndarray], family: Family) -> np.ndarray:
    """A point of each interval; outside the family's domain only if all of the interval is."""
    low, high = map(as_array, bounds)
    return np.asarray(censoring.inside(low, high, family.domain, np))


def check_informative(name: str, bounds: list[np.ndarray], hosts: Hosts) -> None:
    if not hosts.total([int(np.isfinite(ends).sum()) for ends in bounds]).all():
        raise InputError(
            f"Every value of {name} is censored on the same side, so nothing says how far they "
            "reach. Check the cap or the floor, and that event= is true for the rows that were "
            "seen exactly."
        )
