"""From a table to a sample: dropping incomplete rows, and checking and encoding the rest."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._core.design.factors import FEWEST_CLUSTERS
from jaxtrans._core.transforms import Family
from jaxtrans._core.transforms.censoring import given as arguments
from jaxtrans._data import censored, validation, zeros
from jaxtrans._data.beside import aligned, beside, labels_beside
from jaxtrans._data.dropping import selection
from jaxtrans._data.dropping.gaps import Gaps
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.levels import codes_in, from_base
from jaxtrans._data.panels import absorbing, units
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.sample import Sample
from jaxtrans._data.table import Table, categories, check_not_merged, numbers, own_copy
from jaxtrans._data.terms import Terms, missing
from jaxtrans._errors import InputError, count, listed
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.row_passes import row_numbers
from jaxtrans._runtime.sizing.plan import MAX_COEFFICIENTS

_MAX_LINEAR_BYTES = 8 * 2**30
MOST_WAYS = 4  # each further way of clustering doubles the work


def _ways(clusters: dict[str, pd.Categorical], hosts: Hosts) -> list[Way]:
    if len(clusters) > MOST_WAYS:
        raise InputError(
            f"clusters has {len(clusters):,} columns; the limit is {MOST_WAYS}. Use fewer."
        )
    found = []
    for label, values in clusters.items():
        known = _levels(values, hosts)
        if len(known) < 2:
            name = label if len(clusters) > 1 else "clusters"
            raise InputError(f"{name} has one value, but clustered errors need several clusters.")
        found.append(Way(codes_in(Variable.column(label), known, values), len(known)))
    return found


def _panel_factors(terms: Terms, values: dict[str, Any], hosts: Hosts) -> list[units.PanelFactor]:
    free = absorbing.free_factors(terms)
    factors = []
    for number, variable in enumerate(terms.categorical):
        has_effects = variable.code in terms.effects
        if (
            has_effects
            or max(hosts.gather(len(values[variable.code].categories))) >= FEWEST_CLUSTERS
        ):
            levels = _levels(values[variable.code], hosts)
            way = Way(codes_in(variable, levels, values[variable.code]), len(levels))
            factors.append(units.PanelFactor(variable, levels, way, has_effects, number in free))
    return factors


def _without_needless(terms: Terms, needless: dict[Variable, Variable]) -> Terms:
    """For any part of the model that has both a factor and the one that determines it."""
    free = [terms.categorical[k] for k in absorbing.free_factors(terms)]
    return terms.without([v for v in free if needless.get(v) in terms.categorical])


def _instruments(given: Any, table: Table, reference: str) -> list[tuple[str, Any]]:
    if given is None:
        return []
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and given and isinstance(given[0], str):
        return [(name, table.raw(name)) for name in given]
    columns = Table.of(given, "instruments").columns.values()
    return [("instruments", aligned("instruments", c, table, reference)) for c in columns]


def _censoring(
    options: Options, table: Table, reference: str
) -> tuple[dict[str, Any], dict[str, str]]:
    """Each argument of the censoring as a column, and its label."""
    columns, labels = {}, {}
    for kind, given in ({} if options.censoring is None else arguments(options.censoring)).items():
        if not isinstance(given, str) and np.ndim(given) == 0:
            given = np.full(len(table), given)
        labels[kind], columns[kind] = beside(kind, given, table, reference)
    return columns, labels


def _response(terms: Terms, table: Table, y: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """Its numbers, and the columns that they are made from."""
    response = terms.response
    if y is not None:
        return numbers(response.label, y), {response.label: y}
    columns = {name: table.raw(name) for name in response.columns}
    if response == Variable.column(response.label):
        return numbers(response.label, columns[response.label]), columns
    return response.numbers(table), columns


def _column_holding(weights: np.ndarray, table: Table, hosts: Hosts) -> str | None:
    """The column that weights given as values came from, by which other rows can be weighted."""
    if hosts.several or not len(weights) or (weights == weights[0]).all():
        return None
    same = functools.partial(np.array_equal, equal_nan=True)
    for name, column in table.columns.items():
        if getattr(column, "dtype", np.dtype(object)).kind not in "fiu":
            continue
        first = numbers(name, column.take([0]))  # which rules out most columns
        if same(first, weights[:1]) and same(numbers(name, column), weights):
            return name
    return None


def _selective(
    absent: list[tuple[str, np.ndarray]],
    keep: np.ndarray,
    outcomes: dict[str, np.ndarray],
    covariates: list[Any],
) -> list[str]:
    """A warning if the rows that lack some value differ from the rest in one of the `outcomes`."""
    for outcome, values in outcomes.items():
        lacking = (label for label, m in absent if selection.selects(values, m, keep, covariates))
        if found := list(dict.fromkeys(lacking)):
            return [
                f"The rows that lack {listed(found)} differ from the rest in {outcome}, by more "
                "than their other covariates explain. Dropping rows by their response biases θ̂ "
                "and the predictions, though dropping them by a covariate's own value does not. "
                "Fill in the missing values, or leave that column out of the model."
            ]
    return []


class _Complete(NamedTuple):
    """The rows that have every value, before they are encoded."""

    rows: np.ndarray  # positions in the input
    y: np.ndarray
    weights: np.ndarray | None
    instruments: list[np.ndarray]
    limits: dict[str, np.ndarray]  # by the argument of `Censoring`
    groups: dict[str, pd.Categorical]  # of each way of clustering
    values: list[dict[str, Any]]  # for each part of the model, as from `Terms.evaluate`

    def among(self, chosen: np.ndarray) -> "_Complete":
        if chosen.all():
            return self
        take = operator.itemgetter(np.flatnonzero(chosen))
        # JAX would sort the dicts, whose order is the user's.
        *values, limits, groups = (
            {key: take(column) for key, column in each.items()}
            for each in (*self.values, self.limits, self.groups)
        )
        weights = None if self.weights is None else take(self.weights)
        instruments = list(map(take, self.instruments))
        return _Complete(
            take(self.rows), take(self.y), weights, instruments, limits, groups, values
        )


def build(
    terms: Terms, table: Table, y: Any, weights: Any, clusters: Any, options: Options
) -> Sample:
    """Drop the rows that are incomplete or have weight zero, and check what is left."""
    hosts = Hosts(options.row_mesh)
    reference, name = "the data" if terms.inputs is None else "X", terms.response.label
    with hosts.together():
        table = table.owning(terms.columns)
        terms.check_labels(table)
        values = [part.evaluate(table) for part in terms.every_part]
        clocks = [part.clocks_in(table) for part in terms.every_part]
        variables = (variable for part in terms.every_part for variable in part.variables)
        sources = {v.label: {c: table.raw(c) for c in v.columns} for v in variables}
        y, sources[name] = _response(terms, table, y)
        y = own_copy(y)
        columns, labels = _censoring(options, table, reference)
        limits = {kind: censored.numbers(kind, labels[kind], c) for kind, c in columns.items()}
        # A bracket may have no lower end.
        validation.check_finite(name, np.maximum(y, 0) if "upper" in limits else y)
        evaluated = zip(terms.every_part, values, strict=True)
        named = [(v.label, found[v.code]) for part, found in evaluated for v in part.variables]
        instruments = []
        for label, column in _instruments(options.instruments, table, reference):
            instruments.append(own_copy(numbers(label, column)))
            validation.check_finite(label, instruments[-1])
            named.append((label, instruments[-1]))
        groups = {} if clusters is None else labels_beside("clusters", clusters, table, reference)
        for label, column in groups.items():
            same = (
                v for v in terms.categorical if v.is_column(label) and table.raw(label) is column
            )
            factor = next((v for v in same if v.code in terms.effects), None)
            check_not_merged(label, column)
            groups[label] = categories(column) if factor is None else values[0][factor.code]
            sources[label] = {label: column}
            named.append((label, groups[label]))
        if weights is not None:
            label, column = beside("weights", weights, table, reference)
            is_named = isinstance(weights, str) or label != "weights"
            weights = own_copy(numbers(label, column))
            source = label if is_named else _column_holding(weights, table, hosts)
            terms = dataclasses.replace(terms, weights=source)
            validation.check_weights(label, weights, some=not hosts.several)
            named.append((label, weights))

    wanted = np.True_ if weights is None else weights != 0
    if limits:
        epsilons = {kind: censored.epsilon(column) for kind, column in columns.items()}
        epsilons["y"] = max(map(censored.epsilon, sources[name].values()), default=0.0)
        y, limits = censored.read(
            y, limits, epsilons, lambda mask: hosts.total(int((mask & wanted).sum())) > 0
        )
    named[:0] = [(name, y), *((labels[kind], column) for kind, column in limits.items())]
    absent = [(label, missing(column)) for label, column in named]
    incomplete = functools.reduce(operator.or_, (mask for _, mask in absent))
    keep = ~incomplete if weights is None else ~incomplete & (weights > 0)
    counts = [int(np.count_nonzero(keep)), int(np.count_nonzero(incomplete)), len(table)]
    n, n_missing, given = map(int, hosts.total(counts))
    gaps = Gaps()
    if n_missing:
        outcomes = {name: y} | ({labels["event"]: limits["event"]} if "event" in limits else {})
        lost = [(label, mask & wanted) for label, mask in absent if mask.any()]
        covariates = {code: column for found in values for code, column in found.items()}
        selective = _selective(lost, keep, outcomes, list(covariates.values()))
        if "event" in limits and (np.isnan(limits["event"]) & ~np.isnan(y) & wanted).any():
            selective.append(
                f"If a missing {labels['event']} means that the response was censored, or that it "
                "was seen, fill it in: dropping such rows biases θ̂ and the predictions."
            )
        gaps = Gaps.of(table, absent, sources, selective, n_missing, given, hosts)
    gaps.refuse_empty()

    given_rows = _Complete(row_numbers(len(keep)), y, weights, instruments, limits, groups, values)
    complete = given_rows.among(keep)
    conflicts = list(censored.conflicts(name, complete.y, complete.limits, labels, hosts))
    with hosts.together():
        if limits:
            censored.check(name, complete.y, complete.limits, labels)
    parts = [
        dataclasses.replace(part, clocks=hosts.gather(own)[0], logit=None)
        for part, own in zip(terms.every_part, clocks, strict=True)
    ]
    columns_used = terms.columns
    factors = _panel_factors(terms, complete.values[0], hosts)
    if needless := units.determined(factors, n, hosts):
        conflicts += units.left_out(needless)
        parts = [_without_needless(part, needless) for part in parts]
    clustered_by = []
    if not groups:
        factors = [each for each in factors if each.variable not in needless]
        chosen = [each.variable for each in units.default_clusters(factors, n, hosts)]
        clustered_by = [variable.short_label for variable in chosen]
        groups = {variable.short_label: complete.values[0][variable.code] for variable in chosen}
        complete = complete._replace(groups=groups)

    def encoded(parts: list[Terms], some: _Complete, n: int, family: Family | None) -> Sample:
        """Only a response that is to be transformed has a `family`."""
        is_mean = [family is not None, False]
        both = zip(parts, some.values, is_mean, strict=False)
        first, *scale = (_settled(part, own, n, gaps, hosts, can) for part, own, can in both)
        first = dataclasses.replace(first, scale=scale[0] if scale else None)
        for_zeros = zeros.other_remedy(first, n, has_floor="bottom" in some.limits)
        y, bounds = _checked_response(name, some, family, hosts, for_zeros)
        ways = _ways(some.groups, hosts)
        clusters, n_clusters = ways[0] if ways else (None, None)
        used = table.take(columns_used, some.rows if len(some.rows) < len(keep) else None)
        x, *spread = map(Terms.encode, first.parts, some.values)
        return Sample(
            first,
            used,
            x,
            y,
            some.weights,
            clusters,
            some.instruments,
            some.rows,
            n,
            n_missing,
            n_clusters,
            gaps,
            spread[0] if spread else None,
            bounds,
            conflicts,
            ways[1:],
            source=table,
            clustered_by=clustered_by,
        )

    if terms.logit is None:
        return absorbing.with_effects(encoded(parts, complete, n, options.family), options)
    is_zero = zeros.find(name, complete.y, complete.limits, labels)
    if not is_zero.any():
        conflicts.append(zeros.none_left(name, int((y[~keep] == 0).sum())))
        return absorbing.with_effects(encoded(parts[:-1], complete, n, options.family), options)
    zeros.check_positive_rows(terms, complete.values, is_zero)
    sample = encoded(parts[:-1], complete.among(~is_zero), int((~is_zero).sum()), options.family)
    sample = absorbing.with_effects(sample, options)
    whole = encoded(parts[-1:], complete._replace(values=complete.values[-1:]), n, None)
    whole.y[~is_zero] = sample.y
    terms = dataclasses.replace(sample.terms, logit=whole.terms)
    return dataclasses.replace(sample, terms=terms, with_zeros=whole)


def _checked_response(
    name: str, rows: _Complete, family: Family | None, hosts: Hosts, for_zeros: str | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """y and, if it is censored, the ends of each row's interval."""
    y, bounds = rows.y, []
    with hosts.together():
        if rows.limits:
            bounds = list(censored.intervals(name, y, rows.limits))
        if family is None:
            return y.copy(), bounds
        y = censored.inside(bounds, family) if bounds else y
        validation.check_domain(name, y, family, for_zeros)
    if bounds:
        censored.check_informative(name, bounds, hosts)
    if rows.weights is not None:
        _check_effective_size(rows.weights, hosts)
    validation.check_varies(name, *hosts.ends(y))
    return y, bounds


