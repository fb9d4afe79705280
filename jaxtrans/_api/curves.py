"""The curves that the smooth columns of a `Covariates` stand for: with `by`, one for each level."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Covariates, Stacks
from jaxtrans._errors import InputError


class Curve(NamedTuple):
    column: int
    by: tuple[str, int] | None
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
    known = [
        (kind, j) for kind in ("categorical", "linear", "factors") for j in range(columns[kind])
    ]
    if not isinstance(entry, list | tuple) or tuple(entry) not in known:
        raise InputError(
            'In Covariates, an entry of by is None, ("categorical", j), ("linear", j) or '
            f'("factors", j), where j counts the columns of that kind from 0; got {entry!r}.'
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
        found += [Curve(column, by, level, period or 0.0, width or 0.0) for level in levels]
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


def linear_sizes(x: Covariates, present: Array) -> Array | None:
    """The root mean square of each linear column, if one of them multiplies a curve."""
    if not any(by and by[0] == "linear" for by in x.by):
        return None
    squares = jnp.square(x.linear).mean(0, where=present[:, None])
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def _covariates_of(x: Covariates) -> Array:
    """Each curve's covariate, from the smooth columns."""
    if not any(x.by + x.periods):
        return x.smooth
    curves = ((x.smooth[:, curve.column], curve.period) for curve in curves_of(x))
    return jnp.stack([values % period if period else values for values, period in curves], 1)


def _factors_of(x: Covariates, sizes: Array | None) -> Array | None:
    """The factors of every sparse column: (rows, sparse columns)."""

    def factor(curve: Curve) -> Array:
        if curve.by is None:
            return jnp.ones(len(x.linear), x.linear.dtype)
        kind, j = curve.by
        values = getattr(x, kind)[:, j]
        if kind == "categorical":
            return (values == curve.level).astype(x.linear.dtype)
        return values / sizes[j] if kind == "linear" and sizes is not None else values

    if not any(x.by):
        return None
    others = 2 * x.surfaces.shape[1] + len(x.levels)
    found = jnp.stack(list(map(factor, curves_of(x))), 1)
    return jnp.pad(found, ((0, 0), (0, others)), constant_values=1)


def stacks_of(x: Covariates, sizes: Array | None) -> Stacks:
    """With rows first. `sizes` are the `linear_sizes` of the rows that the model is fitted to."""
    # Codes index tables unchecked, and those of absent rows can be anything.
    codes = jnp.clip(x.categorical, 0, jnp.array(x.levels, jnp.int32) - 1)
    surfaces = x.surfaces.reshape(len(codes), 2 * x.surfaces.shape[1])
    sparse = [part.astype(x.linear.dtype) for part in (_covariates_of(x), surfaces, codes)]
    factors = _factors_of(dataclasses.replace(x, categorical=codes), sizes)
    return Stacks(jnp.concatenate(sparse, 1), x.linear, factors)
