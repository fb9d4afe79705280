"""Finding and naming the rows on which θ̂ rests."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.results.outcome import Outcome
from jaxtrans._data.panels.remedies import panel_units
from jaxtrans._errors import count, show
from jaxtrans._fitting.checking.advice import Advice
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.warnings.subsample import Subsample, robust
from jaxtrans._runtime.row_passes import by_parts, cross_products, rows_where

_MOST_SUSPECTS, _MOST_NAMED = 10, 30
_MOST_GROSS = 0.065  # a twentieth of the rows, give or take chance
_EDGES = 2 * 1.03 ** np.arange(600)  # of the bins in which a tail is counted
_OUTER = int(_EDGES.searchsorted(4.5))  # the first bin that a gross row can be in


def gross_rows(engine: Engine, outcome: Outcome, subsample: Subsample) -> np.ndarray:
    """Which rows lie far out, in a group that a gap sets apart from the tail of the rest.

    Several gross values bend θ̂ until they look ordinary, so they are also sought on a fixed scale,
    the logarithm, about a robust line in the fitted values.
    """
    sample, hosts = engine.sample, engine.hosts
    positive, unit = hosts.ends(sample.y)[0] > 0, np.median(abs(subsample.y)) or 1.0

    def compressed(y: np.ndarray) -> np.ndarray:
        return np.log(y) if positive else np.arcsinh(y / unit)

    few, (lower, upper) = compressed(subsample.y), np.quantile(subsample.fitted, [1 / 3, 2 / 3])
    thirds = (subsample.fitted <= lower, subsample.fitted >= upper)
    run, rise = (
        np.diff([np.median(v[rows]) for rows in thirds])[0] for v in (subsample.fitted, few)
    )
    slope = rise / run if run > 0 else 0.0
    # Gross values drag the fitted values of a small group along with them.
    ends = np.quantile(subsample.fitted, [0.01, 0.95])
    residuals, own = np.asarray(outcome.residuals), robust(subsample.residuals)

    def fixed(rows: slice) -> np.ndarray:
        return compressed(sample.y[rows]) - slope * np.clip(np.asarray(outcome.fitted)[rows], *ends)

    usual = robust(few - slope * np.clip(subsample.fitted, *ends))
    gross = np.zeros(len(sample.y), bool)
    groups = [*_apart(fixed, *usual, engine), *_apart(residuals.__getitem__, *own, engine)]
    for side, rows in groups:
        # A rare group with a large effect is off that line too, but the model fits it.
        far = side * (residuals[rows] - own[0]) > 2 * own[1]
        if 2 * hosts.total(int(far.sum())) > hosts.total(len(rows)):
            gross[rows] = True
    return gross


def _apart(
    errors: Callable[[slice], np.ndarray], centre: float, scale: float, engine: Engine
) -> Iterator[tuple[int, np.ndarray]]:
    """For each side, the rows that a gap sets apart. `errors` gives those of some rows."""

    def beyond(least: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are more than so many scales out, and how far."""

        def of_part(part: slice) -> tuple[np.ndarray, np.ndarray]:
            values = errors(part)
            is_out = (values > centre + least * scale) | (values < centre - least * scale)
            return part.start + np.flatnonzero(is_out), values[is_out]

        rows, values = zip(*by_parts(of_part, len(engine.sample.y)), strict=True)
        with np.errstate(over="ignore"):
            return np.concatenate(rows), (np.concatenate(values) - centre) / scale

    # A gap counts only further out, so the rows nearer in matter only if it reaches down to them.
    outer = beyond(_EDGES[_OUTER - 1] / 1.001)
    for side in (1, -1):
        rows, sizes = outer
        far = side * sizes >= _EDGES[_OUTER]
        if not engine.hosts.total(int(far.sum())):
            continue
        if not engine.hosts.total(int(((side * sizes >= _EDGES[_OUTER - 1]) & ~far).sum())):
            rows, sizes = beyond(_EDGES[0])
        rows, sizes = rows[side * sizes > 0], abs(sizes[side * sizes > 0])
        yield side, rows[sizes >= _beyond_a_gap(sizes, engine)]


def _beyond_a_gap(sizes: np.ndarray, engine: Engine) -> float:
    """The least of the `sizes`, all above 2, that a gap sets apart from the rest; or infinity.

    In a tail like Student's with ν degrees of freedom, the k-th largest exceeds the next by a
    factor of r with probability r^(−νk).
    """
    bins = np.clip(np.searchsorted(_EDGES, sizes, "right") - 1, 0, None)
    counts = engine.hosts.total(np.bincount(bins, minlength=len(_EDGES)))
    filled = np.flatnonzero(counts)
    beyond = np.cumsum(counts[::-1])[::-1][filled]
    gaps = np.log(1.03) * (np.diff(filled, prepend=-1) - 1)
    few = beyond <= np.ceil(_MOST_GROSS * engine.sample.n)
    possible = few & (filled >= _OUTER) & (gaps > 0.1)
    least, taken = np.inf, 0
    # A second group, nearer in, must show its gap by its own rows.
    while (evidence := possible * gaps * (beyond - taken)).max(initial=0) > 2.5:
        least, taken = _EDGES[filled[evidence.argmax()]], beyond[evidence.argmax()]
    return float(least)


class _Suspect(NamedTuple):
    value: float  # by which it was picked
    size: float  # of its influence, in standard errors
    host: int
    row: int


