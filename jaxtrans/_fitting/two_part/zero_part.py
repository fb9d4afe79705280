"""The additive logit for y > 0: its fit, its coefficients and curves, and its rows' influence."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from jaxtrans._core.binary.logit import Logit, LogitFit
from jaxtrans._core.transforms import Anchor
from jaxtrans._data.sample import Sample
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.effects.coefficients import Coefficients, clustered_covariance, coefficients
from jaxtrans._fitting.effects.components import AdditivePart, Component, Curves
from jaxtrans._fitting.effects.term_tests import TermTest, TermTester
from jaxtrans._fitting.effects.windows import windows
from jaxtrans._fitting.evidence.clusters import Clustering, EvidenceUnits
from jaxtrans._fitting.inference.intervals import Allowance
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.estimable import Estimable
from jaxtrans._prediction.new_rows import regression_at
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.row_doubts import RowDoubts
from jaxtrans._prediction.support import Region, regions_of
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.runner import as_array, to_host


def chance(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds.clip(-700)))


def is_positive(sample: Sample) -> np.ndarray:
    """A row that is censored has a point of its interval for y."""
    return sample.y > 0


def logit_settings(options: Options) -> dict[str, Any]:
    """The options of the least squares regression whose grids and bandwidths the logit takes."""
    shared = {name: getattr(options, name) for name in ("memory", "batching", "mesh", "shard")}
    return {"criterion": "gaussian", "grid": [1.0], **shared}


def logit_options(options: Options) -> Options:
    return Options.parse(logit_settings(options))


class SolvedLogit:
    """The logit on the devices."""

    def __init__(self, sample: Sample, options: Options, *, is_exact: bool = False) -> None:
        event = is_positive(sample).astype(float)
        rows = dataclasses.replace(sample, y=1 + event, bounds=[], instruments=[])
        self.whole = Reduction(rows, logit_options(options))
        if is_exact:
            self.whole = self.whole.without_spare_places()
        self.engine = engine = self.whole.engine.prepare()
        self.logit = engine.run(Logit.of, engine.problem, engine.place(event))
        self.fit: LogitFit = engine.run(Logit.solve, self.logit)

    def predictor(self, estimable: Estimable) -> Predictor:
        """Its regression is the log odds, which have no units."""
        whole, engine, one = self.whole, self.engine, np.array(1.0)
        return Predictor(
            theta=np.ones(1),
            anchor=Anchor(*[as_array(one)] * 4),
            grids=whole.grids,
            coefficients=whole.restored(engine.coefficients(self.fit.coefficients)),
            level=0 * one,
            slope=one,
            ranges=whole.sample.x.ranges(engine.hosts),
            shape=whole.shape,
            estimable=estimable,
            family=whole.options.family,
            form=whole.options.form,
            batching=whole.options.batching,
        )

    def influence_on(self, gradient: np.ndarray) -> Array:
        """Each row's, on gradient·coefficients. It stays on the device."""
        engine = self.engine
        own = self.whole.for_engine(gradient)
        padded = engine.padded(own)
        return engine.run(Logit.influence_on, self.logit, self.fit, padded)


@dataclasses.dataclass(frozen=True)
class ZeroCounts:
    """What a summary shows of the zeros. All of it is saved with the model."""

    n: int  # the rows, with the zeros
    n_zeros: int
    size: float  # Kish's effective number of rows
    cluster_counts: list[int]  # in each way
    freedom: float
    term_freedom: list[float]  # of each smooth term
    aliased: list[str]
    unbounded: list[str]  # the coefficients that separation leaves without a bound
    trendless: list[str]  # these two are as in an `Estimate`
    nested: list[str]

    @property
    def n_clusters(self) -> int | None:
        return min(self.cluster_counts, default=None)


@dataclasses.dataclass
class ZeroPart:
    """The cached parts are computed from the rows when first needed, or set from a saved file."""

    terms: Terms
    options: Options
    counts: ZeroCounts
    predictor: Predictor
    ranges: list[np.ndarray]  # of the columns of m and of any scale, over the zeros too
    sample: Sample | None

    @property
    def _rows(self) -> Sample:
        assert self.sample is not None  # `Record.rows` has refused by now
        return self.sample

    @functools.cached_property
    def solved(self) -> SolvedLogit:
        return SolvedLogit(self._rows, self.options)

    @functools.cached_property
    def log_odds(self) -> np.ndarray:
        """At the fit's rows."""
        return self.predictor.regression(self._rows.x, self._rows.n)

    def chance_at(self, table: Table, doubts: RowDoubts | None, following: set[str]) -> np.ndarray:
        """P(y > 0)."""
        at = (self.terms, self.predictor, table, self.support, doubts)
        return chance(regression_at(*at, following=following))

    @functools.cached_property
    def support(self) -> list[Region]:
        return regions_of(self.terms, self._rows.x, [], self.solved.engine.hosts)

    @functools.cached_property
    def clustering(self) -> Clustering | None:
        hosts = self.solved.engine.hosts
        units = EvidenceUnits.of(self._rows, [], hosts)
        return Clustering.of(0, self._rows, units, self.counts.aliased, hosts)

    @functools.cached_property
    def _allowance(self) -> Allowance:
        sample = self._rows
        return Allowance.of(sample, sample.ways, self.counts.freedom, self.solved.engine.hosts)

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        solved, factor = self.solved, self._allowance.factor
        return clustered_covariance(
            solved.whole,
            factor,
            self.predictor,
            lambda way: [solved.engine.run(Logit.covariance, solved.logit, solved.fit, way)],
        )[0]

    @functools.cached_property
    def coefficients(self) -> Coefficients:
        counts, given = self.counts, (self.terms, self._rows.x, self.solved.engine.hosts)
        found = coefficients(
            *given, self.predictor, self._covariance, counts.aliased, counts.unbounded, 0.0
        )
        found = found.without(self.terms.effect_names)
        if self.clustering is None:
            return found
        return found.resting_on(self.clustering.reliance, counts.n_clusters)

    @functools.cached_property
    def regression(self) -> AdditivePart:
        counts = self.counts
        variance = counts.n_zeros / counts.n * (1 - counts.n_zeros / counts.n)
        return AdditivePart(
            self.terms,
            self.predictor,
            self._covariance,
            aliased=counts.aliased,
            windows=windows(self.solved.whole),
            # An event's kurtosis is 1/variance − 3, and is taken to be at least the normal one.
            noise=max(1 / variance - 4, 2) / (2 * counts.size),
            variance=1 / (variance * counts.size),
            regions=self.support,
            unknown=(self.clustering.unknown if self.clustering else []) + counts.unbounded,
        )

    @functools.cached_property
    def components(self) -> list[Component | Curves]:
        return self.regression.components()

    @functools.cached_property
    def term_tests(self) -> list[TermTest]:
        few, hosts = self.clustering.few if self.clustering else {}, self.solved.engine.hosts
        return TermTester(
            self.regression, self._rows, self.counts, hosts, True, few, self._allowance
        ).tests()

    def on_engine_tables(self) -> "ZeroPart":
        """As for a `Record`."""
        if self.solved.whole.shape == self.predictor.shape:
            return self
        found = dataclasses.replace(self, predictor=self.solved.predictor(self.predictor.estimable))
        found.solved = self.solved
        return found

    def without_spare_places(self) -> "ZeroPart":
        """As for a `Record`."""
        exact = dataclasses.replace(self)
        exact.solved = SolvedLogit(self._rows, self.options, is_exact=True)
        return exact

    @property
    def converged(self) -> bool:
        return bool(to_host(self.solved.fit.converged))
