"""Reasons to doubt a fit. Each check yields the messages of its warnings."""

import unicodedata
from collections.abc import Iterator

import jax
import numpy as np

from jaxtrans._core.criteria.rule import Smoothness
from jaxtrans._core.inference import corners
from jaxtrans._core.results.outcome import Outcome
from jaxtrans._core.transforms.family import BuiltIn
from jaxtrans._data.panels.remedies import panel_units
from jaxtrans._data.smooths import CURVE_ROWS
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, count, listed, show
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.runner import as_array, to_host
from jaxtrans._runtime.sizing.plan import kernel_spreads


def check_increasing(engine: Engine) -> None:
    """Refuse a user's family that fails on the data or decreases anywhere in Θ."""
    family, name = engine.options.family, engine.sample.terms.response.label
    if isinstance(family, BuiltIn):
        return
    y = np.unique(engine.sample.y)
    y = y[np.unique(np.linspace(0, len(y) - 1, min(len(y), 4096)).astype(int))]
    with host_settings(), engine.hosts.together():
        thetas = engine.search.grid
        thetas = engine.space.snapped(engine.space.lattice()) if thetas is None else thetas
        members = thetas[:, 0] if family.n_parameters == 1 else thetas
        values = np.asarray(jax.jit(jax.vmap(engine.options.transform, (0, None)))(members, y))
        with np.errstate(invalid="ignore", over="ignore"):
            falling = np.diff(values) < -1e-12 * abs(values[:, 1:])
        if falling.any():
            at, row = np.argwhere(falling)[0]
            raise InputError(
                f"The transformation is not increasing on {name}: at θ = "
                f"{show(np.asarray(thetas)[at])} it falls between {y[row]:g} and {y[row + 1]:g}. "
                "Change the function or narrow its bounds."
            )


def few_valued_terms(engine: Engine) -> Iterator[str]:
    terms, columns = engine.sample.terms, engine.sample.x.smooth
    by_variable = {s.variables[0]: x for s, x in zip(terms.curves, columns, strict=True)}
    for variable, x in by_variable.items():
        values = np.unique(x if len(np.unique(x[:200])) <= 3 else x[:200])[:4]
        distinct = np.unique(engine.hosts.joined(values))
        if len(distinct) in (2, 3):
            yield (
                f"{variable.label} has only {len(distinct)} distinct values, too few for a curve, "
                f"so s({variable.label}) fits about one level per value. Write C({variable.label}) "
                "to get coefficients."
            )


def small_levels(terms: Terms) -> Iterator[str]:
    outcomes = {"line": "a straight line was fitted there", "flat": "it has no effect there"}
    for smooth in dict.fromkeys(s.term for part in terms.parts for s in part.uncurved):
        parts = [s for part in terms.parts for s in part.uncurved if s.term == smooth]
        for role, outcome in outcomes.items():
            names = list(dict.fromkeys(s.level.name for s in parts if s.level and s.role == role))
            if names:
                yield (
                    f"{smooth}: too few rows or values for a curve in {listed(names)}, so "
                    f"{outcome}. A curve needs {CURVE_ROWS} rows; merge small levels to get one."
                )


def departures(terms: Terms) -> Iterator[str]:
    for part in terms.uncurved:
        if part.level and part.role == "reference":
            yield (
                f"Another term has a curve in {part.variables[0].label}, so the curves of "
                f"{part.term} are departures from that of {part.level.name!r}, the commonest level."
            )


def unlike_levels(terms: Terms) -> Iterator[str]:
    for smooth in terms.written:
        levels = [part.level for part in terms.parts_of(smooth) if part.level]
        if smooth.by is None or not levels or smooth.period:
            continue
        span = max(level.high for level in levels) - min(level.low for level in levels)
        if np.ptp([level.centre for level in levels]) > span / 10:
            x, by = smooth.variables[0].label, smooth.by.short_label
            yield (
                f"The levels of {by} differ in {x}, and their coefficients compare each curve's "
                f"mean over its own rows. To compare them at equal {x}, use fit.difference or "
                "fit.marginal_effects."
            )


def lookalike_levels(engine: Engine) -> Iterator[str]:
    terms = engine.sample.terms
    for variable in terms.variables:
        if variable.short_label in terms.clocks:
            continue  # its levels are numbers
        seen: dict[str, str] = {}
        for level in terms.levels.get(variable.code, ()):
            key = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
            if len(key) > 2 and seen.setdefault(key, level) != level:
                yield (
                    f"{variable.label} has both {seen[key]!r} and {level!r}, which were fitted as "
                    "different categories. If they are the same, spell them alike."
                )
                break


