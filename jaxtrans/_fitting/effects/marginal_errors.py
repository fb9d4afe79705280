"""The standard error of an average marginal effect.

An effect is the average, over some rows and over the residuals e, of a change in Λ⁻¹(m̂ + σ̂·e). A
row of the fit moves it through θ̂, through the coefficients, by being one of the residuals, and by
being one of the rows that are averaged over. The chain rule adds those up to the row's influence.
"""

from typing import NamedTuple

import numpy as np

from jaxtrans._core.transforms.response import affine_tangent
from jaxtrans._data.columns import Columns
from jaxtrans._data.table import Table
from jaxtrans._fitting.inference import intervals
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.slopes import Contrast
from jaxtrans._prediction.support import distances
from jaxtrans._runtime.hosts import some_rows
from jaxtrans._runtime.runner import to_host

_MOST_ROWS = 20_000  # at which the derivatives are taken


class Moved(NamedTuple):
    """The two sides of a contrast, upper first, at a sample of the rows."""

    tables: list[Table]
    x: list[list[Columns]]  # for each side: those of m, and of any scale
    shares: np.ndarray
    factors: np.ndarray  # on each row's change

    @classmethod
    def of(cls, record: Record, contrast: Contrast, shares: np.ndarray) -> "Moved":
        some = some_rows(len(shares), len(shares), _MOST_ROWS)
        tables = [side.take(record.terms.columns, some) for side in contrast[1:3]]
        x = [[terms.encode(terms.evaluate(t)) for terms in record.terms.parts] for t in tables]
        total = shares[some].sum()
        return cls(tables, x, shares[some] / total, (shares / contrast.step)[some] / total)

    def share_in_holes(self, record: Record) -> float:
        """Of the rows whose change depends on a smooth term in a hole."""
        upper, lower = (distances(record.support[0], record.terms, x[0]) for x in self.x)
        differ = [np.zeros(len(self.shares), bool), *map(np.not_equal, upper, lower)]
        return float(self.shares @ np.any(differ, 0))

    def is_arbitrary(self, record: Record) -> bool:
        estimable = record.predictor.estimable
        return any(estimable.is_arbitrary(x[0], len(self.shares)).any() for x in self.x)


class _Gradient:
    """An effect's derivatives in θ and in the coefficients of m and log σ, as they are added up."""

    def __init__(self, record: Record) -> None:
        self.record, self.theta = record, np.zeros(len(record.estimate.theta))
        self.parts = [np.zeros(predictor.shape.size) for predictor in record.predictors]
        self.effects = [np.zeros(size) for size in record.predictor.shape.absorbed]

    def through_fit(self, x: list[Columns], fitted: np.ndarray, *factors: np.ndarray) -> None:
        """Add those of factors·m̂, and then of factors·log σ̂, at some rows."""
        record = self.record
        for j, predictor in enumerate(record.predictors):
            self.parts[j] += predictor.gradient(x[j], factors[j])
        for table, way in zip(self.effects, x[0].absorbed, strict=True):
            table += np.bincount(way.codes, factors[0], way.size)
        if not record.predictor.form.is_additive:
            # Such a model is G on the scale of Λ, which θ takes to the working scale.
            engine = record.reduction.engine
            at = (engine.problem.response, engine.theta(record.estimate.theta))
            for k, direction in enumerate(engine.directions):
                level, slope = to_host(engine.run(affine_tangent, *at, direction))
                self.theta[k] -= factors[0] @ (level + slope * fitted) / record.predictor.slope

    def through_response(self, y: np.ndarray, factors: np.ndarray) -> None:
        """Add that of factors·z(y)."""
        y = np.where(factors != 0, y, self.record.predictor.anchor.centre)
        self.theta += [np.vdot(factors, moves) for moves in self.record.predictor.tangents(y)]

    def unseen(self) -> float:
        """The variance from the rows that are alone in a level, and so have no residual."""
        record, shape, x = self.record, self.record.predictor.shape, self.record.rows.sample.x
        sizes = np.concatenate([np.zeros(0), *map(np.bincount, x.categorical)])
        lone = self.parts[0][shape.starts[shape.smooth] : shape.starts[-1]][sizes == 1]
        for table, way in zip(self.effects, x.absorbed, strict=True):
            lone = np.append(lone, table[np.bincount(way.codes) == 1])
        return float(lone @ lone) * record.estimate.scale**2 * record.predictor.form.is_additive

    def influence(self) -> np.ndarray:
        whole, (mean, *scale) = self.record.reduction, self.parts
        mean = mean @ whole.restored(np.eye(whole.engine.shape.size))
        rows, along = whole.engine.influence_on(
            self.record.estimate.theta, [mean, *scale], self.effects
        )
        return rows + self.record.rows.influence @ (self.theta + along)


def _influence(record: Record, moved: Moved) -> tuple[np.ndarray, float]:
    """That of each row of the fit, with the averaged rows held fixed; and the variance that no
    residual shows, from holes and from rows that are alone in a level.
    """
    atoms, mass = record.law.merged
    atoms, mass = np.r_[record.law.atoms[0], atoms, record.law.atoms[-1]], np.pad(mass, 1)
    gradient, by_error = _Gradient(record), np.zeros((2, len(atoms)))
    in_holes = np.zeros(len(moved.factors))
    for signed, table, x in zip((moved.factors, -moved.factors), *moved[:2], strict=True):
        law = record.conditional(table, quiet=True)
        y, slopes = law.responses(atoms)
        spread = 1 if law.spread is None else law.spread
        in_holes += signed * (slopes @ mass) * record.regressions[0].unseen(x[0], len(signed))
        by_scale = signed * spread * (slopes @ (mass * atoms))
        gradient.through_fit(x, law.centre, signed * (slopes @ mass), by_scale)
        gradient.through_response(y, -signed[:, None] * slopes * mass)
        by_error += [signed @ y, (signed * spread) @ slopes]

    rows, sample = record.rows, record.rows.sample
    weights = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    weights = weights * (True if record.usual is None else record.usual)
    weights, errors = weights / weights.sum(), rows.errors
    effects, slopes = (np.interp(errors, atoms, values) for values in by_error)
    spread = 1 if rows.spread is None else rows.spread
    pull = weights * slopes / spread
    y = record.predictor.inverse(rows.fitted + spread * errors) if sample.bounds else sample.y
    gradient.through_fit(sample.parts, rows.fitted, -pull, -weights * slopes * errors)
    gradient.through_response(y, pull * (y > record.predictor.family.domain[0]))
    influence = weights * (effects - weights @ effects) + gradient.influence()
    return influence, gradient.unseen() + abs(in_holes).sum() ** 2


def standard_error(
    record: Record, moved: Moved, sampled: np.ndarray | float
) -> tuple[float, float]:
    """With its degrees of freedom. `sampled` is each row's influence by being averaged over."""
    influence, unseen = _influence(record, moved)
    influence += sampled
    estimate, clustering = record.estimate, record.clustering[0]
    variance = intervals.sandwich(record.reduction.engine, influence[:, None], estimate.freedom)
    se, freedom = np.sqrt(variance[0]), np.array([(estimate.n_clusters or np.inf) - 1])
    if clustering is not None:
        reliance = clustering.of_change(moved.x[0][0], moved.x[1][0], moved.factors)
        se, freedom = reliance.adjusted(se, estimate.n_clusters)
    return float(np.sqrt(se[0] ** 2 + unseen)), float(freedom[0])
