"""From estimates and their pieces to standard errors, warnings and a frame."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._errors import InputError, listed, warn
from jaxtrans._fitting.averages.chain_rule import Gradient, Piece, RowInfluence
from jaxtrans._fitting.averages.scenarios import Population, Scenario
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


class Quantity(NamedTuple):
    """An estimate, to first order."""

    value: float
    pieces: list[Piece]
    by_row: np.ndarray | float = 0.0  # each averaged row's departure from the value
    unseen: float = 0.0  # a variance that the pieces do not show

    def times(self, factor: float) -> "Quantity":
        pieces = [piece.times(factor) for piece in self.pieces]
        return Quantity(factor * self.value, pieces, factor * self.by_row, factor**2 * self.unseen)

    def minus(self, other: "Quantity") -> "Quantity":
        pieces, by_row = self.pieces + other.times(-1).pieces, self.by_row - other.by_row
        return Quantity(self.value - other.value, pieces, by_row, self.unseen + other.unseen)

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
        self.doubts: dict[str, list[str]] = {
            m: [] for m in (_GUESSED, _ARBITRARY, _UNDETERMINED, _ONE_CLUSTER)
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
            se, freedom = self._standard_error(quantity, scenarios)
            self.doubts[_ONE_CLUSTER] += [name] * bool(np.isnan(se))
        self.names.append(name)
        self.found.append((quantity.value, se, freedom))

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
            return found.frame(self.record.n_clusters, self.level)

    def _share_in_holes(self, samples: list[Scenario]) -> float:
        """Of the rows whose value, or whose change, depends on a smooth term in a hole."""
        first, *other = (sample.distances for sample in samples)
        differ = map(np.not_equal, first, other[0] if other else itertools.repeat(0))
        in_hole = np.any([np.zeros(len(samples[0].shares), bool), *differ], 0)
        return float(samples[0].shares @ (in_hole * np.nan_to_num(samples[0].chance, nan=1)))

    def _standard_error(self, quantity: Quantity, scenarios: list[Scenario]) -> tuple[float, float]:
        """With its degrees of freedom."""
        record, gradient, rows = self.record, Gradient(self.record), scenarios[0]
        for piece in quantity.pieces:
            gradient.add(piece)
        # The residuals' part of the gradient offsets the levels' errors only in the fit's own rows.
        in_levels = 0.0 if self.rows.is_own else self._in_levels(gradient, is_whole=False)
        influence = self.influence(gradient)
        if self.rows.is_own:
            places = self.rows.positions[slice(None) if rows.members is None else rows.members]
            influence += np.bincount(places, rows.shares * quantity.by_row, len(influence))
            in_levels = self._in_levels(gradient, is_whole=rows.members is None)
        se = np.sqrt(covariance_of(record, influence[:, None])[0])
        freedom = np.array([(record.n_clusters or np.inf) - 1])
        if (reliance := self._reliance(quantity, scenarios)) is not None:
            se, freedom = reliance.adjusted(se, record.n_clusters)
        unseen = quantity.unseen + self._in_holes(quantity) + in_levels
        if record.shrinking_bias is not None:
            unseen += float(record.shrinking_bias.variance(gradient.parts[0]))
        return float(np.sqrt(se[0] ** 2 + unseen)), float(freedom[0])

    def _reliance(self, quantity: Quantity, scenarios: list[Scenario]) -> Reliance | None:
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
            return None
        least = Reliance.least(found)
        # A level of an average is seen as a weighted mean of clusters is, even with their effects.
        return (
            least
            if lower or record.terms.absorbed
            else least._replace(visible=1 - 1 / least.effective)
        )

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
