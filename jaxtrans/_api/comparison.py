"""Comparing families, criteria and scales by held-out likelihood."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._api import fit_functions
from jaxtrans._core.transforms.censoring import Censoring
from jaxtrans._data import building
from jaxtrans._data.sample import Sample
from jaxtrans._errors import InputError
from jaxtrans._fitting import fitted_law
from jaxtrans._fitting.estimate import plain
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options, whole_number


def compare(
    X: Any,
    y: Any,
    *,
    transforms: Sequence[Any] = ("boxcox", "yeo_johnson", "arcsinh"),
    criteria: Sequence[Any] | None = None,
    scales: Sequence[Any] | None = None,
    folds: int = 5,
    seed: int = 0,
    weights: Any = None,
    clusters: Any = None,
    absorb: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank every family × criterion × scale by cross-validated log-likelihood on y's own scale.

    Every model is scored on the same folds, and with its own estimate of the error density.

    Args:
        X: the covariates, as for `fit`; or a formula.
        y: the response; or, after a formula, the data.
        transforms: the families to try, each a value of `fit`'s `transform`.
        criteria: the criteria to try: by default "pl", "md" and "gaussian", or "ml" with censoring
            or a spline.
        scales: values of `scale=`, such as [False, True]. The result then has a column for them.
        folds: the number of folds.
        seed: decides which rows fall in which fold.
        weights: sampling weights, or the name of their column.
        clusters: a label per row, or the name of their column. A cluster stays within one fold,
            unless it holds a whole level of a fixed effect, which could then not be predicted.
        absorb: as for `fit`. Where effects are absorbed, the default criterion is "within".
        **options: the other options of `fit`, which all of the models share, apart from `mesh`.

    Returns:
        One row per model, best first: `theta` and `se` on all rows; `loglik`, the mean held-out log
        density; `difference` from the best and its `difference_se`; and a `note` with the fit's
        warnings. A model that cannot be fitted has `loglik` −∞ and the reason as its note.

    Examples:
        >>> table = jt.compare(X, y, transforms=["boxcox"], criteria=["pl", "md"], folds=2)
        >>> sorted(table["criterion"])
        ['md', 'pl']
    """
    if {"transform", "criterion"} & options.keys() or (scales is not None and "scale" in options):
        raise InputError(
            "compare takes lists: write transforms=[...] and criteria=[...], and either scale= or "
            "scales=[...]."
        )
    chosen = [options.pop("scale", None)] if scales is None else _listed(scales)

    def candidates_for(criteria: Any) -> list[tuple[int, dict[str, Any], Options | InputError]]:
        return [
            (j, row | ({} if scales is None else {"scale": scale}), candidate)
            for j, scale in enumerate(chosen)
            for row, candidate in _candidates(transforms, criteria, options | {"scale": scale})
        ]

    candidates = candidates_for(criteria)
    # Yeo–Johnson accepts every y, so all candidates share the rows that it keeps.
    lenient = options | {"transform": "yeo_johnson", "bounds": None, "grid": None}
    lenients = [Options.parse(lenient | {"scale": scale}) for scale in chosen]
    if not candidates or lenients[0].row_mesh is not None:
        raise InputError("compare needs at least one transform and one criterion, and no mesh.")
    read = fit_functions.formula_sample if isinstance(X, str) else fit_functions.array_sample
    found, (formula, *_) = zip(
        *(read(X, y, weights, clusters, o, absorb) for o in lenients), strict=True
    )
    found = tuple(map(_every_row, found))
    common = functools.reduce(np.intersect1d, [each.rows for each in found])
    shared = [
        each
        if each.n == len(common)
        else _every_row(_rebuilt(each, np.searchsorted(each.rows, common), o))
        for each, o in zip(found, lenients, strict=True)
    ]
    sample = shared[0]
    if sample.x.absorbed and criteria is None:
        candidates = candidates_for("within")
    units = divided = np.arange(sample.n) if sample.clusters is None else sample.clusters
    if any(f.is_within(way, Hosts()) for way in sample.ways[:1] for f in sample.x.factors):
        divided = np.arange(sample.n)
    if whole_number("folds", folds, 2) > divided.max() + 1:
        raise InputError(f"folds is {folds}, more than there are rows or clusters. Use fewer.")
    fold = (np.random.default_rng(seed).permutation(divided.max() + 1) % folds)[divided]
    scored = np.all([_scorable(each, fold) for each in shared], 0)

    rows, logs = [], []
    for j, row, candidate in candidates:
        try:
            if isinstance(candidate, InputError):
                raise candidate
            whole = _fit_rows(shared[j], np.arange(sample.n), candidate, formula)
            log = np.zeros(sample.n)
            for k in range(folds):
                part = _fit_rows(shared[j], np.flatnonzero(fold != k), candidate, formula)
                held = np.flatnonzero((fold == k) & scored)
                log[held] = np.log(np.maximum(_likelihoods(part, shared[j], held), 1e-300))
            row |= {"theta": plain(whole.estimate.theta), "se": plain(whole.estimate.se)}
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
    for j in np.flatnonzero(np.isfinite(table["loglik"])).tolist():
        deviations = share * (logs[j] - logs[best] - table["difference"][j])
        table.loc[j, "difference_se"] = np.linalg.norm(np.bincount(units, deviations))
    return table.sort_values("loglik", ascending=False, kind="stable", ignore_index=True)