def _settled(
    terms: Terms, values: dict[str, Any], n: int, gaps: Gaps, hosts: Hosts, is_mean: bool
) -> Terms:
    categorical = (v for v in terms.variables if v.code in terms.levels)
    levels = {v.code: from_base(v, _levels(values[v.code], hosts)) for v in categorical}
    _check_size(dataclasses.replace(terms, levels=levels), n, gaps, is_mean)
    return terms.settled(values, levels, hosts)


def _levels(values: pd.Categorical, hosts: Hosts) -> list[str]:
    """The categories that occur on some process, in the order that one process would give."""
    occurs = np.bincount(values.codes, minlength=len(values.categories)) > 0
    if not hosts.several:
        return values.categories[occurs].tolist()
    shares = hosts.gather([list(values.categories), list(values.categories[occurs])])
    occurring = {level for _, used in shares for level in used}
    if all(known == shares[0][0] for known, _ in shares):
        return [level for level in shares[0][0] if level in occurring]
    try:
        return sorted(occurring, key=float)
    except ValueError:
        return sorted(occurring)


def _check_effective_size(weights: np.ndarray, hosts: Hosts) -> None:
    shares = weights / max(hosts.gather(weights.max(initial=0)))
    total, square = hosts.total([shares.sum(), shares @ shares])
    if total**2 / square < 3:
        raise InputError(
            f"The weights are so uneven that the sample is worth {total**2 / square:.1f} rows. "
            "Check the largest weights, or trim them."
        )


