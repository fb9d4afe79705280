"""From estimates and their pieces to standard errors, warnings and a frame."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._errors import InputError, listed, warn
from jaxtrans._fitting.averages import few_clusters
from jaxtrans._fitting.averages.chain_rule import Gradient, Piece, RowInfluence
from jaxtrans._fitting.averages.scenarios import Population, Scenario
from jaxtrans._fitting.correction.residual_regression import Correction
from jaxtrans._fitting.correction.residual_variance import ResidualVariance
from jaxtrans._fitting.effects.coefficients import Coefficients
from jaxtrans._fitting.evidence.clusters import Reliance
from jaxtrans._fitting.inference import intervals
from jaxtrans._fitting.record import Record

_MOST_GUESSED = 0.05  # a share of the rows
_GUESSED = (
    "The {} of {} is partly a guess: in that share of the rows, it needs a smooth term where "
    "the fit has no rows. Its interval allows for that. Pass as data= only the rows that can be "
    "compared."
)
_ARBITRARY = (
    "The {} of {} is arbitrary: it needs the mean of a group whose rows are all censored on "
    "the same side. Merge that group with another, or pass as data= the rows outside it."
)
_UNDETERMINED = (
    "The {} is NaN for {}: the change leads to rows that the data cannot determine, because "
    "terms are collinear or a cell has no rows."
)
_ONE_CLUSTER = (
    "There is no standard error for the {} of {}, which rests on a single cluster or "
    "uncensored row."
)
_GROSS = (
    "The {} of {} owes most of its error to rows that the fit set aside as gross errors, since a "
    'correction takes every response as true. Mend or drop those rows, or pass method="model".'
)


class Precision(NamedTuple):
    """That of one estimate."""

    se: float
    freedom: float  # Student's
    skew: float = 0.0  # the third cumulant over the variance
    gross: float = 0.0  # the share of the variance that is from rows that were set aside
    critical: float = np.nan  # of the interval that is wanted


class Quantity(NamedTuple):
    """An estimate, to first order."""

    value: float
    pieces: list[Piece]
    by_row: np.ndarray | float = 0.0  # each averaged row's departure from the value
    unseen: float = 0.0  # a variance that the pieces do not show
    corrections: tuple[Correction, ...] = ()
    # Its interval, if that is not symmetric. Any arithmetic drops it.
    interval: Callable[[Precision], tuple[float, float]] | None = None

    def times(self, factor: float) -> "Quantity":
        return Quantity(
            factor * self.value,
            [piece.times(factor) for piece in self.pieces],
            factor * self.by_row,
            factor**2 * self.unseen,
            tuple(correction.times(factor) for correction in self.corrections),
        )

    def minus(self, other: "Quantity") -> "Quantity":
        negated = other.times(-1)
        return Quantity(
            self.value - other.value,
            self.pieces + negated.pieces,
            self.by_row - other.by_row,
            self.unseen + other.unseen,
            self.corrections + negated.corrections,
        )

    def logarithm(self) -> "Quantity":
        return self.times(1 / self.value)._replace(value=float(np.log(self.value)))


def check_possible(record: Record) -> None:
    if record.hosts.several:
        raise InputError(
            "An average covers one process's rows, and its interval needs all of the rows. Use "
            "fit.marginal_effects() without intervals=, or see fit.coefficients."
        )
    if record.kept is None:
        raise InputError(
            "An interval needs the rows of the fit, and the model was saved without them. Save it "
            "with fit.save(path, keep_data=True), or fit it again. Without them, fit.predict and "
            "fit.marginal_effects(data) still give estimates."
        )


def covariance_of(record: Record, influence: np.ndarray) -> np.ndarray:
    """Of some estimates, from every row's influence on each: (rows, estimates)."""
    freedom = record.estimate.freedom * record.n / record.estimate.n
    sample = record.every_row if record.zeros else record.reduction.engine.sample
    return intervals.clustered(sample, record.hosts, influence, freedom)


