"""Standard errors, confidence intervals and tests for θ."""

import dataclasses
import functools
import math
import statistics
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxtrans._core.criteria.rule import Assumes
from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._core.inference import jackknife
from jaxtrans._core.results import variance
from jaxtrans._data.panels.ways import Way, repaired, signed
from jaxtrans._data.sample import Sample
from jaxtrans._errors import InputError, check_choice, warn
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.row_passes import cross_products, rowwise

METHODS = ("jackknife", "curvature", "theorem_4.1", "theorem_4.2")
_NO_LIKELIHOOD = (
    'method="{}" needs a likelihood, which the criterion "within" is not. The result is that of '
    'method="jackknife".'
)


class TestResult(NamedTuple):
    """A test's statistic and its p-value."""

    statistic: float
    pvalue: float


def check_level(level: Any, name: str = "level") -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"{name} must be a number between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def critical_value(level: float, n_clusters: float | None) -> float:
    """Two-sided, from the normal law or, with clusters, from Student's."""
    tail = (1 + check_level(level)) / 2
    # Importing SciPy takes longer than a small fit, so the usual case does without it.
    if n_clusters is None or n_clusters == math.inf:
        return statistics.NormalDist().inv_cdf(tail) if tail < 1 else math.inf
    from scipy import special

    return float(special.stdtrit(n_clusters - 1, tail))


