"""Confidence intervals for the mean or the median of each of many rows.

A pass over the fit's rows for each new row would be too dear. The error law is therefore reduced to
its values at some knots, which leaves few enough parameters for one covariance matrix.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxtrans._data.columns import Columns
from jaxtrans._data.panels.ways import coarsest
from jaxtrans._data.table import Table
from jaxtrans._errors import InputError, count, warn
from jaxtrans._fitting.averages import contrasts
from jaxtrans._fitting.averages.appraisal import check_possible, covariance_of
from jaxtrans._fitting.averages.chain_rule import Gradient, RowInfluence, drift_of
from jaxtrans._fitting.averages.integrals import Integrals, secants
from jaxtrans._fitting.averages.reach import unreached
from jaxtrans._fitting.evidence.clusters import Reliance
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
        self.level_sizes = list(map(np.bincount, record.rows.sample.x.categorical))
        self.predictors = record.predictors + ([record.zeros.predictor] if record.zeros else [])
        sizes = [len(record.estimate.theta), *(p.size for p in self.predictors)]
        self.ends, self.size = np.cumsum(sizes), sum(sizes) + len(self.knots)

    def blocks(self) -> Iterator[tuple[np.ndarray, list[Columns]]]:
        """Some of the rows, and their covariates in every part."""
        every, terms = np.arange(len(self.table)), self.record.terms
        for rows in np.array_split(every, -(-len(every) // _BLOCK)):
            table = self.table.take(terms.columns, rows)
            yield rows, [part.encode(part.evaluate(table)) for part in terms.every_part]

    def _integrals(self, law: Conditional, rows: np.ndarray) -> tuple[Integrals, np.ndarray]:
        """With each row's φ at the knots, between which it is taken to be straight."""
        if self.at is None:
            y, _ = law.responses(law.law.atoms[self.knots])
            return Integrals(law, y @ self.hats, y @ self.hats, 0.0), y
        is_zero = (self.at[rows] == 0) & (law.positive is not None)
        found = Integrals.below(law, np.where(is_zero, law.predictor.anchor.centre, self.at[rows]))
        values = found.values[:, self.knots] * ~is_zero[:, None]
        return dataclasses.replace(found, values=values @ self.hats), values

    def _unseen(self, x: Columns, rows: int) -> np.ndarray:
        """The variance of m̂ that no residual shows.

        That is so in a hole, in a level with one row, and for a fixed effect within one cluster.
        """
        record = self.record
        total = record.regressions[0].unseen(x, rows) ** 2
        factors = zip(record.terms.categorical, self.level_sizes, x.categorical, strict=True)
        for variable, sizes, codes in factors:
            is_hidden = sizes[codes] == 1
            is_hidden |= variable.label in record.estimate.nested
            total += is_hidden / sizes[codes] * record.error_deviation**2
        return np.where(record.predictor.estimable.is_arbitrary(x, rows), np.inf, total)

    def derivatives(self, rows: np.ndarray, x: list[Columns]) -> tuple[np.ndarray, np.ndarray]:
        """(rows, parameters); and the variance that no residual shows."""
        record, law = self.record, self.law.take(rows)
        found, by_law = self._integrals(law, rows)
        chance = np.ones(len(rows)) if law.positive is None else law.positive
        factors = [found.by_centre, found.by_scale][: len(record.predictors)]
        factors += [(1 - chance) * (found.means - found.at_zero)] * bool(record.zeros)
        by_theta = found.by_theta + found.by_centre[:, None] * drift_of(record, law.centre)
        each = zip(factors, self.predictors, x, strict=True)
        parts = [factor[:, None] * part.jacobian(own, len(rows)) for factor, part, own in each]
        unseen = self._unseen(x[0], len(rows)) * np.maximum((chance * found.by_centre) ** 2, 1e-300)
        if record.shrinking_bias is not None:
            unseen += record.shrinking_bias.variance(chance[:, None] * parts[0])
        return chance[:, None] * np.hstack([by_theta, *parts, by_law]), unseen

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

    def half_widths(self, level: float) -> np.ndarray:
        """NaN for a row that rests on one cluster, and wider for one that rests on a few."""
        record, found = self.record, []
        is_few = len(self.table) <= min(self.size, _BLOCK)
        whole = None if is_few else self.covariance(np.eye(self.size))
        for rows, x in self.blocks():
            slopes, unseen = self.derivatives(rows, x)
            seen = (
                np.diag(self.covariance(slopes))
                if whole is None
                else (slopes @ whole * slopes).sum(1)
            )
            se, freedom = np.sqrt(abs(seen)), np.full(len(rows), (record.n_clusters or np.inf) - 1)
            if parts := record.mean_clustering:
                reliance = Reliance.least(own.of_rows(x[j], len(rows)) for j, own in parts.items())
                se, freedom = reliance.adjusted(se, record.n_clusters)
            counts, place = np.unique(freedom + 1, return_inverse=True)
            critical = np.array([critical_value(level, each) for each in counts])
            found.append(np.sqrt(se**2 + unseen) * critical[place])
        return np.concatenate(found)


