"""Coefficients and smooth components, with their uncertainty.

Λ_θ changes its units with θ, so a coefficient on that scale has a huge standard error that says
nothing. An additive model is therefore reported as Λ_θ(y)/Λ′_θ(y₀): the effect, in y's units, at a
typical response y₀. That scale barely moves with θ, and the errors allow for what it does.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._core.outcome import coefficient_covariance
from jaxtrans._core.smoothers.binned import Clusters
from jaxtrans._data.terms import Columns, Terms
from jaxtrans._fitting import intervals
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.room import size_class
from jaxtrans._runtime.runner import as_array

_CURVE_POINTS, _SURFACE_POINTS, _DRAWS = 101, 25, 4000
_LEVELS = np.linspace(0, 1, 401)


class Component(NamedTuple):
    x: np.ndarray  # (points, covariates)
    estimate: np.ndarray
    se: np.ndarray
    largest: np.ndarray  # quantiles, at `_LEVELS`, of the largest standardised error over x

    def frame(self, labels: list[str], level: float, n_clusters: int | None) -> pd.DataFrame:
        pointwise = intervals.critical_value(level, n_clusters)
        widening = pointwise / intervals.critical_value(level, None)
        joint = max(np.interp(level, _LEVELS, self.largest) * widening, pointwise)
        index = pd.MultiIndex.from_arrays(self.x.T, names=labels)
        columns = {"estimate": self.estimate, "se": self.se}
        for prefix, critical in [("", pointwise), ("simultaneous_", joint)]:
            columns[prefix + "lower"] = self.estimate - critical * self.se
            columns[prefix + "upper"] = self.estimate + critical * self.se
        return pd.DataFrame(columns, index if len(labels) > 1 else index.get_level_values(0))


@dataclasses.dataclass(frozen=True)
class Coefficients:
    names: list[str]
    estimate: np.ndarray
    se: np.ndarray

    def frame(self, predictor: Predictor, n_clusters: int | None) -> pd.DataFrame:
        half = intervals.critical_value(0.95, n_clusters) * self.se
        statistic = np.divide(self.estimate, self.se, out=np.zeros(len(half)), where=self.se > 0)
        additive = predictor.form.is_additive
        columns = {
            "estimate": self.estimate,
            "se": self.se,
            "lower": self.estimate - half,
            "upper": self.estimate + half,
            "pvalue": intervals.wald_pvalue(statistic**2, 1, n_clusters),
            "transformed": self.estimate
            * (predictor.slope / predictor.anchor.unit if additive else 1),
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="term"))


def _component(
    nodes: np.ndarray, ranges: np.ndarray, table: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A term at points spread like its nodes; `nodes` and `ranges` have one row per covariate."""
    index = np.arange(nodes.shape[1])
    shares = np.linspace(0, 1, _CURVE_POINTS if len(nodes) == 1 else _SURFACE_POINTS)
    points, hats = [], []
    for axis, ends in zip(nodes, ranges, strict=True):
        first, last = np.interp(ends, axis, index)
        position = first + (last - first) * shares
        points.append(np.clip(np.interp(position, index, axis), *ends))
        hats.append(np.maximum(1 - abs(position[:, None] - index), 0))
    x, read = np.array(list(itertools.product(*points))), functools.reduce(np.kron, hats)
    if not np.isfinite(covariance).all():
        return x, read @ table, np.full(len(x), np.inf), np.zeros(len(_LEVELS))
    values, vectors = np.linalg.eigh(covariance)
    # The symmetric root is unique, so the simulated bands do not depend on the linear algebra.
    root = read @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    se = np.sqrt((root**2).sum(1))
    draws = root @ np.random.default_rng(0).standard_normal((root.shape[1], _DRAWS))
    largest = (abs(draws) / np.where(se > 0, se, 1)[:, None]).max(0)
    return x, read @ table, se, np.quantile(largest, _LEVELS)


def _unit(predictor: Predictor) -> float:
    """What takes a coefficient from the working scale to the one that is reported."""
    return float(predictor.anchor.unit) if predictor.form.is_additive else 1.0


