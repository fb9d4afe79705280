"""The bootstrap and the test of independence."""

import dataclasses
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
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.options import MOST_RESAMPLES, whole_number


@dataclasses.dataclass(frozen=True, repr=False)
class Resamples:
    """The bootstrap distribution of θ̂.

    Attributes:
        thetas: θ̂ of each resample that succeeded, in order.
        n_failed: how many resamples gave no estimate.
        method: "pairs", "recentred", "residual" or "multiplier".
        warnings: the reasons to doubt these resamples.
    """

    thetas: np.ndarray
    n_failed: int
    method: str
    warnings: list[str]
    _estimate: Estimate

    @property
    def theta(self) -> Any:
        """θ̂ of the original sample."""
        return plain(self._estimate.theta)

    @property
    def se(self) -> Any:
        """The standard deviation of θ̂ over the resamples."""
        return plain(np.sqrt(np.diag(self._covariance)))

    @property
    def _covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.thetas, rowvar=False))

    def confint(self, level: float = 0.95, method: str = "normal") -> np.ndarray:
        """A confidence interval for θ, cut to the range Θ that was searched.

        Args:
            level: its coverage.
            method: "normal" for θ̂ ± z·se; "percentile" for the resamples' quantiles q; or "basic"
                for 2·θ̂ − q.

        Returns:
            The array (lower, upper), or one such row per parameter.
        """
        check_choice("interval method", method, ("normal", "percentile", "basic"))
        estimate, tail = self._estimate, (1 - intervals.check_level(level)) / 2
        ends = np.quantile(self.thetas, [tail, 1 - tail], axis=0, method="weibull").T.reshape(-1, 2)
        if method == "basic":
            ends = 2 * estimate.theta[:, None] - ends[:, ::-1]
        if method == "normal":
            ends = intervals.wald_interval(estimate, self._covariance, level)
        return np.clip(ends, estimate.low[:, None], estimate.high[:, None]).squeeze()

    def __repr__(self) -> str:
        failed = f", {self.n_failed} failed" if self.n_failed else ""
        ends = np.array2string(self.confint(), precision=4, separator=", ")
        return (
            f"Bootstrap ({self.method}, {len(self.thetas)} resamples{failed}): standard error "
            f"{np.round(self.se, 4)}, 95% interval {ends}"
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


def bootstrap(
    record: Record, resamples: int, method: str | None, how: batches.Batching
) -> Resamples:
    engine, estimate = record.engine, record.estimate
    method = choose_method(
        method,
        engine.options.rule,
        clustered=engine.sample.clusters is not None,
        censored=bool(engine.sample.bounds),
    )
    resamples = whole_number("n_resamples", resamples, 2, MOST_RESAMPLES)
    engine = batches.engine_for(engine, method, resamples)
    influence = record.rows.influence
    if record.informative is not None:
        influence = influence[record.informative]
    if method == "multiplier":
        errors = np.sqrt(np.diag(estimate.covariance))
        centre = batches.perturbing(engine, estimate.theta, influence, errors)
    else:
        centre = batches.refitting(engine, engine.problem, estimate.theta, estimate.freedom, method)
    found = batches.replicates(engine, engine.problem, centre, method, resamples, how)
    good, messages = _successes(found)
    thetas = np.asarray(found.theta)[good]
    share = ((thetas <= estimate.low) | (thetas >= estimate.high)).any(1).mean()
    if share > 0.1 and not estimate.is_fixed:
        messages.append(
            f"{share:.0%} of the resamples are on a bound of the search, so the standard error is "
            "too small and the interval one-sided or unreliable. Widen the bounds."
        )
    ways = engine.sample.dependent(engine.hosts)
    if len(ways) > 1 and method in ("pairs", "recentred"):
        terms = np.diagonal(intervals.signed_products(ways, engine.hosts, influence), 0, 1, 2)
        thetas = estimate.theta + bootstrap_shrinkage(terms, len(ways)) * (thetas - estimate.theta)
    if not estimate.is_identified:
        messages.append("θ is not identified, so the resamples understate its uncertainty.")
    for message in messages:
        warn(message)
    thetas = thetas[:, 0] if thetas.shape[1] == 1 else thetas
    return Resamples(thetas, int((~good).sum()), method, messages, estimate)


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
