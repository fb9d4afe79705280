"""The result of a fit."""

import functools
import os
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxtrans._api import fit_models, naming
from jaxtrans._api.model import Model
from jaxtrans._core.design.placement import Covariates
from jaxtrans._core.transforms.exported import Transform
from jaxtrans._data.beside import check_order
from jaxtrans._data.table import Table, label
from jaxtrans._errors import InputError, check_choice, listed, one_warning, show, warn
from jaxtrans._fitting.averages import contrasts
from jaxtrans._fitting.averages.marginal import marginal_effects
from jaxtrans._fitting.averages.row_intervals import row_intervals
from jaxtrans._fitting.effects.components import Curves
from jaxtrans._fitting.effects.term_tests import TermTest, missing_tests
from jaxtrans._fitting.estimate import Profile, plain
from jaxtrans._fitting.inference import bootstrap, family_test, intervals
from jaxtrans._fitting.inference.batches import Batching
from jaxtrans._fitting.inference.intervals import TestResult, check_level
from jaxtrans._fitting.interactions import strengths
from jaxtrans._fitting.panels.estimates import fixed_effects
from jaxtrans._fitting.record import Record
from jaxtrans._output import report, summary
from jaxtrans._output.printing import printable
from jaxtrans._output.saving import pickling, storage
from jaxtrans._prediction import conditional
from jaxtrans._prediction.new_rows import table_for
from jaxtrans._prediction.row_doubts import RowDoubts
from jaxtrans._runtime.options import whole_number


# Plots are made from the results of `_fitting`, which therefore cannot import them to add `plot`.
class Bootstrap(bootstrap.Resamples):
    __doc__ = bootstrap.Resamples.__doc__

    def plot(self, ax: Any = None) -> Any:
        """Draw a histogram of the resamples, with the interval.

        Args:
            ax: matplotlib axes to draw on; by default, those of a new figure.

        Returns:
            The matplotlib figure.
        """
        from jaxtrans._output.plots import bootstrap_panels, draw

        return draw(bootstrap_panels(self), ax)


