"""Average marginal effects on the mean of y."""

import functools
import itertools

import numpy as np
import pandas as pd

from jaxtrans._data.table import Table, numbers
from jaxtrans._data.terms import Terms
from jaxtrans._data.validation import check_weights
from jaxtrans._errors import InputError, count, listed, warn
from jaxtrans._fitting.effects.coefficients import Coefficients
from jaxtrans._fitting.effects.marginal_errors import Moved, standard_error
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.slopes import contrasts

_MOST_GUESSED = 0.05  # a share of the rows
_GUESSED = (
    "The effect of {} is partly a guess: in that share of the rows, it needs a smooth term where "
    "the fit has no rows. Its interval allows for that. Pass as data= only the rows that can be "
    "compared."
)
_ARBITRARY = (
    "The effect of {} is arbitrary: it needs the mean of a group whose rows are all censored on "
    "the same side. Merge that group with another, or pass as data= the rows outside it."
)
_UNDETERMINED = (
    "The effect is NaN for {}: the change leads to rows that the data cannot determine, because "
    "terms are collinear or a cell has no rows."
)
_ONE_CLUSTER = (
    "There is no standard error for the effect of {}, which rests on a single cluster or "
    "uncensored row."
)


def marginal_effects(record: Record, given: Table | None, level: float | None) -> pd.DataFrame:
    """Over the `given` rows or the fit's. Without a `level`, there is only the estimate."""
    if level is not None:
        _check_possible(record)
        record = record.on_engine_tables()
    table = record.rows.sample.table if given is None else given
    weights = record.rows.sample.weights if given is None else _weights_in(given, record.terms)
    complete = np.isfinite(record.conditional(table).mean())
    complete &= True if weights is None else weights > 0
    if not complete.any():
        raise InputError("No row has all of the covariates, so there is nothing to average over.")
    table = table.take(record.terms.columns, np.flatnonzero(complete))
    shares = np.ones(len(table)) if weights is None else weights[complete]
    shares = shares / shares.sum()

    @functools.lru_cache(2)
    def mean(rows: Table) -> np.ndarray:
        return record.conditional(rows, quiet=True).mean()

    effects, errors, guessed, arbitrary = {}, [], [], []
    for contrast in contrasts(record.terms, table, record.steps):
        rows = (mean(contrast.upper) - mean(contrast.lower)) / contrast.step
        effects[contrast.name] = effect = shares @ rows
        moved = Moved.of(record, contrast, shares)
        if (share := moved.share_in_holes(record)) > _MOST_GUESSED:
            guessed.append(f"{contrast.name} ({share:.0%})")
        if moved.is_arbitrary(record):
            arbitrary.append(contrast.name)
            errors.append((np.inf, np.inf))
        elif level is not None and np.isfinite(effect):
            sampled = np.zeros(len(complete))
            sampled[complete] = shares * (rows - effect)
            errors.append(standard_error(record, moved, sampled if given is None else 0.0))
        else:
            errors.append((np.nan, np.inf))
    se, freedom = np.reshape(errors, (-1, 2)).T
    names, values = list(effects), np.array(list(effects.values()))
    _warn_of(guessed, _GUESSED)
    _warn_of(arbitrary, _ARBITRARY)
    _warn_of(list(itertools.compress(names, np.isnan(values))), _UNDETERMINED)
    if level is None:
        return pd.DataFrame({"estimate": pd.Series(effects, dtype=float)})
    _warn_of(list(itertools.compress(names, np.isnan(se) & np.isfinite(values))), _ONE_CLUSTER)
    found = Coefficients(names, values, se, freedom if np.isfinite(freedom).any() else None)
    return found.frame(record.estimate.n_clusters, level)


def _warn_of(names: list[str], message: str) -> None:
    if names:
        warn(message.format(listed(names)))


def _weights_in(table: Table, terms: Terms) -> np.ndarray | None:
    if terms.weights not in table.columns:
        return None
    weights = numbers(terms.weights, table.raw(terms.weights))
    check_weights(terms.weights, weights)
    if absent := int(np.isnan(weights).sum()):
        warn(f"The average leaves out {count(absent, 'row')} with a missing {terms.weights}.")
    return weights


def _check_possible(record: Record) -> None:
    if record.hosts.several:
        raise InputError(
            "Marginal effects cover one process's rows, and their intervals need all of the rows. "
            "Leave out intervals=, or see fit.coefficients."
        )
    if record.conditional(None).hides_mean:
        raise InputError(
            "Censoring hides a tail of the error law, so the mean of y is an extrapolation whose "
            "error the data cannot measure. Leave out intervals=, or see fit.coefficients."
        )
