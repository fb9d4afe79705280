"""The rows that are averaged over: their weights and groups, and their law when a column is set."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtrans._data import table as tables
from jaxtrans._data.beside import labels_beside
from jaxtrans._data.columns import Columns
from jaxtrans._data.levels import codes_in
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._data.validation import check_weights
from jaxtrans._errors import InputError, count, listed, one_warning, suggestion, warn
from jaxtrans._fitting.averages.integrals import Integrals
from jaxtrans._fitting.averages.interpolation import Stencil, nodes_for
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import Conditional
from jaxtrans._prediction.row_doubts import RowDoubts
from jaxtrans._prediction.slopes import levels_of
from jaxtrans._prediction.support import distances
from jaxtrans._runtime.hosts import some_rows

_MOST_GROUPS = 200
# Taking derivatives at k of the rows adds about coefficients/k to a relative variance.
_LEAST_SAMPLED, _SAMPLED_EACH = 20_000, 100


def sampled_rows(record: Record, rows: int) -> np.ndarray:
    """Those of so many at which derivatives are taken."""
    shape = record.predictor.shape
    coefficients = sum(shape.levels) + sum(shape.absorbed) + shape.linear
    coefficients += record.predictor.size - shape.size
    return some_rows(rows, rows, max(_LEAST_SAMPLED, _SAMPLED_EACH * coefficients))


class Population(NamedTuple):
    """The complete rows with a positive weight."""

    table: Table
    law: Conditional
    weights: np.ndarray
    positions: np.ndarray  # among the fit's rows, or among the given ones
    is_own: bool  # whether they are the fit's, and so a sample

    @classmethod
    @one_warning()
    def of(
        cls, record: Record, given: Table | None, at: dict[str, Any] | None = None
    ) -> "Population":
        """Given rows need not have the columns that are set `at` some values."""
        if given is None:
            table = record.every_row.table
            weights = record.every_row.weights
        else:
            weights = _weights_in(given, record)  # before their own column can be set
            table = given = with_values(record, given, at or {})
        doubts = RowDoubts()
        law = record.conditional(given, doubts=doubts, moved=at or ())
        weights = np.ones(len(table)) if weights is None else weights
        is_wanted = weights > 0
        is_used = law.is_known & is_wanted
        rows = np.flatnonzero(is_used)
        if not len(rows):
            causes = doubts.losses("The model has no result for", is_wanted)
            raise InputError(" ".join(["There is nothing to average over.", *causes]))
        for sentence in doubts.losses("The average leaves out", is_wanted):
            warn(sentence)
        doubts.warn_of_guesses(is_used)
        if len(rows) < len(table):
            table, law, weights = (
                table.take(record.terms.columns, rows),
                law.take(rows),
                weights[rows],
            )
        for name in record.terms.columns:
            # Text is searched once here, and not again for every setting of another column.
            if tables.kind_of(raw := table.raw(name)) == "text":
                table = table.replaced(name, pd.Series(tables.categories(raw, keep_blank=True)))
        return cls(table, law, weights, rows, given is None)

    def moved_in(self, table: Table) -> list[str]:
        """The columns that are set in a version of these rows."""
        own = self.table.columns
        return [name for name, values in table.columns.items() if values is not own.get(name)]

    def at_most(self, record: Record) -> "Population":
        """The rows at which derivatives are taken."""
        rows = sampled_rows(record, len(self.weights))
        table = self.table.take(record.terms.columns, rows)
        return Population(
            table, self.law.take(rows), self.weights[rows], self.positions[rows], False
        )


def _weights_in(table: Table, record: Record) -> np.ndarray | None:
    terms = record.terms
    if terms.weights is None and record.estimate.weighted and len(table) > 1:
        warn(
            "The fit's weights are in no column, so the rows of data= count alike. To weight them, "
            "put the weights in a column and fit with its name as weights=; or leave out data= "
            "for the fit's own rows."
        )
    if terms.weights not in table.columns:
        return None
    weights = tables.numbers(terms.weights, table.raw(terms.weights))
    check_weights(terms.weights, weights)
    if absent := int(np.isnan(weights).sum()):
        warn(f"The average leaves out {count(absent, 'row')} with a missing {terms.weights}.")
    return weights


def checked_values(record: Record, at: Any) -> dict[str, Any]:
    """One value for each of some of the model's columns."""
    at = {} if at is None else at
    if not isinstance(at, Mapping) or any(map(np.ndim, at.values())):
        raise InputError(
            'at gives one value for each of some columns, as in at={"region": "west"}.'
        )
    for name, value in at.items():
        check_column(record, name)
        if pd.isna(value):
            raise InputError(f"The value for {name} is missing. Give one of its values.")
        _check_level(record.terms, name, value)
    return {
        name: v.item() if isinstance(v, np.ndarray | jax.Array) else v for name, v in at.items()
    }