class Fit:
    """A fitted transformation model, made by `fit`, `fit_formula` or `load`.

    Values are NumPy float64. θ and its relatives are floats for a one-parameter family, and arrays
    otherwise. Per-row results cover the rows used, whose positions in the input are `rows`.
    `help(jaxtrans)` defines the `fit` and the `data` of the examples.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt the fit, and a note on any rows that were dropped."""
        return self._record.warnings

    @warnings.setter
    def warnings(self, messages: list[str]) -> None:
        self._record.warnings = messages

    # The estimate

    @property
    def theta(self) -> Any:
        """θ̂, the estimate of the transformation's parameter."""
        return plain(self._record.estimate.theta)

    @property
    def se(self) -> Any:
        """The standard error of θ̂, by the infinitesimal jackknife."""
        return plain(self._record.estimate.se)

    @property
    def n(self) -> int:
        """The number of rows used, with any zeros."""
        return self._record.n

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._record.estimate.n_missing

    @property
    def converged(self) -> bool:
        """Whether the search for θ̂ met its tolerance within `max_steps`."""
        return self._record.estimate.converged

    @property
    def transform(self) -> Transform:
        """The family, so that `fit.transform(fit.theta, y)` is Λ_θ̂(y)."""
        return self._record.options.transform

    @property
    def profile(self) -> Profile:
        """The criterion over a grid of θ, as a named tuple of the arrays `theta` and `loss`."""
        return self._record.with_profile().profile

    def summary(self) -> summary.Summary:
        """Describe θ̂, the terms, the check's verdict and the warnings.

        Returns:
            Text, which also has the methods `to_latex()` and `to_markdown()`.

        Examples:
            >>> "union[yes]" in fit.summary()
            True
        """
        return summary.summary(self._record)

    def __repr__(self) -> str:
        theta, se = show(self._record.estimate.theta), show(self._record.estimate.se)
        formula = printable(self._record.estimate.formula)
        return f"<Fit {formula}: theta = {theta}, se = {se}, n = {self.n:,}>"

    # Inference on θ

    def covariance(self, method: str = "jackknife") -> np.ndarray:
        """The covariance matrix of θ̂.

        Args:
            method: "jackknife" is the one behind `se`. "curvature" is the inverse Hessian of the
                profile, and "theorem_4.1" and "theorem_4.2" are the paper's formulas for PL and MD.
                Those three assume more, and can be too small.

        Returns:
            An array of shape (parameters, parameters).

        Examples:
            >>> fit.covariance().shape
            (1, 1)
        """
        if method == "jackknife":
            return self._record.estimate.covariance.copy()
        return intervals.covariance(self._record.engine, self._record.estimate, method)

    def confint(self, level: float = 0.95, method: str = "jackknife") -> np.ndarray:
        """A confidence interval for θ, cut to the range Θ that was searched.

        Args:
            level: its coverage.
            method: any of `covariance`'s for θ̂ ± z·se, with Student's t if there are clusters; or
                "profile" for the likelihood-ratio interval, which cannot allow for clusters.

        Returns:
            The array (lower, upper), or one such row per parameter.

        Examples:
            >>> lower, upper = fit.confint(0.9)
            >>> bool(lower < fit.theta < upper)
            True
        """
        check_choice("method", method, (*intervals.METHODS, "profile"))
        record = self._record
        if method == "profile":
            return intervals.profile_interval(record.engine, record.with_profile(), level).squeeze()
        return intervals.wald_interval(record.estimate, self.covariance(method), level).squeeze()

    def test_theta(self, value: Any) -> TestResult:
        """The Wald test of θ = value, which agrees with `confint`.

        Args:
            value: a number, or one for each parameter.

        Returns:
            A named tuple of the χ² `statistic` and the `pvalue`.

        Examples:
            >>> fit.test_theta(1).pvalue < 0.001  # y needs a transformation
            True
        """
        return intervals.wald_test(self._record.estimate, value)

    def bootstrap(
        self,
        n_resamples: int = 999,
        seed: int | Array | None = None,
        *,
        method: str | None = None,
        statistic: Any = None,
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Re-estimate θ on resamples of the rows, or of the clusters or a panel's units if any.

        Args:
            n_resamples: how many.
            seed: the same seed gives the same resamples, whatever the batch size. A JAX key gives
                those of `jaxtrans.bootstrap`.
            method: "pairs" (the usual default), "recentred" (the default for MD and IV),
                "residual", or "multiplier", which gives each row's influence a random sign and
                refits nothing.
            statistic: a function `(model, weights)` that returns an array. It gets each resample's
                `Model`, which takes what `encode` gives, and the weights of the fit's `rows` in
                that resample, which sum to one.
            batch_size: resamples in flight at once; the default follows `memory`.
            progress: whether to show a bar; by default, for long runs on a terminal.

        Returns:
            The resamples' `thetas` and `values`, with the `se`, `confint()` and `plot()` of the
            latter. Without a statistic, the values are the `thetas`.

        Examples:
            >>> fit.bootstrap(39, seed=0).thetas.shape
            (39,)
            >>> x = fit.encode(data.head(3))
            >>> medians = lambda model, weights: model.quantile(x, 0.5)
            >>> fit.bootstrap(39, seed=0, statistic=medians).confint().shape
            (3, 2)
        """
        how = Batching(seed, batch_size, progress)
        asked = None
        if statistic is not None:
            asked = functools.partial(fit_models.statistic_of, self._record, statistic)
        resamples = bootstrap.bootstrap(self._record, n_resamples, method, how, asked)
        return Bootstrap(**vars(resamples))

    def test_independence(
        self, n_resamples: int = 199, seed: int | None = None, *, progress: bool | None = None
    ) -> TestResult:
        """Test whether any θ in Θ makes the errors independent of the covariates.

        The least MD criterion over Θ is compared with its law under the residual bootstrap. The
        test is not available with clusters.

        Args:
            n_resamples: how many. The least possible p-value is 1/(n_resamples + 1).
            seed: the same seed gives the same resamples.
            progress: whether to show a bar; by default, for long runs on a terminal.

        Returns:
            A named tuple of the `statistic` and the `pvalue`.

        Examples:
            >>> fit.test_independence(19, seed=0).pvalue >= 1 / 20
            True
        """
        engine, how = self._record.engine, Batching(seed, None, progress)
        return bootstrap.independence_test(engine, self._record.estimate, n_resamples, how)

    # Whether the model holds

    def check(self) -> pd.DataFrame:
        """Test whether the errors' spread or shape follows a covariate, or two covariates interact.

        A fit to more than 30,000 rows is checked on a random 30,000.

        Returns:
            A row for each test, with its `effect`, its `pvalue` and the `remedy` if it rejects,
            which is an option or a term to paste, or is empty if there is none. The effect is, for
            "spread", the ratio of the widest group's errors to the narrowest's; for "shape", the
            range of their skewness (q₉₀ + q₁₀ − 2·q₅₀)/(q₉₀ − q₁₀); and for "interaction", its root
            mean square in standard deviations of the errors. Under the within criterion, "moments"
            tests whether additivity and an even spread ask for the same θ, and its effect is the
            gap between the two. With `zeros=`, "zeros" tests the logit along each covariate, and
            its effect is the root mean square error of the chance.

        Examples:
            >>> sorted(set(fit.check()["check"]))
            ['interaction', 'shape', 'spread']
        """
        return (self._record.check or self._record.checked()).frame()

    def test_family(self) -> TestResult:
        """Test whether the family holds the true transformation, against a spline.

        If the fit is itself a spline, the family tested is Box–Cox, or Yeo–Johnson unless y > 0.

        Returns:
            A named tuple of the score `statistic` and the `pvalue`.

        Examples:
            >>> fit.test_family()._fields
            ('statistic', 'pvalue')
        """
        return family_test.test_family(self._record)

    # The rows

    @property
    def rows(self) -> np.ndarray:
        """The positions in the input, counted from 0, of the rows that were used."""
        return self._record.every_row.rows.copy()

    @property
    def fitted(self) -> np.ndarray:
        """m̂(X), on the scale of Λ_θ̂(y)."""
        record = self._record
        fitted = record.conditional(None).centre if record.zeros else record.rows.fitted
        return record.predictor.transformed(fitted)

    @property
    def residuals(self) -> np.ndarray:
        """Λ_θ̂(y) − m̂(X), not divided by any scale. A censored y is a point of its interval.

        With `zeros=`, a zero has no residual, and its entry is NaN.
        """
        record = self._record
        return record.at_every_row(record.predictor.slope * record.rows.residuals, np.nan)

    @property
    def set_aside(self) -> np.ndarray:
        """The positions in the input of the rows that say nothing about θ or the errors.

        They are those that ML takes for gross errors and, in a model with fixed effects, those that
        are alone in a level.
        """
        rows = self._record.rows
        if self._record.terms.effects and self._record.usual is not None:
            return rows.sample.rows[~self._record.usual]
        return rows.sample.rows[[] if rows.set_aside is None else rows.set_aside]

    @property
    def influence(self) -> np.ndarray:
        """Per row, approximately θ̂ minus θ̂ without that row."""
        influence = self._record.at_every_row(self._record.rows.influence)
        return (influence[:, 0] if influence.shape[1] == 1 else influence).copy()

    # The regression

    @property
    def reference(self) -> float:
        """The typical response y₀ at which effects are stated; for y > 0, the geometric mean."""
        return float(self._record.predictor.anchor.centre)

    @property
    def bandwidth(self) -> dict[str, Any]:
        """Each smooth term's bandwidth in its covariate's units, at the middle of its grid."""
        widths = [plain(np.array(pair)) for pair in self._record.estimate.bandwidths]
        return dict(zip(self._record.terms.smooth_names, widths, strict=True))

    @property
    def coefficients(self) -> pd.DataFrame:
        """Linear and categorical effects with standard errors, 95% intervals and p-values.

        In an additive model they are in y's units at `reference`, and the errors allow for θ being
        estimated. The column `transformed` is the coefficient on the scale of Λ_θ̂(y).
        """
        return self._record.coefficient_table()

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Each factor's effects on the scale of Λ_θ̂(y), as a Series by level.

        The factors are those after the formula's bar or in `absorb`, and any other with so many
        levels that the summary lists it among them. The one with the most levels holds the
        constant, and each of the others averages zero over the rows. Adding them to the curves and
        to the `transformed` coefficients times their columns gives `fitted`.

        Examples:
            >>> panel = data.assign(person=np.arange(2000) // 4)
            >>> len(jt.fit_formula("wage ~ s(age) + skill | person", panel).fixed_effects["person"])
            500
        """
        record = self._record
        terms, estimate, predictor = record.terms, record.estimate, record.predictor
        factors = terms.panel_factors(estimate.n)
        if not factors or not predictor.form.is_additive:
            return {}
        names = {v.label: {v.label} | terms.level_names([v]) for v in factors}
        if shared := [name for name, own in names.items() if own & set(estimate.aliased)]:
            warn(
                f"The effects of {listed(shared)} are not identified: they overlap with other "
                "terms, as fit.warnings says."
            )
        if predictor.effects is not None and predictor.effects.groups > 1:
            warn(
                f"The levels fall into {predictor.effects.groups:,} groups that no row connects, "
                "so effects can be compared only within a group."
            )
        return fixed_effects(terms, predictor, factors)

    def _part(self, *, scale: bool = False, zeros: bool = False) -> int:
        """Its place among the terms' `every_part`."""
        terms = self._record.terms
        if scale and zeros:
            raise InputError("A term belongs to the scale or to the logit. Pass only one of them.")
        if scale and terms.scale is None:
            raise InputError("This model has no scale. Fit it with scale=True.")
        if zeros and terms.logit is None:
            raise InputError(
                "This model has no part for zeros. Fit a y that has some with zeros=True."
            )
        return len(terms.parts) if zeros else int(scale)

    @property
    def scale_coefficients(self) -> pd.DataFrame:
        """The linear and categorical effects on log σ, which are shrunk towards zero."""
        return self._record.coefficient_table(self._part(scale=True))

    @property
    def zero_coefficients(self) -> pd.DataFrame:
        """With `zeros=`, the linear and categorical effects on the log odds that y is positive.

        Examples:
            >>> some = data.assign(wage=data.wage * (rng.random(2000) < data.skill))
            >>> two_part = jt.fit_formula("wage ~ s(age) + skill", some, zeros=True)
            >>> bool(two_part.zero_coefficients.loc["skill", "lower"] > 0)
            True
        """
        return self._record.coefficient_table(self._part(zeros=True))

    @property
    def interactions(self) -> pd.DataFrame:
        """With `interactions=`, a row for each pair that was tried, the strongest first.

        The columns are the `first` and the `second` covariate; the interaction's `size`, which is
        its root mean square over the rows in the units of `coefficients`; that size `relative` to
        the errors' standard deviation; and its effective degrees of freedom, `edf`.

        Examples:
            >>> both = data.assign(wage=data.wage * np.exp(data.skill * (data.union == "yes")))
            >>> found = jt.fit_formula("wage ~ s(age) + skill + union", both, interactions=True)
            >>> found.interactions.index[0]
            'skill:union'
        """
        record = self._record
        if not record.terms.partners:
            raise InputError(
                "This model has no shrunk interactions. Fit it with interactions=True."
            )
        return strengths.frame_of(record.pairs, record.predictor.unit)

    def component(
        self, term: str | int, level: float = 0.95, *, scale: bool = False, zeros: bool = False
    ) -> pd.DataFrame:
        """A smooth term on a grid, scaled like `coefficients`, with its confidence bands.

        Args:
            term: the term as it is written, the name of its covariate, or its number from 0.
            level: the coverage of the bands.
            scale: whether the term is one of log σ, and not of m.
            zeros: whether it is one of the log odds that y is positive.

        Returns:
            A frame by the covariate's values, with the `estimate` and its `se`, the pointwise band
            `lower` and `upper`, and `simultaneous_lower` and `simultaneous_upper`. For `s(x, by=g)`
            the index is the level and then x, and each curve includes its level's effect. For a
            numeric `by`, the estimate is the coefficient at each x.

        Examples:
            >>> list(fit.component("age").columns[:4])
            ['estimate', 'se', 'lower', 'upper']
        """
        part = self._part(scale=scale, zeros=zeros)
        found, group = naming.smooth_term(self._record.terms.every_part[part], term)
        frame = self._known(self._record.component_table(found, level, part), found, part)
        return frame if group is None else pd.DataFrame(frame.loc[group])

    def difference(
        self,
        term: str | int,
        first: Any,
        second: Any,
        level: float = 0.95,
        *,
        scale: bool = False,
        zeros: bool = False,
    ) -> pd.DataFrame:
        """The curve of `s(x, by=g)` in one level of g, minus that in another.

        Args:
            term: as for `component`.
            first: the level whose curve is taken.
            second: the level whose curve is subtracted.
            level: the coverage of the bands.
            scale: whether the term is one of log σ, and not of m.
            zeros: whether it is one of the log odds that y is positive.

        Returns:
            A frame by x, with the columns of `component`.

        Examples:
            >>> curves = jt.fit_formula("wage ~ s(age, by=union) + skill", data)
            >>> bool(curves.difference("age", "yes", "no")["estimate"].mean() > 0)
            True
        """
        part, record = self._part(scale=scale, zeros=zeros), self._record
        found, _ = naming.smooth_term(record.terms.every_part[part], term, by_level=True)
        smooth = record.terms.every_part[part].smooth_terms[found]
        curves = record.components_of(part)[found]
        if not isinstance(curves, Curves):
            raise InputError(
                f"{smooth.term} has no levels to compare. Write s(x, by=g), where g is categorical."
            )
        gap = curves.difference(label(first), label(second))
        frame = gap.frame([smooth.variables[0].label], level, record.clusters_of(part))
        return self._known(frame, found, part)

    def _known(self, frame: pd.DataFrame, term: int, part: int) -> pd.DataFrame:
        if frame["estimate"].isna().any():
            name = self._record.terms.every_part[part].smooth_terms[term].term
            warn(f"{name} is NaN: the data cannot tell it from other terms. Remove one.")
        return frame

    def test_terms(self) -> pd.DataFrame:
        """Test whether each term matters, and whether each curve is more than a straight line.

        The tests allow for θ being estimated, and for weights and clusters.

        Returns:
            A frame by the terms as they are written. `df`, `statistic` and `pvalue` are for no
            effect, and the same with `nonlinear_` before them for a line, a line in each level, or
            a plane. The second test is NaN where it has no meaning: for a line, a category, a
            cycle, or a local constant smoother. Any other NaN comes with a warning that says why.

        Examples:
            >>> bool(fit.test_terms().loc["s(age)", "nonlinear_pvalue"] < 0.001)
            True
        """
        record = self._record
        tests = record.term_tests or record.tested_terms()
        for message in missing_tests(tests, record.estimate.nested):
            warn(message)
        frame = pd.DataFrame(tests, columns=TermTest._fields)
        names = [naming.as_written(name, record.estimate.formula) for name in frame.pop("term")]
        return frame.set_axis(pd.Index(names, name="term"))

    def ace(self) -> pd.DataFrame:
        """Estimate Λ without a family, by alternating conditional expectations.

        ACE maximises R², which is not the same as making the errors independent, so it can bend
        away from a correct Λ where the noise is large. It needs an additive model and an uncensored
        y.

        Returns:
            A frame by y, with that estimate as `ace` and Λ_θ̂(y) as `fitted`, on one scale.

        Examples:
            >>> list(fit.ace().columns)
            ['ace', 'fitted']
        """
        if not self._record.options.form.is_additive or not self._record.predictor.shape.components:
            raise InputError("ACE estimates Λ for an additive model with at least one covariate.")
        if self._record.rows.sample.bounds:
            raise InputError(
                'ACE needs every response, and some are censored. Use transform="spline".'
            )
        return self._record.ace()

    # Prediction

    def _table(self, new: Any) -> Table | None:
        return None if new is None else table_for(self._record.terms, new)

    def _conditional(self, new: Any, y: Any = None) -> conditional.Conditional:
        table = self._table(new)
        if isinstance(y, pd.Series):
            rows = self._record.every_row.table if table is None else table
            check_order("y", y, rows, "the data")
        return self._record.conditional(table)

    @one_warning()
    def predict(self, new: Any = None, kind: str = "mean") -> np.ndarray:
        """Predict the response, or the regression behind it.

        Args:
            new: rows with the columns that the model was fitted to: a table, a list of records, or
                one row as a Series or a dict. None stands for the rows of the fit.
            kind: the "mean" or the "median" of y in its own units; or, on the scale of Λ_θ̂,
                "transformed" for m̂(X) and "scale" for the errors' standard deviation. With
                `zeros=`, the mean and the median count the zeros, and "positive" is P(y > 0).

        Returns:
            An array with a value for each row. A median that a censored model puts at infinity is
            NaN, with a warning.

        Examples:
            >>> fit.predict({"age": 0.5, "skill": 0.5, "union": "no"}, "median").round(1)
            array([4.5])
        """
        check_choice("kind", kind, ("mean", "median", "transformed", "scale", "positive"))
        record = self._record
        self._part(zeros=kind == "positive")
        if kind == "mean":
            return self._conditional(new).mean()
        if kind == "median":
            return self._conditional(new).median()
        # These need only a part of the model, and so may have a value where y has no law.
        doubts = RowDoubts()
        law = record.conditional(self._table(new), doubts=doubts)
        if kind == "positive":
            values = np.array(law.positive)
        elif kind == "scale":
            values = record.predictor.slope * record.error_deviation * law.spreads + 0 * law.centre
        else:
            values = record.predictor.transformed(law.centre)
        doubts.warn(np.isnan(values))
        return values

    @one_warning()
    def predict_quantile(self, new: Any, q: Any) -> np.ndarray:
        """Predict quantiles of y given the covariates.

        Args:
            new: rows, as for `predict`.
            q: a probability, or a list of them.

        Returns:
            An array of shape (rows,) for one probability, and (rows, len(q)) for several.

        Examples:
            >>> fit.predict_quantile(data.head(), [0.25, 0.5, 0.75]).shape
            (5, 3)
        """
        probabilities = np.array([check_level(p, "q") for p in np.ravel(q).tolist()])
        y = self._conditional(new).quantiles(probabilities[None])
        return y if np.ndim(q) else y[:, 0]

    @one_warning()
    def predict_interval(
        self, new: Any = None, level: float = 0.9, *, of: str | None = None
    ) -> np.ndarray:
        """An equal-tailed interval for a new y, or for the mean or the median, in y's own units.

        Args:
            new: rows, as for `predict`.
            level: the share of new responses that it should hold, or its coverage.
            of: None for a new response. "mean" and "median" give a confidence interval for that
                prediction, which allows for every part of the model being estimated.

        Returns:
            An array of shape (rows, 2), with the lower and the upper ends.

        Examples:
            >>> lower, upper = fit.predict_interval(data, 0.9).T
            >>> f"{np.mean((lower < y) & (y < upper)):.1f}"
            '0.9'
        """
        if of is not None:
            check_choice("of", of, ("mean", "median"))
            return row_intervals(self._record, self._table(new), check_level(level), of)
        tail = (1 - check_level(level)) / 2
        return self.predict_quantile(new, [tail, 1 - tail])

    @one_warning()
    def cdf(self, new: Any, y: Any) -> np.ndarray:
        """The conditional distribution function, P(Y ≤ y | X).

        Args:
            new: rows, as for `predict`.
            y: one value for each row, one for all rows, or many values if there is one row.

        Returns:
            An array with a probability for each row, or for each y.

        Examples:
            >>> fit.cdf(data.head(1), [0.1, 100]).round(2)
            array([0., 1.])
        """
        return self._conditional(new, y).cdf(y)

    @one_warning()
    def density(self, new: Any, y: Any) -> np.ndarray:
        """The conditional density of Y given X, in y's own units.

        Args:
            new: rows, as for `predict`.
            y: values, as for `cdf`.

        Returns:
            The derivative of `cdf` in y, in the same shape. With `zeros=`, the value at 0 is
            the chance of a zero.

        Examples:
            >>> fit.density(data.head(), y[:5]).shape
            (5,)
        """
        return self._conditional(new, y).density(y)

    @one_warning()
    def sample(self, new: Any = None, n_draws: int = 1, seed: int | None = None) -> np.ndarray:
        """Draw responses from the fitted model.

        Args:
            new: rows, as for `predict`.
            n_draws: how many for each row.
            seed: the same seed gives the same draws.

        Returns:
            An array of shape (rows, n_draws).

        Examples:
            >>> fit.sample(data.head(), 100, seed=0).shape
            (5, 100)
        """
        law = self._conditional(new)
        shape = (len(law.centre), whole_number("n_draws", n_draws, 1))
        return law.quantiles(np.random.default_rng(seed).random(shape))

    # The fit as a JAX value

    @property
    def model(self) -> Model:
        """The fitted model as a JAX pytree, whose methods take what `encode` gives.

        Examples:
            >>> x = fit.encode(data)
            >>> bool(np.allclose(jax.jit(fit.model.mean)(x), fit.predict(data), rtol=1e-4))
            True
        """
        return fit_models.model_of(self._record)

    @one_warning()
    def encode(self, new: Any = None) -> Covariates:
        """Some rows as the covariates that `model` takes, with the warnings of a prediction.

        Args:
            new: rows, as for `predict`.

        Returns:
            A `Covariates` of NumPy arrays, with the columns of each kind in the order of the
            summary. A row that can have no prediction is missing in all of them.

        Examples:
            >>> x = fit.encode(data)
            >>> x.smooth.shape, x.linear.shape, x.levels
            ((2000, 1), (2000, 1), (2,))
        """
        return fit_models.encoded(self._record, self._table(new))

    # Effects in y's units

    def average(
        self,
        of: Any = "mean",
        at: Any = None,
        data: Any = None,
        by: Any = None,
        level: float = 0.95,
        *,
        method: str = "corrected",
    ) -> pd.DataFrame:
        """The mean or quantiles of y over some rows, perhaps with columns set, with an interval.

        The standard error allows for the model being estimated and, if no `data` are given, for the
        rows being a sample.

        Args:
            of: "mean"; a probability or a list of them, for those quantiles of y's law over all the
                rows together; or a JAX function g, for the mean of g(y). Thus `lambda y: y > 500`
                is a share, and `lambda y: jnp.minimum(y, 60)` a restricted mean. A list may mix
                them.
            at: a dict of values that some columns take in every row.
            data: the rows to average over; by default, those of the fit, with its weights. Other
                rows are weighted if they have the fit's column of weights. Those that have a
                missing value, or that the data cannot determine, are left out with a warning.
            by: a column's name, a list of names or a label for each row, for a result in each
                group. The groups are formed before `at` is applied.
            level: the coverage of the intervals.
            method: "corrected" adds to the model's average the residuals of rows that are weighted
                to resemble those averaged over. It is right if the model is, and also in any
                randomised trial; with nothing set, it is the rows' plain mean or quantile. "model"
                is the model's own average, whose interval is narrower but assumes the model.

        Returns:
            A frame with the columns `estimate`, `se`, `lower` and `upper`, and a row for each
            quantile and each group.

        Raises:
            InputError: if censoring hides what is asked for. If it hides only some rows of the
                result, those are NaN, with a warning.

        Examples:
            >>> list(fit.average([0.1, 0.9], at={"union": "yes"}).index)
            [0.1, 0.9]
        """
        question = contrasts.Question(of, self._table(data), by, check_level(level), method)
        return contrasts.average(self._record, question, at)

    def contrast(
        self,
        column: str,
        first: Any,
        second: Any,
        of: Any = "mean",
        ratio: bool = False,
        data: Any = None,
        by: Any = None,
        level: float = 0.95,
        *,
        method: str = "corrected",
    ) -> pd.DataFrame:
        """The `average` with a column set to one value in every row, against that with another.

        Args:
            column: its name.
            first: the value that is compared against.
            second: the value whose effect is wanted.
            of: "mean", probabilities or a function, as for `average`.
            ratio: whether to give second/first, and not second − first. Its interval and its test
                of a ratio of 1 are made on the log scale.
            data: the rows to average over, as for `average`.
            by: groups, as for `average`. With `by=column`, the row for the second value is the
                effect on the treated.
            level: the coverage of the intervals.
            method: "corrected" or "model", as for `average`.

        Returns:
            A frame with the columns `estimate`, `se`, `lower`, `upper` and `pvalue`, and a row for
            each quantile and each group.

        Examples:
            >>> fit.contrast("union", "no", "yes", ratio=True)["estimate"].round(1).item()
            1.1
        """
        question = contrasts.Question(of, self._table(data), by, check_level(level), method)
        return contrasts.contrast(self._record, question, column, first, second, is_ratio=ratio)

    def marginal_effects(
        self,
        data: Any = None,
        *,
        intervals: bool = False,
        level: float = 0.95,
        kind: str = "slope",
        of: Any = "mean",
        method: str = "corrected",
    ) -> Any:
        """The average effect of each column on a row's mean μ: a slope, or a contrast of levels.

        Args:
            data: the rows whose own effects are averaged, as for `average`.
            intervals: whether to give standard errors, which are like those of `average`.
            level: the coverage of the intervals.
            kind: "slope" averages ∂μ/∂x, "percent" 100·∂log μ/∂x, and "elasticity" ∂log μ/∂log x.
                For a level or a 0/1 column, the last two give the relative change exp(d) − 1, where
                d is the average change in log μ: in per cent, and as a fraction. A slope is
                taken over a short step, which is longer at a value that many rows share.
            of: "mean", or a JAX function g for effects on the mean of g(y).
            method: "corrected" or "model", as for `average`.

        Returns:
            A Series or, with `intervals`, a frame with the columns `estimate`, `se`, `lower`,
            `upper` and `pvalue`.

        Examples:
            >>> fit.marginal_effects(kind="percent")[["skill", "union[yes]"]].round(-1).tolist()
            [100.0, 10.0]
        """
        wanted = check_level(level) if intervals else None
        found = marginal_effects(self._record, self._table(data), wanted, kind, of, method)
        return found if intervals else found["estimate"].rename("effect")

    # Output

    def plot(
        self,
        kind: str = "overview",
        ax: Any = None,
        *,
        along: str | None = None,
        at: Any = None,
        by: Any = None,
    ) -> Any:
        """Draw the fit. This needs matplotlib.

        Args:
            kind: "overview", "profile", "transformation", "components", "categories",
                "interactions", "effects", "scale", "zeros", "prediction", "survival", "density",
                "qq", "residuals" or "influence". "interactions" draws up to six of the strongest
                pairs. A "prediction" is the median of y and a 90% interval against each
                column, with the others at typical values. "survival" is the share of responses
                above each y, with 95% bands, over Kaplan and Meier's curve.
            ax: matplotlib axes to draw on, for a plot of a single panel.
            along: for a "prediction", the only column to draw it against.
            at: for a "prediction", a dict of values for the other columns.
            by: for "survival", a column whose levels each get a curve, over their own rows.

        Returns:
            The matplotlib figure.

        Examples:
            >>> fit.plot("prediction", along="age", at={"union": "yes"}).savefig("age.png")
        """
        from jaxtrans._output.plots import draw, panels

        return draw(panels(self._record, kind, along, at, by), ax)

    def report(self, path: str | os.PathLike[str], bootstrap: Any = None) -> None:
        """Write the summary and the plots as one self-contained HTML page.

        Args:
            path: the file to write.
            bootstrap: a result of `Fit.bootstrap`, to be shown as well.

        Examples:
            >>> fit.report("wages.html")
        """
        report.write_report(self._record, path, bootstrap)

    def _repr_html_(self) -> str:
        return report.summary_html(self._record)

    def save(self, path: str | os.PathLike[str], keep_data: bool = False) -> None:
        """Write the model for `jaxtrans.load`. A failure leaves any earlier file as it was.

        Args:
            path: the file to write.
            keep_data: whether to store the rows too. Resampling and per-row results need them, but
                the summary and prediction do not.

        Examples:
            >>> fit.save("wages.jxt", keep_data=True)
        """
        storage.save(self._record, path, keep_data)

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle_fit, (pickling.state_of(self._record),)


def _unpickle_fit(state: dict[str, Any]) -> Fit:
    return Fit(pickling.record_from(state))


# Pickles name this function, so its address is the one that never moves.
_unpickle_fit.__module__ = "jaxtrans"
