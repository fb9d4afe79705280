"""Wald tests of whole terms, from the sandwich covariance of the coefficients.

A curve is tested on smooth functions of its covariate's rank, whose number grows slowly with the
rows. A sandwich is noisy where it rests on few rows, and then rejects too often. So each
estimate β that rests on n rows has β²/n added to its variance, which is what the residuals of the
model without the term would give.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._data.smooths import Smooth
from jaxtrans._data.terms import product_name
from jaxtrans._errors import listed
from jaxtrans._fitting.effects.components import AdditivePart
from jaxtrans._fitting.effects.windows import Nodes, Window
from jaxtrans._fitting.evidence.clusters import level_scarcity
from jaxtrans._fitting.inference import intervals
from jaxtrans._runtime.hosts import Hosts

_MOST_WAVES = 30


class TermTest(NamedTuple):
    """A test that does not apply has 0 degrees of freedom, and NaN for the rest.

    One whose covariance is indefinite keeps its degrees of freedom, and has NaN for the rest.
    """

    term: str
    df: int
    statistic: float
    pvalue: float
    nonlinear_df: int = 0
    nonlinear_statistic: float = np.nan
    nonlinear_pvalue: float = np.nan

    @property
    def is_indefinite(self) -> bool:
        return bool(self.df and np.isnan(self.pvalue))

    @property
    def is_nonlinear_indefinite(self) -> bool:
        return bool(self.nonlinear_df and np.isnan(self.nonlinear_pvalue))


def missing_tests(tests: list[TermTest], nested: list[str]) -> Iterator[str]:
    """Why some of the tests are NaN. `nested` names the factors that lie within the clusters."""
    if names := [test.term for test in tests if test.term in nested]:
        yield (
            f"The test is NaN for {listed(names)}: each level lies within one cluster, whose "
            "residuals cannot measure its error. If the rows of a cluster are dependent, there is "
            "no valid test."
        )
    if names := [test.term for test in tests if not test.df and test.term not in nested]:
        yield (
            f"The test is NaN for {listed(names)}: the data cannot tell it from other terms, or "
            "cannot measure its error. fit.warnings says which."
        )
    names = [test.term for test in tests if test.is_indefinite]
    names += [f"the nonlinear part of {t.term}" for t in tests if t.is_nonlinear_indefinite]
    if names:
        yield (
            f"The test is NaN for {listed(names)}: clustering in several ways subtracts one "
            "covariance from others, and here that gives some combination of the term's "
            "coefficients a negative variance, as often happens with few clusters. As a guide, "
            "fit with each way of clustering alone, and take the largest p-value."
        )


class _Directions(NamedTuple):
    """Combinations of some coefficients that are zero under a hypothesis, the plainest first."""

    numbers: np.ndarray
    matrix: np.ndarray
    scarcity: np.ndarray  # one over the number of rows that each rests on
    crowding: np.ndarray  # by what share inverting a noisy covariance overstates each


def _orthonormal(functions: np.ndarray, held: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Gram–Schmidt over the rows, after the `held` functions; what adds little is dropped."""
    basis, first = np.zeros((0, len(counts))), 0
    for j, function in enumerate([*held, *functions]):
        centred = function - basis[:1].T @ (basis[:1] @ counts @ function)
        rest = centred - basis.T @ (basis @ counts @ centred)
        square, before = rest @ counts @ rest, centred @ counts @ centred
        if square > (0.05 * before if j >= len(held) else 1e-9 * before) + 1e-12 * counts.sum():
            basis = np.vstack([basis, rest / np.sqrt(square)])
            first += j < len(held)
    return basis[first:]


