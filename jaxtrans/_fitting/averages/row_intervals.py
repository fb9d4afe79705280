"""Confidence intervals for the mean or the median of each of many rows.

A pass over the fit's rows for each new row would be too dear. The error law is therefore reduced to
its values at some knots, which leaves few enough parameters for one covariance matrix.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxtrans._data.panels.ways import coarsest
from jaxtrans._data.table import Table
from jaxtrans._errors import InputError
from jaxtrans._fitting.averages import contrasts
from jaxtrans._fitting.averages.appraisal import check_possible, covariance_of
from jaxtrans._fitting.averages.chain_rule import Gradient, RowInfluence, drift_of
from jaxtrans._fitting.averages.integrals import Integrals, secants
from jaxtrans._fitting.inference.intervals import critical_value
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import Conditional

_BLOCK, _KNOT_STEP = 1024, 8  # rows, and atoms
_BUCKETS = 2**14  # more clusters are added up at random, which costs a standard error 0.6%
_MOST_WITH_EFFECTS = 200  # rows


def _knots(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Some of the atoms, and the weights (knots, atoms) that interpolate between them."""
    atoms = record.law.atoms
    chosen = np.r_[0 : len(atoms) : _KNOT_STEP, len(atoms) - 1]
    chosen = chosen[np.unique(atoms[chosen], return_index=True)[1]]
    return chosen, np.stack([np.interp(atoms, atoms[chosen], row) for row in np.eye(len(chosen))])


