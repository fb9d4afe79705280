"""Coefficients, with their uncertainty.

Λ_θ changes its units with θ, so a coefficient on that scale has a huge standard error that says
nothing. An additive model is therefore reported as Λ_θ(y)/Λ′_θ(y₀): the effect, in y's units, at a
typical response y₀. That scale barely moves with θ, and the errors allow for what it does.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
from jax import Array

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.results.sandwich import Clusters
from jaxtrans._data.columns import Columns
from jaxtrans._data.panels.ways import Way, coarsest, repaired, signed
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.evidence.clusters import Reliance
from jaxtrans._fitting.inference import intervals
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing.size_classes import rounded_up


@dataclasses.dataclass(frozen=True)
class Coefficients:
    names: list[str]
    estimate: np.ndarray
    se: np.ndarray
    freedom: np.ndarray | None = None  # Student's, if some rest on fewer than all of the clusters

    def resting_on(self, reliance: Reliance, n_clusters: int | None) -> "Coefficients":
        return Coefficients(self.names, self.estimate, *reliance.adjusted(self.se, n_clusters))

    def without(self, names: set[str]) -> "Coefficients":
        kept = np.array([name not in names for name in self.names], bool)
        freedom = None if self.freedom is None else self.freedom[kept]
        return Coefficients(
            list(itertools.compress(self.names, kept)), self.estimate[kept], self.se[kept], freedom
        )

    def frame(self, n_clusters: int | None, level: float = 0.95) -> pd.DataFrame:
        counts = [n_clusters] * len(self.se) if self.freedom is None else list(self.freedom + 1)
        critical = {count: intervals.critical_value(level, count) for count in set(counts)}
        half = np.array([critical[count] for count in counts]) * self.se
        clusters = n_clusters if self.freedom is None else self.freedom + 1
        statistic = np.divide(self.estimate, self.se, out=np.zeros(len(half)), where=self.se != 0)
        columns = {
            "estimate": self.estimate,
            "se": self.se,
            "lower": self.estimate - half,
            "upper": self.estimate + half,
            "pvalue": intervals.wald_pvalue(statistic**2, 1, clusters),
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="term"))


def covariance(
    whole: Reduction, factor: float, estimate: Estimate, predictor: Predictor, influence: np.ndarray
) -> list[np.ndarray]:
    """That of m's coefficients, and of a scale's. `factor` is the small-sample one."""
    engine = whole.engine
    theta, moves = engine.theta(estimate.theta), [engine.place(column) for column in influence.T]

    def sandwiches(clusters: Clusters | None) -> list[Array]:
        return engine.run(type(engine.problem).covariances, engine.problem, theta, moves, clusters)

    return clustered_covariance(whole, factor, predictor, sandwiches)


def clustered_covariance(
    whole: Reduction,
    factor: float,
    predictor: Predictor,
    sandwiches: Callable[[Clusters | None], list[Array]],
) -> list[np.ndarray]:
    """In all of the sample's ways, from the engine's covariances in any one."""
    engine, sample = whole.engine, whole.sample

    def clustered(sign: int, way: Way | None) -> list[np.ndarray]:
        clusters = None
        if way is not None:
            count = as_array(np.int32(way.size))
            clusters = Clusters(engine.place(way.codes, np.int32), count, rounded_up(way.size, 256))
        mean, *scale = sandwiches(clusters)
        found = [whole.restored(whole.restored(engine.coefficients(mean)).T) * predictor.unit**2]
        found += [engine.coefficients(part, engine.scale_shape) for part in scale]
        return [part * (sign * factor) for part in found]

    ways = coarsest(sample.ways, engine.hosts)
    if len(ways) < 2:
        return clustered(1, ways[0] if ways else None)
    parts = zip(*itertools.starmap(clustered, signed(ways, engine.hosts)), strict=True)
    shapes = (each.shape for each in filter(None, [predictor, predictor.scale]))
    return [
        _repaired_by_term(sum(terms[1:], terms[0]), sum(terms[1 : len(ways)], terms[0]), shape)
        for terms, shape in zip(parts, shapes, strict=True)
    ]


def _repaired_by_term(covariance: np.ndarray, plain: np.ndarray, shape: Shape) -> np.ndarray:
    """Repairing the whole matrix at once would let the curves' many nodes widen a slope's error."""
    dense = (slice(j, j + 1) for j in range(shape.starts[-1], shape.size))
    for block in [*map(shape.block, range(len(shape.sizes))), *dense]:
        covariance[block, block] = repaired(covariance[block, block], plain[block, block])
    return covariance


def coefficients(
    terms: Terms,
    x: Columns,
    hosts: Hosts,
    predictor: Predictor,
    covariance: np.ndarray,
    aliased: list[str],
    unbounded: list[str],
    deviation: float,
) -> Coefficients:
    """`deviation` is that of one row's error."""
    shape, grids, block = predictor.shape, predictor.grids, predictor.shape.block
    values = predictor.coefficients * predictor.unit
    noise = (deviation * predictor.unit) ** 2 * predictor.form.is_additive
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
    se[np.isin(names, unbounded)] = np.inf
    kept = list(itertools.compress(names, known))
    return Coefficients(kept, np.array(estimates)[known], se[known])
