"""The warning about rows on which θ̂ rests."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.outcome import Outcome
from jaxtrans._errors import count, show
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate

_MOST_SUSPECTS, _MOST_NAMED = 10, 30


class _Suspect(NamedTuple):
    value: float  # by which it was picked
    size: float  # of its influence, in standard errors
    host: int
    row: int


def _named(engine: Engine, rows: np.ndarray) -> tuple[int, str]:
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


def _rests(engine: Engine, estimate: Estimate, rows: np.ndarray, without: np.ndarray) -> str:
    total, names = _named(engine, rows)
    return (
        f"θ̂ rests on {count(total, 'influential row')}: without {names} it moves from "
        f"{show(estimate.theta)} to {show(without)}"
    )


def _gross(engine: Engine, estimate: Estimate, rows: np.ndarray) -> str:
    low, high = engine.hosts.ends(engine.sample.y[rows])
    values = f"is {low:g}" if low == high else f"runs from {low:g} to {high:g}"
    if estimate.is_fixed:
        said = f"The fit rests on influential {_named(engine, rows)[1]}"
    else:
        said = _rests(engine, estimate, rows, np.asarray(engine.solve_without(rows).theta))
    return (
        f"{said}. There {engine.sample.terms.response.label} {values}, far from the rest. Check "
        "for errors or missing-value codes."
    )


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
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        size = np.nan_to_num(abs(influence) / np.sqrt(hosts.total((influence**2).sum(0)))).max(1)

    def largest(values: np.ndarray, floor: float) -> list[_Suspect]:
        rows = np.flatnonzero(values > floor)
        rows = rows[np.argsort(-values[rows])[:most]]
        shares = hosts.gather([_Suspect(values[i], size[i], hosts.rank, int(i)) for i in rows])
        return sorted((_Suspect(*row) for share in shares for row in share), reverse=True)[:most]

    def rest(suspects: list[_Suspect]) -> float:
        return np.sqrt(max(1 - sum(row.size**2 for row in suspects), 0))

    leading = largest(size, 0.05)
    standing_out = [row for row in leading if row.size > rest(leading) * max(0.25, 8 / np.sqrt(n))]
    errors = abs(np.asarray(outcome.residuals)) / float(outcome.scale)
    extreme = largest(errors, min(6.0, max(4.0, 0.6 * np.sqrt(n))))
    # In a large sample, a long tail of errors has such rows without their mattering.
    matters = sum(r.size for r in extreme) > 0.2 or sum(r.value**2 for r in extreme) > 0.02 * n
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
            yield (
                f"{_rests(engine, estimate, rows, without)}, more than its standard error. Check "
                "them for errors or missing-value codes."
            )
            return
