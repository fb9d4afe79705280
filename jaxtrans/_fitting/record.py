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
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.redundancy import singletons
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.conditional import Conditional, regression_at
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
        reduction.engine.prepare()
        return reduction

    @functools.cached_property
    def informative(self) -> np.ndarray | None:
        return singletons.informative(self.rows.sample, Hosts(self.options.row_mesh))

    @functools.cached_property
    def engine(self) -> Engine:
        engine = engine_for_theta(self.reduction, self.informative)
        return engine if self.informative is None else engine.prepare()

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        found = (self.estimate, self.predictor, self.rows.influence)
        return effects.covariance(self.reduction, self.engine.sample.n, *found)

    @functools.cached_property
    def coefficients(self) -> effects.Coefficients:
        return effects.coefficients(self.reduction, self.estimate, self.predictor, self._covariance)

    @functools.cached_property
    def components(self) -> list[effects.Component]:
        return effects.components(self.terms, self.estimate, self.predictor, self._covariance)

    @functools.cached_property
    def law(self) -> ErrorLaw:
        rows, estimate, hosts = self.rows, self.estimate, Hosts(self.options.row_mesh)
        given, used = rows.sample.weights, self.informative
        errors, weights = rows.residuals, np.ones(len(rows.residuals)) if given is None else given
        if used is not None:
            errors, weights = errors[used], weights[used]
        return ErrorLaw.of(errors, weights, estimate.size, estimate.freedom, hosts)

    def interval(self) -> np.ndarray:
        """The default 95% interval: (parameters, 2)."""
        return intervals.wald_interval(self.estimate, self.estimate.covariance, 0.95)

    def coefficient_table(self) -> pd.DataFrame:
        return self.coefficients.frame(self.predictor, self.estimate.n_clusters)

    def component_table(self, term: int, level: float = 0.95) -> pd.DataFrame:
        labels = [variable.label for variable in sorted(self.terms.smooth, key=len)[term]]
        return self.components[term].frame(labels, level, self.estimate.n_clusters)

    def ace(self) -> pd.DataFrame:
        y, curve = self.reduction.engine.ace(self.estimate.theta)
        both = {"ace": curve, "fitted": self.predictor.working(y)}
        return self.predictor.transformed(pd.DataFrame(both, pd.Index(y, name="y")))

    def conditional(self, table: Table | None, quiet: bool = False) -> Conditional:
        """The law of y at the rows of a table, or at those of the fit."""
        if table is None:
            centre = self.rows.fitted
        else:
            centre = regression_at(self.terms, self.predictor, table, quiet)
        return Conditional(self.predictor, self.law, centre, quiet)
