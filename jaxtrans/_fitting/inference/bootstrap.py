"""The bootstrap and the test of independence."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtrans._core.criteria import MD, rule_of
from jaxtrans._core.criteria.rule import Assumes
from jaxtrans._core.inference.resampling import Replicate, choose_method
from jaxtrans._core.results.variance import bootstrap_shrinkage
from jaxtrans._errors import InputError, check_choice, warn
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate, plain
from jaxtrans._fitting.inference import batches, intervals
from jaxtrans._fitting.inference.recorded_statistic import RecordedStatistic
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.options import MOST_RESAMPLES, whole_number

# The share of resamples in which a statistic must be finite, to have an error. A level with three
# rows is drawn in 95% of them, and one with two in 86%.
_LEAST_FINITE = 0.9


@dataclasses.dataclass(frozen=True, repr=False)
class Resamples:
    """The bootstrap distribution of θ̂, or of a statistic.

    Attributes:
        thetas: θ̂ of each resample that succeeded, in order.
        values: the statistic in each of those; without one, the `thetas`.
        value: the same in the original sample.
        n_failed: how many resamples gave no estimate.
        method: "pairs", "recentred", "residual" or "multiplier".
        warnings: the reasons to doubt these resamples.
    """

    thetas: np.ndarray
    values: np.ndarray
    value: Any
    n_failed: int
    method: str
    warnings: list[str]
    _estimate: Estimate
    _n_clusters: int | None

    @property
    def theta(self) -> Any:
        """θ̂ of the original sample."""
        return plain(self._estimate.theta)

    @property
    def se(self) -> Any:
        """The standard deviation of the `values`."""
        return _shaped(self._by_entry(lambda values: values.std(ddof=1)), np.shape(self.value))

    def _by_entry(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """A function of each entry's finite values; NaN for an entry that has too few."""
        results = []
        for values in self.values.reshape(len(self.values), -1).T:
            finite = values[np.isfinite(values)]
            is_known = len(finite) >= _LEAST_FINITE * len(values)
            results.append(function(finite if is_known else np.full(2, np.nan)))
        return np.array(results)

    def confint(self, level: float = 0.95, method: str = "normal") -> np.ndarray:
        """A confidence interval. That for θ is cut to the range Θ that was searched.

        Args:
            level: its coverage.
            method: "normal" for `value` ± z·se; "percentile" for the resamples' quantiles q; or
                "basic" for 2·`value` − q.

        Returns:
            The array (lower, upper), or one such row for each entry of θ or of the statistic.
        """
        check_choice("interval method", method, ("normal", "percentile", "basic"))
        estimate = self._estimate
        tail = (1 - intervals.check_level(level)) / 2
        value = np.ravel(self.value)[:, None]
        ends = self._by_entry(lambda own: np.quantile(own, [tail, 1 - tail], method="weibull"))
        if method == "basic":
            ends = 2 * value - ends[:, ::-1]
        if self.values is self.thetas:
            if method == "normal":
                ends = intervals.wald_interval(estimate, np.diag(np.ravel(self.se) ** 2), level)
            return np.clip(ends, estimate.low[:, None], estimate.high[:, None]).squeeze()
        if method == "normal":
            half = intervals.critical_value(level, self._n_clusters) * np.ravel(self.se)
            ends = value + np.outer(half, [-1, 1])
        return ends.reshape(*np.shape(self.value), 2)

    def __repr__(self) -> str:
        failed = f", {self.n_failed} failed" if self.n_failed else ""
        ends = np.array2string(self.confint(), precision=4, separator=", ")
        value = "" if self.values is self.thetas else f"value {np.round(self.value, 4)}, "
        return (
            f"Bootstrap ({self.method}, {len(self.thetas)} resamples{failed}): {value}standard "
            f"error {np.round(self.se, 4)}, 95% interval {ends}"
        )


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape) if shape else values.item()


def undefined_values(values: np.ndarray) -> Iterator[str]:
    """A warning if a statistic, whose first axis counts the resamples, is not always finite."""
    is_finite = np.isfinite(values).reshape(len(values), -1)
    if not is_finite.any(0).all():
        yield (
            "The statistic has an entry that is finite in no resample. A row with a missing value "
            "or an unseen level has no prediction, and a redundant column has no coefficient; "
            "leave those out of it."
        )
    elif undefined := int((~is_finite).any(1).sum()):
        yield (
            f"The statistic is not finite in {undefined} of {len(values)} resamples. That happens "
            "where a resample has no row in a rare level, or does not identify a coefficient. The "
            "others then understate its error; merge such levels."
        )


def _successes(found: Replicate) -> tuple[np.ndarray, list[str]]:
    good = np.asarray(found.converged) & np.isfinite(found.theta).all(1)
    if good.sum() < 2:
        raise InputError(
            f"Only {good.sum()} of {len(good)} resamples gave an estimate. The sample is too small "
            "for this model, or θ is not identified; simplify the model."
        )
    failed = int((~good).sum())
    message = f"{failed} of {len(good)} resamples gave no estimate and were left out."
    return good, [message] if failed else []


def _theta_influence(record: Record) -> np.ndarray:
    """Of the rows of θ̂'s engine."""
    influence = record.rows.influence
    return influence if record.informative is None else influence[record.informative]


def _drawn_in(engine: Engine, values: np.ndarray, value: np.ndarray, influence: np.ndarray) -> Any:
    """Resamples of clusters in several ways vary too much, as in `bootstrap_shrinkage`."""
    ways = engine.sample.dependent(engine.hosts)
    terms = np.diagonal(intervals.signed_products(ways, engine.hosts, influence), 0, 1, 2)
    return value + bootstrap_shrinkage(terms, len(ways)) * (values - value)


