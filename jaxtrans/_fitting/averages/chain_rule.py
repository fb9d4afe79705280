"""Each fitted row's influence on an average.

A row moves an average through θ̂, through the coefficients of m, of log σ and of the logit, and
through the error law. Autodiff gives the derivatives of Λ and each row's influence on those
parameters, and the chain rule here adds them up.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxtrans._core.transforms.response import affine_tangent
from jaxtrans._data.columns import Columns
from jaxtrans._fitting.averages.integrals import Integrals
from jaxtrans._fitting.averages.scenarios import Scenario, sampled_rows
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.row_passes import rowwise
from jaxtrans._runtime.runner import to_host


class Piece(NamedTuple):
    """An estimate's change is a sum of these: the average over a scenario's rows of factors·δμ."""

    scenario: Scenario
    integrals: Integrals
    factors: np.ndarray | float

    def times(self, factor: float) -> "Piece":
        return self._replace(factors=factor * self.factors)

    @property
    def sampled_factors(self) -> np.ndarray:
        """With the shares, at the rows of the scenario's `sample`."""
        own = (
            self.factors[self.scenario.sampled]
            if isinstance(self.factors, np.ndarray)
            else self.factors
        )
        return own * self.scenario.sample.shares


class Gradient:
    """An estimate's derivatives in all of the fit's parameters, as they are added up."""

    def __init__(self, record: Record) -> None:
        self.record, self.theta = record, np.zeros(len(record.estimate.theta))
        self.parts = [np.zeros(predictor.size) for predictor in record.predictors]
        self.effects = [np.zeros(size) for size in record.predictor.shape.absorbed]
        self.logit = np.zeros(record.zeros.predictor.shape.size if record.zeros else 0)
        # The estimate holds ∫ φ dF̂: this is φ at the law's atoms, and its slope.
        self.law = np.zeros((2, len(record.law.atoms)))

    def add(self, piece: Piece) -> None:
        rows, found, factors = piece.scenario.sample, piece.integrals, piece.sampled_factors
        positive, read = factors * rows.chance, rows.stencil.read
        by_row = (positive * read(each) for each in (found.by_centre, found.by_scale))
        self.through_fit(rows.x, rows.law.centre, *by_row)
        nodes = rows.stencil.gather(positive)
        self.theta += nodes @ found.by_theta
        self.law += [nodes @ found.values, (nodes * found.nodes.spreads) @ found.slopes]
        if self.record.zeros is not None:
            by_odds = positive * (1 - rows.chance) * (read(found.means) - found.at_zero)
            self.logit += self.record.zeros.predictor.gradient(rows.x[-1], by_odds)

    def through_fit(self, x: list[Columns], fitted: np.ndarray, *factors: np.ndarray) -> None:
        """Add those of factors·m̂, and then of factors·log σ̂, at some rows."""
        for j, predictor in enumerate(self.record.predictors):
            self.parts[j] += predictor.gradient(x[j], factors[j])
        for table, way in zip(self.effects, x[0].absorbed, strict=True):
            table += np.bincount(way.codes, factors[0], way.size)
        self.theta += factors[0] @ drift_of(self.record, fitted)


def drift_of(record: Record, fitted: np.ndarray) -> np.ndarray:
    """The derivative of m̂ in θ at fixed coefficients: (rows, parameters).

    A model that is not additive is G on the scale of Λ, which θ takes to the working scale.
    """
    found = np.zeros((len(fitted), len(record.estimate.theta)))
    if not record.predictor.form.is_additive:
        engine = record.reduction.engine
        at = (engine.problem.response, engine.theta(record.estimate.theta))
        for k, direction in enumerate(engine.directions):
            level, slope = to_host(engine.run(affine_tangent, *at, direction))
            found[:, k] = -(level + slope * fitted) / record.predictor.slope
    return found


class RowInfluence:
    """Turns gradients into the influence of the fit's rows, and keeps the work that they share."""

    def __init__(self, record: Record) -> None:
        self.record = record

    @functools.cached_property
    def _linearisation(self) -> object:
        return self.record.reduction.engine.linearisation(self.record.estimate.theta)

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """Each residual's weight in the error law."""
        sample, usual = self.record.rows.sample, self.record.usual
        weights = np.ones(len(sample.y)) if sample.weights is None else sample.weights
        weights = weights if usual is None else weights * usual
        return weights / weights.sum()

    @functools.cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the residuals among the atoms: the one before, and the way to the next."""
        atoms = self.record.law.atoms
        numbers = np.arange(len(atoms))
        places = rowwise(lambda errors: np.interp(errors, atoms, numbers), self.record.rows.errors)
        before = np.minimum(places.astype(int), len(atoms) - 2)
        return before, places - before

    def _at_residuals(self, values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        before, way = (each[rows] for each in self._places)
        return values.take(before) + way * np.diff(values).take(before)

    @functools.cached_property
    def _sample(self) -> tuple[np.ndarray, list[Columns], np.ndarray]:
        """Some residuals' places and covariates, and the derivatives in θ of their responses."""
        record, sample = self.record, self.record.rows.sample
        rows = sampled_rows(record, len(sample.y))
        tangents = np.stack(list(record.predictor.tangents(sample.y[rows])), 1)
        return rows, [x.take(rows) for x in sample.parts], tangents

    def _through_residuals(self, gradient: Gradient) -> np.ndarray:
        """The law is that of the residuals. A row is one of them, and moves all of the others."""
        fitted, (rows, x, tangents) = self.record.rows, self._sample
        slopes = (
            self._shares[rows]
            / self._shares[rows].sum()
            * self._at_residuals(gradient.law[1], rows)
        )
        pull = slopes if fitted.spread is None else slopes / fitted.spread[rows]
        gradient.through_fit(x, fitted.fitted[rows], -pull, -pull * fitted.residuals[rows])
        gradient.theta += pull @ tangents
        values = self._at_residuals(gradient.law[0], slice(None))
        return self._shares * (values - self._shares @ values)

    def __call__(self, gradient: Gradient) -> np.ndarray:
        """For every row, with any zeros. The gradient gains the terms that the residuals add."""
        record, law, by_law = self.record, self.record.law, None
        whole, own = record.reduction, np.zeros(())
        if (points := record.law_points) is None:
            own = self._through_residuals(gradient)
        else:
            values = np.interp((points[1:] + points[:-1]) / 2, law.atoms, gradient.law[0])
            by_law = np.r_[gradient.law[1] @ (law.mass * law.atoms), values]
        parts = [whole.for_engine(gradient.parts[0]), *gradient.parts[1:]]
        rows, along = whole.engine.influence_on(
            self._linearisation, parts, gradient.effects, by_law
        )
        for column, factor in zip(record.rows.influence.T, gradient.theta + along, strict=True):
            rows = rows + factor * column
        found = record.at_every_row(rows + own)
        if record.zeros is not None and gradient.logit.any():
            found += record.zeros.solved.influence_on(gradient.logit)
        return found
