"""Checks of numeric input."""

import numpy as np

from jaxtrans._core.transforms import FAMILIES, Family
from jaxtrans._errors import InputError, count
from jaxtrans._runtime.row_passes import rows_where


def check_length(name: str, length: int, rows: int, reference: str = "y") -> None:
    if length != rows:
        raise InputError(
            f"The lengths differ: {name} has {count(length, 'row')} but {reference} has {rows:,}. "
            "Pass one value for each row."
        )


def check_finite(name: str, values: np.ndarray) -> None:
    """Refuse infinite values; NaN is a missing value and is not this check's concern."""
    infinite = rows_where(np.isinf, values)
    if len(infinite):
        raise InputError(
            f"{name} has {count(len(infinite), 'infinite value')}, the first at row position "
            f"{infinite[0]}. Correct them, or set them to NaN to drop those rows."
        )


def check_weights(name: str, weights: np.ndarray, some: bool = True) -> None:
    check_finite(name, weights)
    negative = int((weights < 0).sum())
    if negative:
        raise InputError(
            f"{name} has {count(negative, 'negative value')}. Sampling weights must be zero or "
            "positive; use 0 to leave a row out."
        )
    if some and not (weights > 0).any():
        raise InputError(f"{name} has no positive value, so no row is left. Check the weights.")


def check_domain(name: str, y: np.ndarray, family: Family, for_zeros: str | None = None) -> None:
    """`y` holds the finite responses of the rows in use.

    `for_zeros` is the advice if only zeros are outside, for a model that cannot take zeros=.
    """
    outside = rows_where(lambda y: ~np.asarray(family.admits(y)), y)
    if not len(outside):
        return
    others = [
        f'"{other.name}"' for other in FAMILIES.values() if other.regular and other.admits(y).all()
    ]
    names = ", ".join(others)
    remedy = (
        f"Use a family that accepts these values (transform={names}). If they are codes for "
        "missing values, mark them as missing; dropping true responses would bias the fit."
    )
    if (y[outside] == 0).all() and y.min() == 0:
        remedy = for_zeros or (
            "Use zeros=True (--zeros on the command line), which models the chance of a zero apart "
            "from the positive values; for θ̂ alone, as in jt.estimate, pass weights=(y > 0). "
            "A family that "
            f"accepts zero (transform={names}) suits only a y that has no mass there."
        )
    raise InputError(
        f"{name} has {count(len(outside), 'row')} outside the domain of {family.name}, which "
        f"needs {family.requirement} (for example {y[outside][0]:g}). {remedy}"
    )


def check_varies(name: str, low: float, high: float) -> None:
    if low == high:
        raise InputError(
            f"{name} is constant (every value is {low:g}), so there is no transformation to "
            "estimate. Check that this is the right response column."
        )