def _waves(mass: np.ndarray, count: int, is_cyclic: bool) -> np.ndarray:
    """Cosines in the ranks, the slowest first. `mass` has an axis for each covariate."""
    margins = [mass] if mass.ndim == 1 else [mass.sum(1), mass.sum(0)]
    angles = np.meshgrid(
        *(np.pi * (np.cumsum(m) - m / 2) / m.sum() for m in margins), indexing="ij"
    )
    if is_cyclic:
        cycles = range(1, (count + 3) // 2)
        return np.array([wave(2 * k * angles[0]) for k in cycles for wave in (np.cos, np.sin)])
    orders = sorted(itertools.product(range(count + 1), repeat=mass.ndim), key=np.linalg.norm)
    last = np.linalg.norm(orders[count])
    kept = [order for order in orders[1:] if np.linalg.norm(order) <= last]
    return np.array(
        [np.prod([np.cos(k * a) for k, a in zip(o, angles, strict=True)], 0).ravel() for o in kept]
    )


class Tested(Protocol):
    """What the tests read from an `Estimate`, or from its like for a logit."""

    @property
    def n(self) -> int: ...
    @property
    def size(self) -> float: ...
    @property
    def n_clusters(self) -> int | None: ...
    @property
    def term_freedom(self) -> list[float]: ...
    @property
    def trendless(self) -> list[str]: ...
    @property
    def nested(self) -> list[str]: ...


@dataclasses.dataclass(frozen=True)
class TermTester:
    regression: AdditivePart
    sample: Sample
    estimate: Tested
    hosts: Hosts
    holds_lines: bool  # whether the smoother reproduces a straight line
    effective: dict[str, float]  # the number of clusters of each coefficient that has few
    allowance: intervals.Allowance

    def tests(self) -> list[TermTest]:
        """In the order of `Terms.names`, without the fixed effects."""
        terms = self.regression.terms
        ordinary = (k for k, v in enumerate(terms.categorical) if v.code not in terms.effects)
        categories = map(self._category, ordinary)
        found = [*map(self._smooth, terms.smooth_terms), *categories, *self._products()]
        return [test for test in found if test.df or test.term not in terms.implied_names]

    @functools.cached_property
    def _unevenness(self) -> float:
        """By what factor the weights raise the rows' leverage: how much of a weighted mean's
        variance its own residuals miss, against equal weights.
        """
        if self.sample.weights is None:
            return 1.0
        weights = self.sample.weights / self.hosts.ends(self.sample.weights)[1]
        total, square, cube = self.hosts.total([(weights**power).sum() for power in (1, 2, 3)])
        return float(self.sample.n * (2 * cube / (total * square) - square / total**2))

    @property
    def _untestable(self) -> set[str]:
        return {*self.regression.aliased, *self.regression.unknown}

    def _wald(self, values: np.ndarray, covariance: np.ndarray) -> tuple[int, float, float]:
        clusters = self.estimate.n_clusters
        count = len(values) if clusters is None else min(len(values), max((clusters - 1) // 2, 1))
        values, covariance = values[:count], covariance[:count, :count]
        if not count:
            return 0, np.nan, np.nan
        if not np.isfinite(covariance).all():
            return count, 0.0, 1.0
        sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        correlations = covariance / sizes / sizes[:, None] + 1e-9 * np.eye(count)
        if self.sample.crossing and np.linalg.eigvalsh(correlations)[0] <= 0:
            return count, np.nan, np.nan
        statistic = max(float(values / sizes @ np.linalg.solve(correlations, values / sizes)), 0)
        return count, statistic, intervals.hotelling_pvalue(statistic, count, clusters)

    def _under_null(
        self,
        values: np.ndarray,
        covariance: np.ndarray,
        scarcity: np.ndarray,
        crowding: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        estimate = self.estimate
        # The coefficients' allowance for leverage is generous; a test needs an unbiased variance.
        used = self.allowance
        rows, freedom = used.rows - used.levels, max(used.freedom - used.levels - used.nested, 0)
        factor = used.rows / rows / max(1 - self._unevenness * freedom / rows, 0.5) / used.factor
        clusters = estimate.n_clusters or np.inf
        factor /= 1 - 1 / clusters
        # Hotelling's law already allows for what is spread over a good share of the clusters.
        scarcity = np.clip(scarcity - min(1 + 4 * len(values) / clusters, 3) / clusters, 0, 1)
        kept = np.sqrt(np.maximum(1 - scarcity, 1e-9) * (1 + crowding))
        return factor * covariance * kept * kept[:, None] + np.diag(scarcity * values**2)

    def _test(self, groups: list[_Directions]) -> tuple[int, float, float]:
        groups = [group for group in groups if len(group.matrix)]
        if not groups:
            return 0, np.nan, np.nan
        index = np.concatenate([group.numbers for group in groups])
        starts = np.cumsum([0, *(len(group.numbers) for group in groups)])
        padded = [
            np.pad(group.matrix, ((0, 0), (start, len(index) - stop)))
            for group, (start, stop) in zip(groups, itertools.pairwise(starts), strict=True)
        ]
        order = np.argsort([k for group in groups for k in range(len(group.matrix))], kind="stable")
        matrix = np.vstack(padded)[order]
        noise = np.hstack([(group.scarcity, group.crowding) for group in groups])[:, order]
        values = matrix @ self.regression.values[index]
        with np.errstate(invalid="ignore"):
            covariance = matrix @ self.regression.covariance[np.ix_(index, index)] @ matrix.T
            return self._wald(values, self._under_null(values, covariance, *noise))

    def _wave_count(self, term: int) -> int:
        """The degrees of freedom that a term without curvature gets, unless it has far more.

        Noise that looks like a bend narrows the bandwidth, so a count that followed it would be
        sure to take that noise in.
        """
        smooth, freedom = self.regression.terms.smooth[term], self.estimate.term_freedom[term]
        rows = self.estimate.size * (smooth.level.rows / self.estimate.n if smooth.level else 1)
        usual = max(0.75 * rows**0.28, 3) * len(smooth.variables) ** 1.5
        return min(round(freedom if freedom > 1.8 * usual else usual), _MOST_WAVES)

    def _of_table(self, term: int, window: Window, *, beyond_line: bool) -> _Directions:
        nodes = Nodes.of(self.regression.predictor, term)
        window, (rank, used) = window.at(nodes), nodes.axes.shape
        count = self._wave_count(term)
        mass = window.counts.sum(1).reshape((used,) * rank)
        waves = _waves(mass, count, bool(self.regression.terms.smooth[term].period))
        held = np.ones((1, mass.size))
        if beyond_line:
            axes = [(axis - axis[used // 2]) / np.ptp(axis) for axis in nodes.axes]
            held = np.vstack([held, np.reshape(np.meshgrid(*axes, indexing="ij"), (rank, -1))])
            # The slowest waves are nearly lines, unless the covariate is skewed.
            waves = np.roll(waves, -rank, 0)
        basis = _orthonormal(waves, held, window.counts)
        matrix = basis @ window.counts
        # Smoothing flattens a quick wave but for its ends, which leaves it resting on fewer rows.
        concentration = window.concentration(matrix @ window.kernel)
        crowding = 2 * (len(basis) - 1) * self._unevenness * self.regression.noise * concentration
        scarcity = concentration / self.estimate.size
        return _Directions(nodes.numbers, matrix, scarcity, np.minimum(crowding, 0.5))

    def _of_column(self, coefficient: int) -> _Directions:
        """A linear column."""
        shape = self.regression.predictor.shape
        j, grids = coefficient - shape.size + shape.linear, self.regression.predictor.grids
        column = (self.sample.x.linear[j] - grids.linear_centre[j]) / grids.linear_scale[j]
        if self.sample.weights is not None:
            column = column * self.sample.weights
        _, second, fourth = self.hosts.even_moments(column)
        effective = self.effective.get(self.regression.terms.linear_names[j], np.inf)
        scarcity = np.array([max(fourth / (second**2 or 1), 1 / effective)])
        return _Directions(np.array([coefficient]), np.ones((1, 1)), scarcity, np.zeros(1))

    def _smooth(self, smooth: Smooth) -> TermTest:
        regression, terms = self.regression, self.regression.terms
        parts = [part for part in terms.parts_of(smooth) if part.name not in self._untestable]
        places = [terms.smooth.index(part) for part in parts if part.role == "curve"]
        tables = [(j, window) for j in places if (window := regression.windows[j]) is not None]
        is_bare = any(part.name in self.estimate.trendless for part in parts)
        whole = [self._of_table(*table, beyond_line=is_bare) for table in tables]
        for part in parts:
            is_own = part.by is not None and part.level is None and part.by.code in terms.implied
            if (is_own or part.role == "line") and (slope := regression.slope_of(part)):
                whole.insert(0, self._of_column(slope[0]))
        tables = tables if self.holds_lines and not smooth.period else []
        bends = [self._of_table(*table, beyond_line=True) for table in tables]
        return TermTest(smooth.term, *self._test(whole), *self._test(bends))

    def _category(self, number: int) -> TermTest:
        regression = self.regression
        terms, shape = regression.terms, regression.predictor.shape
        variable, block = terms.categorical[number], shape.block(shape.smooth + number)
        if variable.label in self.estimate.nested:
            return TermTest(variable.label, 0, np.nan, np.nan)
        codes = self.sample.x.categorical[number]
        scarcity = level_scarcity(self.sample, codes, shape.levels[number], self.hosts)
        values = regression.values[block]
        covariance = self._under_null(values, regression.covariance[block, block], scarcity)
        aliased = self._untestable
        order = np.argsort(scarcity, kind="stable").tolist()
        base, *rest = (k for k in order if terms.level_name(variable, k) not in aliased or not k)
        with np.errstate(invalid="ignore"):
            covariance = covariance[rest] - covariance[base]
            covariance = covariance[:, rest] - covariance[:, [base]]
        return TermTest(variable.label, *self._wald(values[rest] - values[base], covariance))

    def _products(self) -> Iterator[TermTest]:
        terms, shape = self.regression.terms, self.regression.predictor.shape
        columns = enumerate(terms.linear_names, shape.size - shape.linear)
        aliased = self._untestable
        for product, width in zip(terms.products, terms.widths, strict=True):
            own = [j for j, name in itertools.islice(columns, width) if name not in aliased]
            whole = list(map(self._of_column, own))
            is_polynomial = len(product) == 1 and len(own) == product[0].degree
            bends = self._test(whole[1:] if is_polynomial else [])
            yield TermTest(product_name(product), *self._test(whole), *bends)
