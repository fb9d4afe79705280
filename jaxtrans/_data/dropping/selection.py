"""Whether the rows that a fit loses differ in their response from those that it keeps.

Dropping rows is harmless if the chance of it depends on the covariates alone. So a difference
counts only if it remains among rows that are alike in the covariates that both groups have.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxtrans._runtime.hosts import some_rows

_MOST_ROWS = 3000  # of each group
_MOST_COLUMNS = 300
_BINS = 10
# A difference must be this many standard errors, which chance gives once in 16,000 tests, and this
# many standard deviations of a score of the response's rank.
_STANDARD_ERRORS, _LEAST_DIFFERENCE = 4.0, 0.3


def selects(
    response: np.ndarray,
    lost: np.ndarray,
    kept: np.ndarray,
    covariates: list[np.ndarray | pd.Categorical],
) -> bool:
    """Whether the `lost` rows are higher, lower or more extreme. `lost` and `kept` are masks."""
    groups = [_some(np.flatnonzero(mask & ~np.isnan(response))) for mask in (lost, kept)]
    if not all(map(len, groups)):
        return False
    rows = np.concatenate(groups)
    is_lost = np.arange(len(rows)) < len(groups[0])
    ranks = _ranks(response[rows])
    scores = np.c_[np.log(ranks / (1 + 1 / len(rows) - ranks)), abs(ranks - ranks.mean())]
    controls = np.ones((len(rows), 1))
    if not _differ(is_lost, scores, controls):
        return False
    bases = [part for values in covariates for part in _basis(values[rows], is_lost)]
    controls = np.c_[controls, *bases[: min(_MOST_COLUMNS, len(rows) // 4)]]
    # Ranks are not additive in the covariates, but are a function of something that is.
    index = controls @ np.linalg.lstsq(controls, scores[:, 0])[0]
    return _differ(is_lost, scores, np.c_[controls, *_basis(index.round(9), is_lost)])


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[some_rows(len(rows), len(rows), _MOST_ROWS)]


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank(pct=True).to_numpy()


def _basis(values: np.ndarray | pd.Categorical, is_lost: np.ndarray) -> Iterator[np.ndarray]:
    """Columns for any smooth effect of a covariate; none if many of the lost rows lack it."""
    unknown = pd.isna(values)
    if unknown[is_lost].mean() > 0.5:
        return
    if isinstance(values, pd.Categorical):
        commonest = pd.Series(values.codes[~unknown]).value_counts().index[: 5 * _BINS]
        yield from (values.codes == code for code in commonest)
    else:
        ranks = np.where(unknown, 0.5, _ranks(values))
        yield from (np.maximum(ranks - knot / _BINS, 0) for knot in range(_BINS))


def _differ(is_lost: np.ndarray, scores: np.ndarray, controls: np.ndarray) -> bool:
    """Regress each of the `scores` on being lost and on the `controls`, and test the former."""
    columns = np.c_[is_lost, scores]
    coefficients, _, rank, _ = np.linalg.lstsq(controls, columns)
    residuals = columns - controls @ coefficients
    lost, errors = residuals[:, 0], residuals[:, 1:]
    information, spread = lost @ lost, np.sqrt((errors**2).sum(0) / max(len(lost) - rank, 1))
    least = spread * max(_STANDARD_ERRORS * np.sqrt(information), _LEAST_DIFFERENCE * information)
    return bool((abs(lost @ errors) > least + 1e-8).any())
