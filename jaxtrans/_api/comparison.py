"""Comparing families and criteria by held-out likelihood."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._api import fitting
from jaxtrans._data import sample as samples
from jaxtrans._data.sample import Sample
from jaxtrans._errors import InputError
from jaxtrans._fitting.estimate import plain
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.options import Options, whole_number


def compare(
    X: Any,
    y: Any,
    *,
    transforms: Sequence[Any] = ("boxcox", "yeo_johnson", "arcsinh"),
    criteria: Sequence[Any] = ("pl", "md", "gaussian"),
    folds: int = 5,
    seed: int = 0,
    weights: Any = None,
    clusters: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank every family × criterion by cross-validated log-likelihood on y's own scale.

    Call it as `compare(X, y)` or `compare(formula, data)`. Every model is scored on the same folds,
    which keep clusters whole, and with its own kernel estimate of the error density.

    Returns:
        One row per model, best first: `theta` and `se` on all rows; `loglik`, the mean held-out log
        density; `difference` from the best and its `difference_se`; and a `note` with the fit's
        warnings. A model that cannot be fitted has `loglik` −∞ and the reason as its note.
    """
    if {"transform", "criterion"} & options.keys():
        raise InputError("compare takes lists: write transforms=[...] and criteria=[...].")
    transforms, criteria = (
        c if isinstance(c, Iterable) and not isinstance(c, str) else [c]
        for c in (transforms, criteria)
    )
    candidates = [
        Options.parse(options | {"transform": transform, "criterion": criterion})
        for transform, criterion in itertools.product(transforms, criteria)
    ]
    if not candidates or candidates[0].row_mesh is not None:
        raise InputError("compare needs at least one transform and one criterion, and no mesh.")
    # Yeo–Johnson accepts every y, so all candidates share the rows that it keeps.
    lenient = Options.parse(options | {"transform": "yeo_johnson", "bounds": None, "grid": None})
    read = fitting.formula_sample if isinstance(X, str) else fitting.array_sample
    sample, formula = read(X, y, weights, clusters, lenient)
    units = np.arange(sample.n) if sample.clusters is None else sample.clusters
    if whole_number("folds", folds, 2) > units.max() + 1:
        raise InputError(f"folds is {folds}, more than there are rows or clusters. Use fewer.")
    fold = (np.random.default_rng(seed).permutation(units.max() + 1) % folds)[units]
    scored = _scorable(sample, fold)

    rows, logs = [], []
    for candidate in candidates:
        row = {"transform": candidate.transform.name, "criterion": candidate.rule.name}
        try:
            whole, log = (
                _fit_rows(sample, np.arange(sample.n), candidate, formula),
                np.zeros(sample.n),
            )
            for k in range(folds):
                part = _fit_rows(sample, np.flatnonzero(fold != k), candidate, formula)
                held = np.flatnonzero((fold == k) & scored)
                law = part.conditional(sample.table.take(sample.terms.columns, held), quiet=True)
                log[held] = np.log(np.maximum(law.density(sample.y[held]), 1e-300))
            row |= {
                "theta": plain(whole.estimate.theta),
                "se": plain(whole.estimate.se),
            }
            note = " ".join(whole.warnings)
        except InputError as error:
            log, note = np.full(sample.n, -np.inf), str(error)
            row |= {"theta": np.nan, "se": np.nan}
        rows.append(
            row | {"loglik": -np.inf, "difference": 0.0, "difference_se": np.nan, "note": note}
        )
        logs.append(log)

    # The other folds cannot predict a row whose cell they lack.
    scored &= ~np.isnan(logs).any(0)
    if not scored.any():
        raise InputError("No row can be predicted from the other folds. Merge rare levels.")
    logs = [np.where(scored, log, 0) for log in logs]
    share = scored * (1.0 if sample.weights is None else sample.weights)
    share = share / share.sum()
    table = pd.DataFrame(rows).assign(loglik=[share @ log for log in logs])
    best = int(table["loglik"].argmax())
    if not np.isfinite(table["loglik"][best]):
        raise InputError(f"None of the models could be fitted. The first: {rows[0]['note']}")
    table["difference"] = table["loglik"] - table["loglik"][best]
    for j in np.flatnonzero(np.isfinite(table["loglik"])):
        deviations = share * (logs[j] - logs[best] - table["difference"][j])
        table.loc[j, "difference_se"] = np.linalg.norm(np.bincount(units, deviations))
    return table.sort_values("loglik", ascending=False, kind="stable", ignore_index=True)


def _scorable(sample: Sample, fold: np.ndarray) -> np.ndarray:
    """The rows whose categories all occur outside their own fold."""
    scored = np.ones(sample.n, bool)
    for variable in sample.terms.variables:
        if variable.code in sample.terms.levels:
            codes = variable.categories(sample.table).codes
            scored &= pd.Series(fold).groupby(codes).transform("nunique").to_numpy() > 1
    return scored


def _fit_rows(sample: Sample, rows: np.ndarray, options: Options, formula: str) -> Record:
    table = sample.table.take(sample.terms.columns, rows)
    weights, clusters = (None if v is None else v[rows] for v in (sample.weights, sample.clusters))
    if options.instruments is not None:
        raise InputError("compare can use only IV's default instruments.")
    part = samples.build(sample.terms, table, sample.y[rows], weights, clusters, options)
    return fitting.fit_sample(part, options, formula)
