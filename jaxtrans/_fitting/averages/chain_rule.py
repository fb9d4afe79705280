"""Each fitted row's influence on an average.

A row moves an average through θ̂, through the coefficients of m, of log σ and of the logit, and
through the error law. Autodiff gives the derivatives of Λ and each row's influence on those
parameters, and the chain rule here adds them up.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxtrans._core.inference.row_effects import FittedRows, positions_among, whole_influence
from jaxtrans._data.columns import Columns
from jaxtrans._fitting.averages.integrals import Integrals
from jaxtrans._fitting.averages.scenarios import Scenario, sampled_rows
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.record import Record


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
        if not self.record.predictor.form.is_additive:
            # Such a model is G on the scale of Λ, which θ takes to the working scale.
            self.theta += [factors[0] @ drift for drift in self.record.predictor.drifts(fitted)]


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
    def _rows(self) -> FittedRows:
        record = self.record
        engine = record.reduction.engine
        on_theta = [engine.place(column) for column in record.rows.influence.T]
        if record.law_points is not None:
            return FittedRows(engine.layout, on_theta, None, None)
        among = (record.law.atoms.astype(engine.dtype), engine.place(record.rows.errors))
        positions = engine.run(positions_among, engine.layout, *among)
        return FittedRows(engine.layout, on_theta, engine.place(self._shares), positions)

    @functools.cached_property
    def _sample(self) -> tuple[np.ndarray, list[Columns], np.ndarray]:
        """Some residuals' places and covariates, and the derivatives in θ of their responses."""
        record, sample = self.record, self.record.rows.sample
        rows = sampled_rows(record, len(sample.y))
        tangents = np.stack(list(record.predictor.tangents(sample.y[rows])), 1)
        return rows, [x.take(rows) for x in sample.parts], tangents

    def _add_residuals(self, gradient: Gradient) -> None:
        """The law is that of the residuals, and a row moves all of them."""
        fitted = self.record.rows
        rows, x, tangents = self._sample
        errors = fitted.residuals[rows]
        spread = 1 if fitted.spread is None else fitted.spread[rows]
        slopes = np.interp(errors / spread, self.record.law.atoms, gradient.law[1])
        pull = self._shares[rows] / self._shares[rows].sum() * slopes / spread
        gradient.through_fit(x, fitted.fitted[rows], -pull, -pull * errors)
        gradient.theta += pull @ tangents

    def on_devices(self, gradient: Gradient) -> Iterator[tuple[Engine, Array]]:
        """That of the positive rows, and any of every row by way of the logit.

        The gradient gains the terms that the residuals add.
        """
        record = self.record
        law = record.law
        by_law = None
        if (points := record.law_points) is not None:
            values = np.interp((points[1:] + points[:-1]) / 2, law.atoms, gradient.law[0])
            by_law = np.r_[gradient.law[1] @ (law.mass * law.atoms), values]
        elif gradient.law[1].any():
            self._add_residuals(gradient)
        engine = record.reduction.engine
        parts = [record.reduction.for_engine(gradient.parts[0]), *gradient.parts[1:]]
        at_theta = engine.influence_on(self._linearisation, parts, gradient.effects, by_law)
        rest = (engine.theta(gradient.theta), gradient.law[0].astype(engine.dtype))
        yield engine, engine.run(whole_influence, self._rows, at_theta, *rest)
        if record.zeros is not None and gradient.logit.any():
            yield record.zeros.solved.engine, record.zeros.solved.influence_on(gradient.logit)

    def __call__(self, gradient: Gradient) -> np.ndarray:
        """For every row, with any zeros."""
        positive, *logit = (engine.rows(rows) for engine, rows in self.on_devices(gradient))
        return sum(logit, self.record.at_every_row(positive))
