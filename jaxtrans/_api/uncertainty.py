"""The pure functions for θ̂'s uncertainty. Under `vmap` they take the lanes in turns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._api.calls import Call, call_of, run
from jaxtrans._api.fixed_effects import is_panel
from jaxtrans._api.pure import checked, for_search
from jaxtrans._core.criteria.rule import Smoothness
from jaxtrans._core.design.factors import FEWEST_UNITS, biases_likelihood
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.inference import corners, resampling
from jaxtrans._core.inference.clustered import TracedClusters
from jaxtrans._core.inference.draws import Draw, Units, seed_of
from jaxtrans._core.inference.jackknife import row_influence
from jaxtrans._core.inference.resampling import Centre, choose_method
from jaxtrans._core.results.variance import (
    ENOUGH_CLUSTERS,
    bootstrap_shrinkage,
    small_sample_factor,
)
from jaxtrans._errors import InputError, warn
from jaxtrans._jax.guards import in_turns, without_derivative
from jaxtrans._jax.tracing import core_settings
from jaxtrans._jax.trees import constant, is_traced
from jaxtrans._runtime.options import MOST_RESAMPLES, checked_key, whole_number

_REFITS = (
    "A bootstrap that refits has no derivative here, since each resample's search stops early. Use "
    'method="multiplier" or jt.standard_error, which have one.'
)


@core_settings()
def influence(
    X: Any, y: Any, *, weights: Any = None, clusters: Any = None, **options: Any
) -> Array:
    """Per row, approximately θ̂ minus θ̂ without that row, as in `Fit.influence`.

    Args:
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        clusters: as in `standard_error`. They change a row's influence only by way of any
            interactions.
        **options: as for `estimate`.

    Returns:
        An array of shape (n,), or (n, parameters). It is zero for a row of weight 0.

    Examples:
        >>> jt.influence(X, y).shape
        (2000,)
    """
    call = _for_jackknife(call_of(X, y, weights, options, clusters=clusters))
    return _checked(run(_bounded(_influence), call))


@core_settings()
def standard_error(
    X: Any, y: Any, *, weights: Any = None, clusters: Any = None, **options: Any
) -> Array:
    """The standard error of θ̂ by the infinitesimal jackknife, as in `Fit.se`.

    Args:
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        clusters: a label per row, which may be a traced number; or a list of such columns, to
            cluster in several ways. The default is the absorbed factor with the most levels, if it
            has 10. Many units are always one way.
        **options: as for `estimate`.

    Returns:
        A scalar, or a vector for a family with several parameters. It is differentiable.

    Examples:
        >>> bool(0 < jt.standard_error(X, y) < 0.1)
        True
    """
    call = _for_jackknife(call_of(X, y, weights, options, clusters=clusters))
    return _checked(run(_bounded(_standard_error), call))


@core_settings()
def bootstrap(
    key: Array,
    X: Any,
    y: Any,
    n_resamples: int,
    method: str | None = None,
    *,
    weights: Any = None,
    clusters: Any = None,
    **options: Any,
) -> Array:
    """Re-estimate θ on resamples of the rows, or of the clusters in each way if there are any.

    Args:
        key: a JAX key. `Fit.bootstrap` with it as the seed draws the same resamples.
        X: the covariates, as for `loss`.
        y: (n,) responses.
        n_resamples: how many; it cannot be traced.
        method: "pairs", "recentred", "residual" or "multiplier", as for `Fit.bootstrap`.
        weights: (n,) sampling weights.
        clusters: as in `standard_error`.
        **options: as for `estimate`.

    Returns:
        θ̂ of each resample: (n_resamples,), or (n_resamples, parameters). A failed one is NaN.

    Examples:
        >>> jt.bootstrap(jax.random.key(0), X, y, 20).shape
        (20,)
    """
    seed = seed_of(checked_key("key", key))
    count = whole_number("n_resamples", n_resamples, 1, MOST_RESAMPLES)
    call = for_search(call_of(X, y, weights, options, clusters=clusters))
    call.plan.model.check_weighting()
    method = choose_method(
        method,
        call.plan.model.rule,
        clustered=bool(call.clusters),
        censored=call.data.limits is not None,
    )
    if method == "multiplier" or len(call.clusters) + is_panel(call.data.x) > 1:
        _for_jackknife(call)
    repeats = 1 + count // (100 if method == "multiplier" else 4)
    how = _Resampling(method, count)
    thetas = run(_bounded(_bootstrap, method), call, how, seed, repeats=repeats)
    failed = 0 if is_traced(thetas) else int(np.isnan(thetas).reshape(count, -1).any(1).sum())
    if failed == count:
        raise InputError(
            "No resample gave an estimate. The sample is too small for this model, θ is not "
            "identified, or the criterion is not finite; see what jt.fit or jt.estimate says."
        )
    if failed:
        warn(f"{failed} of {count} resamples gave no estimate, and are NaN.")
    return thetas


def _for_jackknife(call: Call) -> Call:
    model = call.plan.model
    model.check_weighting()
    model.smoothing.check_derivative()
    model.rule.check_jackknife()
    return call


class _Uncertainty(NamedTuple):
    theta: Array
    values: Array
    has_corners: Array | None


def _checked(found: _Uncertainty) -> Array:
    theta, values, has_corners = found
    checked(theta)
    if not is_traced(has_corners) and has_corners:
        warn(corners.WARNING)
    if not is_traced(values) and not np.isfinite(values).all():
        raise InputError(
            "The criterion has no finite curvature at θ̂: it is flat there, or its derivatives are "
            "NaN. θ may not be identified; see jt.profile, or what jt.fit says."
        )
    return values


@functools.cache
def _bounded(function: Callable[..., Any], method: str | None = None) -> Callable[..., Any]:
    """The function, under a `vmap` that keeps to the memory budget."""
    refits = method not in (None, "multiplier")
    program = jax.jit(without_derivative(function, _REFITS) if refits else function)

    @functools.wraps(function)
    def bounded(call: Call, *args: object) -> object:
        return in_turns(program, call.sample_lanes, last_is_free=bool(args))(call, *args)

    return bounded


class _Jackknife(NamedTuple):
    theta: Array
    influence: list[Array]  # per row, on each parameter
    freedom: Array


def _allowance(call: Call, clusters: TracedClusters, freedom: Array) -> Array:
    """The small-sample factor, as in `intervals.allowance`."""
    codes, sizes = call.factors
    levels = nested = jnp.zeros_like(freedom)
    first = len(call.data.x.levels)
    for k, (column, size) in enumerate(zip(codes.T, sizes, strict=True)):
        if not (clusters.ways or biases_likelihood(size, len(column))):
            continue
        effects = clusters.occurring(column, size) - 1
        is_free = clusters.nest(column, size)
        # An absorbed factor that an earlier one determines takes nothing more from the rows.
        for finer in range(first, k):
            is_free |= clusters._replace(ways=[column]).nest(codes[:, finer], sizes[finer])
        levels += jnp.where(is_free, 0, effects)
        nested += jnp.where(is_free, effects, 0)
    fewest = None if clusters.fewest is None else clusters.fewest.astype(freedom.dtype)
    rows = clusters.present.sum().astype(freedom.dtype)
    has_many = any(biases_likelihood(size, len(codes)) for size in sizes)
    is_clustered_panel = bool(clusters.ways) & (has_many | (nested > 0))
    slopes = jnp.where(is_clustered_panel, 1 + call.data.x.linear.shape[1], 0)
    return small_sample_factor(rows, freedom, fewest, levels, nested, slopes)


def _jackknife(call: Call, problem: Problem) -> _Jackknife:
    theta, known = problem.estimate(call.search)
    problem = problem.at(theta, known)
    return _Jackknife(theta, row_influence(problem, theta), problem.freedom(theta))


def _errors(call: Call, clusters: TracedClusters, found: _Jackknife) -> Array:
    """As in `intervals.sandwich`."""
    squares = jnp.stack([call.plan.layout.sum(jnp.square, rows) for rows in found.influence])
    unclustered = squares * _allowance(call, clusters._replace(ways=[]), found.freedom)
    if clusters.fewest is None:
        return jnp.sqrt(unclustered)
    variances = jnp.stack([clusters.variance(call.rows(rows)) for rows in found.influence])
    variances *= _allowance(call, clusters, found.freedom)
    has_floor = clusters.fewest < ENOUGH_CLUSTERS
    if call.panel is not None:
        has_floor &= clusters.occurring(clusters.ways[-1], len(call.panel)) < FEWEST_UNITS
    return jnp.sqrt(jnp.maximum(variances, jnp.where(has_floor, unclustered, 0)))


def _uncertainty(call: Call, *, by_row: bool) -> _Uncertainty:
    problem = call.problem()
    found, has_corners = _jackknife(call, problem), None
    errors = _errors(call, call.clustering(problem), found)
    if problem.model.rule.smoothness is Smoothness.CORNERS:
        has_corners = corners.has_corners(*jax.lax.stop_gradient((problem, found.theta, errors)))
    values = jnp.stack(list(map(call.rows, found.influence))) if by_row else errors
    values = call.guard(problem.model.family.member(values).T, jnp.nan)
    return _Uncertainty(found.theta, values, has_corners)


def _influence(call: Call) -> _Uncertainty:
    return _uncertainty(call, by_row=True)


def _standard_error(call: Call) -> _Uncertainty:
    return _uncertainty(call, by_row=False)


@constant
class _Resampling:
    method: str
    count: int


def _bootstrap(call: Call, how: _Resampling, seed: Array) -> Array:
    problem, mesh = call.problem(), call.resample_mesh
    clusters = call.clustering(problem)
    used: Array | int = 1
    if how.method == "residual" or not clusters.ways:
        clusters = clusters._replace(ways=[jnp.arange(len(call.data.y))])
    elif len(clusters.ways) > 1:
        clusters, used = clusters.coarsest()
    ways = [call.units(problem, codes) for codes in clusters.ways]
    devices = 1 if mesh is None else mesh.size
    count = how.count + -how.count % devices
    lanes = min(call.resample_lanes, count // devices)

    @jax.jit
    def resampled(shared: resampling.Shared, seed: Array) -> resampling.Replicate:
        draws = Draw(seed, jnp.arange(count, dtype=jnp.uint32))
        return resampling.replicates(*shared, draws, method=how.method, lanes=lanes, mesh=mesh)

    started, centre = _centre(call, problem, ways, how.method)
    shared = (started, call.search, centre, ways)
    found = in_turns(resampled, max(1, call.resample_lanes // lanes))(shared, seed)
    thetas = jnp.where(found.converged[:, None], found.theta, jnp.nan)[: how.count]
    if len(ways) > 1 and how.method != "multiplier":
        theta, influence, _ = _jackknife(call, problem)
        terms = [clusters.signed_variances(call.rows(rows), used) for rows in influence]
        shrinkage = bootstrap_shrinkage(jnp.stack(terms, 1), len(ways))
        thetas = theta + shrinkage * (thetas - theta)
    return call.guard(problem.model.family.member(thetas.T).T, jnp.nan)


def _centre(call: Call, problem: Problem, ways: list[Units], method: str) -> tuple[Problem, Centre]:
    """The problem comes back `at` θ̂, where each resample may start."""
    if method == "pairs" and not problem.starts_warm:
        return problem, Centre(problem.space.low)  # it has no use for θ̂
    if method == "multiplier":
        first = _jackknife(call, problem)
        errors = _errors(call, call.clustering(problem), first)
        at = (problem.design.layout, first.theta, ways, first.influence, errors)
        return problem, resampling.multiplier_centre(*at)
    found = problem.solve(call.search)
    problem = problem.at(found.theta, found.known)
    freedom = problem.freedom(found.theta)
    return problem, resampling.centre_of(problem, found.theta, ways, freedom, method=method)