def covariance(
    whole: Reduction, rows: int, estimate: Estimate, predictor: Predictor, influence: np.ndarray
) -> list[np.ndarray]:
    """That of m's coefficients, and of a scale's. `rows` counts those that have a residual."""
    engine, sample = whole.engine, whole.sample
    clusters = None
    if sample.clusters is not None:
        count, of_row = sample.n_clusters or 0, engine.place(sample.clusters, np.int32)
        clusters = Clusters(of_row, as_array(np.int32(count)), size_class(count, 256))
    theta, moves = engine.theta(estimate.theta), [engine.place(column) for column in influence.T]
    arguments = (engine.problem, theta, engine.directions, moves, clusters)
    mean, *scale = engine.run(coefficient_covariance, *arguments)
    factor = intervals.small_sample_factor(rows, estimate.freedom, estimate.n_clusters)
    found = [whole.restored(whole.restored(engine.coefficients(mean)).T) * _unit(predictor) ** 2]
    found += [engine.coefficients(part, engine.scale_shape) for part in scale]
    return [part * factor for part in found]


def coefficients(
    terms: Terms,
    x: Columns,
    hosts: Hosts,
    predictor: Predictor,
    covariance: np.ndarray,
    aliased: list[str],
    deviation: float,
) -> Coefficients:
    """`deviation` is that of one row's error."""
    shape, grids, block = predictor.shape, predictor.grids, predictor.shape.block
    values = predictor.coefficients * _unit(predictor)
    noise = (deviation * _unit(predictor)) ** 2 * predictor.form.is_additive
    names, estimates, variances = [], [], []
    for number, variable in enumerate(terms.categorical):
        term = shape.smooth + number
        table, part = values[shape.block(term)], covariance[block(term), block(term)]
        names += [terms.level_name(variable, level) for level in range(1, len(table))]
        estimates += list(table[1:] - table[0])
        # The one row of a level has no residual to stand for its error.
        sizes = hosts.total(np.bincount(x.categorical[number], None, len(table)))
        own = np.diag(part) + (sizes == 1) * noise
        variances += list(own[1:] + own[0] - 2 * part[0, 1:])
    if shape.linear:
        names += terms.linear_names
        estimates += list(values[-shape.linear :] / grids.linear_scale)
        variances += list(np.diag(covariance)[-shape.linear :])
    known = np.array([name not in aliased for name in names], bool)
    se = np.sqrt(np.maximum(np.nan_to_num(variances, nan=np.inf, posinf=np.inf), 0))
    se[len(se) - shape.linear :] /= grids.linear_scale
    kept = list(itertools.compress(names, known))
    return Coefficients(kept, np.array(estimates)[known], se[known])


def components(
    terms: Terms, predictor: Predictor, covariance: np.ndarray, aliased: list[str]
) -> list[Component]:
    shape, grids = predictor.shape, predictor.grids
    values, block = predictor.coefficients * _unit(predictor), shape.block
    found = []
    for term in range(shape.smooth):
        axes, j = (
            (grids.curves, term) if term < shape.curves else (grids.surfaces, term - shape.curves)
        )
        nodes, origin = np.atleast_2d(axes.nodes[j]), np.atleast_1d(axes.origin[j])
        used, rank = int(axes.used), len(nodes)
        table = _in_use(values[shape.block(term)], used, rank)
        part = _in_use(covariance[block(term), block(term)], used, 2 * rank).reshape(table.size, -1)
        ranges = predictor.ranges[term + j * (rank - 1) :][:rank]
        nodes = nodes[:, :used] + origin[:, None]
        x, curve, errors, largest = _component(nodes, ranges, table.ravel(), part)
        level = {"additive": 0.0, "multiplicative": 1.0}.get(predictor.form.kind)
        if level is None:
            level = predictor.coefficients[shape.starts[-1] + term]
        if terms.smooth_names[term] in aliased:
            curve = errors = np.full(len(x), np.nan)
        found.append(Component(x, curve + level, errors, largest))
    return found


def _in_use(table: np.ndarray, used: int, rank: int) -> np.ndarray:
    """Drop the spare nodes from a table with `rank` axes of equal length."""
    side = round(table.size ** (1 / rank))
    return table.reshape((side,) * rank)[(slice(used),) * rank]