def _check_level(terms: Terms, name: str, value: Any) -> None:
    for part in terms.every_part:
        for variable in (v for v in part.variables if v.code in part.levels and v.is_column(name)):
            levels = part.levels[variable.code]
            try:
                codes_in(variable, levels, tables.categories(tables.repeated(value, 1)))
            except InputError:
                raise InputError(
                    f"{name} cannot be set to {value!r}, a level that the fit never saw."
                    f"{suggestion(value, levels)} Choose from {listed(list(map(repr, levels)))}."
                ) from None


def check_column(record: Record, name: object) -> None:
    columns = record.terms.columns
    if not isinstance(name, str) or name not in columns:
        raise InputError(
            f"The model has no column {name!r}.{suggestion(name, columns)} Its columns are: "
            f"{', '.join(columns) or 'none'}."
        )


def with_values(record: Record, table: Table, at: dict[str, Any]) -> Table:
    for name, value in at.items():
        raw = record.every_row.table.raw(name)[:1]
        if isinstance(value, str) and tables.kind_of(raw) == "date":
            value = pd.Timestamp(value)
        elif isinstance(value, str) and levels_of(record.terms, name, raw) is None:
            try:
                value = float(value)
            except ValueError:
                raise InputError(
                    f"{name} holds numbers, so it cannot be set to {value!r}."
                ) from None
        table = table.replaced(name, tables.repeated(value, len(table)))
    return table


def groups_of(
    record: Record, rows: Population, given: Table | None, by: Any
) -> tuple[pd.Index | None, list[np.ndarray | None]]:
    """The groups' labels, and the members of each; None stands for all of the rows."""
    if by is None:
        return None, [None]
    columns = {
        name: pd.Series(values).iloc[places].reset_index(drop=True)
        for name, values, places in _labels(record, rows, given, by)
    }
    frame = pd.DataFrame({name: c.mask(tables.missing(c)) for name, c in columns.items()})
    grouped = frame.groupby(list(frame), observed=True, sort=True)
    sizes = grouped.size()
    if not 0 < len(sizes) <= _MOST_GROUPS:
        raise InputError(
            f"by makes {len(sizes):,} groups, and there must be from 1 to {_MOST_GROUPS}. Cut a "
            "numeric column into ranges, as with pd.qcut, or merge levels."
        )
    codes = grouped.ngroup().fillna(-1).to_numpy(int)
    if absent := int((codes < 0).sum()):
        warn(f"The groups leave out {count(absent, 'row')} with a missing {', '.join(frame)}.")
    order = np.argsort(codes.astype(np.int16), kind="stable")[absent:]
    return sizes.index, list(np.split(order, np.cumsum(sizes.to_numpy())[:-1]))


def strata_of(
    labels: pd.Index | None, groups: list[np.ndarray | None], columns: Collection[str]
) -> list[np.ndarray | None]:
    """For each group, the rows of all those that differ from it only in some of the `columns`."""
    if labels is None or not set(labels.names) & set(columns):
        return groups
    others = [k for k, name in enumerate(labels.names) if name not in columns]
    keys = [tuple(group_values(labels, g)[k] for k in others) for g in range(len(groups))]
    alike = {key: [g for g, own in zip(groups, keys, strict=True) if own == key] for key in keys}
    return [np.concatenate(alike[key]) for key in keys]  # type: ignore[arg-type]


def group_values(labels: pd.Index, number: int) -> tuple[Any, ...]:
    """Those of each column that makes the groups."""
    return labels[number] if labels.nlevels > 1 else (labels[number],)


