"""How much of each group of rows the central 90% of the error law holds."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from jaxtrans._errors import figure
from jaxtrans._fitting.checking.view import Covariate, View

_NOMINAL, _POOR = 0.9, 0.8
_BINS = 20
# Runs of bins: every tenth of the rows, and longer and shorter stretches at the two ends.
_RUNS = np.array(
    [(k, k + 2) for k in range(0, _BINS, 2)]
    + [run for size in (1, 3, 4, 6) for run in ((0, size), (_BINS - size, _BINS))]
)
_LEAST_ROWS, _LEAST_SHARE = 40, 0.025
_FALSE_ALARMS = 0.002


class Group(NamedTuple):
    """The rows of one covariate that are covered least."""

    where: str
    rows: int
    coverage: float
    is_poor: bool  # whether it is clearly under 80%


def _described(covariate: Covariate, inside: np.ndarray) -> str:
    values = covariate.values[inside]
    low, high = values.min(), values.max()
    if covariate.levels is not None:
        return f"{covariate.label} is {covariate.levels[low]}"
    if covariate.variable is None:
        below, above = (covariate.values < low).mean(), (covariate.values <= high).mean()
        return f"{covariate.label} is between its {below:.0%} and {above:.0%} points"
    # Three digits, or as many more as it takes to give the group's width to two.
    width = high - low or abs(high) or 1
    digits = (
        2 + math.floor(math.log10(max(abs(low), abs(high), width))) - math.floor(math.log10(width))
    )
    ends = [
        figure(end, 15 if end % 1 == 0 and abs(end) < 1e4 else max(digits, 3))
        for end in (low, high)
    ]
    return f"{covariate.label} is " + (ends[0] if low == high else "from {} to {}".format(*ends))


def _bins(covariate: Covariate) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bin, and the runs of bins that make groups."""
    if covariate.levels is not None:
        return covariate.values, np.arange(len(covariate.levels))[:, None] + np.arange(2)
    ordered = np.sort(covariate.values)
    cuts = ordered[np.arange(1, _BINS) * len(ordered) // _BINS]
    # A value that spans several cuts goes to the bin at its middle.
    sides = (covariate.values > cuts[:, None], covariate.values >= cuts[:, None])
    first, last = (side.view(np.int8).sum(0, np.int8) for side in sides)
    return ((first + last + 1) // 2).astype(int), _RUNS


def least_covered(view: View, missed_rows: np.ndarray | None = None) -> list[Group | None]:
    """For each covariate, a poor group if there is one, or else the one that is covered least.

    By default, the rows that are missed are those with the most extreme errors.
    """
    low, high = view.quantiles([(1 - _NOMINAL) / 2, (1 + _NOMINAL) / 2])
    outside = (view.errors < low) | (view.errors > high) if missed_rows is None else missed_rows
    weights = view.weights
    binned = list(map(_bins, view.covariates))
    chance = _FALSE_ALARMS / sum(len(runs) for _, runs in binned)
    critical = statistics.NormalDist().inv_cdf(1 - chance)

    def is_poor(inside: np.ndarray, coverage: float, size: float) -> bool:
        """It must be under 80% with some margin, and further under 90% than chance would put it."""
        if view.clusters is not None:
            excess = view.by_unit((inside * weights * (outside - (1 - _NOMINAL)))[None])
            alone = (inside * weights**2).sum() * coverage * (1 - coverage)
            size /= max((excess**2).sum() / max(alone, 1e-300), 1)
        # The arcsine of a share's root has the same standard error at any share.
        gaps = [math.asin(math.sqrt(p)) - math.asin(math.sqrt(coverage)) for p in (_NOMINAL, _POOR)]
        return 2 * math.sqrt(size) * min(gaps[0] / critical, gaps[1] / 0.4) > 1

    def of(covariate: Covariate, bins: np.ndarray, runs: np.ndarray) -> Group | None:
        sums = [
            np.bincount(bins, v, runs.max()) for v in (None, weights, weights**2, weights * outside)
        ]
        running = np.pad(np.cumsum(sums, 1), ((0, 0), (1, 0)))
        rows, total, square, missed = running[:, runs[:, 1]] - running[:, runs[:, 0]]
        sizeable = np.flatnonzero(total**2 > np.maximum(_LEAST_ROWS * square, 1e-300))
        sizeable = sizeable[total[sizeable] >= _LEAST_SHARE * len(bins)]
        found = None
        for k in sizeable[np.argsort(-missed[sizeable] / total[sizeable], kind="stable")]:
            coverage = float(np.clip(1 - missed[k] / total[k], 0, 1))
            if found is not None and (found.is_poor or coverage >= _POOR):
                break
            inside = (bins >= runs[k, 0]) & (bins < runs[k, 1])
            poor = coverage < _POOR and is_poor(inside, coverage, total[k] ** 2 / square[k])
            if found is None or poor:
                found = Group(_described(covariate, inside), int(rows[k]), coverage, poor)
        return found

    return [of(covariate, *each) for covariate, each in zip(view.covariates, binned, strict=True)]


def worst(groups: list[Group | None]) -> Group | None:
    return min(filter(None, groups), key=lambda g: (not g.is_poor, g.coverage), default=None)
