"""All that is known about one fit. `Fit` is its public face, and the output is made from it."""

import dataclasses
import functools
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._data.columns import Columns
from jaxtrans._data.sample import Sample
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError
from jaxtrans._fitting.checking import calibration, coverage, findings, sensitivity
from jaxtrans._fitting.checking.advice import Advice
from jaxtrans._fitting.checking.scores import Theta
from jaxtrans._fitting.checking.view import View
from jaxtrans._fitting.effects.coefficients import Coefficients, coefficients, covariance
from jaxtrans._fitting.effects.components import AdditivePart, Component, Curves
from jaxtrans._fitting.effects.hole_errors import errors_in_holes
from jaxtrans._fitting.effects.term_tests import TermTest, TermTester
from jaxtrans._fitting.effects.windows import windows
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.evidence.clusters import Clustering, EvidenceUnits
from jaxtrans._fitting.evidence.separation import closed_ends
from jaxtrans._fitting.fitted_law import law_of
from jaxtrans._fitting.inference import intervals
from jaxtrans._fitting.interactions.shrinking_bias import ShrinkingBias
from jaxtrans._fitting.interactions.strengths import tried_pairs
from jaxtrans._fitting.keeping import predictor_of
from jaxtrans._fitting.panels import choice, doubts
from jaxtrans._fitting.redundancy import singletons
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._fitting.two_part.zero_part import ZeroPart, is_positive
from jaxtrans._prediction.conditional import Conditional
from jaxtrans._prediction.left_out import used_variables
from jaxtrans._prediction.new_rows import regression_at, scale_at
from jaxtrans._prediction.pair_maps import TriedPair, note_unseen
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.row_doubts import RowDoubts
from jaxtrans._prediction.slopes import Steps, steps_of
from jaxtrans._prediction.support import Region, distances, regions_of
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.runner import as_array


@dataclasses.dataclass(frozen=True)
class RowResults:
    """The rows of a fit and its results for each, on the working scale."""

    sample: Sample
    fitted: np.ndarray
    residuals: np.ndarray
    influence: np.ndarray
    spread: np.ndarray | None = None  # σ(X), relative to its root mean square
    set_aside: np.ndarray | None = None  # which rows are taken for gross errors
    drawn: np.ndarray | None = None  # if censored: a draw of each error from its interval

    @property
    def errors(self) -> np.ndarray:
        """Independent of the covariates, if the model holds."""
        if self.drawn is not None:
            return self.drawn
        return self.residuals if self.spread is None else self.residuals / self.spread

    @property
    def departures(self) -> np.ndarray:
        """The `errors` times σ(X): the residuals, with a draw for any that is censored."""
        return self.errors if self.spread is None else self.errors * self.spread


