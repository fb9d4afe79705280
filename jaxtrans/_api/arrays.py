"""The arrays that the pure functions are given, checked as far as their values are at hand."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._api import curves, fixed_effects
from jaxtrans._core.design.placement import Covariates
from jaxtrans._core.transforms import Family, censoring
from jaxtrans._data import censored, table, validation
from jaxtrans._errors import InputError, warn
from jaxtrans._jax.hardware import CPU
from jaxtrans._jax.stages import Stage, Static
from jaxtrans._jax.trees import at_hand, is_in_a_program, is_traced
from jaxtrans._runtime import programs
from jaxtrans._runtime.context import callers_mesh
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.runner import as_array


class GivenArrays(NamedTuple):
    """The data as the user gave them."""

    x: Covariates
    y: Array
    weights: Array | None
    instruments: Array | None
    scale: Covariates | None = None
    limits: dict[str, Array] | None = None  # by the argument of `Censoring`
    paired: Covariates | None = None  # those that may interact


def response_of(name: str, y: Any, weights: Any) -> tuple[Any, Any]:
    """With any weights."""
    y = numeric(name, y)
    if y.ndim != 1 or len(y) < 3:
        raise InputError(f"{name} must be a vector of at least 3 rows; its shape is {y.shape}.")
    if weights is not None:
        weights = numeric("weights", weights).reshape(-1)
        validation.check_length("weights", len(weights), len(y), name)
    return y, weights


def rows_of(X: Any, y: Any, weights: Any, options: Options, *, transformed: bool) -> GivenArrays:
    name = "y" if transformed else "z"
    y, weights = response_of(name, y, weights)
    rows = len(y)
    x = covariates_of(X, rows)
    instruments = options.instruments
    if instruments is not None:
        instruments = numeric("instruments", instruments)
        validation.check_length("instruments", len(instruments), rows, name)
        instruments = instruments.reshape(rows, -1)
    limits = _limits(options, rows)
    if limits is not None:
        y, limits = _as_meant(y, limits, weights)
    scale = _scale(own_terms(options, "scale", X), x, rows)
    paired = _paired(own_terms(options, "interactions", X), x, rows)
    data = GivenArrays(x, y, weights, instruments, scale, limits, paired)
    if not _passes_on_its_card(data, options, transformed):
        _check_values(data, options, name, transformed)
    return data


def own_terms(options: Options, option: str, X: Any) -> Any:
    """None if the option is off, True for the terms of m, or its own covariates."""
    given = getattr(options, option)
    if isinstance(given, str):
        raise InputError(
            f"Arrays have no names for a formula. Here {option} is True, an (n, d) array of smooth "
            "terms, or a jt.Covariates."
        )
    own = getattr(X, option) if isinstance(X, Covariates) else None
    return own if given is True and own is not None else given


def _paired(interactions: Any, x: Covariates, rows: int) -> Covariates | None:
    if isinstance(interactions, Covariates) and interactions.absorbed is not None:
        raise InputError("Absorbed factors cannot interact. Pass them as categorical.")
    if interactions is None:
        return None
    return x if interactions is True else covariates_of(interactions, rows)


def _scale(scale: Any, x: Covariates, rows: int) -> Covariates | None:
    same = dataclasses.replace(x, bandwidths=(None,) * len(x.bandwidths))
    if isinstance(scale, Covariates) and scale.absorbed is not None:
        raise InputError("The terms of a scale cannot be absorbed. Pass them as categorical.")
    found = None if scale is None else same if scale is True else covariates_of(scale, rows)
    if found is not None and not any(part.shape[1] for part in jax.tree.leaves(found)):
        raise InputError("A scale needs at least one covariate. Add one, or leave out scale=.")
    return found and fixed_effects.regrouped(found, ())


def _limits(options: Options, rows: int) -> dict[str, Array] | None:
    if options.censoring is None:
        return None
    limits = {}
    for kind, given in censoring.given(options.censoring).items():
        if isinstance(given, str):
            raise InputError(f"Arrays have no column names, so pass {kind}= as values here.")
        if not isinstance(given, Array) and np.asarray(given).dtype.kind in "OSU":
            given = censored.numbers(kind, kind, np.ravel(given)).reshape(np.shape(given))
        limits[kind] = values = numeric(kind, given)
        if values.ndim:
            validation.check_length(kind, values.size, rows)
            limits[kind] = values.reshape(-1)
    return limits


def _as_meant(
    y: Array, limits: dict[str, Array], weights: Array | None
) -> tuple[Array, dict[str, Array]]:
    """Read missing ends and rounded limits as a fit does."""
    given = {"y": y, **limits}
    if is_traced((given, weights)):
        used = True if weights is None else weights != 0
        epsilons = {k: float(jnp.finfo(jnp.result_type(v, float)).eps) for k, v in given.items()}
        limits = censoring.matched(y, limits, epsilons, jnp)
        return censoring.completed(y, limits, lambda mask: jnp.any(mask & used), jnp)
    present = True if weights is None else np.asarray(weights) != 0
    known = {kind: np.asarray(values) for kind, values in given.items()}
    epsilons = {kind: censored.epsilon(np.ravel(values)) for kind, values in known.items()}
    wide = {kind: known[kind].astype(float) for kind in limits}
    lower, found = censored.read(known["y"], wide, epsilons, lambda mask: (mask & present).any())
    # What has not changed keeps its shape and its devices.
    for kind, values in (found | {"y": lower}).items():
        if ((values != known[kind]) & ~np.isnan(values)).any():
            given[kind] = as_array(values)
    return given.pop("y"), given


def cluster_codes(clusters: Any, data: GivenArrays) -> list[Array | np.ndarray]:
    """For each way, the rank of each row's label, as a fit numbers them."""
    return [
        _codes(column, data) for column in table.several("clusters", clusters, len(data.y)).values()
    ]