def row_intervals(record: Record, given: Table | None, level: float, of: str) -> np.ndarray:
    """(rows, 2). That of a positive mean is symmetric on the log scale."""
    check_possible(record)
    record = record.on_engine_tables()
    law, table = record.conditional(given), record.every_row.table if given is None else given
    if of == "mean" and law.hides_mean:
        raise InputError(unreached(law, ["the mean"]))
    values, domain = (
        law.mean() if of == "mean" else law.quantiles(np.array([[0.5]]))[:, 0],
        law.support,
    )
    found, rows = (
        np.where(np.isnan(values)[:, None], np.nan, [domain]),
        np.flatnonzero(np.isfinite(values)),
    )
    if len(rows):
        some = (
            table.take(record.terms.columns, rows),
            dataclasses.replace(law.take(rows), quiet=True),
        )
        ends, is_hidden = _ends(record, *some, values[rows], level, of)
        found[rows[~is_hidden]] = ends[~is_hidden]
        if is_hidden.any():
            warn(
                f"The interval is unbounded for {count(int(is_hidden.sum()), 'row')} whose {of} "
                "rests on a single cluster or uncensored row, which cannot show its own error."
            )
    if of == "median":
        # An end that lies in a hidden tail is known only to be beyond the data.
        (low, high), (lower, upper) = law.seen, found.T
        found[:, 0] = np.where(lower < low, domain[0], lower.clip(max=high))
        found[:, 1] = np.where(upper > high, domain[1], upper.clip(low))
    return found


def _ends(
    record: Record, table: Table, law: Conditional, values: np.ndarray, level: float, of: str
) -> tuple[np.ndarray, np.ndarray]:
    """With the rows that have no standard error."""
    signs, anchor = np.array([-1, 1]), record.predictor.anchor
    if record.terms.absorbed:
        half = critical_value(level, record.n_clusters) * _singly(record, table, of, level)
    elif of == "mean":
        half = _NewRows(record, table, law, None).half_widths(level)
    else:
        # The medians that a test of F(y) = ½ on the logit scale does not reject.
        is_possible = record.predictor.family.admits(values) | (law.positive is not None)
        at = np.where(is_possible, values, anchor.centre)
        below = np.maximum(law.cdf(at), 0.5) if record.zeros else np.full(len(at), 0.5)
        half = _NewRows(record, table, law, at).half_widths(level)
        shifts = np.nan_to_num(half / np.maximum(below * (1 - below), 1e-12)).clip(max=30)
        return law.quantiles(1 / (1 + np.exp(-signs * shifts[:, None]))), np.isnan(half)
    if anchor.low <= 0 or (values <= 0).any():
        return values[:, None] + signs * half[:, None], np.isnan(half)
    with np.errstate(over="ignore"):
        return values[:, None] * np.exp(signs * (half / values)[:, None]), np.isnan(half)


def _singly(record: Record, table: Table, of: str, level: float) -> np.ndarray:
    """Absorbed effects are too many for a matrix, so each row's standard error takes a pass."""
    if len(table) > _MOST_WITH_EFFECTS:
        raise InputError(
            f"With absorbed effects, each row's interval takes a pass over the data, so the limit "
            f"is {_MOST_WITH_EFFECTS} rows; got {len(table):,}. Pass fewer, or use fit.average."
        )
    rows = table.take(record.terms.columns, None)
    question = contrasts.Question(of, rows, np.arange(len(rows)), level, "model")
    return contrasts.average(record, question, None)["se"].to_numpy()
