"""Looking at the ends of the response, for piles of rows at a cap and for gross values."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.outcome import Outcome
from jaxtrans._fitting.engine import Engine

_SAMPLED = 20_000
_LEAST_PILE, _NEAR = 0.013, 0.03  # shares of the rows: in a pile, and beyond it
_WIDTHS = (
    0.0,
    0.01,
    0.02,
    0.05,
    0.1,
    0.15,
    0.25,
    0.4,
)  # of a pile, in standard deviations of the errors
_EVIDENCE = 7.0  # a log likelihood ratio
_MOST_GROSS = 0.065  # a twentieth of the rows, give or take chance
_FEW_VALUES = 12


class Glimpse(NamedTuple):
    """The same rows on every host, in the order of y: all of them, or a random sample."""

    y: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, engine: Engine, outcome: Outcome) -> "Glimpse":
        sample, rows = engine.sample, np.arange(min(len(engine.sample.y), _SAMPLED))
        if sample.n > _SAMPLED:
            share = round(len(sample.y) * _SAMPLED / sample.n)
            rows = np.random.default_rng(0).choice(len(sample.y), share, replace=False)
        mine = np.array(
            [np.asarray(v)[rows] for v in (sample.y, outcome.fitted, outcome.residuals)]
        )
        if engine.hosts.several:
            mine = np.concatenate(
                [np.reshape(s, (3, -1)) for s in engine.hosts.gather(mine.tolist())], 1
            )
        return cls(*mine[:, np.argsort(mine[0])])


def _robust(values: np.ndarray) -> tuple[float, float]:
    """A centre and a standard deviation that a few gross values cannot move."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    return float(middle), float(max(high - low, 1e-300) / 2.563)


# Gross values


def gross_rows(engine: Engine, outcome: Outcome, glimpse: Glimpse) -> np.ndarray:
    """Which rows lie far out, in a group that a gap sets apart from the tail of the rest.

    Several gross values bend θ̂ until they look ordinary, so they are also sought on a fixed scale,
    the logarithm, about a robust line in the fitted values.
    """
    sample, hosts = engine.sample, engine.hosts
    positive, unit = hosts.ends(sample.y)[0] > 0, np.median(abs(glimpse.y)) or 1.0

    def compressed(y: np.ndarray) -> np.ndarray:
        return np.log(y) if positive else np.arcsinh(y / unit)

    few, (lower, upper) = compressed(glimpse.y), np.quantile(glimpse.fitted, [1 / 3, 2 / 3])
    thirds = (glimpse.fitted <= lower, glimpse.fitted >= upper)
    run, rise = (np.diff([np.median(v[rows]) for rows in thirds])[0] for v in (glimpse.fitted, few))
    slope = rise / run if run > 0 else 0.0
    # Gross values drag the fitted values of a small group along with them.
    ends = np.quantile(glimpse.fitted, [0.01, 0.95])
    residuals, own = np.asarray(outcome.residuals), _robust(glimpse.residuals)
    fixed = compressed(sample.y) - slope * np.clip(np.asarray(outcome.fitted), *ends)
    views = [(fixed, _robust(few - slope * np.clip(glimpse.fitted, *ends))), (residuals, own)]

    gross = np.zeros(len(sample.y), bool)
    for (errors, (centre, scale)), side in itertools.product(views, (1, -1)):
        edge = centre + side * 2 * scale
        rows = np.flatnonzero(errors > edge if side > 0 else errors < edge)
        with np.errstate(over="ignore"):
            sizes = side * (errors[rows] - centre) / scale
        rows = rows[sizes >= _beyond_a_gap(sizes, engine)]
        # A rare group with a large effect is off that line too, but the model fits it.
        far = side * (residuals[rows] - own[0]) > 2 * own[1]
        if 2 * hosts.total(int(far.sum())) > hosts.total(len(rows)):
            gross[rows] = True
    return gross


def _beyond_a_gap(sizes: np.ndarray, engine: Engine) -> float:
    """The least of the `sizes`, all above 2, that a gap sets apart from the rest; or infinity.

    In a tail like Student's with ν degrees of freedom, the k-th largest exceeds the next by a
    factor of r with probability r^(−νk).
    """
    edges = 2 * 1.03 ** np.arange(600)
    bins = np.clip(np.searchsorted(edges, sizes, "right") - 1, 0, None)
    counts = engine.hosts.total(np.bincount(bins, minlength=len(edges)))
    filled = np.flatnonzero(counts)
    beyond, gaps = (
        np.cumsum(counts[::-1])[::-1][filled],
        np.log(1.03) * (np.diff(filled, prepend=-1) - 1),
    )
    possible = (
        (edges[filled] > 4.5) & (gaps > 0.1) & (beyond <= np.ceil(_MOST_GROSS * engine.sample.n))
    )
    least, taken = np.inf, 0
    # A second group, nearer in, must show its gap by its own rows.
    while (evidence := possible * gaps * (beyond - taken)).max(initial=0) > 2.5:
        least, taken = edges[filled[evidence.argmax()]], beyond[evidence.argmax()]
    return float(least)


# Piles