def _has_several_ways(engine: Engine, method: str) -> bool:
    return method in ("pairs", "recentred") and len(engine.sample.dependent(engine.hosts)) > 1


def _of_theta(record: Record, resamples: int, method: str, how: batches.Batching) -> Replicate:
    estimate = record.estimate
    engine = batches.engine_for(record.engine, method, resamples)
    if method == "multiplier":
        centre = batches.perturbing(engine, estimate.theta, _theta_influence(record), estimate.se)
    else:
        centre = batches.refitting(engine, engine.problem, estimate.theta, estimate.freedom, method)
    return batches.replicates(engine, engine.problem, centre, method, resamples, how)


def _of_statistic(
    asked: RecordedStatistic, value: np.ndarray, resamples: int, method: str, how: batches.Batching
) -> Replicate:
    record = asked.record
    engine = record.engine
    estimate = record.estimate
    if method == "multiplier":
        rows, unseen = asked.influence()
        freedom = estimate.freedom * record.n / estimate.n
        variances = [
            intervals.sandwich(asked.every_row, own[:, None], freedom).item() for own in rows.T
        ]
        errors = np.r_[estimate.se, np.sqrt(variances + unseen)]
        rows = np.hstack([record.at_every_row(record.rows.influence), rows])
        centre = batches.perturbing(asked.every_row, np.r_[estimate.theta, value], rows, errors)
    else:
        centre = batches.refitting(engine, engine.problem, estimate.theta, estimate.freedom, method)
        centre = centre._replace(statistic=asked.statistic)
    given = (centre, method, resamples, how, asked.every_row)
    found = batches.replicates(engine, engine.problem, *given)
    if not _has_several_ways(asked.every_row, method):
        return found
    values = _drawn_in(asked.every_row, np.asarray(found.values), value, asked.influence()[0])
    return found._replace(values=values)


def bootstrap(
    record: Record,
    resamples: int,
    method: str | None,
    how: batches.Batching,
    statistic: Callable[[], RecordedStatistic] | None = None,
) -> Resamples:
    """Any `statistic` is prepared only once the other arguments have passed their checks."""
    estimate = record.estimate
    sample = record.rows.sample
    method = choose_method(
        method,
        record.options.rule,
        clustered=sample.clusters is not None,
        censored=bool(sample.bounds),
        has_statistic=statistic is not None,
    )
    resamples = whole_number("n_resamples", resamples, 2, MOST_RESAMPLES)
    asked = None if statistic is None else statistic()
    if asked is None:
        found = _of_theta(record, resamples, method, how)
    else:
        value = asked.value()
        found = _of_statistic(asked, value, resamples, method, how)
    good, messages = _successes(found)
    thetas = np.asarray(found.theta)[good]
    share = ((thetas <= estimate.low) | (thetas >= estimate.high)).any(1).mean()
    if share > 0.1 and not estimate.is_fixed:
        messages.append(
            f"{share:.0%} of the resamples are on a bound of the search, so the standard error is "
            "too small and the interval one-sided or unreliable. Widen the bounds."
        )
    if _has_several_ways(record.engine, method):
        thetas = _drawn_in(record.engine, thetas, estimate.theta, _theta_influence(record))
    if not estimate.is_identified:
        messages.append("θ is not identified, so the resamples understate its uncertainty.")
    thetas = thetas[:, 0] if thetas.shape[1] == 1 else thetas
    estimates = (thetas, plain(estimate.theta))
    if asked is not None:
        shape = asked.statistic.function.result.shape
        values = np.asarray(found.values)[good].reshape(-1, *shape)
        estimates = (values, _shaped(value, shape))
        messages += undefined_values(values)
    for message in messages:
        warn(message)
    failed = int((~good).sum())
    return Resamples(thetas, *estimates, failed, method, messages, estimate, record.n_clusters)


def independence_test(
    engine: Engine, estimate: Estimate, resamples: int, how: batches.Batching
) -> intervals.TestResult:
    """Compare the least MD over Θ with its law when errors are drawn independently of X."""
    if engine.sample.clusters is not None:
        raise InputError(
            "test_independence draws errors independently, which clustered data contradict, so it "
            "would reject too often. Use fit.check(), which allows for clusters."
        )
    resamples = whole_number("n_resamples", resamples, 2, MOST_RESAMPLES)
    if engine.sample.bounds or engine.options.family.is_nonparametric:
        raise InputError(
            "test_independence searches a family for residuals that look independent, and so "
            "takes neither censored rows nor a spline. Use fit.check()."
        )
    if engine.options.is_joint:
        options = engine.options
        if options.rule.assumes is not Assumes.INDEPENDENCE:
            options = dataclasses.replace(options, criterion=MD())
        engine = Engine(engine.sample, options, conditioning=engine.conditioning).prepare()
    engine = batches.engine_for(engine, "residual", resamples)
    problem = engine.problem
    if engine.options.rule.assumes is not Assumes.INDEPENDENCE:
        problem = engine.with_rule(rule_of(MD()))
    least = engine.solve(problem)
    theta = np.asarray(least.theta)
    problem = engine.at(problem, theta, least.known)
    centre = batches.refitting(engine, problem, theta, estimate.freedom, "residual")
    found = batches.replicates(engine, problem, centre, "residual", resamples, how)
    good, messages = _successes(found)
    for message in messages:
        warn(message)
    exceeding = int((np.asarray(found.loss)[good] >= least.loss).sum())
    pvalue = (1 + exceeding) / (1 + int(good.sum()))
    return intervals.TestResult(float(estimate.size * least.loss), pvalue)
