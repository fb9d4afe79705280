"""A fit's model and regressions in the core's terms, so that a statistic can be resampled."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxtrans._core.design.factors import Grouping
from jaxtrans._core.design.lone_rows import lone_noise
from jaxtrans._core.inference.refitting import (
    ProblemRows,
    Regressions,
    can_probe,
    recoverable_probe,
)
from jaxtrans._core.inference.statistic import FactorRows, Statistic, factor_starts, hidden_errors
from jaxtrans._core.model.fitted_model import FittedModel, FittedPart, LevelNoise
from jaxtrans._errors import InputError
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.record import Record
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._fitting.two_part.zero_part import is_positive
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._prediction.conditional import numbers_of
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.runner import as_array, to_host


def _part(predictor: Predictor) -> FittedPart:
    function = predictor.function()
    if predictor.interactions is not None:
        function = function._replace(products=predictor.interactions.products(None))
    # A fit has rows in every level of a category, and only absorbed effects widen its errors.
    zero = as_array(np.zeros(()))
    noise = [LevelNoise(as_array(np.ones(levels)), zero) for levels in predictor.shape.levels]
    if (effects := predictor.effects) is not None:
        function = function._replace(effects=tuple(map(as_array, effects.values)))
        usual = as_array(np.array(effects.usual_noise / len(effects.noise)))
        noise += [LevelNoise(as_array(variances), usual) for variances in effects.noise]
    return FittedPart(function, None, tuple(noise))


def fitted_model(record: Record) -> FittedModel:
    mean = record.predictor
    scale = None if mean.scale is None else _part(mean.scale)
    logit = None if record.zeros is None else _part(record.zeros.predictor)
    fitted = FittedModel(mean.transformation, numbers_of(record.law), _part(mean), scale, logit)
    return jax.tree.map(lambda leaf: np.array(leaf, float), fitted)


def _restoring(whole: Reduction) -> Array | None:
    if whole.aliasing is None:
        return None
    return as_array(whole.restoring.astype(whole.engine.dtype))


@stage
@rolled
def _value(statistic: Statistic, theta: Array, ones: Array) -> Array:
    return statistic.value(statistic.regressions, ones, theta, None)


@stage
@rolled
def _influence(statistic: Statistic, theta: Array, on_theta: list[Array]) -> tuple[Array, Array]:
    _, (rows, unseen) = statistic.influence(theta, None, on_theta, lambda *both: both)
    return rows.swapaxes(0, 1), unseen


class RecordedStatistic:
    """Its engines have no spare places, so that it can be differentiated in reverse."""

    def __init__(self, record: Record, traced: Callable[[Record, FittedModel], Closure]) -> None:
        """`traced` gives the statistic, for a record and a model like it."""
        if record.hosts.several:
            raise InputError(
                "A statistic takes the weights of all of the rows, and they are divided among "
                'processes. Fit with shard="resamples", or use jt.bootstrap.'
            )
        self.record = exact = record.without_spare_places
        self.every_row = exact.zeros.solved.engine if exact.zeros else exact.reduction.engine
        regressions = self._regressions()
        model = fitted_model(exact)
        if regressions.probe is not None:
            size = exact.predictor.shape.size + exact.reduction.engine.products
            misses = np.zeros(size + sum(exact.predictor.shape.absorbed))
            model = model._replace(misses=as_array(misses))
        with host_settings():
            function = traced(exact, model)
        self.statistic = Statistic(function, model, regressions, self._factors(), record.n)
        if record.informative is not None or record.estimate.nested or record.rows.sample.units:
            linear = np.reshape(record.rows.sample.x.linear, (-1, record.estimate.n))
            noise = lone_noise(linear, exact.predictor.grids.linear_scale)
            hidden = self.every_row.run(hidden_errors, self.statistic, noise)
            self.statistic = dataclasses.replace(self.statistic, hidden=hidden)

    def _factors(self) -> list[FactorRows]:
        record = self.record
        sample = record.every_row
        x = record.encoded(sample.table if record.zeros else None)
        ways = sample.dependent(record.hosts)
        factors = []
        for factor, start in zip(x.factors, factor_starts(record.predictor.shape), strict=True):
            levels = Grouping(self.every_row.place(factor.codes, np.int32), factor.size)
            is_nested = any(factor.is_within(way, record.hosts) for way in ways)
            factors.append(FactorRows(levels, as_array(np.array(is_nested)), start))
        return factors

    def _regressions(self) -> Regressions:
        record = self.record
        mean = record.reduction.engine
        informative = record.informative
        positive = np.flatnonzero(is_positive(record.every_row)) if record.zeros else None

        def rows_of(engine: Engine, kept: np.ndarray | None) -> ProblemRows:
            if engine is self.every_row:
                return ProblemRows(engine.problem)
            positions = np.arange(record.n) if positive is None else positive
            positions = positions if kept is None else positions[kept]
            return ProblemRows(engine.problem, engine.place(positions, np.int32))

        zeros = record.zeros
        return Regressions(
            search=rows_of(record.engine, informative),
            whole=None if record.engine is mean else rows_of(mean, None),
            logit=None if zeros is None else zeros.solved.logit,
            is_informative=None if informative is None else mean.place(informative, bool),
            probe=mean.run(recoverable_probe, mean.problem) if can_probe(mean.problem) else None,
            restoring=(
                _restoring(record.reduction),
                None if zeros is None else _restoring(zeros.solved.whole),
            ),
        )

    @property
    def _theta(self) -> np.ndarray:
        return self.record.engine.theta(self.record.estimate.theta)

    def value(self) -> np.ndarray:
        """In the original sample, as a vector."""
        ones = self.every_row.place(np.ones(self.record.n))
        return np.asarray(to_host(self.every_row.run(_value, self.statistic, self._theta, ones)))

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, entries); and the variance that it does not show."""
        engine = self.every_row
        on_theta = self.record.at_every_row(self.record.rows.influence)
        placed = [engine.place(column) for column in on_theta.T]
        rows, unseen = engine.run(_influence, self.statistic, self._theta, placed)
        return engine.rows(rows), np.asarray(to_host(unseen))
