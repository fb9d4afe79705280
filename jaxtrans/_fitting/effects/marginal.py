"""Average marginal effects on the mean of y, and their standard errors.

An effect is the average, over some rows and over the residuals e, of a change in Λ⁻¹(m̂ + σ̂·e). A
row of the fit moves it through θ̂, through the coefficients, by being one of the residuals, and by
being one of the rows that are averaged over. The chain rule adds those up to the row's influence.
"""

import functools

import numpy as np
import pandas as pd

from jaxtrans._core.outcome import affine_tangent
from jaxtrans._data.columns import Columns
from jaxtrans._data.table import Table
from jaxtrans._errors import InputError, warn
from jaxtrans._fitting import intervals
from jaxtrans._fitting.effects.coefficients import Coefficients
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.slopes import Contrast, contrasts
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.runner import to_host

_MOST_ROWS = 20_000  # at which the derivatives are taken


def marginal_effects(record: Record, given: Table | None, level: float | None) -> pd.DataFrame:
    """Over the `given` rows or the fit's. Without a `level`, there is only the estimate."""
    if level is not None:
        _check_possible(record)
        record = record.on_engine_tables()
    table = record.rows.sample.table if given is None else given
    complete = np.isfinite(record.conditional(table).mean())
    if not complete.any():
        raise InputError("No row has all of the covariates, so there is nothing to average over.")
    table = table.take(record.terms.columns, np.flatnonzero(complete))
    weights = record.rows.sample.weights if given is None else None
    shares = np.ones(len(table)) if weights is None else weights[complete]
    shares = shares / shares.sum()

    @functools.lru_cache(2)
    def mean(rows: Table) -> np.ndarray:
        return record.conditional(rows, quiet=True).mean()

    effects, errors = {}, []
    for contrast in contrasts(record.terms, table):
        rows = (mean(contrast.upper) - mean(contrast.lower)) / contrast.step
        effects[contrast.name] = effect = shares @ rows
        if level is not None and np.isfinite(effect):
            influence, unseen = _influence(record, contrast, shares)
            if given is None:
                influence[complete] += shares * (rows - effect)
            variance = intervals.sandwich(
                record.reduction.engine, influence[:, None], record.estimate.freedom
            )
            errors.append(np.sqrt(variance.item() + unseen))
        else:
            errors.append(np.nan)
    if unknown := [name for name, effect in effects.items() if np.isnan(effect)]:
        warn(
            f"The effect is NaN for {', '.join(unknown)}: the change leads to rows that the data "
            "cannot determine, because terms are collinear or a cell has no rows."
        )
    if level is None:
        return pd.DataFrame({"estimate": pd.Series(effects, dtype=float)})
    found = Coefficients(list(effects), np.array(list(effects.values())), np.array(errors))
    return found.frame(record.estimate.n_clusters, level)


def _check_possible(record: Record) -> None:
    if Hosts(record.options.row_mesh).several:
        raise InputError(
            "Marginal effects cover one process's rows, and their intervals need all of the rows. "
            "Leave out intervals=, or see fit.coefficients."
        )
    if record.law.hides_mean:
        raise InputError(
            "Censoring hides a tail of the error law, so the mean of y is an extrapolation whose "
            "error the data cannot measure. Leave out intervals=, or see fit.coefficients."
        )


class _Gradient:
    """An effect's derivatives in θ and in the coefficients of m and log σ, as they are added up."""

    def __init__(self, record: Record) -> None:
        self.record, self.theta = record, np.zeros(len(record.estimate.theta))
        self.parts = [np.zeros(predictor.shape.size) for predictor in record.predictors]

    def through_fit(self, x: list[Columns], fitted: np.ndarray, *factors: np.ndarray) -> None:
        """Add those of factors·m̂, and then of factors·log σ̂, at some rows."""
        record = self.record
        for j, predictor in enumerate(record.predictors):
            self.parts[j] += predictor.gradient(x[j], factors[j])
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
        return float(lone @ lone) * record.estimate.scale**2 * record.predictor.form.is_additive

    def influence(self) -> np.ndarray:
        whole, (mean, *scale) = self.record.reduction, self.parts
        mean = mean @ whole.restored(np.eye(whole.engine.shape.size))
        rows, along = whole.engine.influence_on(self.record.estimate.theta, [mean, *scale])
        return rows + self.record.rows.influence @ (self.theta + along)


def _influence(record: Record, contrast: Contrast, shares: np.ndarray) -> tuple[np.ndarray, float]:
    """That of each row of the fit, with the averaged rows held fixed; and the `unseen` variance."""
    some = np.random.default_rng(0).permutation(len(shares))[:_MOST_ROWS]
    factors = (shares / contrast.step)[some] / shares[some].sum()
    atoms, mass = record.law.merged
    atoms, mass = np.r_[record.law.atoms[0], atoms, record.law.atoms[-1]], np.pad(mass, 1)
    gradient, by_error = _Gradient(record), np.zeros((2, len(atoms)))
    for signed, whole in [(factors, contrast.upper), (-factors, contrast.lower)]:
        table = whole.take(record.terms.columns, some)
        law = record.conditional(table, quiet=True)
        y, slopes = law.responses(atoms)
        spread = 1 if law.spread is None else law.spread
        x = [terms.encode(terms.evaluate(table)) for terms in record.terms.parts]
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
    return weights * (effects - weights @ effects) + gradient.influence(), gradient.unseen()