@dataclasses.dataclass
class Record:
    """The cached parts are computed from the rows when first needed, or set from a saved file."""

    terms: Terms
    options: Options
    estimate: Estimate
    predictor: Predictor
    kept: RowResults | None
    warnings: list[str]
    zeros: ZeroPart | None = None  # with it, all else is about the positive rows

    @property
    def rows(self) -> RowResults:
        if self.kept is None:
            raise InputError(
                "This needs the rows of the fit, and the model was saved without them. Save it "
                "with fit.save(path, keep_data=True), or fit it again."
            )
        return self.kept

    @property
    def every_row(self) -> Sample:
        """With any zeros."""
        return self.rows.sample.every_row

    @property
    def n(self) -> int:
        """The number of rows, with any zeros."""
        return self.estimate.n if self.zeros is None else self.zeros.counts.n

    @property
    def n_clusters(self) -> int | None:
        """In the way that has the fewest, with any zeros."""
        return self.estimate.n_clusters if self.zeros is None else self.zeros.counts.n_clusters

    def at_every_row(self, values: np.ndarray, for_zeros: float = 0.0) -> np.ndarray:
        """A result for each positive row, with a value for any zeros."""
        if self.zeros is None:
            return values
        found = np.full((self.n, *values.shape[1:]), for_zeros)
        found[is_positive(self.every_row)] = values
        return found

    @property
    def hosts(self) -> Hosts:
        return Hosts(self.options.row_mesh)

    @functools.cached_property
    def reduction(self) -> Reduction:
        """Its engine makes the regression on all of the rows."""
        reduction = choice.for_regression(self.rows.sample, self.options)
        reduction.engine.prepare().settle(self.estimate.theta)
        return reduction

    @functools.cached_property
    def informative(self) -> np.ndarray | None:
        return singletons.informative(self.rows.sample, self.hosts)

    @functools.cached_property
    def engine(self) -> Engine:
        """That of θ̂."""
        found = choice.for_theta(self.reduction, self.informative, self.options)
        return (
            found.engine
            if found is self.reduction
            else found.engine.prepare().settle(self.estimate.theta)
        )

    @functools.cached_property
    def allowance(self) -> intervals.Allowance:
        """For the coefficients."""
        sample = self.engine.sample
        return intervals.Allowance.of(sample, sample.ways, self.estimate.freedom, self.hosts)

    def on_engine_tables(self) -> "Record":
        """The same fit, laid out as its engine is; a saved one's tables may be of another size."""
        whole, theta = self.reduction, self.estimate.theta
        zeros = self.zeros and self.zeros.on_engine_tables()
        is_laid_out = whole.shape == self.predictor.shape and zeros is self.zeros
        if (pairs := self.predictor.interactions) is not None:
            kept = whole.engine.crossing().kept
            is_laid_out &= np.array_equal(
                np.array(kept[:2])[:, kept.is_used], [pairs.first, pairs.second]
            )
        if is_laid_out:
            return self
        outcome, estimable = whole.engine.outcome(theta), self.predictor.estimable
        predictor = predictor_of(whole, theta, outcome, estimable)
        record = dataclasses.replace(self, predictor=predictor, zeros=zeros)
        record.reduction, record.law = whole, self.law
        return record

    @functools.cached_property
    def without_spare_places(self) -> "Record":
        """The same fit, on engines that are `exact`."""
        theta = self.estimate.theta
        zeros = None if self.zeros is None else self.zeros.without_spare_places()
        exact = dataclasses.replace(self, zeros=zeros)
        exact.law = self.law
        exact.reduction = self.reduction.without_spare_places()
        exact.reduction.engine.settle(theta)
        exact = exact.on_engine_tables()
        exact.informative = self.informative
        is_shared = self.engine is self.reduction.engine
        exact.engine = exact.reduction.engine if is_shared else self.engine.exact().settle(theta)
        return exact

    @functools.cached_property
    def _covariances(self) -> list[np.ndarray]:
        found = (self.estimate, self.predictor, self.rows.influence)
        return covariance(self.reduction, self.allowance.factor, *found)

    @functools.cached_property
    def coefficients(self) -> list[Coefficients]:
        """Of m, and of any scale."""
        sample, estimate = self.rows.sample, self.estimate
        # Only m can have redundant terms, or a level whose one row has no residual.
        own = [(estimate.aliased, estimate.unbounded, estimate.scale), ([], [], 0.0)]
        parts = zip(self.terms.parts, sample.parts, self.predictors, self._covariances, strict=True)
        found = [
            coefficients(terms, x, self.hosts, predictor, matrix, *own[j]).without(
                terms.effect_names
            )
            for j, (terms, x, predictor, matrix) in enumerate(parts)
        ]
        return [
            part.resting_on(each.reliance, each.units.n_clusters) if each else part
            for part, each in zip(found, self.clustering, strict=True)
        ]

    @functools.cached_property
    def clustering(self) -> list[Clustering | None]:
        """For m and any scale."""
        sample, hosts = self.rows.sample, self.hosts
        units = EvidenceUnits.of(sample, closed_ends(sample, self.options.family), hosts)
        parts = range(len(sample.parts))
        return [Clustering.of(j, sample, units, self.estimate.aliased, hosts) for j in parts]

    @functools.cached_property
    def support(self) -> list[list[Region]]:
        """For m and any scale; empty for a model that was saved without this or its rows."""
        if self.kept is None:
            return [[] for _ in self.terms.parts]
        closed = closed_ends(self.kept.sample, self.options.family)
        both = zip(self.terms.parts, self.kept.sample.parts, strict=True)
        return [regions_of(terms, x, closed, self.hosts) for terms, x in both]

    @functools.cached_property
    def steps(self) -> dict[str, Steps]:
        """Of the marginal effects; empty as `support` is."""
        return {} if self.kept is None else steps_of(self.terms, self.every_row.table, self.hosts)

    def is_unsupported(self, table: Table) -> np.ndarray:
        """Which of some rows lie in a hole of m, or in a group that is wholly censored."""
        x = self.encoded(table)
        arbitrary = self.predictor.estimable.is_arbitrary(x, len(table))
        return np.any([arbitrary, *distances(self.support[0], self.terms, x)], 0)

    def _kurtosis(self) -> float:
        errors = self.rows.errors if self.usual is None else self.rows.errors[self.usual]
        rows, second, fourth = self.hosts.even_moments(errors / (self.estimate.scale or 1))
        return float(rows * fourth / (second**2 or 1))

    @functools.cached_property
    def regressions(self) -> list[AdditivePart]:
        """m, and any log σ."""
        estimate = self.estimate
        # Satterthwaite's degrees of freedom, for errors that are at least as heavy as normal ones.
        noise = (max(self._kurtosis(), 3) - 1) / (2 * estimate.size)
        deviation = estimate.scale * self.predictor.unit
        variance = deviation**2 / estimate.size * self.predictor.form.is_additive
        found = []
        for j, terms in enumerate(self.terms.parts):
            is_mean, clustering = j == 0, self.clustering[j]
            regression = AdditivePart(
                terms,
                self.predictors[j],
                self._covariances[j],
                aliased=estimate.aliased * is_mean,
                windows=windows(self.reduction) if is_mean else [None] * len(terms.smooth),
                noise=noise,
                variance=variance * is_mean,
                regions=self.support[j],
                unknown=(clustering.unknown if clustering else []) + estimate.unbounded * is_mean,
            )
            found.append(regression)
        return found

    @functools.cached_property
    def components(self) -> list[list[Component | Curves]]:
        """For m and any scale, one for each of the `smooth_terms`."""
        return [regression.components() for regression in self.regressions]

    @functools.cached_property
    def term_tests(self) -> list[TermTest] | None:
        """None for a model that was saved without them."""
        return self.tested_terms()

    def tested_terms(self) -> list[TermTest]:
        sample = self.rows.sample
        if not self.terms.names:
            return []
        regression = self.on_engine_tables().regressions[0]
        holds_lines = self.options.smoother.degree == 1
        few = self.clustering[0].few if self.clustering[0] else {}
        given = (self.estimate, self.hosts, holds_lines, few, self.allowance)
        return TermTester(regression, sample, *given).tests()

    @property
    def predictors(self) -> list[Predictor]:
        """Of m, and of any scale."""
        return [self.predictor, *filter(None, [self.predictor.scale])]

    def with_profile(self) -> Estimate:
        """Losses that the search did not need are found when first wanted; a spline has none."""
        estimate = self.estimate
        is_whole = len(estimate.losses) and not np.isnan(estimate.losses).any()
        if not is_whole and not self.options.family.is_nonparametric:
            grid, losses = self.engine.profile()
            self.estimate = dataclasses.replace(estimate, grid=grid, losses=losses)
        return self.estimate

    @functools.cached_property
    def law(self) -> ErrorLaw:
        rows, given, used = self.rows, self.rows.sample.weights, self.informative
        errors, weights = rows.errors, np.ones(len(rows.residuals)) if given is None else given
        if used is not None:
            errors, weights = errors[used], weights[used]
        estimate, effects = self.estimate, self.predictor.effects
        if effects is not None:
            # Each further group has one effect fewer. Weights do not change the levels' share.
            share = (estimate.freedom - effects.groups + 1) / (estimate.n - estimate.n_alone)
            estimate = dataclasses.replace(estimate, freedom=max(share, 0) * estimate.size)
        return law_of(errors, weights, self.terms, estimate, self.hosts)

    @property
    def error_deviation(self) -> float:
        """Of the errors, on the working scale. Absorbed effects take a share of the residuals'."""
        estimate = self.estimate
        taken = estimate.freedom / (estimate.n - estimate.n_alone) * bool(self.terms.absorbed)
        return float(estimate.scale / np.sqrt(max(1 - taken, 0.25)))

    @functools.cached_property
    def recorded_range(self) -> tuple[float, float]:
        """That of y's recorded values, on each side where some row is known only to lie beyond."""
        sample = self.rows.sample
        if not sample.bounds:
            return -np.inf, np.inf
        (lower, upper), (has_lower, has_upper) = (
            sample.bounds,
            closed_ends(sample, self.options.family),
        )
        low, high = upper.min(), lower.max()
        is_open = (upper[~has_lower] <= low).any(), (lower[~has_upper] >= high).any()
        return float(low) if is_open[0] else -np.inf, float(high) if is_open[1] else np.inf

    @functools.cached_property
    def law_points(self) -> np.ndarray | None:
        """The errors between which a likelihood holds its law; None if none is fitted."""
        if not self.options.rule.fits_law:
            return None
        errors = self.reduction.engine.outcome(self.estimate.theta).errors
        return None if errors is None else np.asarray(errors.points)

    @functools.cached_property
    def level(self) -> np.ndarray:
        """The fitted values, without the effects of a panel, which hold a share of each error."""
        x, predictor = self.rows.sample.x, self.predictor
        level = self.rows.fitted
        if predictor.effects:
            level = level - x.read(predictor.effects.values)
        for k in range(len(x.levels) * predictor.form.is_additive):
            if biases_likelihood(x.levels[k], self.estimate.n):
                level = (
                    level
                    - predictor.coefficients[predictor.shape.block(predictor.shape.smooth + k)][
                        x.categorical[k]
                    ]
                )
        return level

    @functools.cached_property
    def agreement(self) -> findings.Finding | None:
        """Of the within criterion's moments."""
        return doubts.agreement(self.engine, self.estimate) if self.options.rule.is_within else None

    @property
    def usual(self) -> np.ndarray | None:
        """The rows that say something about the errors; None if all do."""
        aside, used = self.rows.set_aside, self.informative
        return used if aside is None else ~aside & (True if used is None else used)

    @functools.cached_property
    def view(self) -> View:
        """Those rows, for the checks."""
        view = View.of(self.rows.sample, self.hosts, self.level, self.rows.errors, self.usual)
        return view._replace(interactions=self.predictor.interactions)

    @functools.cached_property
    def pairs(self) -> list[TriedPair]:
        """Of any interactions, the strongest first."""
        if (effects := self.predictor.interactions) is None:
            return []
        noisier = self.reduction.engine.design_effects()
        return tried_pairs(self.rows.sample, self.view, effects, self.estimate, noisier)

    @functools.cached_property
    def shrinking_bias(self) -> ShrinkingBias | None:
        noise = self.estimate.scale**2 / self.estimate.size
        return ShrinkingBias(self.reduction, noise) if self.predictor.interactions else None

    @functools.cached_property
    def least_covered(self) -> list[coverage.Group | None]:
        return coverage.least_covered(self.view)

    @functools.cached_property
    def check(self) -> findings.Check | None:
        """None for a model that was saved without one."""
        return self.checked()

    @property
    def is_theta_sound(self) -> bool:
        """Whether θ̂ is identified, inside Θ, and not far from where a remedy would take it."""
        return self.estimate.is_informative and not (self.check and self.check.is_sensitive)

    def checked(self) -> findings.Check:
        check = self.check_of_errors
        if self.zeros is None:
            return check
        sample = self.every_row
        log_odds = self.zeros.log_odds
        view = calibration.view_of(sample, self.hosts, log_odds, self.terms)
        advice = Advice(self.terms, self.options, self.estimate.n)
        tests = [*check.findings, *calibration.zero_tests(view, sample, log_odds, advice)]
        group = check.group
        if not sample.bounds:  # a censored y cannot be set against an interval
            group = calibration.least_covered(view, self.conditional(None, quiet=True), sample)
        return findings.Check(tests, group, check.moves)

    @functools.cached_property
    def check_of_errors(self) -> findings.Check:
        """All of the check but that of any logit."""
        estimate, view = self.estimate, self.view
        influence = np.stack(list(map(view.column, self.rows.influence.T)))
        moves, spread = self.moves()
        if self.rows.sample.bounds:
            # A drawn error follows the fitted model, whatever θ̂ is.
            moves = moves * view.column(np.equal(*self.rows.sample.bounds))
        theta = Theta(influence, moves, estimate.covariance, 1 - len(spread) / estimate.n)
        if not all(np.isfinite(part).all() for part in theta) or estimate.on_bound.any():
            theta = Theta._make(map(np.zeros_like, theta))
        advice = Advice(self.terms, self.options, estimate.n)
        tests = findings.tests(view, self.rows.sample, theta, spread, advice)
        tests += filter(None, [self.agreement])
        check = findings.Check(tests, coverage.worst(self.least_covered))
        if not sensitivity.applies(self.terms, self.options, estimate):
            return check
        is_normal = not self.options.rule.needs_signal
        profile = sensitivity.SmallProfile(view, self._responses, self.predictor, is_normal)
        widths = np.asarray(self.engine.default_space.stretch(as_array(estimate.theta)))
        moved = sensitivity.theta_moves(check, profile, self.rows.sample, estimate, widths)
        return dataclasses.replace(check, moves=moved)

    @property
    def _responses(self) -> np.ndarray:
        """At the `view`'s rows. A censored one is drawn from its interval."""
        rows = self.rows
        y = self.view.column(rows.sample.y)
        if rows.drawn is None:
            return y
        drawn = self.predictor.inverse(self.view.column(rows.fitted + rows.departures))
        return np.where(self.options.family.admits(drawn), drawn, y)

    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """At the `view`'s rows, the working response's derivatives in θ, and σ(X)."""
        view = self.view
        spread = self.rows.spread
        moves = np.stack(list(self.predictor.tangents(view.column(self.rows.sample.y))))
        return moves, np.ones(len(view.errors)) if spread is None else view.column(spread)

    def interval(self) -> np.ndarray:
        """The default 95% interval: (parameters, 2)."""
        return intervals.wald_interval(self.estimate, self.estimate.covariance, 0.95)

    # In these, `part` counts the terms' `every_part`.

    def is_logit(self, part: int) -> bool:
        return part == len(self.terms.parts)

    def components_of(self, part: int) -> list[Component | Curves]:
        return (
            self.zeros.components if self.zeros and self.is_logit(part) else self.components[part]
        )

    @property
    def mean_clustering(self) -> dict[int, Clustering]:
        """That of m and of any logit, by part."""
        both = {
            0: self.clustering[0],
            len(self.terms.parts): self.zeros.clustering if self.zeros else None,
        }
        return {part: found for part, found in both.items() if found}

    def tests_of(self, part: int) -> list[TermTest]:
        """A scale has none, as its terms are shrunk."""
        if self.zeros and self.is_logit(part):
            return self.zeros.term_tests
        return [] if part else self.term_tests or []

    def clusters_of(self, part: int) -> int | None:
        return self.n_clusters if self.is_logit(part) else self.estimate.n_clusters

    def coefficient_table(self, part: int = 0) -> pd.DataFrame:
        if self.zeros and self.is_logit(part):
            return self.zeros.coefficients.frame(self.n_clusters)
        found, predictor = self.coefficients[part].frame(self.estimate.n_clusters), self.predictor
        slope = predictor.slope / predictor.unit if predictor.form.is_additive else 1
        return found if part else found.assign(transformed=found["estimate"] * slope)

    def component_table(self, term: int, level: float = 0.95, part: int = 0) -> pd.DataFrame:
        """`term` counts the `smooth_terms`. Curves by level have the level first in their index."""
        smooth = self.terms.every_part[part].smooth_terms[term]
        found = self.components_of(part)[term]
        how = ([variable.label for variable in smooth.variables], level, self.clusters_of(part))
        if isinstance(found, Component):
            return found.frame(*how)
        assert smooth.by is not None
        frames = {name: found.curve(name).frame(*how) for name in found.levels}
        return pd.concat(frames, names=[smooth.by.short_label])

    def ace(self) -> pd.DataFrame:
        if self.terms.absorbed:
            raise InputError(
                "ACE would take the noise in the absorbed effects for signal. Use fit.check()."
            )
        y, curve = self.reduction.engine.ace(self.estimate.theta)
        both = {"ace": curve, "fitted": self.predictor.working(y)}
        return self.predictor.transformed(pd.DataFrame(both, pd.Index(y, name="y")))

    @functools.cached_property
    def unused_columns(self) -> set[str]:
        """Those that are only in terms that were left out as redundant."""
        if not self.estimate.aliased and not (self.zeros and self.zeros.counts.aliased):
            return set()
        used = list(used_variables(self.terms, self.predictor))
        used += self.terms.scale.variables if self.terms.scale else []
        used += used_variables(self.zeros.terms, self.zeros.predictor) if self.zeros else []
        return set(self.terms.columns).difference(*(variable.columns for variable in used))

    def conditional(
        self,
        table: Table | None,
        quiet: bool = False,
        doubts: RowDoubts | None = None,
        moved: Collection[str] = (),
    ) -> Conditional:
        """The law of y at the rows of a table, or at those of the fit.

        A caller that passes `doubts` has them filled in, and does the warning itself. If an effect
        has `moved` some columns, those that were left out as redundant follow them.
        """
        zeros = self.zeros
        positive = unseen = None
        if table is None and zeros is not None:
            return dataclasses.replace(self._fitted_with_zeros, quiet=quiet)
        if table is None:
            centre, spread = self.rows.fitted, self.rows.spread
        else:
            noted = None if quiet else doubts or RowDoubts()
            at, regions = (self.terms, self.predictor, table), [[]] if quiet else self.support
            following = self.unused_columns.difference(moved) if moved else set()
            ranges = zeros.ranges[0] if zeros else None
            centre = regression_at(*at, regions[0], noted, ranges, following)
            spread = scale_at(*at, regions[-1], noted, zeros.ranges[-1] if zeros else None)
            if zeros is not None:
                positive = zeros.chance_at(table, noted, following)
            if noted is not None and self.terms.partners:
                note_unseen(self.pairs, self.encoded(table), noted)
            if noted is not None and doubts is None:
                unseen = errors_in_holes(*at, self.support[0], noted)
                noted.warn()
        effects = self.predictor.effects
        widening = None if effects is None else effects.widening(self.encoded(table))
        return Conditional(
            self.predictor, self.law, centre, spread, quiet, widening, positive, unseen
        )

    def encoded(self, table: Table | None) -> Columns:
        return (
            self.rows.sample.x if table is None else self.terms.encode(self.terms.evaluate(table))
        )

    @functools.cached_property
    def _fitted_with_zeros(self) -> Conditional:
        return self.conditional(self.every_row.table, quiet=True)