class Appraisal:
    """Collects the estimates of one call. Without a `level` it finds no standard errors."""

    def __init__(self, record: Record, rows: Population, level: float | None, noun: str) -> None:
        self.record, self.rows, self.level, self.noun = record, rows, level, noun
        self.influence = RowInfluence(record)
        self.names: list[str] = []
        self.found: list[tuple[float, float, float]] = []
        self.intervals: dict[int, tuple[float, float]] = {}  # those that are not symmetric
        self.doubts: dict[str, list[str]] = {
            m: [] for m in (_GUESSED, _ARBITRARY, _UNDETERMINED, _ONE_CLUSTER, _GROSS)
        }

    def add(self, name: str, quantity: Quantity, scenarios: list[Scenario]) -> None:
        """There is one scenario for an average, and the upper and the lower for an effect."""
        record, samples = self.record, [scenario.sample for scenario in scenarios]
        se, freedom = np.nan, np.inf
        if (share := self._share_in_holes(samples)) > _MOST_GUESSED:
            self.doubts[_GUESSED].append(f"{name} ({share:.0%})")
        if not all(scenario.law.is_known.all() for scenario in scenarios):
            self.doubts[_UNDETERMINED].append(name)
        elif any(
            record.predictor.estimable.is_arbitrary(s.x[0], len(s.shares)).any() for s in samples
        ):
            self.doubts[_ARBITRARY].append(name)
            se = np.inf
        elif self.level is not None and np.isinf(quantity.value):
            se = np.inf
        elif self.level is not None and np.isfinite(quantity.value):
            precision = self._precision(quantity, scenarios)
            se = precision.se
            freedom = precision.freedom
            if precision.gross > 0.5:
                self.doubts[_GROSS].append(name)
            if np.isnan(se):
                self.doubts[_ONE_CLUSTER].append(name)
            elif quantity.interval is not None and np.isfinite(se):
                critical = intervals.critical_value(self.level, freedom + 1)
                ends = quantity.interval(precision._replace(critical=critical))
                self.intervals[len(self.names)] = ends
        self.names.append(name)
        self.found.append((quantity.value, se, freedom))

    def add_unknown(self, name: str) -> None:
        self.names.append(name)
        self.found.append((np.nan, np.nan, np.inf))

    def frame(self) -> pd.DataFrame:
        for message, names in self.doubts.items():
            if names:
                warn(message.format(self.noun, listed(list(dict.fromkeys(names)))))
        values, se, freedom = np.reshape(self.found, (-1, 3)).T
        if self.level is None:
            return pd.DataFrame({"estimate": values}, self.names)
        found = Coefficients(
            self.names, values, se, freedom if np.isfinite(freedom).any() else None
        )
        with np.errstate(invalid="ignore"):
            frame = found.frame(self.record.n_clusters, self.level)
        for row, ends in self.intervals.items():
            frame.iloc[row, frame.columns.get_indexer(["lower", "upper"])] = ends
        return frame

    def _share_in_holes(self, samples: list[Scenario]) -> float:
        """Of the rows whose value, or whose change, depends on a smooth term in a hole."""
        first, *other = (sample.distances for sample in samples)
        differ = map(np.not_equal, first, other[0] if other else itertools.repeat(0))
        in_hole = np.any([np.zeros(len(samples[0].shares), bool), *differ], 0)
        return float(samples[0].shares @ (in_hole * np.nan_to_num(samples[0].chance, nan=1)))

    def _precision(self, quantity: Quantity, scenarios: list[Scenario]) -> Precision:
        record = self.record
        rows = scenarios[0]
        residuals = ResidualVariance(record, quantity.corrections)
        influence = residuals.influence
        unseen = quantity.unseen + residuals.unseen + self._in_holes(quantity)
        if not residuals.is_everything:
            through_fit, in_fit = self._through_fit(quantity.pieces, residuals.pieces(), rows)
            influence = influence + through_fit
            unseen += in_fit
        if self.rows.is_own:
            places = self.rows.positions[slice(None) if rows.members is None else rows.members]
            influence = influence + np.bincount(places, rows.shares * quantity.by_row, record.n)
        reliances = [each for side in scenarios for each in few_clusters.of_levels(self.rows, side)]
        if in_group := few_clusters.of_group(self.rows, rows):
            if len(scenarios) == 1:
                reliances += in_group
            elif Reliance.least(in_group).is_hidden:
                # The model's effect rests on all of the clusters, but for the group's covariates.
                unseen += float(np.square(rows.shares * quantity.by_row).sum())
        if quantity.corrections:
            variance = residuals.variance(influence)
        else:
            variance = covariance_of(record, influence[:, None]).item()
        se = np.sqrt([variance])
        freedom = np.array([(record.n_clusters or np.inf) - 1])
        if not residuals.is_everything:
            reliances += self._reliance(quantity, scenarios)
        elif not any(each.is_hidden for each in reliances):
            reliances = []  # the correction's own leverages allow for a few clusters
        if reliances:
            se, freedom = Reliance.least(reliances).adjusted(se, record.n_clusters)
        variance = se[0] ** 2 + unseen
        precision = Precision(float(np.sqrt(variance)), min(freedom[0], residuals.freedom))
        if not quantity.corrections or not variance > 0:
            return precision
        skew = residuals.third_cumulant(influence) / variance
        return precision._replace(skew=skew, gross=residuals.set_aside() / variance)

    def _through_fit(
        self, pieces: list[Piece], offsets: list[Piece], rows: Scenario
    ) -> tuple[np.ndarray, float]:
        """The rows' influence by way of the model, and the variance that it does not show.

        The `offsets` are a correction's, which takes back most of any error in the model.
        """
        record = self.record
        gradient = Gradient(record)
        for piece in pieces:
            gradient.add(piece)
        # The residuals' part of the gradient offsets the levels' errors only in the fit's own rows.
        unseen = 0.0 if self.rows.is_own else self._in_levels(gradient, is_whole=False)
        for piece in offsets:
            gradient.add(piece)
        influence = self.influence(gradient)
        if self.rows.is_own:
            unseen = self._in_levels(gradient, is_whole=rows.members is None)
        if record.shrinking_bias is not None:
            unseen += float(record.shrinking_bias.variance(gradient.parts[0]))
        return influence, unseen

    def _reliance(self, quantity: Quantity, scenarios: list[Scenario]) -> list[Reliance]:
        """On few clusters, as a linear model's estimate would."""
        record, upper = self.record, scenarios[0].sample
        is_slope = quantity.pieces and isinstance(quantity.pieces[0].factors, np.ndarray)
        factors = quantity.pieces[0].sampled_factors if is_slope else upper.shares
        lower = scenarios[1].sample.x if len(scenarios) > 1 else None
        found = [
            clustering.of_change(upper.x[j], lower[j] if lower else None, factors)
            for j, clustering in record.mean_clustering.items()
        ]
        if not found:
            return []
        least = Reliance.least(found)
        if lower or record.terms.absorbed:
            return [least]
        # A level of an average is seen as a weighted mean of clusters is, even with their effects.
        return [least._replace(visible=1 - 1 / least.effective)]

    def _in_holes(self, quantity: Quantity) -> float:
        """The variance from reading curves where they have no rows."""
        record, total = self.record, np.zeros(())
        for piece in quantity.pieces:
            rows = piece.scenario.sample
            if any(each.any() for each in rows.distances):
                slopes = (
                    piece.sampled_factors
                    * rows.chance
                    * rows.stencil.read(piece.integrals.by_centre)
                )
                total = total + slopes * record.regressions[0].unseen(rows.x[0], len(slopes))
        return float(abs(total).sum() ** 2)

    def _in_levels(self, gradient: Gradient, *, is_whole: bool) -> float:
        """The variance from levels whose error no residual shows.

        Those are the ones with a single row. Levels that lie within the clusters are such too,
        unless the average is over all of the fit's rows, among which they vary.
        """
        record, shape, total = self.record, self.record.predictor.shape, 0.0
        tables = [
            gradient.parts[0][shape.block(shape.smooth + k)] for k in range(len(shape.levels))
        ]
        factors = record.terms.categorical + record.terms.absorbed
        for table, noise, variable in zip(
            tables + gradient.effects, self._noise, factors, strict=True
        ):
            is_hidden = (noise >= 1) | (not is_whole and variable.label in record.estimate.nested)
            total += table**2 @ (noise * is_hidden)
        return float(total) * record.error_deviation**2 * record.predictor.form.is_additive

    @functools.cached_property
    def _noise(self) -> list[np.ndarray]:
        """For each factor: the variance of a level's mean error, over that of one error."""
        sizes, effects = (
            map(np.bincount, self.record.rows.sample.x.categorical),
            self.record.predictor.effects,
        )
        return [1 / each for each in sizes] + (effects.noise if effects else [])
