"""The absorbed factors of a `Covariates`: their codes, and which are categories instead."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._core.design.factors import (
    FEWEST_CLUSTERS,
    FEWEST_UNITS,
    biases_likelihood,
    to_absorb,
)
from jaxtrans._core.design.placement import Covariates
from jaxtrans._core.inference.clustered import numbered
from jaxtrans._data import validation
from jaxtrans._data.panels.ways import Way
from jaxtrans._errors import InputError
from jaxtrans._fitting.redundancy import singletons
from jaxtrans._jax.trees import is_traced
from jaxtrans._runtime import panel_options
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options


def codes_of(labels: Any, levels: tuple[int, ...], rows: int) -> tuple[Any, tuple[int, ...]]:
    """(rows, factors) codes, and the number of levels of each. A code of −1 is a missing label."""
    labels = labels[:, None] if labels.ndim == 1 else labels
    if labels.ndim != 2:
        raise InputError(f"absorbed has shape {labels.shape}; it must be (n,) or (n, factors).")
    validation.check_length("absorbed", len(labels), rows)
    if levels or not labels.shape[1]:
        if len(levels) != labels.shape[1]:
            raise InputError("Covariates needs one of absorbed_levels for each absorbed column.")
        return labels, tuple(map(int, levels))
    if is_traced(labels):
        codes = jnp.stack([numbered([column]) for column in labels.T], 1)
        codes = jnp.where(labels % 1 == 0, codes, -1)
        return codes[:, jnp.argsort(-codes.max(0))], (rows,) * labels.shape[1]
    labels = np.asarray(labels)
    found = np.stack([np.unique(column, return_inverse=True)[1] for column in labels.T], 1)
    found = np.where(np.isfinite(labels) & (np.floor(labels) == labels), found, -1)
    return found, tuple(max(int(most) + 1, 1) for most in found.max(0))


def regrouped(x: Covariates, absorbed: Sequence[int]) -> Covariates:
    """With these of the factors absorbed, where the categorical ones are counted first."""
    if not absorbed and not x.absorbed_levels:
        return x
    levels, xp = x.levels + x.absorbed_levels, jnp if is_traced((x.categorical, x.absorbed)) else np
    codes = xp.concatenate([x.categorical, x.absorbed], 1)
    rest = [k for k in range(len(levels)) if k not in absorbed]
    return dataclasses.replace(
        x,
        categorical=codes[:, np.array(rest, int)],
        levels=tuple(levels[k] for k in rest),
        absorbed=codes[:, np.array(absorbed, int)],
        absorbed_levels=tuple(levels[k] for k in absorbed),
        by=tuple(
            (by[0], rest.index(by[1])) if by and by[0] == "categorical" else by for by in x.by
        ),
    )


def is_panel(x: Covariates) -> bool:
    """Whether the first absorbed factor has so many levels that they are always clustered by."""
    return any(biases_likelihood(size, len(x.absorbed)) for size in x.absorbed_levels[:1])


def default_clusters(x: Covariates) -> Array | None:
    """The absorbed factor with the most levels, if they are enough."""
    most = max(x.absorbed_levels, default=0)
    return x.absorbed[:, x.absorbed_levels.index(most)] if most >= FEWEST_CLUSTERS else None


def _without_lone_levels(x: Covariates) -> tuple[Sequence[int], int]:
    """Each factor's levels, and the rows, less those that are alone if the codes are at hand."""
    levels = x.levels + x.absorbed_levels
    rows = len(x.smooth)
    if is_traced((x.categorical, x.absorbed)) or max(levels, default=0) < FEWEST_UNITS:
        return levels, rows
    codes = np.hstack([x.categorical, x.absorbed]).astype(int).clip(0, np.array(levels) - 1)
    ways = list(map(Way, codes.T, levels))
    kept = singletons.rows_in_company(ways, [], rows, Hosts())
    if kept is None:
        return levels, rows
    return [way.among(kept, Hosts()).size for way in ways], int(kept.sum())


def arrangement(
    x: Covariates, options: Options, *, for_theta: bool
) -> tuple[tuple[int, ...], Options]:
    """The factors that a fit would absorb for θ̂, as for `regrouped`; and its criterion."""
    rows, first, levels = len(x.smooth), len(x.levels), x.levels + x.absorbed_levels
    given = panel_options.absorbed_among(x.absorbed_levels, rows, options, "the absorbed factor")
    chosen = [first + k for k in given]
    free = [k for k in range(len(levels)) if ("categorical", k) not in x.by]
    others = x.smooth.shape[1] + x.linear.shape[1] + x.surfaces.shape[1]
    if for_theta and (options.rule.is_within or free):
        sizes, used = _without_lone_levels(x)
        most = max((sizes[k] for k in free), default=0)
        asked = panel_options.with_default(options, most, used, is_absorbed=bool(chosen))
        if asked.rule.is_within:
            units = [free[k] for k in to_absorb([sizes[k] for k in free], used)]
            if others or len(units) < len(levels) or panel_options.is_fixed(options):
                options, chosen = asked, units
            elif chosen or not options.is_open:
                raise panel_options.no_covariate("the factor")
    return tuple(chosen), options