class _NewRows:
    """Some new rows. Their parameters are θ, the coefficients of every part, and φ at the knots."""

    def __init__(
        self, record: Record, table: Table, law: Conditional, at: np.ndarray | None
    ) -> None:
        """For their means or, `at` some y, their distribution functions."""
        self.record, self.table, self.law, self.at = record, table, law, at
        self.knots, self.hats = _knots(record)
        self.predictors = record.predictors + ([record.zeros.predictor] if record.zeros else [])
        sizes = [len(record.estimate.theta), *(p.shape.size for p in self.predictors)]
        self.ends, self.size = np.cumsum(sizes), sum(sizes) + len(self.knots)

    def blocks(self) -> Iterator[np.ndarray]:
        rows = np.arange(len(self.table))
        return iter(np.array_split(rows, -(-len(rows) // _BLOCK)))

    def derivatives(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rows, parameters); and the variance that no residual shows."""
        record, law = self.record, self.law.take(rows)
        chance = np.ones(len(rows)) if law.positive is None else law.positive
        if self.at is None:
            y, _ = law.responses(law.law.atoms[self.knots])
            found = Integrals(law, y @ self.hats, y @ self.hats, 0.0)
        else:
            inside = (
                np.where(self.at[rows] > 0, self.at[rows], law.predictor.anchor.centre)
                if record.zeros
                else self.at[rows]
            )
            found = Integrals.below(law, inside)
            y = found.values[:, self.knots] * (inside == self.at[rows])[:, None]
            found = dataclasses.replace(found, values=y @ self.hats)
        factors = [chance * found.by_centre, chance * found.by_scale][: len(record.predictors)]
        if record.zeros:
            factors.append(chance * (1 - chance) * (found.means - found.at_zero))
        table = self.table.take(record.terms.columns, rows)
        x = [terms.encode(terms.evaluate(table)) for terms in record.terms.every_part]
        by_theta = chance[:, None] * found.by_theta + factors[0][:, None] * drift_of(
            record, law.centre
        )
        parts = [
            f[:, None] * p.jacobian(own, len(rows))
            for f, p, own in zip(factors, self.predictors, x, strict=True)
        ]
        lone = sum(
            (
                np.bincount(fitted)[codes] == 1
                for fitted, codes in zip(
                    record.rows.sample.x.categorical, x[0].categorical, strict=True
                )
            ),
            0,
        )
        unseen = (
            record.regressions[0].unseen(x[0], len(rows)) ** 2 + lone * record.error_deviation**2
        )
        unseen = np.where(
            record.predictor.estimable.is_arbitrary(x[0], len(rows)),
            np.inf,
            unseen * factors[0] ** 2,
        )
        return np.hstack([by_theta, *parts, chance[:, None] * y]), unseen

    def gradient(self, direction: np.ndarray) -> Gradient:
        found = Gradient(self.record)
        found.theta, *parts, knots = np.split(direction.copy(), self.ends)
        found.logit = parts.pop() if self.record.zeros else found.logit
        found.parts, values = parts, knots @ self.hats
        found.law = np.stack([values, secants(self.record.law, values)])
        return found

    def covariance(self, directions: np.ndarray) -> np.ndarray:
        """Of the estimates with these gradients."""
        record, influence = self.record, RowInfluence(self.record)
        each = (influence(self.gradient(direction)) for direction in directions)
        ways = coarsest(record.every_row.ways, record.hosts)
        if record.n <= _BUCKETS or len(ways) > 1:
            return covariance_of(record, np.stack(list(each), 1))
        units = ways[0].codes if ways else np.arange(record.n)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], record.n)[units]
        sums = np.stack([np.bincount(units % _BUCKETS, signs * rows) for rows in each])
        one = np.eye(record.n, 1)  # for the small-sample factor
        return sums @ sums.T * covariance_of(record, one).item()

    def standard_errors(self) -> np.ndarray:
        found = map(self.derivatives, self.blocks())
        if len(self.table) <= min(self.size, _BLOCK):
            directions, unseen = next(found)
            return np.sqrt(np.diag(self.covariance(directions)) + unseen)
        whole = self.covariance(np.eye(self.size))
        return np.sqrt(
            np.concatenate([abs((d @ whole * d).sum(1)) + unseen for d, unseen in found])
        )


def row_intervals(record: Record, given: Table | None, level: float, of: str) -> np.ndarray:
    """(rows, 2). That of a positive mean is symmetric on the log scale."""
    check_possible(record)
    record = record.on_engine_tables()
    law, table = record.conditional(given), record.every_row.table if given is None else given
    if of == "mean" and law.hides_mean:
        raise InputError(contrasts.unreached(law, ["the mean"]))
    values = law.mean() if of == "mean" else law.quantiles(np.array([[0.5]]))[:, 0]
    low, high = law.seen if of == "median" else (-np.inf, np.inf)
    rows = np.flatnonzero(np.isfinite(values))
    found = np.where(np.isnan(values)[:, None], np.nan, [record.predictor.family.domain])
    if not len(rows):
        return found
    table, law, values = (
        table.take(record.terms.columns, rows),
        dataclasses.replace(law.take(rows), quiet=True),
        values[rows],
    )
    signs = critical_value(level, record.n_clusters) * np.array([-1, 1])
    if record.terms.absorbed:
        half = signs * _singly(record, table, of, level)[:, None]
        found[rows] = _around(values, half, is_positive=record.predictor.anchor.low > 0)
    elif of == "mean":
        half = signs * _NewRows(record, table, law, None).standard_errors()[:, None]
        found[rows] = _around(values, half, is_positive=record.predictor.anchor.low > 0)
    else:
        # The medians that a test of F(y) = ½ on the logit scale does not reject (Woodruff 1952).
        inside = np.where(
            record.predictor.family.admits(values) | (values == 0) * bool(record.zeros),
            values,
            record.predictor.anchor.centre,
        )
        below = np.maximum(law.cdf(inside), 0.5) if record.zeros else np.full(len(rows), 0.5)
        se = _NewRows(record, table, law, inside).standard_errors() / np.maximum(
            below * (1 - below), 1e-12
        )
        found[rows] = law.quantiles(1 / (1 + np.exp(-(signs * se[:, None]).clip(-30, 30))))
    # An end that lies in a hidden tail is known only to be beyond the data.
    found[:, 0] = np.where(
        found[:, 0] < low, record.predictor.family.domain[0], found[:, 0].clip(max=high)
    )
    found[:, 1] = np.where(found[:, 1] > high, np.inf, found[:, 1].clip(low))
    return found


def _around(values: np.ndarray, half: np.ndarray, *, is_positive: object) -> np.ndarray:
    if not is_positive or (values <= 0).any():
        return values[:, None] + half
    with np.errstate(over="ignore"):
        return values[:, None] * np.exp(half / values[:, None])


def _singly(record: Record, table: Table, of: str, level: float) -> np.ndarray:
    """Absorbed effects are too many for a matrix, so each row's standard error takes a pass."""
    if len(table) > _MOST_WITH_EFFECTS:
        raise InputError(
            f"With absorbed effects, each row's interval takes a pass over the data, so the limit "
            f"is {_MOST_WITH_EFFECTS} rows; got {len(table):,}. Pass fewer, or use fit.average."
        )
    rows = table.take(record.terms.columns, None)
    question = contrasts.Question(of, rows, np.arange(len(rows)), level)
    return contrasts.average(record, question, None)["se"].to_numpy()