def _check_size(terms: Terms, n: int, gaps: Gaps, can_absorb: bool) -> None:
    free = [terms.categorical[k] for k in absorbing.free_factors(terms)] if can_absorb else []
    for variable in terms.variables:
        levels = len(terms.levels.get(variable.code, ()))
        if levels > max(0.6 * n, 10) and (variable.code not in terms.effects or levels == n):
            raise InputError(
                f"{variable.label} has {levels:,} categories in {n:,} rows, so it looks like an "
                "identifier. If it marks the units of a panel, put it after the bar, as in "
                '"y ~ x | id", which needs some units with several rows. Otherwise leave it out, '
                "merge its levels, or pass it as clusters= instead."
            )
        if levels > MAX_COEFFICIENTS and variable not in free:
            raise InputError(
                f"{variable.label} has {levels:,} categories, and the limit for a whole model is "
                f"{MAX_COEFFICIENTS:,} coefficients. Merge its levels into coarser ones or, "
                "for its effects to be absorbed, keep it out of interactions and of the scale."
            )
    linear = terms.linear_count
    if linear > MAX_COEFFICIENTS or 8 * linear * n > _MAX_LINEAR_BYTES:
        raise InputError(
            f"The linear terms and interactions make {linear:,} columns of {n:,} rows; the limit "
            f"is {MAX_COEFFICIENTS:,} columns, or {_MAX_LINEAR_BYTES // 2**30} GiB. Combine "
            "interacting categories into one column, which is stored sparsely."
        )
    if n < (needed := terms.rows_needed):
        raise InputError(
            f"Too few rows: this model needs at least {needed}, and there "
            f"{'is' if n == 1 else 'are'} {count(n, 'row')}. Supply more rows or use fewer "
            f"terms. {gaps.message}".strip()
        )
