"""The few parameters on which every row's mean or median depends, and their covariance.

A pass over the fit's rows for each new row would be too dear. The error law is therefore reduced to
its values at some knots, which leaves few enough parameters for one matrix.
"""

import functools

import numpy as np
from jax import Array

from jaxtrans._core.design.factors import Grouping
from jaxtrans._core.inference.row_effects import signed_totals
from jaxtrans._core.inference.row_variances import LawKnots
from jaxtrans._data.panels.ways import coarsest
from jaxtrans._fitting.averages.appraisal import covariance_of
from jaxtrans._fitting.averages.chain_rule import Gradient, RowInfluence
from jaxtrans._fitting.averages.integrals import secants
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.record import Record
from jaxtrans._fitting.two_part.zero_part import is_positive
from jaxtrans._prediction.conditional import numbers_of
from jaxtrans._runtime.runner import as_array, to_host

_KNOT_STEP = 8  # atoms
_BUCKETS = 2**14  # more clusters are added up at random, which costs a standard error 0.6%


class ModelParameters:
    """In the order of `row_gradients`: the knots' integrals, θ, and every part's coefficients."""

    def __init__(self, record: Record) -> None:
        self.record = record
        atoms = record.law.atoms
        self.places = np.r_[0 : len(atoms) : _KNOT_STEP, len(atoms) - 1]
        # Of several knots at one value, the first has the hat function.
        values, distinct = np.unique(atoms[self.places], return_index=True)
        self.hats = np.zeros((len(self.places), len(atoms)))
        self.hats[distinct] = [np.interp(atoms, values, row) for row in np.eye(len(values))]
        self.predictors = record.predictors + ([record.zeros.predictor] if record.zeros else [])
        sizes = [len(self.places), len(record.estimate.theta), *(p.size for p in self.predictors)]
        *self.starts, self.size = np.cumsum(sizes).tolist()

    @property
    def knots(self) -> LawKnots:
        law = self.record.law
        slopes = secants(law, self.hats) * law.mass
        maps = (self.hats @ law.mass, slopes @ self.hats.T, slopes @ law.atoms)
        return LawKnots(numbers_of(law), as_array(self.places), *map(as_array, maps))

    def _gradient(self, direction: np.ndarray) -> Gradient:
        gradient = Gradient(self.record)
        knots, gradient.theta, *parts = np.split(direction.copy(), self.starts)
        if self.record.zeros:
            gradient.logit = parts.pop()
        gradient.parts = parts
        values = knots @ self.hats
        gradient.law = np.stack([values, secants(self.record.law, values)])
        return gradient

    def covariance(self, directions: np.ndarray) -> np.ndarray:
        """Of the estimates with these gradients."""
        record = self.record
        influence = RowInfluence(record)
        gradients = map(self._gradient, directions)
        ways = coarsest(record.every_row.ways, record.hosts)
        if record.n <= _BUCKETS or len(ways) > 1:
            return covariance_of(record, np.stack(list(map(influence, gradients)), 1))
        units = ways[0].codes if ways else np.arange(record.n)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], record.n)[units]

        @functools.cache
        def buckets(engine: Engine) -> tuple[Grouping, Array]:
            rows = slice(None) if engine.sample.n == record.n else is_positive(record.every_row)
            numbers = engine.place(units[rows] % _BUCKETS, np.int32)
            return Grouping(numbers, _BUCKETS), engine.place(signs[rows])

        def totals(gradient: Gradient) -> list[Array]:
            each = influence.on_devices(gradient)
            return [on.run(signed_totals, on.layout, *buckets(on), rows) for on, rows in each]

        sums = np.array([np.sum(own, 0) for own in to_host(list(map(totals, gradients)))])
        one = np.eye(record.n, 1)  # for the small-sample factor
        return sums @ sums.T * covariance_of(record, one).item()

    def unseen(self) -> np.ndarray:
        """The covariance that shrinking any interactions adds, which no residual shows."""
        covariance = np.zeros((self.size, self.size))
        if (bias := self.record.shrinking_bias) is not None:
            own = slice(self.starts[1], self.starts[1] + self.predictors[0].size)
            root = bias.moves(np.eye(self.predictors[0].size))
            covariance[own, own] = root @ root.T
        return covariance