def chi_square_tail(statistic: float, df: int) -> float:
    """In closed form, since importing SciPy takes longer than a small fit."""
    half = max(statistic / 2, 1e-300)
    powers = (df / 2 - k for k in range(1, df // 2 + 1))
    terms = (math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in powers)
    return min(sum(terms) + df % 2 * math.erfc(math.sqrt(half)), 1.0)


def wald_pvalue(
    statistic: ArrayLike, restrictions: int, n_clusters: np.ndarray | int | None
) -> np.ndarray:
    if n_clusters is None and restrictions == 1:
        return np.vectorize(math.erfc, [float])(np.sqrt(np.divide(statistic, 2)))
    from scipy import special

    if n_clusters is None:
        return special.chdtrc(restrictions, statistic)
    freedom = np.minimum(n_clusters - 1, 1e9)  # SciPy's F law takes no infinite number
    return special.fdtrc(restrictions, freedom, np.divide(statistic, restrictions))


def hotelling_pvalue(statistic: float, restrictions: int, n_clusters: int | None) -> float:
    """For a Wald statistic whose whole covariance matrix is estimated from the clusters."""
    if n_clusters is None:
        return chi_square_tail(statistic, restrictions)
    shrunk = statistic * (n_clusters - restrictions) / (n_clusters - 1)
    return float(wald_pvalue(shrunk, restrictions, n_clusters - restrictions + 1))


invert_curvature = np.errstate(all="ignore")(variance.invert_curvature)


def influence_of(curvature: np.ndarray, pull: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return rowwise(functools.partial(variance.influence_of, curvature), pull)


class Allowance(NamedTuple):
    """The arguments of `small_sample_factor`."""

    rows: int
    freedom: float
    clusters: int | None
    levels: int
    nested: int
    slopes: int  # with the constant; 0 unless it is a clustered panel

    @classmethod
    def of(cls, sample: Sample, ways: list[Way], freedom: float, hosts: Hosts) -> "Allowance":
        """For errors that are clustered in some `ways`."""
        spent = [0, 0]
        for factor in sample.x.factors:
            if ways or biases_likelihood(factor.size, sample.n):
                spent[any(factor.is_within(way, hosts) for way in ways)] += factor.size - 1
        levels, nested = spent
        has_many = any(biases_likelihood(factor.size, sample.n) for factor in sample.x.factors)
        is_panel = ways and (nested or has_many or sample.terms.effects)
        slopes = 1 + len(sample.x.linear) if is_panel else 0
        fewest = min((way.size for way in ways), default=None)
        return cls(sample.n, freedom, fewest, levels, nested, slopes)

    @property
    def factor(self) -> float:
        """On a variance."""
        return float(variance.small_sample_factor(*self._replace(freedom=np.float64(self.freedom))))


def allowance(sample: Sample, hosts: Hosts, freedom: float) -> Allowance:
    """For θ̂, whose errors are clustered by a panel's units too."""
    return Allowance.of(sample, sample.ways + sample.units, freedom, hosts)


def sandwich(engine: Engine, influence: np.ndarray, freedom: float) -> np.ndarray:
    """The covariance of θ̂ from the rows' influence."""
    sample = engine.sample
    covariance = clustered(sample, engine.hosts, influence, freedom)
    if sample.units or not any(way.size < variance.ENOUGH_CLUSTERS for way in sample.ways):
        return covariance
    unclustered = dataclasses.replace(sample, clusters=None)
    least = clustered(unclustered, engine.hosts, influence, freedom)
    with np.errstate(invalid="ignore"):
        lacking = np.fmax(np.diag(least) - np.diag(covariance), 0)
    return covariance + np.diag(lacking)


def clustered(sample: Sample, hosts: Hosts, influence: np.ndarray, freedom: float) -> np.ndarray:
    """A covariance from the rows' influence, for a fit with so many degrees of freedom."""
    return cluster_products(sample, hosts, influence) * allowance(sample, hosts, freedom).factor


def signed_products(ways: list[Way], hosts: Hosts, influence: np.ndarray) -> list[np.ndarray]:
    """The terms of a covariance that is clustered in some ways, in the order of `signed`."""
    terms = []
    for sign, way in signed(ways, hosts):
        sums = np.array([way.totals(column, hosts) for column in influence.T])
        terms.append(sign * sums @ sums.T)
    return terms


def cluster_products(sample: Sample, hosts: Hosts, influence: np.ndarray) -> np.ndarray:
    """The cross-products of the rows' influence, summed within clusters and a panel's units."""
    with np.errstate(invalid="ignore", over="ignore"):
        if ways := sample.dependent(hosts):
            terms = signed_products(ways, hosts, influence)
            covariance = repaired(np.sum(terms, 0), np.sum(terms[: len(ways)], 0))
        else:
            covariance = hosts.total(cross_products(influence))
    return np.where(np.isfinite(covariance), covariance, np.inf)


def _need_likelihood(engine: Engine, method: str) -> None:
    if not engine.options.rule.is_likelihood:
        raise InputError(
            f'method="{method}" needs a criterion that is known to be a likelihood, such as "pl" '
            'or "gaussian". Use "jackknife" or, for MD, "theorem_4.2".'
        )
    if engine.sample.clusters is not None:
        raise InputError(f'method="{method}" cannot allow for clusters. Use "jackknife".')


def covariance(engine: Engine, estimate: Estimate, method: str) -> np.ndarray:
    """The covariance of θ̂ by a method other than the default."""
    check_choice("method", method, METHODS)
    rule, theta = engine.options.rule, engine.theta(estimate.theta)
    if rule.is_within and method != "theorem_4.2":
        warn(_NO_LIKELIHOOD.format(method))
        return estimate.covariance.copy()
    if method == "curvature":
        _need_likelihood(engine, method)
        return invert_curvature(engine.sensitivity(theta)[0]) / estimate.size
    if engine.sample.scale is not None:
        raise InputError(
            f'{method} is for errors of constant spread. With a scale, use "jackknife".'
        )
    if method == "theorem_4.1":
        if rule.assumes is not Assumes.KERNEL_DENSITY:
            raise InputError('Theorem 4.1 is about PL. Use "jackknife" or, for MD, "theorem_4.2".')
        pull = engine.rows(engine.run(jackknife.likelihood_scores, engine.problem, theta))
        found = engine.sensitivity(theta)[0], pull
    else:
        if not rule.has_moments:
            raise InputError('Theorem 4.2 is about MD. Use "jackknife" or, for PL, "theorem_4.1".')
        found = engine.resized("exact").sensitivity(theta, jackknife.linearised_moments)
    return sandwich(engine, influence_of(*found), 0)


def wald_interval(estimate: Estimate, covariance: np.ndarray, level: float) -> np.ndarray:
    """θ̂ ± z·se within Θ: (parameters, 2)."""
    half = critical_value(level, estimate.n_clusters) * np.sqrt(np.diag(covariance))
    half = half if estimate.is_identified else np.full_like(half, np.inf)
    ends = np.stack([estimate.theta - half, estimate.theta + half], 1)
    return np.clip(ends, estimate.low[:, None], estimate.high[:, None])


def profile_interval(engine: Engine, estimate: Estimate, level: float) -> np.ndarray:
    """The θ around θ̂ whose likelihood-ratio statistic is below the χ² quantile."""
    from scipy.optimize import brentq

    if engine.options.rule.is_within:
        warn(_NO_LIKELIHOOD.format("profile"))
        return wald_interval(estimate, estimate.covariance, level)
    _need_likelihood(engine, "profile")
    if len(estimate.theta) > 1:
        raise InputError('method="profile" is for one-parameter families. Use "jackknife".')
    if not estimate.is_identified:
        return wald_interval(estimate, estimate.covariance, level)
    theta = float(estimate.theta[0])
    ceiling = engine.loss(theta) + critical_value(level, None) ** 2 / (2 * estimate.size)

    def excess(value: float) -> float:
        return min(engine.loss(value) - ceiling, 1.0)

    def end(points: np.ndarray, bound: float) -> float:
        inner = theta
        for outer in points:
            if excess(outer) > 0:
                return brentq(excess, inner, outer, xtol=1e-9 * abs(outer - inner))
            inner = outer
        return bound

    grid = np.sort(estimate.grid[:, 0])
    lower, upper = grid[grid < theta][::-1], grid[grid > theta]
    return np.array([[end(lower, estimate.low[0]), end(upper, estimate.high[0])]])


def wald_test(estimate: Estimate, value: Any) -> TestResult:
    try:
        gap = estimate.theta - np.asarray(value, float).reshape(len(estimate.theta))
    except (TypeError, ValueError):
        gap = np.array(np.nan)
    if not np.isfinite(gap).all():
        raise InputError(f"test_theta needs {len(estimate.theta)} finite number(s); got {value!r}.")
    if estimate.is_fixed:
        raise InputError(
            "θ was fixed by a one-point grid, so it cannot be tested. Leave out grid=."
        )
    informative = np.isfinite(estimate.covariance).all() and (estimate.se > 0).all()
    informative &= estimate.is_identified
    statistic = float(gap @ invert_curvature(estimate.covariance) @ gap) if informative else 0.0
    return TestResult(statistic, float(wald_pvalue(statistic, len(gap), estimate.n_clusters)))
