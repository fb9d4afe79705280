"""Confidence intervals for the mean or the median of each of many rows."""

import dataclasses

import jax
import numpy as np

from jaxtrans._core.inference.row_variances import PartRows, row_gradients, row_variances
from jaxtrans._data.table import Table
from jaxtrans._errors import InputError, count, warn
from jaxtrans._fitting.averages import contrasts
from jaxtrans._fitting.averages.appraisal import check_possible
from jaxtrans._fitting.averages.parameters import ModelParameters
from jaxtrans._fitting.averages.reach import unreached
from jaxtrans._fitting.evidence.clusters import Reliance
from jaxtrans._fitting.inference.intervals import critical_value
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import Conditional
from jaxtrans._prediction.row_blocks import (
    FEW_ROWS,
    block_length,
    blocks_among,
    joined,
    padded_block,
)
from jaxtrans._runtime.runner import as_array, on_device, run_alone, to_host
from jaxtrans._runtime.sizing.size_classes import rounded_up

_MOST_WITH_EFFECTS = 200  # rows
_SPARE = 256  # parameters past the last, on which spare products put their zeros


class _NewRows:
    def __init__(
        self, record: Record, table: Table, law: Conditional, at: np.ndarray | None
    ) -> None:
        """For their means or, `at` some y, their distribution functions."""
        self.record = record
        self.rows = len(table)
        self.columns = ((law.centre, law.spread, law.positive), at)
        self.x = [part.encode(part.evaluate(table)) for part in record.terms.every_part]
        self.parameters = ModelParameters(record)
        self.shared = on_device((record.predictor.transformation, self.parameters.knots))
        self.length = block_length(self.rows, record.predictor.hardware, is_wide=True)

    def _arguments(self, rows: slice) -> tuple:
        """Those of `row_gradients`, for one block."""
        each = zip(self.parameters.predictors, self.x, self.parameters.starts[1:], strict=True)
        parts = [
            PartRows(*predictor.encoded(x, rows, self.length), as_array(np.int32(first)))
            for predictor, x, first in each
        ]
        columns = jax.tree.map(lambda values: padded_block(values, rows, self.length), self.columns)
        return (*self.shared, parts, *columns)

    def _of_few(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's variance by a pass over the fit's rows; and its derivative in m̂."""
        rows = slice(0, self.rows)
        own = to_host(run_alone(self.length, row_gradients, *self._arguments(rows)))
        gradients = np.zeros((self.length, self.parameters.size + _SPARE))
        numbers = np.arange(self.length)
        np.add.at(gradients, (numbers, own.dense_places[:, None]), own.dense)
        np.add.at(gradients, (numbers, own.sparse_places), own.sparse)
        gradients = gradients[rows, :-_SPARE]
        unseen = (gradients @ self.parameters.unseen() * gradients).sum(1)
        variances = np.diag(self.parameters.covariance(gradients)) + unseen
        return variances, np.asarray(own.by_centre)[rows]

    def _of_many(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, by a pass for each parameter."""
        size = self.parameters.size
        covariance = self.parameters.covariance(np.eye(size)) + self.parameters.unseen()
        padded = on_device(np.pad(covariance, (0, rounded_up(size + _SPARE, 768) - size)))
        blocks = map(self._arguments, blocks_among(self.rows, self.length))
        results = (run_alone(2**16, row_variances, padded, *block) for block in blocks)
        return joined(results, self.rows)  # type: ignore[return-value]

    def _unseen(self) -> np.ndarray:
        """The variance of m̂ that no residual shows.

        That is so in a hole, in a level with one row, and for a fixed effect within one cluster.
        """
        record = self.record
        x = self.x[0]
        total = record.regressions[0].unseen(x, self.rows) ** 2
        level_sizes = map(np.bincount, record.rows.sample.x.categorical)
        factors = zip(record.terms.categorical, level_sizes, x.categorical, strict=True)
        for variable, sizes, codes in factors:
            is_hidden = (sizes == 1) | (variable.label in record.estimate.nested)
            total += (is_hidden / sizes * record.error_deviation**2)[codes]
        return np.where(record.predictor.estimable.is_arbitrary(x, self.rows), np.inf, total)

    def _reliance(self) -> Reliance:
        def of_block(rows: slice) -> Reliance:
            places = np.arange(rows.start, rows.stop)
            parts = self.record.mean_clustering.items()
            return Reliance.least(
                own.of_rows(self.x[j].take(places), len(places)) for j, own in parts
            )

        return Reliance(*np.hstack(list(map(of_block, blocks_among(self.rows, FEW_ROWS)))))

    def half_widths(self, level: float) -> np.ndarray:
        """NaN for a row that rests on one cluster, and wider for one that rests on a few."""
        record = self.record
        is_few = self.rows <= min(self.parameters.size, FEW_ROWS)
        variances, by_centre = self._of_few() if is_few else self._of_many()
        se = np.sqrt(abs(variances))
        critical: np.ndarray | float = critical_value(level, record.n_clusters)
        if record.mean_clustering:
            se, freedom = self._reliance().adjusted(se, record.n_clusters)
            counts, place = np.unique(freedom + 1, return_inverse=True)
            critical = np.array([critical_value(level, each) for each in counts])[place]
        return np.sqrt(se**2 + self._unseen() * np.maximum(by_centre**2, 1e-300)) * critical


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
