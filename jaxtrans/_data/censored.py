"""Checking a censored response, and turning it into an interval for each row."""

import numpy as np

from jaxtrans._core import censoring
from jaxtrans._core.transforms import Family
from jaxtrans._errors import InputError, count
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.runner import as_array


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
        refuse("event", ~np.isin(values["event"], (0, 1)), "is neither 0 nor 1", remedy)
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


def intervals(
    name: str, y: np.ndarray, values: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    limits = {kind: as_array(column) for kind, column in values.items()}
    low, high = map(np.asarray, censoring.ends_of(as_array(y), limits, np))
    unknown = np.isinf(low) & np.isinf(high)
    if unknown.any():
        raise InputError(
            f"The censoring leaves {name} wholly unknown in {count(int(unknown.sum()), 'row')}. "
            "Check top= and bottom=, or drop those rows."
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
