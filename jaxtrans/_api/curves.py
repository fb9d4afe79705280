"""The curves that the smooth columns of a `Covariates` stand for: with `by`, one for each level."""

import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Covariates
from jaxtrans._errors import InputError


class Curve(NamedTuple):
    column: int
    by: int | None  # a categorical column if there is a `level`, and otherwise a linear one
    level: int | None
    period: float
    bandwidth: float


def checked_options(x: Covariates, columns: dict[str, int]) -> dict[str, Any]:
    """`by`, `periods` and `bandwidths` as tuples with an entry for each smooth column."""
    found = {}
    for name in ("by", "periods", "bandwidths"):
        given = getattr(x, name)
        if not isinstance(given, list | tuple) or len(given) not in (0, columns["smooth"]):
            raise InputError(
                f"In Covariates, {name} needs one entry for each of the {columns['smooth']} smooth "
                f"columns, with None where it does not apply; got {given!r}."
            )
        entries = given or [None] * columns["smooth"]
        found[name] = tuple(
            entry if entry is None else _by(entry, columns) if name == "by" else _size(name, entry)
            for entry in entries
        )
    return found


def _by(entry: Any, columns: dict[str, int]) -> tuple[str, int]:
    known = [(kind, j) for kind in ("categorical", "linear") for j in range(columns[kind])]
    if not isinstance(entry, list | tuple) or tuple(entry) not in known:
        raise InputError(
            'In Covariates, an entry of by is None, ("categorical", j) or ("linear", j), where j '
            f"counts the columns of that kind from 0; got {entry!r}."
        )
    return entry[0], int(entry[1])


def _size(name: str, entry: Any) -> float:
    if not isinstance(entry, numbers.Real) or not 0 < float(entry) < math.inf:
        raise InputError(
            f"In Covariates, an entry of {name} is None or a positive number that is not traced; "
            f"got {entry!r}."
        )
    return float(entry)


def curves_of(x: Covariates) -> list[Curve]:
    found = []
    for column, (by, period, width) in enumerate(zip(x.by, x.periods, x.bandwidths, strict=True)):
        kind, number = by or ("", None)
        levels = range(x.levels[number or 0]) if kind == "categorical" else [None]
        found += [Curve(column, number, level, period or 0.0, width or 0.0) for level in levels]
    return found


def terms_of(x: Covariates) -> Shape:
    curves, surfaces = curves_of(x), x.surfaces.shape[1]
    return Shape(
        len(curves), surfaces, x.levels, x.linear.shape[1], 0, 0, absorbed=x.absorbed_levels
    ).having(
        scaled=[curve.by is not None for curve in curves],
        periods=[curve.period for curve in curves] + [0.0] * 2 * surfaces,
        bandwidths=[curve.bandwidth for curve in curves] + [0.0] * 2 * surfaces,
    )


def covariates_of(x: Covariates, smooth: Array) -> Array:
    """Each curve's covariate, from the smooth columns."""
    if not any(x.by + x.periods):
        return smooth
    curves = ((smooth[:, curve.column], curve.period) for curve in curves_of(x))
    return jnp.stack([values % period if period else values for values, period in curves], 1)


def factors_of(x: Covariates, linear: Array, codes: Array, present: Array) -> Array | None:
    """The factors of every sparse column: (rows, sparse columns)."""

    def factor(curve: Curve) -> Array:
        if curve.by is None:
            return jnp.ones(len(linear), linear.dtype)
        if curve.level is not None:
            return (codes[:, curve.by] == curve.level).astype(linear.dtype)
        values = linear[:, curve.by]
        square = jnp.square(values).mean(where=present)
        return values * jnp.where(square > 0, square, 1) ** -0.5

    if not any(x.by):
        return None
    others = 2 * x.surfaces.shape[1] + len(x.levels)
    found = jnp.stack(list(map(factor, curves_of(x))), 1)
    return jnp.pad(found, ((0, 0), (0, others)), constant_values=1)
