"""How a `Model` reads covariates: the columns that it expects, and their way to its regressions."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._api import arrays, curves, fixed_effects, pairs
from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Covariates, Stacks
from jaxtrans._core.model.fitted_model import FittedPart
from jaxtrans._core.model.regression_function import EncodedRows, PairedRows
from jaxtrans._data import validation
from jaxtrans._errors import InputError, count
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.trees import constant, is_traced
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing.numbering import blocks_of

_KINDS = ("smooth", "linear", "categorical", "surfaces", "factors", "absorbed")


def _names(x: Covariates) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(map(str, getattr(getattr(x, kind), "columns", ()))) for kind in _KINDS)


@constant
class LevelLabels:
    """Those of an absorbed factor, in increasing order."""

    dtype: str
    content: bytes = dataclasses.field(repr=False)

    @classmethod
    def of(cls, column: np.ndarray) -> "LevelLabels":
        labels = np.unique(column[np.isfinite(column)])
        return cls(labels.dtype.str, labels.tobytes())

    def codes(self, column: Any) -> Any:
        """−1 for a label that is not among them."""
        xp: Any = jnp if is_traced(column) else np
        labels = xp.asarray(np.frombuffer(self.content, self.dtype))
        places = xp.minimum(xp.searchsorted(labels, column), len(labels) - 1)
        return xp.where(labels[places] == column, places, -1)


@constant
class ColumnPattern:
    """A `Covariates` without its rows."""

    options: Covariates
    widths: tuple[int, ...]  # the columns of each kind
    labels: tuple[LevelLabels, ...] = ()  # none if the absorbed factors come as codes
    names: tuple[tuple[str, ...], ...] = ()  # of each kind's columns, if they came as a frame

    @classmethod
    def of(cls, X: Any, rows: int) -> "ColumnPattern":
        given = arrays.as_covariates(X)
        x = arrays.covariates_of(X, rows)
        labels: tuple[LevelLabels, ...] = ()
        if x.absorbed_levels and not given.absorbed_levels:
            if is_traced(given.absorbed):
                raise InputError(
                    "A model has an effect for each absorbed level, and JAX is tracing their "
                    "labels. Number them from 0, and give Covariates their absorbed_levels."
                )
            columns = arrays.numeric("absorbed", given.absorbed).reshape(rows, -1)
            labels = tuple(map(LevelLabels.of, np.asarray(columns).T))
        widths = tuple(getattr(x, kind).shape[1] for kind in _KINDS)
        return cls(jax.tree.map(lambda _: None, x), widths, labels, _names(given))

    def checked(self, X: Any, name: str, rows: int) -> Covariates:
        """Only the arrays of X count; its levels and other options are the model's."""
        given = arrays.as_covariates(X)
        for own, fitted in zip(_names(given), self.names, strict=False):
            if own != fitted and sorted(own) == sorted(fitted):
                raise InputError(
                    f"{name} has its columns in another order than the model's, which is "
                    f"{', '.join(fitted)}. Columns are matched by position, so reorder them."
                )
        parts = arrays.columns_of(given, rows, "its first array")
        parts["absorbed"] = np.zeros((rows, 0), np.int8)
        if given.absorbed is not None:
            labels = arrays.numeric("absorbed", given.absorbed)
            validation.check_length("absorbed", len(labels), rows, "X")
            parts["absorbed"] = labels[:, None] if labels.ndim == 1 else labels
        for kind, width in zip(_KINDS, self.widths, strict=True):
            if parts[kind].shape[1] != width:
                raise InputError(
                    f"{name} has {count(parts[kind].shape[1], f'{kind} column')}, and the model "
                    f"was fitted to {width}. Pass covariates like those, with an axis for the rows "
                    "even if there is one; for a fit's model, pass fit.encode(frame)."
                )
        if self.labels:
            xp: Any = jnp if is_traced(parts["absorbed"]) else np
            columns = xp.asarray(parts["absorbed"]).T
            parts["absorbed"] = xp.stack(list(map(LevelLabels.codes, self.labels, columns)), 1)
        return dataclasses.replace(self.options, **parts)


