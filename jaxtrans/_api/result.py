"""The result of a fit."""

import functools
import os
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._core.ace import ace
from jaxtrans._core.transforms import Transform
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, check_choice, suggestion
from jaxtrans._fitting import bootstrap, effects, intervals
from jaxtrans._fitting.analysis import Analysis
from jaxtrans._fitting.estimate import Estimate, Profile, plain, show
from jaxtrans._fitting.intervals import TestResult
from jaxtrans._output import summary
from jaxtrans._prediction import conditional
from jaxtrans._prediction.error_law import ErrorLaw
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.slopes import marginal_effects
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options, whole_number
from jaxtrans._runtime.programs import to_host


class Fit:
    """A fitted transformation model, made by `fit`, `fit_formula` or `load`.

    Values are NumPy float64. θ and its relatives are floats for a one-parameter family, and arrays
    otherwise. Per-row results cover the rows used, whose positions in the input are `rows`.
    """

    def __init__(
        self,
        terms: Terms,
        options: Options,
        estimate: Estimate,
        predictor: Predictor,
        analysis: Analysis | None,
        warnings: list[str],
    ) -> None:
        self._terms, self._options, self._estimate = terms, options, estimate
        self._predictor, self._kept = predictor, analysis
        self.warnings = warnings

    @property
    def _analysis(self) -> Analysis:
        if self._kept is None:
            raise InputError(
                "This needs the rows of the fit, and the model was saved without them. Save it "
                "with fit.save(path, keep_data=True), or fit it again."
            )
        return self._kept

    @functools.cached_property
    def _effects(self) -> effects.Effects:
        return effects.compute(self._analysis, self._estimate, self._predictor)

    @functools.cached_property
    def _law(self) -> ErrorLaw:
        analysis, estimate = self._analysis, self._estimate
        weights = analysis.sample.weights
        weights = np.ones(len(analysis.residuals)) if weights is None else weights
        hosts = Hosts(analysis.options.row_mesh)
        return ErrorLaw.of(analysis.residuals, weights, estimate.size, estimate.freedom, hosts)

    # The estimate

    @property
    def theta(self) -> Any:
        return plain(self._estimate.theta)

    @property
    def se(self) -> Any:
        """The standard error of θ̂, by the infinitesimal jackknife."""
        return plain(self._estimate.se)

    @property
    def n(self) -> int:
        """The number of rows used."""
        return self._estimate.n

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._estimate.n_missing

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def transform(self) -> Transform:
        """The family: `fit.transform(fit.theta, y)` is Λ_θ̂(y)."""
        return self._options.transform

    @property
    def profile(self) -> Profile:
        grid = self._estimate.grid
        return Profile(
            (grid[:, 0] if grid.shape[1] == 1 else grid).copy(), self._estimate.losses.copy()
        )

    def summary(self) -> str:
        return summary.summary(self)

    def __repr__(self) -> str:
        theta, se = show(self._estimate.theta), show(self._estimate.se)
        return f"<Fit {self._estimate.formula}: theta = {theta}, se = {se}, n = {self.n:,}>"

    # Inference on θ

    def covariance(self, method: str = "jackknife") -> np.ndarray:
        """The (k, k) covariance of θ̂: "jackknife", "curvature", "theorem_4.1" or "theorem_4.2"."""
        if method == "jackknife":
            return self._estimate.covariance.copy()
        return intervals.covariance(self._analysis.engine, self._estimate, method)

    def confint(self, level: float = 0.95, method: str = "jackknife") -> np.ndarray:
        """(lower, upper) within Θ, or one such row per parameter.

        `method` is any of `covariance`'s, or "profile" for the likelihood-ratio interval.
        """
        check_choice("method", method, (*intervals.METHODS, "profile"))
        if method == "profile":
            return intervals.profile_interval(
                self._analysis.engine, self._estimate, level
            ).squeeze()
        return intervals.wald_interval(self._estimate, self.covariance(method), level).squeeze()

    def test_theta(self, value: Any) -> TestResult:
        """The Wald test of θ = value, which agrees with `confint`."""
        return intervals.wald_test(self._estimate, value)

    def bootstrap(
        self,
        n_resamples: int = 999,
        seed: int | None = None,
        *,
        method: str | None = None,
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> bootstrap.Bootstrap:
        """Re-estimate θ on resamples of the rows, or of the clusters if there are any.

        Args:
            n_resamples: how many.
            seed: the same seed gives the same resamples, whatever the batch size.
            method: "pairs" (the default for likelihoods), "recentred" (the default for MD and IV)
                or "residual".
            batch_size: resamples in flight at once; the default follows `memory`.
            progress: whether to show a bar; by default, for long runs on a terminal.
        """
        how = (seed, batch_size, progress)
        return bootstrap.bootstrap(self._analysis.engine, self._estimate, n_resamples, method, *how)

    def test_independence(
        self, n_resamples: int = 199, seed: int | None = None, *, progress: bool | None = None
    ) -> TestResult:
        """Test whether any θ in Θ makes the errors independent of the covariates."""
        engine, how = self._analysis.engine, (seed, None, progress)
        return bootstrap.independence_test(engine, self._estimate, n_resamples, *how)

    # The rows

    @property
    def rows(self) -> np.ndarray:
        return self._analysis.sample.rows.copy()

    @property
    def fitted(self) -> np.ndarray:
        """m̂(X), on the scale of Λ_θ̂(y)."""
        return self._predictor.level + self._predictor.slope * self._analysis.fitted

    @property
    def residuals(self) -> np.ndarray:
        """Λ_θ̂(y) − m̂(X)."""
        return self._predictor.slope * self._analysis.residuals

    @property
    def influence(self) -> np.ndarray:
        """Per row, approximately θ̂ minus θ̂ without that row."""
        influence = self._analysis.influence
        return (influence[:, 0] if influence.shape[1] == 1 else influence).copy()

    # The regression

    @property
    def reference(self) -> float:
        """The typical response y₀ at which effects are stated: for y > 0, the geometric mean."""
        return float(self._predictor.anchor.centre)

    @property
    def bandwidth(self) -> dict[str, Any]:
        """Each smooth term's bandwidth in its covariate's units, at the middle of its grid."""
        widths = [plain(np.array(pair)) for pair in self._estimate.bandwidths]
        return dict(zip(self._terms.smooth_names, widths, strict=True))

    @property
    def coefficients(self) -> pd.DataFrame:
        """Linear and categorical effects with standard errors, 95% intervals and p-values.

        In an additive model they are in y's units at `reference`, and the errors allow for θ being
        estimated. The column `transformed` is the coefficient on the scale of Λ_θ̂(y).
        """
        return self._effects.coefficients(self._predictor, self._estimate.n_clusters)

    def component(self, term: str | int, level: float = 0.95) -> pd.DataFrame:
        """A smooth term on a grid, scaled like `coefficients`, with pointwise and joint bands."""
        names = self._terms.smooth_names
        keys: dict[Any, int] = {name.replace(" ", ""): j for j, name in enumerate(names)}
        keys |= {name[2:-1]: j for name, j in keys.items()} | dict(enumerate(range(len(names))))
        found = keys.get(term.replace(" ", "") if isinstance(term, str) else term)
        if found is None:
            raise InputError(
                f"There is no smooth term {term!r}.{suggestion(term, names)} The smooth terms are: "
                f"{', '.join(names) or 'none'}."
            )
        labels = [variable.label for variable in sorted(self._terms.smooth, key=len)[found]]
        return self._effects.components[found].frame(labels, level, self._estimate.n_clusters)

    def ace(self) -> pd.DataFrame:
        """ACE's nonparametric Λ for the additive model, beside Λ_θ̂ on one scale, by y."""
        engine, predictor = self._analysis.engine, self._predictor
        if not self._options.structure._is_additive or not predictor.shape.components:
            raise InputError("ACE estimates Λ for an additive model with at least one covariate.")
        y, curve, used = to_host(
            engine.run(ace, engine.problem, engine.theta(self._estimate.theta))
        )
        y, curve = y[: int(used)], curve[: int(used)]
        both = pd.DataFrame({"ace": curve, "fitted": predictor.working(y)}, pd.Index(y, name="y"))
        return predictor.level + predictor.slope * both

    # Prediction

    def _conditional(self, new: Any, quiet: bool = False) -> conditional.Conditional:
        if new is None:
            centre = self._analysis.fitted
        else:
            table = conditional.table_for(self._terms, new)
            centre = conditional.regression_at(self._terms, self._predictor, table, quiet)
        return conditional.Conditional(self._predictor, self._law, centre, quiet)

    def predict(self, new: Any = None, kind: str = "mean") -> np.ndarray:
        """The "mean" or "median" of y in its own units, or m̂ itself ("transformed").

        `new` has the columns that the model was fitted to; None stands for the rows of the fit.
        """
        check_choice("kind", kind, ("mean", "median", "transformed"))
        if kind == "median":
            return self.predict_quantile(new, 0.5)
        law = self._conditional(new)
        return (
            law.mean()
            if kind == "mean"
            else self._predictor.level + self._predictor.slope * law.centre
        )

    def predict_quantile(self, new: Any, q: Any) -> np.ndarray:
        """Quantiles of y: shape (rows,) for one probability, and (rows, len(q)) for several."""
        probabilities = np.array([intervals.check_level(p, "q") for p in np.ravel(q).tolist()])
        y = self._conditional(new).at(self._law.quantile(probabilities)[None])
        return y if np.ndim(q) else y[:, 0]

    def predict_interval(self, new: Any = None, level: float = 0.9) -> np.ndarray:
        """An equal-tailed interval for a new y: shape (rows, 2)."""
        tail = (1 - intervals.check_level(level)) / 2
        return self.predict_quantile(new, [tail, 1 - tail])

    def cdf(self, new: Any, y: Any) -> np.ndarray:
        """P(Y ≤ y | X), for one y per row, one y for all rows, or many y for one row."""
        return self._conditional(new).cdf(y)

    def density(self, new: Any, y: Any) -> np.ndarray:
        """The density of Y at y given X, in y's own units; y is as for `cdf`."""
        return self._conditional(new).density(y)

    def sample(self, new: Any = None, n_draws: int = 1, seed: int | None = None) -> np.ndarray:
        """Draws of y: shape (rows, n_draws)."""
        law = self._conditional(new)
        uniform = np.random.default_rng(seed).random(
            (len(law.centre), whole_number("n_draws", n_draws, 1))
        )
        return law.at(self._law.quantile(uniform))

    def marginal_effects(self, data: Any = None) -> pd.Series:
        """The average effect of each column on the mean of y: a slope, or a contrast of levels."""
        if data is None:
            table, weights = self._analysis.sample.table, self._analysis.sample.weights
        else:
            table, weights = conditional.table_for(self._terms, data), None
        self.predict(table)  # for its warnings, once

        def mean(table: Table) -> np.ndarray:
            return self._conditional(table, quiet=True).mean()

        return marginal_effects(self._terms, table, weights, mean)

    # Output

    def plot(self, kind: str = "overview", ax: Any = None) -> Any:
        """Draw the fit and return the matplotlib figure.

        `kind` is "overview", "profile", "transformation", "components", "density", "qq",
        "residuals" or "influence". Those of a single panel can be drawn on `ax`.
        """
        from jaxtrans._output.plots import draw, panels

        return draw(panels(self, kind), ax)

    def report(self, path: str | os.PathLike[str], bootstrap: Any = None) -> None:
        """Write one self-contained HTML page, with a bootstrap result if one is given."""
        from jaxtrans._output.report import write_report

        write_report(self, path, bootstrap)

    def _repr_html_(self) -> str:
        from jaxtrans._output.report import summary_html

        return summary_html(self)

    def save(self, path: str | os.PathLike[str], keep_data: bool = False) -> None:
        """Write the model for `jaxtrans.load`. Resampling and per-row results need `keep_data`."""
        from jaxtrans._output.storage import save

        save(self, path, keep_data)