def _every_row(sample: Sample) -> Sample:
    """With any zeros, and the terms of the whole model."""
    return dataclasses.replace(sample.every_row, terms=sample.terms)


def _listed(choices: Any) -> list[Any]:
    are_several = isinstance(choices, Iterable) and not isinstance(choices, str)
    return list(choices) if are_several else [choices]


def _candidates(
    transforms: Any, criteria: Any, options: dict[str, Any]
) -> Iterable[tuple[dict[str, Any], Options | InputError]]:
    """Each one's names, and its options or the reason why they do not go together."""
    criteria = None if criteria is None else _listed(criteria)
    for transform in _listed(transforms):
        usual = Options.parse(options | {"transform": transform})
        default = ["ml"] if usual.rule.fits_law else ["pl", "md", "gaussian"]
        for criterion in default if criteria is None else criteria:
            name = Options.parse({"criterion": criterion}).rule.name
            row = {"transform": usual.transform.name, "criterion": name}
            try:
                yield row, Options.parse(options | {"transform": transform, "criterion": criterion})
            except InputError as error:
                yield row, error


def _likelihoods(part: Record, sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Each row's density, or the probability of its interval, with any law of gross errors."""
    law = part.conditional(sample.table.take(sample.terms.columns, rows), quiet=True)
    ends = [each[rows] for each in sample.bounds] or [sample.y[rows]] * 2
    found = law.density(ends[0])
    if sample.bounds:
        found = np.where(ends[0] == ends[1], found, law.cdf(ends[1]) - law.cdf(ends[0]))
    if share := part.estimate.gross_share:
        gross = fitted_law.if_gross(part.engine, part.predictor, ends)
        if law.positive is not None:
            gross = np.where(ends[1] == 0, found, law.positive * gross)
        return found + share * (gross - found)
    return found


def _scorable(sample: Sample, fold: np.ndarray) -> np.ndarray:
    """The rows whose categories all occur outside their own fold."""
    scored = np.ones(sample.n, bool)
    for terms in sample.terms.every_part:
        for variable in terms.variables:
            if variable.code in terms.levels:
                codes = variable.categories(sample.table).codes
                scored &= pd.Series(fold).groupby(codes).transform("nunique").to_numpy() > 1
    return scored


def _rebuilt(sample: Sample, rows: np.ndarray, options: Options) -> Sample:
    """Some rows with levels, counts and checks of their own, which `Sample.take` does not give."""
    table, y = sample.table.take(sample.terms.columns, rows), sample.y[rows]
    weights = None if sample.weights is None else sample.weights[rows]
    clusters = [way.codes[rows] for way in sample.ways] or None
    if options.instruments is not None:
        raise InputError("compare can use only IV's default instruments.")
    if sample.bounds:
        y, upper = (ends[rows] for ends in sample.bounds)
        options = dataclasses.replace(options, censoring=Censoring(upper=upper))
    factors = sample.terms.absorbed + sample.terms.categorical
    terms = dataclasses.replace(sample.terms, categorical=factors, absorbed=[])
    return building.build(terms, table, y, weights, clusters, options)


def _fit_rows(sample: Sample, rows: np.ndarray, options: Options, formula: str) -> Record:
    return fit_functions.fit_sample(_rebuilt(sample, rows, options), options, formula)
