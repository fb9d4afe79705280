"""The programs behind `influence`, `standard_error` and `bootstrap`, for θ̂ or for a statistic."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._api.calls import Call
from jaxtrans._api.model_calls import ModelCall
from jaxtrans._api.model_program import Estimated, estimated, guarded
from jaxtrans._core.criteria.rule import Smoothness
from jaxtrans._core.design.factors import FEWEST_UNITS, Grouping, biases_likelihood
from jaxtrans._core.design.lone_rows import lone_noise
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.inference import corners, resampling
from jaxtrans._core.inference.clustered import TracedClusters
from jaxtrans._core.inference.draws import Draw, Units
from jaxtrans._core.inference.jackknife import row_influence
from jaxtrans._core.inference.resampling import Centre
from jaxtrans._core.inference.statistic import FactorRows, Statistic, factor_starts, hidden_errors
from jaxtrans._core.results.variance import (
    ENOUGH_CLUSTERS,
    bootstrap_shrinkage,
    small_sample_factor,
)
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.guards import in_turns
from jaxtrans._jax.trees import constant

T = TypeVar("T")


class StatisticCall(NamedTuple):
    """What goes with the call for θ̂."""

    function: Closure
    rest: ModelCall


class _Estimator:
    """θ̂ or a statistic, within one program. Only what is asked of it is traced."""

    def __init__(self, call: Call, asked: StatisticCall | None) -> None:
        self.call = call
        self.asked = asked
        self.every_call = call  # the one that has every row
        if asked is None:
            self.problem = self.every_row = call.problem()
        else:
            fit = estimated(call, asked.rest)
            self.problem = fit.regressions.search.problem
            self.every_row = fit.every_row
            self.every_call = asked.rest.logit or call
            self.solved = (self.problem, fit.theta, fit.known)
        self.clusters = self.every_call.clustering(self.every_row)
        self.statistic = None if asked is None else self._statistic(asked, fit)

    def _statistic(self, asked: StatisticCall, fit: Estimated) -> Statistic:
        call = self.call
        codes, sizes = call.factors
        starts = factor_starts(asked.rest.inputs.mean.shape)
        factors = [
            FactorRows(
                Grouping(self.every_call.plan.layout.split(column), size),
                self.clusters.nest(column, size),
                start,
            )
            for column, size, start in zip(codes.T, sizes, starts, strict=True)
        ]
        statistic = Statistic(asked.function, fit.model, fit.regressions, factors, len(codes))
        if not (asked.rest.may_have_lone_rows or (self.clusters.ways and factors)):
            return statistic
        linear = jnp.where(call.weights[:, None] > 0, call.data.x.linear, 0)
        noise = lone_noise(linear.T, fit.model.mean.function.placement.linear_scale)
        hidden = hidden_errors(statistic, jax.lax.stop_gradient(noise))
        return dataclasses.replace(statistic, hidden=hidden)

    @functools.cached_property
    def solved(self) -> tuple[Problem, Array, object]:
        """The problem `at` θ̂, θ̂ itself, and what is known there."""
        theta, known = self.problem.estimate(self.call.search)
        return self.problem.at(theta, known), theta, known

    @functools.cached_property
    def on_theta(self) -> list[Array]:
        """Every row's influence on each parameter."""
        influence = row_influence(*self.solved[:2])
        if self.every_call is self.call:
            return influence
        return [self.every_call.plan.layout.split(self.call.rows(rows)) for rows in influence]

    @functools.cached_property
    def _allowances(self) -> tuple[Array, Array]:
        """Without the clusters, and with them."""
        problem, theta, _ = self.solved
        freedom = problem.freedom(theta)
        if self.every_call is not self.call:
            freedom *= self.every_row.weights.rows / problem.weights.rows
        unclustered = self.clusters._replace(ways=[])
        return (
            _allowance(self.every_call, unclustered, freedom),
            _allowance(self.every_call, self.clusters, freedom),
        )

    def error(self, influence: Array, unseen: Array | float = 0.0) -> Array:
        """As in `intervals.sandwich`, from every row's influence on one estimate."""
        call = self.every_call
        clusters = self.clusters
        unclustered = call.plan.layout.sum(jnp.square, influence) * self._allowances[0]
        if clusters.fewest is None:
            return jnp.sqrt(unclustered + unseen)
        variance = clusters.variance(call.rows(influence)) * self._allowances[1]
        has_floor = clusters.fewest < ENOUGH_CLUSTERS
        if call.panel is not None:
            has_floor &= clusters.occurring(clusters.ways[-1], len(call.panel)) < FEWEST_UNITS
        return jnp.sqrt(jnp.maximum(variance, jnp.where(has_floor, unclustered, 0)) + unseen)

    def of_theta(self, summary: Callable[[Array, Array], T]) -> tuple[Array, T]:
        """As `Statistic.influence`."""
        theta = self.solved[1]
        each = (summary(rows, jnp.zeros((), theta.dtype)) for rows in self.on_theta)
        return theta, jax.tree.map(lambda *entries: jnp.stack(entries), *each)

    def of_estimates(self, summary: Callable[[Array, Array], T]) -> tuple[Array, T]:
        """The same for the statistic if there is one."""
        if self.statistic is None:
            return self.of_theta(summary)
        _ = self._allowances  # they are cached, so they may not first be found inside a loop
        return self.statistic.influence(*self.solved[1:], self.on_theta, summary)

    def shaped(self, values: Array) -> Array:
        """The results for the caller, from those whose last axis counts the estimates."""
        if self.asked is None:
            return self.call.guard(self.problem.model.family.member(values.T).T, jnp.nan)
        shape = values.shape[:-1] + self.asked.function.result.shape
        return guarded(self.call, self.asked.rest, values.reshape(shape))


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