def _is_heap(counts: np.ndarray, begin: int, stop: int) -> bool:
    """Whether a pile is one of many round numbers that people favour, all along the range."""
    rows, tallest = counts[begin:stop].sum(), counts[begin:stop].max()
    if tallest == counts[0] and begin == 0:
        return 2 * tallest > rows and tallest < 1.5 * counts[stop : stop + 2].max()
    further = counts[stop:][np.cumsum(counts[stop:]) - counts[stop:] < 0.25 * counts.sum()]
    return 5 * tallest > rows and tallest < 2 * further.max()


def _evidence(rows: np.ndarray, inside: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The log likelihood ratio against an even density, if `rows` are over twice as dense.

    `widths` is the width of their stretch over that of the rows `inside`.
    """
    total, even = rows + inside, np.maximum(widths / (1 + widths), 1e-9)
    own = rows * np.log(rows / (total * even))
    other = inside * np.log(np.maximum(inside, 1) / (total * (1 - even)))
    return (own + other) * (rows > 2 * widths * inside)


def _pile(y: np.ndarray, inward: np.ndarray) -> tuple[float, float] | None:
    """The ends of a pile among the first rows, if the rows just inside it are far sparser.

    `inward` rises from the first row, in standard deviations of the errors. The model cannot make
    a heap much narrower than the error law, however the covariates are spread.
    """
    first = np.flatnonzero(np.append(True, y[1:] != y[:-1]))  # the first row of each value
    edges, at, values = np.append(first, len(y)), np.maximum.accumulate(inward[first]), y[first]
    counts, best, found = np.diff(edges), _EVIDENCE, None
    starts = np.flatnonzero(first[:-3] <= _NEAR * len(y))
    # Rounded values stand for a cell each, which is as wide as the least step between them.
    steps = abs(np.diff(values))
    cells = np.minimum(steps[: len(starts) + 30].min(initial=np.inf) / steps, 1) * np.diff(at)
    for width in _WIDTHS:
        stops = np.searchsorted(at, at[starts] + width, "right") if width else starts + 1
        begin, stop = starts[stops < len(at) - 2], stops[stops < len(at) - 2]
        rows, span = edges[stop] - edges[begin], width + cells[stop]
        reach = np.maximum(2 * span, 0.3)
        inside = edges[np.searchsorted(at, at[stop] + reach)] - edges[stop]
        evidence = _evidence(rows, inside, span / reach) / counts.min()  # rows may come in copies
        evidence *= (rows >= max(4, _LEAST_PILE * len(y))) & (rows <= 0.9 * len(y))
        # One mode of the errors can be as narrow as the wider piles, but has rows beyond it.
        evidence *= (width <= 0.05) | (edges[begin] <= 0.1 * rows)
        for k in np.argsort(-evidence)[:5]:
            if evidence[k] > best and not _is_heap(counts, begin[k], stop[k]):
                best, found = evidence[k], (values[begin[k]], values[stop[k] - 1])
    return None if found is None else (min(found), max(found))


def ties_and_piles(engine: Engine, glimpse: Glimpse, gross: np.ndarray) -> Iterator[str]:
    sample, name, hosts = engine.sample, engine.sample.terms.response.label, engine.hosts
    values, counts = np.unique(glimpse.y, return_counts=True)
    artefact = "The model assumes a continuous response, so θ̂ may be an artefact of the ties."
    if len(values) <= min(_FEW_VALUES, sample.n / 2):
        distinct = {
            value for share in hosts.gather(np.unique(sample.y).tolist()) for value in share
        }
        yield (
            f"{name} has only {len(distinct)} distinct values. {artefact} Consider a model for "
            "counts or ordered responses."
        )
        return

    def described(low: float, high: float) -> str:
        rows = int(hosts.total(int(np.count_nonzero((sample.y >= low) & (sample.y <= high)))))
        share = f"{rows:,} of {sample.n:,} rows ({rows / sample.n:.1%})"
        if low == high:
            return f"{name} has a mass at one value: {share} equal {low:g}"
        return f"{name} has a pile-up: {share} lie between {low:g} and {high:g}"

    named = {
        value for share in hosts.gather(np.unique(sample.y[gross]).tolist()) for value in share
    }
    y, fitted, residuals = (part[~np.isin(glimpse.y, list(named))] for part in glimpse)
    z, piles = (fitted + residuals) / _robust(residuals)[1], []
    for side, end, cause in [(-1, "top", "a cap (top-coding)"), (1, "bottom", "a floor")]:
        if pile := _pile(y[::side], side * z[::side]):
            piles.append(pile)
            yield (
                f"{described(*pile)}, at the {end} of its range. That looks like {cause}, which "
                "biases θ̂ and makes its interval too narrow. Use the true values if you have "
                "them, or a model for censored data; dropping those rows does not mend it."
            )
    mode, (second, most) = values[counts.argmax()], np.sort(counts)[-2:]
    # Rounding makes a common value too, but its neighbours are then nearly as common.
    stands_out = most >= max(10, 0.1 * len(glimpse.y)) and most > 4 * second
    if stands_out and not any(low <= mode <= high for low, high in piles):
        yield f"{described(mode, mode)}. {artefact} Consider modelling those rows separately."
