"""What is known of a response that is not seen exactly: an interval for each row."""

import dataclasses
import math
from types import ModuleType
from typing import Any, ClassVar

from jax import Array

from jaxtrans._core.trees import setting
from jaxtrans._errors import InputError


@setting
class Censoring:
    """How the recorded y falls short of the true response.

    Each argument is a number, an array with one value per row, or a column's name.

    Args:
        top: where y ≥ top, the response is known only to be at least that. Use ∞ for no cap.
        bottom: where y ≤ bottom, it is known only to be at most that. Use −∞ for no floor.
        event: where this is false, it is known only to exceed y.
        upper: it lies between y and this, which may be infinite or equal to y.
        rounded: it lies within half of this width of y. Use 0 for an exact value.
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