def _usable(x: Covariates, dtype: Any) -> tuple[Covariates, Array]:
    """Which rows are complete; and the same covariates, with zeros in the others."""
    numbers = [jnp.isfinite(part) for part in (x.smooth, x.linear, x.surfaces, x.factors)]
    codes = [arrays.are_codes(x.categorical, x.levels)]
    codes.append(arrays.are_codes(x.absorbed, x.absorbed_levels))
    by_row = (flags.all(tuple(range(1, flags.ndim))) for flags in numbers + codes)
    is_complete = functools.reduce(jnp.logical_and, by_row)

    def cleaned(kind: str) -> Array:
        part = getattr(x, kind)
        kept = jnp.where(is_complete.reshape(-1, *(1,) * (part.ndim - 1)), part, 0)
        return kept.astype(jnp.int32 if kind in ("categorical", "absorbed") else dtype)

    parts: dict[str, Any] = {kind: cleaned(kind) for kind in _KINDS}
    return dataclasses.replace(x, **parts), is_complete


def _chunk(x: Covariates, linear_sizes: Array | None) -> Stacks:
    return jax.tree.map(jnp.transpose, curves.stacks_of(x, linear_sizes))


@constant
class PartInputs:
    """Those of m, of log σ, of a logit, or of the interactions."""

    pattern: ColumnPattern
    shape: Shape
    option: str | None = None  # the field of X that holds its covariates, unless they are m's
    absorbed: tuple[int, ...] = ()  # as in `fixed_effects.regrouped`
    owners: tuple[int, ...] = ()  # the covariate of each of the interactions' features

    def checked(self, X: Any, rows: int) -> Covariates:
        if self.option is None:
            return self.pattern.checked(X, "X", rows)
        own = getattr(arrays.as_covariates(X), self.option)
        if own is None and any(self.pattern.widths):
            raise InputError(
                f"The model's {self.option}= has covariates of its own. Pass them too, as in "
                f"jt.Covariates(smooth=X, {self.option}=Z), or pass fit.encode(frame)."
            )
        return self.pattern.checked(own, f"X.{self.option}", rows)

    def paired(self, x: Covariates, dtype: Any) -> tuple[PairedRows, Array]:
        """With the rows that are complete."""
        x, is_complete = _usable(x, dtype)
        owners = as_array(np.array(self.owners, np.int32))
        sparse = blocks_of(self.shape, None, dtype).sparse
        return PairedRows(sparse, owners, _chunk(pairs.as_curves(x), None)), is_complete


class PartValues(NamedTuple):
    regression: Array  # NaN in a row that is incomplete, or has a level that the fit has not seen
    widening: Array | None  # as in a `ResponseLaw`


def values_at(
    part: FittedPart,
    inputs: PartInputs,
    x: Covariates,
    hardware: Hardware,
    paired: tuple[PairedRows, Array] | None = None,
) -> PartValues:
    dtype = part.function.coefficients.dtype
    x, is_known = _usable(x, dtype)
    x = fixed_effects.regrouped(x, inputs.absorbed)
    codes = [*jnp.asarray(x.categorical).T, *jnp.asarray(x.absorbed).T]
    variances = [hardware.take(own.variances, c) for own, c in zip(part.noise, codes, strict=True)]
    for variance in variances:
        is_known &= variance > 0
    first = len(x.levels)
    blocks = blocks_of(inputs.shape, None, dtype)
    rows = EncodedRows(blocks, hardware, _chunk(x, part.linear_sizes), tuple(codes[first:]))
    if paired is not None:
        rows = rows._replace(paired=paired[0])
        is_known &= paired[1]
    widening = None
    if x.absorbed_levels:
        usual = sum(own.usual for own in part.noise[first:])
        widening = jnp.sqrt((1 + sum(variances[first:])) / (1 + usual))
    return PartValues(jnp.where(is_known, part.function.at(rows), jnp.nan), widening)


@constant
class ModelInputs:
    hardware: Hardware
    mean: PartInputs
    paired: PartInputs | None = None
    scale: PartInputs | None = None
    logit: PartInputs | None = None
    reported: tuple[int, ...] | None = None  # the coefficients that are, if not all

    def checked(self, X: Any, *names: str) -> dict[str, Covariates]:
        """The covariates of those of some parts that the model has. None stands for one row."""
        given = arrays.as_covariates(X)
        leaves = jax.tree.leaves(given, is_leaf=lambda part: not isinstance(part, Covariates))
        shape = next((np.shape(part) for part in leaves if part is not None), (1,))
        if not shape:
            raise InputError("X is a single number. Give it an axis for the rows, as in x[None].")
        parts = {name: getattr(self, name) for name in names}
        return {name: part.checked(given, shape[0]) for name, part in parts.items() if part}