def _codes(clusters: Any, data: GivenArrays) -> Array | np.ndarray:
    rows = len(data.y)
    if is_traced(clusters):
        labels = jnp.ravel(clusters)
        validation.check_length("clusters", len(labels), rows, "y")
        codes = jnp.unique(labels, return_inverse=True, size=rows)[1].astype(jnp.int32)
        return jnp.where(jnp.isnan(labels), -1, codes)
    labels = table.vector("clusters", clusters)
    validation.check_length("clusters", len(labels), rows, "y")
    found = table.categories(labels).remove_unused_categories().codes.astype(np.int32)
    if not is_traced(data.weights):
        used = found if data.weights is None else found[np.asarray(data.weights) != 0]
        if used.min() < 0:
            raise InputError("clusters has missing values. Give those rows weight 0, or a label.")
        if used.min() == used.max():
            raise InputError("clusters has one value, but clustered errors need several clusters.")
    return found


def ranges_of(data: GivenArrays) -> np.ndarray | None:
    """The range of each curve, if it is at hand."""
    known = at_hand((data.x.smooth, data.weights))
    if known is None:
        return None
    x, weights = np.asarray(known[0], float), known[1]
    spans = np.ptp(x if weights is None else x[np.asarray(weights) > 0], axis=0)
    spans = np.array([curve.period or spans[curve.column] for curve in curves.curves_of(data.x)])
    return spans if np.isfinite(spans).all() else None


def numeric(name: str, values: Any) -> Any:
    """A JAX array as it is, and anything else as a numeric NumPy array."""
    if is_traced(values) or isinstance(values, Array):
        return jnp.asarray(values)
    masked = np.ma.isMaskedArray(values) and np.ma.is_masked(values)
    array = np.ma.filled(values.astype(float), np.nan) if masked else np.asarray(values)
    try:
        return array if array.dtype.kind in "fiub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be numeric here. For text columns, use jt.fit, and give its model "
            "fit.encode(frame)."
        ) from error


def columns_of(x: Covariates, rows: int, other: str = "y") -> dict[str, Any]:
    """An array for each kind but the absorbed factors, with an axis for its columns.

    `other` names what has so many rows.
    """
    parts: dict[str, Any] = {}
    for kind in ("smooth", "linear", "categorical", "surfaces", "factors"):
        tail = (2,) if kind == "surfaces" else ()
        given = getattr(x, kind)
        part = np.zeros((rows, 0, *tail), np.int8) if given is None else numeric("X", given)
        part = part[:, None] if part.ndim == 1 + len(tail) else part
        if part.ndim < 2 or part.shape[2:] != tail:
            wanted = "(n, terms, 2)" if tail else "(n, columns)"
            raise InputError(f"X's {kind} part has shape {part.shape}; it must be {wanted}.")
        validation.check_length("X", len(part), rows, other)
        parts[kind] = part
    return parts


def as_covariates(X: Any) -> Covariates:
    return X if isinstance(X, Covariates) else Covariates(smooth=X)


def covariates_of(X: Any, rows: int) -> Covariates:
    x = as_covariates(X)
    parts = columns_of(x, rows)
    if len(x.levels) != parts["categorical"].shape[1]:
        raise InputError("Covariates needs one entry of levels for each categorical column.")
    options = curves.checked_options(x, {kind: part.shape[1] for kind, part in parts.items()})
    labels = np.zeros((rows, 0), np.int8) if x.absorbed is None else numeric("absorbed", x.absorbed)
    parts["absorbed"], options["absorbed_levels"] = fixed_effects.codes_of(
        labels, x.absorbed_levels, rows
    )
    return Covariates(**parts, levels=tuple(int(level) for level in x.levels), **options)


def as_categories(X: Any, rows: int) -> Covariates:
    """With any absorbed factors among the categories, in a form that can be given again."""
    x = fixed_effects.regrouped(covariates_of(X, rows), ())
    return dataclasses.replace(x, absorbed=None)