def group_name(labels: pd.Index, number: int) -> str:
    """Such as "region is west"."""
    values = group_values(labels, number)
    return " and ".join(
        f"{name} is {tables.label(v)}" for name, v in zip(labels.names, values, strict=True)
    )


def _labels(
    record: Record, rows: Population, given: Table | None, by: Any
) -> Iterator[tuple[str, Any, np.ndarray]]:
    """Each column's name and values, and the places of the population's rows in it."""
    table, places = given, rows.positions
    names = [by] if isinstance(by, str) else by
    are_names = isinstance(names, list | tuple) and 0 < len(names) <= 4
    are_names = are_names and all(isinstance(name, str) for name in names)
    if table is None:
        sample = record.every_row
        table = sample.table
        is_kept = (
            set(names) <= set(table.columns) if are_names else np.shape(by)[:1] == (len(table),)
        )
        if not is_kept and sample.source is not None:
            table, places = sample.source, sample.rows[places]
        elif not is_kept and are_names:
            raise InputError(
                f"by names {names}, and a saved model keeps only the columns of its terms. Pass "
                "the labels themselves, one for each of fit.rows, or pass data=."
            )
    if are_names and len(names) >= len(table):
        found = {name: table.raw(name) for name in names}
    else:
        found = labels_beside("by", by, table, "the data")
    own = getattr(by, "name", None)
    return ((own or name, values, places) for name, values in found.items())


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A group of rows, perhaps with some columns set, and where they lie among the nodes."""

    record: Record
    table: Table  # of all the groups
    members: np.ndarray | None
    law: Conditional
    stencil: Stencil
    shares: np.ndarray

    @classmethod
    def each(
        cls, record: Record, rows: Population, sides: list[Table], *, is_smoothed: bool = False
    ) -> "tuple[Conditional, list[Scenario]]":
        """The nodes, and a scenario for each version of the population's table."""
        laws = [
            rows.law
            if table is rows.table
            else record.conditional(table, quiet=True, moved=rows.moved_in(table))
            for table in sides
        ]
        (nodes, stencils), shares = (
            nodes_for(laws, is_smoothed=is_smoothed),
            rows.weights / rows.weights.sum(),
        )
        each = zip(sides, laws, stencils, strict=True)
        return nodes, [
            cls(record, table, None, law, stencil, shares) for table, law, stencil in each
        ]

    def among(self, members: np.ndarray | None) -> "Scenario":
        if members is None:
            return self
        places = members if self.members is None else self.members[members]
        law, stencil, shares = (
            self.law.take(members),
            self.stencil.take(members),
            self.shares[members],
        )
        return Scenario(self.record, self.table, places, law, stencil, shares / shares.sum())

    @functools.cached_property
    def chance(self) -> np.ndarray:
        """P(y > 0), or 1 in a model without zeros; NaN for a row that has no law."""
        return np.where(
            self.law.is_known, 1.0 if self.law.positive is None else self.law.positive, np.nan
        )

    def means(self, of: Integrals) -> np.ndarray:
        """μ at each row."""
        means = self.stencil.read(of.means - of.at_zero)
        means *= self.chance
        means += of.at_zero
        return means

    @functools.cached_property
    def node_shares(self) -> np.ndarray:
        """Each node's part of the positive responses."""
        return self.stencil.gather(self.shares * self.chance)

    @functools.cached_property
    def sampled(self) -> np.ndarray:
        return sampled_rows(self.record, len(self.shares))

    @functools.cached_property
    def sample(self) -> "Scenario":
        """The rows at which derivatives are taken."""
        return self if len(self.sampled) == len(self.shares) else self.among(self.sampled)

    @functools.cached_property
    def rows(self) -> Table:
        return self.table.take(self.record.terms.columns, self.members)

    @functools.cached_property
    def distances(self) -> list[np.ndarray]:
        """How far each row lies beyond each region of m's support."""
        return list(distances(self.record.support[0], self.record.terms, self.x[0]))

    @functools.cached_property
    def x(self) -> list[Columns]:
        """For every part of the model."""
        return [terms.encode(terms.evaluate(self.rows)) for terms in self.record.terms.every_part]