class Uncertainty(NamedTuple):
    theta: Array
    values: Array
    has_corners: Array | None


def _uncertainty(call: Call, asked: StatisticCall | None, *, by_row: bool) -> Uncertainty:
    estimator = _Estimator(call, asked)
    problem, theta, _ = estimator.solved
    has_corners = None
    if problem.model.rule.smoothness is Smoothness.CORNERS:
        _, errors = estimator.of_theta(estimator.error)
        has_corners = corners.has_corners(
            *jax.lax.stop_gradient((estimator.problem, theta, errors))
        )
    summary = (lambda rows, _: estimator.every_call.rows(rows)) if by_row else estimator.error
    estimates, values = estimator.of_estimates(summary)
    values = jnp.where(jnp.isfinite(estimates), values.T, jnp.nan)
    return Uncertainty(theta, estimator.shaped(values), has_corners)


def influence(call: Call, asked: StatisticCall | None) -> Uncertainty:
    return _uncertainty(call, asked, by_row=True)


def standard_error(call: Call, asked: StatisticCall | None) -> Uncertainty:
    return _uncertainty(call, asked, by_row=False)


@constant
class Resampling:
    method: str
    count: int


def bootstrap(call: Call, asked: StatisticCall | None, how: Resampling, seed: Array) -> Array:
    estimator = _Estimator(call, asked)
    mesh = call.resample_mesh
    clusters = estimator.clusters
    used: Array | int = 1
    if how.method == "residual" or not clusters.ways:
        clusters = clusters._replace(ways=[jnp.arange(len(call.data.y))])
    elif len(clusters.ways) > 1:
        clusters, used = clusters.coarsest()
    ways = [estimator.every_call.units(estimator.every_row, codes) for codes in clusters.ways]
    devices = 1 if mesh is None else mesh.size
    count = how.count + -how.count % devices
    most = call.needs.resample_lanes(call.plan.layout, asked.function.scratch if asked else 0)
    lanes = min(most, count // devices)

    @jax.jit
    def resampled(shared: resampling.Shared, seed: Array) -> resampling.Replicate:
        draws = Draw(seed, jnp.arange(count, dtype=jnp.uint32))
        return resampling.replicates(*shared, draws, method=how.method, lanes=lanes, mesh=mesh)

    started, centre = _centre(estimator, ways, how.method)
    shared = (started, call.search, centre, ways)
    found = in_turns(resampled, max(1, most // lanes))(shared, seed)
    values = found.theta if found.values is None else found.values
    values = jnp.where(found.converged[:, None], values, jnp.nan)[: how.count]
    if len(ways) > 1 and how.method != "multiplier":

        def signed(rows: Array, _: Array) -> Array:
            return clusters.signed_variances(estimator.every_call.rows(rows), used)

        estimates, terms = estimator.of_estimates(signed)
        values = estimates + bootstrap_shrinkage(terms.T, len(ways)) * (values - estimates)
    return estimator.shaped(values)


def _centre(estimator: _Estimator, ways: list[Units], method: str) -> tuple[Problem, Centre]:
    """The problem comes back `at` θ̂, where each resample may start."""
    problem = estimator.problem
    if method == "multiplier":
        return problem, _multiplier_centre(estimator, ways)
    if estimator.statistic is not None:
        theta = estimator.solved[1]
    elif method == "pairs" and not problem.starts_warm:
        return problem, Centre(problem.space.low)  # it has no use for θ̂
    else:
        found = problem.solve(estimator.call.search)
        theta = found.theta
        problem = problem.at(theta, found.known)
    centre = resampling.centre_of(problem, theta, ways, problem.freedom(theta), method=method)
    return problem, centre._replace(statistic=estimator.statistic)


def _multiplier_centre(estimator: _Estimator, ways: list[Units]) -> Centre:
    def summary(rows: Array, unseen: Array) -> tuple[Array, Array]:
        return rows, estimator.error(rows, unseen)

    parts = [estimator.of_theta(summary)]
    if estimator.statistic is not None:
        parts.append(estimator.of_estimates(summary))
    estimates, (rows, errors) = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    layout = estimator.every_call.plan.layout
    return resampling.multiplier_centre(layout, estimates, ways, list(rows), errors)