def named_rows(engine: Engine, rows: np.ndarray) -> tuple[int, str]:
    """How many rows the hosts give, and the labels of the first few."""
    hosts = engine.hosts
    shares = hosts.gather([str(engine.sample.table.index[row]) for row in rows[:_MOST_NAMED]])
    names = [
        name + (f" of process {process}" if hosts.several else "")
        for process, share in zip(hosts.processes, shares, strict=False)
        for name in share
    ][:_MOST_NAMED]
    total = int(hosts.total(len(rows)))
    more = f" and {total - len(names):,} more" if total > len(names) else ""
    return total, f"{'row' if total == 1 else 'rows'} {', '.join(names)}{more}"


def response_in(engine: Engine, rows: np.ndarray) -> str:
    """Its value or its range in some rows, in words."""
    name, (low, high) = engine.sample.terms.response.label, engine.hosts.ends(engine.sample.y[rows])
    return f"{name} is {low:g}" if low == high else f"{name} runs from {low:g} to {high:g}"


def _rests(engine: Engine, estimate: Estimate, rows: np.ndarray, without: np.ndarray) -> str:
    total, names = named_rows(engine, rows)
    return (
        f"θ̂ rests on {count(total, 'influential row')}: without {names} it moves from "
        f"{show(estimate.theta)} to {show(without)}"
    )


def _or_ml(engine: Engine, offer: str) -> str:
    """The end of a sentence of advice, with the `offer` of ML if this model can take that."""
    terms, rows = engine.sample.terms, engine.sample.n
    if panel_units(terms, rows) is None and Advice(terms, engine.options, rows).can_use_ml:
        return f", or {offer}."
    return "."


def _gross(engine: Engine, estimate: Estimate, rows: np.ndarray) -> str:
    if estimate.is_fixed:
        said = f"The fit rests on influential {named_rows(engine, rows)[1]}"
    else:
        without = np.asarray(engine.solve_without(rows).theta)
        said = _rests(engine, estimate, rows, without)
        small = np.minimum(estimate.se, (estimate.high - estimate.low) / 100) / 10
        if (abs(without - estimate.theta) <= small).all() and not estimate.on_bound.any():
            said = (
                f"θ̂ hardly moves without {named_rows(engine, rows)[1]}, but such rows can be "
                "influential for the error law and the coefficients"
            )
    ending = _or_ml(engine, 'let criterion="ml" set such rows aside')
    return (
        f"{said}. There {response_in(engine, rows)}, far from the rest. Check for errors or "
        f"missing-value codes{ending}"
    )


def _outside(values: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    """The rows with a value that is larger in size."""
    return np.unique(rows_where(lambda part: (part > limit) | (part < -limit), values))


def influential_rows(
    engine: Engine, estimate: Estimate, outcome: Outcome, influence: np.ndarray, gross: np.ndarray
) -> Iterator[str]:
    """Name the `gross` rows or else, if θ̂ moves far without them, a few that stand out.

    The refit is needed: an outlier bends θ̂ until its own derivative looks modest.
    """
    hosts, n = engine.hosts, engine.sample.n
    if hosts.total(int(np.count_nonzero(gross))):
        yield _gross(engine, estimate, np.flatnonzero(gross))
        return
    if estimate.is_fixed:
        return
    most = min(_MOST_SUSPECTS, max(1, n // 20))
    with np.errstate(invalid="ignore", over="ignore"):
        norms = np.sqrt(hosts.total(np.diag(cross_products(influence))))

    def size(rows: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            return np.nan_to_num(abs(influence[rows]) / norms).max(1)

    def largest(rows: np.ndarray, values: np.ndarray) -> list[_Suspect]:
        first = np.argsort(-values)[:most]
        both = zip(rows[first], values[first], size(rows[first]), strict=True)
        shares = hosts.gather([_Suspect(v, s, hosts.rank, int(row)) for row, v, s in both])
        return sorted((_Suspect(*row) for share in shares for row in share), reverse=True)[:most]

    def rest(suspects: list[_Suspect]) -> float:
        return np.sqrt(max(1 - sum(row.size**2 for row in suspects), 0))

    rows = _outside(influence, 0.05 * norms)
    leading = largest(rows, size(rows))
    standing_out = [row for row in leading if row.size > rest(leading) * max(0.25, 8 / np.sqrt(n))]
    errors, unit = np.asarray(outcome.residuals), float(outcome.scale)
    errors = errors if outcome.varying is None else errors / np.asarray(outcome.varying.rows)
    rows = _outside(errors, unit * min(6.0, max(4.0, 0.6 * np.sqrt(n))))
    extreme = largest(rows, abs(errors[rows]) / unit)
    # In a large sample, a long tail of errors has such rows without their mattering.
    least = 0.2 if outcome.varying is None else 0.7
    matters = sum(r.size for r in extreme) > least or sum(r.value**2 for r in extreme) > 0.02 * n
    # In clean samples, a few ordinary rows are worth one standard error about 5% of the time, so
    # rows whose residuals are not extreme must be worth two.
    trials = [(extreme, 1, matters), (standing_out, 2, sum(r.size for r in standing_out) > 0.9)]
    for suspects, multiple, worthwhile in trials:
        if not worthwhile:
            continue
        rows = np.array([suspect.row for suspect in suspects if suspect.host == hosts.rank], int)
        without = np.asarray(engine.solve_without(rows).theta)
        # The suspects may have inflated the standard error itself.
        yardstick = multiple * estimate.se * min(1, 3 * rest(suspects))
        if estimate.on_bound.any() or multiple == 1:
            yardstick = np.minimum(yardstick, (estimate.high - estimate.low) / 10)
        if (abs(without - estimate.theta) > yardstick).any():
            ending = _or_ml(engine, 'try criterion="ml", which resists them')
            yield (
                f"{_rests(engine, estimate, rows, without)}, more than its standard error. Check "
                f"them for errors or missing-value codes{ending}"
            )
            return
