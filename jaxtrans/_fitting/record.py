"""All that is known about one fit. `Fit` is its public face, and the output is made from it."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxtrans._data.sample import Sample
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError
from jaxtrans._fitting import effects, intervals
from jaxtrans._fitting.checking import findings
from jaxtrans._fitting.checking.scores import Theta
from jaxtrans._fitting.checking.view import View
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.redundancy import singletons
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.conditional import Conditional, regression_at, scale_at
from jaxtrans._prediction.error_law import ErrorLaw
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options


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


def engine_for_theta(whole: Reduction, informative: np.ndarray | None) -> Engine:
    """The engine on the rows that say something about θ, not yet prepared."""
    if informative is None:
        return whole.engine
    rest = singletons.without_singletons(whole.sample, informative, whole.engine.hosts)
    return Reduction(rest, whole.options).engine


@dataclasses.dataclass
class Record:
    """The cached parts are computed from the rows when first needed, or set from a saved file."""

    terms: Terms
    options: Options
    estimate: Estimate
    predictor: Predictor
    kept: RowResults | None
    warnings: list[str]

    @property
    def rows(self) -> RowResults:
        if self.kept is None:
            raise InputError(
                "This needs the rows of the fit, and the model was saved without them. Save it "
                "with fit.save(path, keep_data=True), or fit it again."
            )
        return self.kept

    @functools.cached_property
    def reduction(self) -> Reduction:
        """Its engine makes the regression on all of the rows."""
        reduction = Reduction(self.rows.sample, self.options)
        reduction.engine.prepare().settle(self.estimate.theta)
        return reduction

    @functools.cached_property
    def informative(self) -> np.ndarray | None:
        return singletons.informative(self.rows.sample, Hosts(self.options.row_mesh))

    @functools.cached_property
    def engine(self) -> Engine:
        engine = engine_for_theta(self.reduction, self.informative)
        return engine if self.informative is None else engine.prepare().settle(self.estimate.theta)

    @functools.cached_property
    def _covariances(self) -> list[np.ndarray]:
        found = (self.estimate, self.predictor, self.rows.influence)
        return effects.covariance(self.reduction, self.engine.sample.n, *found)

    @functools.cached_property
    def coefficients(self) -> list[effects.Coefficients]:
        """Of m, and of any scale."""
        sample, estimate, hosts = self.rows.sample, self.estimate, Hosts(self.options.row_mesh)
        # Only m can have redundant terms, or a level whose one row has no residual.
        own: list[tuple[list[str], float]] = [(estimate.aliased, estimate.scale), ([], 0.0)]
        parts = zip(self.terms.parts, sample.parts, self.predictors, self._covariances, strict=True)
        return [
            effects.coefficients(terms, x, hosts, predictor, covariance, *own[j])
            for j, (terms, x, predictor, covariance) in enumerate(parts)
        ]

    @functools.cached_property
    def components(self) -> list[list[effects.Component]]:
        """Of m, and of any scale."""
        parts = (self.terms.parts, self.predictors, self._covariances)
        return list(map(effects.components, *parts, (self.estimate.aliased, [])))

    @property
    def predictors(self) -> list[Predictor]:
        return [self.predictor, *filter(None, [self.predictor.scale])]

    def with_profile(self) -> Estimate:
        """The joint likelihood makes its grid when it is first wanted; a spline has none."""
        estimate = self.estimate
        if not len(estimate.losses) and not self.options.family.is_nonparametric:
            grid, losses = self.engine.profile()
            self.estimate = dataclasses.replace(estimate, grid=grid, losses=losses)
        return self.estimate

    @functools.cached_property
    def law(self) -> ErrorLaw:
        rows, estimate, hosts = self.rows, self.estimate, Hosts(self.options.row_mesh)
        given, used = rows.sample.weights, self.informative
        errors, weights = rows.errors, np.ones(len(rows.residuals)) if given is None else given
        if used is not None:
            errors, weights = errors[used], weights[used]
        return ErrorLaw.of(errors, weights, estimate.size, estimate.freedom, hosts)

    def view(self) -> View:
        """The rows that say something about the errors, for the checks."""
        rows, used = self.rows, self.informative
        if rows.set_aside is not None:
            used = ~rows.set_aside & (True if used is None else used)
        return View.of(rows.sample, Hosts(self.options.row_mesh), rows.fitted, rows.errors, used)

    @functools.cached_property
    def check(self) -> findings.Check | None:
        """None for a model that was saved without one."""
        return self.checked()

    def checked(self) -> findings.Check:
        estimate, view = self.estimate, self.view()
        influence = np.stack(list(map(view.column, self.rows.influence.T)))
        moves, spread = self.moves(view)
        if self.rows.sample.bounds:
            # A drawn error follows the fitted model, whatever θ̂ is.
            moves = moves * view.column(np.equal(*self.rows.sample.bounds))
        theta = Theta(influence, moves, estimate.covariance, 1 - len(spread) / estimate.n)
        if not all(np.isfinite(part).all() for part in theta) or estimate.on_bound.any():
            theta = Theta._make(map(np.zeros_like, theta))
        is_spline = self.options.family.is_nonparametric
        return findings.check(view, self.rows.sample, theta, spread, is_spline)

    def moves(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """At a view's rows, the working response's derivatives in θ, and σ(X)."""
        tangents, spread = self.reduction.engine.tangents(self.estimate.theta), self.rows.spread
        moves = np.stack(list(map(view.column, tangents)))
        return moves, np.ones(len(view.errors)) if spread is None else view.column(spread)

    def interval(self) -> np.ndarray:
        """The default 95% interval: (parameters, 2)."""
        return intervals.wald_interval(self.estimate, self.estimate.covariance, 0.95)

    def coefficient_table(self, part: int = 0) -> pd.DataFrame:
        return self.coefficients[part].frame(self.predictors[part], self.estimate.n_clusters)

    def component_table(self, term: int, level: float = 0.95, part: int = 0) -> pd.DataFrame:
        variables = sorted(self.terms.parts[part].smooth, key=len)[term]
        labels = [variable.label for variable in variables]
        return self.components[part][term].frame(labels, level, self.estimate.n_clusters)

    def ace(self) -> pd.DataFrame:
        y, curve = self.reduction.engine.ace(self.estimate.theta)
        both = {"ace": curve, "fitted": self.predictor.working(y)}
        return self.predictor.transformed(pd.DataFrame(both, pd.Index(y, name="y")))

    def conditional(self, table: Table | None, quiet: bool = False) -> Conditional:
        """The law of y at the rows of a table, or at those of the fit."""
        if table is None:
            centre, spread = self.rows.fitted, self.rows.spread
        else:
            at = (self.terms, self.predictor, table, quiet)
            centre, spread = regression_at(*at), scale_at(*at)
        return Conditional(self.predictor, self.law, centre, spread, quiet)