def resolution(engine: Engine) -> Iterator[str]:
    ranges = engine.ranges()
    if ranges is None:
        return
    spreads = kernel_spreads(engine.options, engine.shape)
    assert spreads is not None
    cells = spreads / np.maximum(ranges, 1e-300) * (engine.shape.grid - 1)
    for smooth, spread in zip(engine.sample.terms.curves, cells, strict=True):
        if spread < 0.45:
            variable = smooth.variables[0]
            yield (
                f"The bandwidth of {variable.label} is too small for {engine.shape.grid} nodes "
                f"over its range, so one {0.45 / spread:.3g} times as wide was used. Leave the "
                "bandwidth automatic, which copes with outliers and skew, or raise grid_size."
            )


def search(engine: Engine, estimate: Estimate, outcome: Outcome) -> Iterator[str]:
    family, rule = engine.options.family, engine.options.rule
    if not family.regular and rule.is_likelihood:
        remedy = 'Use criterion="md".'
        if engine.options.censoring is not None:
            remedy = "Censoring needs a likelihood, so use another family."
        yield (
            f"{family.name} is not a regular family: its support depends on θ, and the likelihood "
            f"grows without limit as the shift nears −min y. {remedy}"
        )
    excluded = np.isinf(estimate.losses)
    if excluded.sum() > 0.15 * len(excluded) or (family.n_parameters == 1 and excluded.sum() > 2):
        yield (
            f"{excluded.sum()} of {len(excluded)} values of θ on the grid, such as "
            f"{show(estimate.grid[excluded][0])}, were excluded: there the transformation "
            "overflows or is not increasing on the data. Narrow the bounds."
        )
    if estimate.on_bound.any() and not family.is_nonparametric:
        yield (
            f"θ̂ = {show(estimate.theta)} is on a bound of the search, {show(estimate.low)} to "
            f"{show(estimate.high)}, so the confidence interval is one-sided and the standard "
            "error unreliable. Widen the bounds if the family allows it, or try another family."
        )
    if not estimate.converged:
        remedy = "Raise max_steps, narrow the bounds or try another optimizer."
        if family.is_nonparametric:
            remedy = "Raise max_steps, or use a family in place of the spline."
        yield (
            f"The search did not converge in {count(estimate.steps, 'step')}, so θ̂ may not be the "
            f"minimum. {remedy}"
        )
    if outcome.unsettled is not None and not outcome.unsettled < 1e-2:
        yield (
            f"The {engine.options.form.name} regression did not converge at θ̂. The structure "
            "may not suit the data, or a factor may average zero. Compare with the additive model."
        )


def identification(engine: Engine, estimate: Estimate, outcome: Outcome) -> Iterator[str]:
    if estimate.is_fixed:
        return
    if outcome.r_squared > 1 - 1e-10:
        yield (
            "The covariates fit the transformed response exactly, so there are no errors to judge "
            "θ by and the standard error is unreliable. Check that none is computed from the "
            "response."
        )
    with host_settings():
        ends = np.stack([estimate.theta - 2 * estimate.se, estimate.theta + 2 * estimate.se])
        space = engine.default_space
        if space.resolution is not None:
            ends = np.maximum(ends, space.low)
        width = np.diff(np.asarray(space.unit(as_array(ends))), axis=0)
    terms = max(estimate.freedom - 1, 1e-9)
    chance = (terms + 3 * np.sqrt(2 * terms) + 1) / estimate.size
    if not (width < 0.75).all() and not engine.options.family.is_nonparametric:
        yield (
            f"The profile is too flat to identify θ (standard error {show(estimate.se)}), so θ̂ and "
            "its interval are unreliable. The response may vary too little in relative terms for "
            "the choice to matter; if so, fix a convenient θ with grid=[value]."
        )
    elif engine.options.rule.needs_signal and outcome.r_squared < min(chance, 0.5):
        remedy = 'use criterion="gaussian" to make the errors as normal as possible'
        if engine.options.is_joint or panel_units(engine.sample.terms, engine.sample.n):
            remedy = "fix θ in a family with grid=[value]"
        yield (
            "No covariate has a detectable effect, so every θ gives errors independent of them: "
            "the profile is too flat to identify θ, and the interval is unreliable. Add "
            f"covariates, or {remedy}."
        )


def smoothness(engine: Engine, estimate: Estimate) -> Iterator[str]:
    if engine.options.rule.smoothness is Smoothness.CORNERS and not estimate.is_fixed:
        at = map(engine.theta, (estimate.theta, estimate.se))
        if to_host(engine.run(corners.has_corners, engine.problem, *at)):
            yield corners.WARNING


def precision(estimate: Estimate, outcome: Outcome) -> Iterator[str]:
    if not 1e-11 * abs(outcome.level) < abs(outcome.slope * outcome.spread) < np.inf:
        yield (
            f"In these units Λ(y) at θ̂ = {show(estimate.theta)} overflows or is constant to "
            "rounding error, so fit.fitted cannot show the differences between rows. θ̂, the "
            "residuals and predictions are not affected. Rescale the response to be near 1."
        )