def is_valid(data: GivenArrays, family: Family, clusters: list[Array], transformed: bool) -> Array:
    """Whether the values would pass their checks, as a program can tell."""
    y = data.y
    weights = jnp.ones_like(y) if data.weights is None else data.weights
    flags = [jnp.isfinite(weights)]
    for x in filter(None, (data.x, data.scale, data.paired)):
        flags.append(are_codes(x.categorical, x.levels))
        flags += [jnp.isfinite(part) for part in (x.smooth, x.linear, x.surfaces, x.factors)]
    if data.instruments is not None:
        flags.append(jnp.isfinite(data.instruments))
    if data.limits is not None:
        bounds = censoring.ends_of(y, data.limits, jnp)
        flags.append(jnp.less_equal(*bounds))
        flags += [~jnp.isnan(values + 0 * weights) for values in data.limits.values()]
        y = censoring.inside(*bounds, family.domain, jnp)
    flags.append(jnp.isfinite(y))
    varies = (weights > 0).any()
    if transformed:
        flags.append(family.admits(y))
        least = y.astype(jnp.result_type(y, float)).min(where=weights > 0, initial=jnp.inf)
        varies = ((y > least) & (weights > 0)).any()
    flags.append(are_codes(data.x.absorbed, data.x.absorbed_levels))
    flags += [way >= 0 for way in clusters]
    by_row = [flag.all(tuple(range(1, flag.ndim))) for flag in flags]
    is_fine = functools.reduce(jnp.logical_and, by_row)
    return varies & ((weights == 0) | (is_fine & (weights > 0))).all()


def are_codes(codes: Array, levels: tuple[int, ...]) -> Array:
    return (codes >= 0) & (codes < jnp.array(levels, jnp.int32)) & (codes == jnp.floor(codes))


def _passes_on_its_card(data: GivenArrays, options: Options, transformed: bool) -> bool:
    """Fetching rows from a GPU takes longer than fitting them, so only bad ones are fetched."""
    is_placed = all(isinstance(part, Array) for part in jax.tree.leaves(data) if part.size)
    if options.hardware is CPU or not is_placed:
        return False
    # Censoring has warnings of its own, and a mesh has settings that only `calls.run` follows.
    if data.limits is not None or callers_mesh(data) or is_in_a_program((data, options.family)):
        return False
    target = programs.Target("fast", options.device, placed=True)
    static: Static = {"transformed": transformed}
    return bool(programs.call(Stage(is_valid), (data, options.family, []), static, target))


def _check_values(data: GivenArrays, options: Options, name: str, transformed: bool) -> None:
    if is_traced(data.weights):
        return
    used: Any = slice(None)
    if data.weights is not None:
        validation.check_weights("weights", np.asarray(data.weights))
        used = np.asarray(data.weights) != 0
    parts = [("X", data.x), ("scale", data.scale), ("interactions", data.paired)]
    named = [(k, v) for k, x in parts if x for v in (x.smooth, x.linear, x.surfaces, x.factors)]
    y = data.y if data.limits is None else _inside(data, used, options, name)
    named += [(name, y), ("weights", data.weights), ("instruments", data.instruments)]
    for label, values in named:
        if values is not None and not is_traced(values):
            values = np.asarray(values)[used]
            if not np.isfinite(values).all():
                validation.check_finite(label, values)
                raise InputError(
                    f"{label} has missing values. Give those rows weight 0, or use jt.fit, which "
                    "drops them."
                )
    for _, x in parts:
        if x is not None and not is_traced(x.categorical):
            codes = np.asarray(x.categorical)[used]
            if ((codes < 0) | (codes >= np.array(x.levels)) | (codes % 1 != 0)).any():
                raise InputError("Categorical codes must be whole numbers from 0 to levels − 1.")
    if not is_traced(data.x.absorbed):
        codes = np.asarray(data.x.absorbed)[used]
        if not ((codes >= 0) & (codes < np.array(data.x.absorbed_levels)) & (codes % 1 == 0)).all():
            raise InputError(
                "absorbed must hold whole numbers, from 0 to absorbed_levels − 1 if that is given. "
                "Give a row with a missing label weight 0, or use jt.fit, which drops it."
            )
    if transformed and y is not None and not is_traced(y):
        y = np.asarray(y)[used]
        validation.check_domain(name, y, options.family)
        validation.check_varies(name, y.min(), y.max())


def _inside(data: GivenArrays, used: Any, options: Options, name: str) -> Any:
    """Check the censoring and give a point of each interval, if they are at hand."""
    if is_traced((data.y, data.limits)) or data.limits is None:
        return None
    y, result = np.asarray(data.y, float), np.ones(len(data.y))
    limits = {
        k: np.broadcast_to(np.asarray(v, float), len(y))[used] for k, v in data.limits.items()
    }
    for kind, values in limits.items():
        if np.isnan(values).any():
            raise InputError(f"{kind} has missing values. Give those rows weight 0, or use jt.fit.")
    labels = {kind: kind for kind in limits}
    censored.check(name, y[used], limits, labels)
    for message in censored.conflicts(name, y[used], limits, labels, Hosts()):
        warn(message)
    bounds = list(censored.intervals(name, y[used], limits))
    censored.check_informative(name, bounds, Hosts())
    result[used] = censored.inside(bounds, options.family)
    return result
