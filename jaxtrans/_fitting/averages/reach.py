"""What is said of a result that the data do not reach, or that a limit on y moves."""

import dataclasses

import numpy as np

from jaxtrans._errors import figure, listed, warn
from jaxtrans._fitting.averages.scenarios import Scenario
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import Conditional, restricted

_WARNED_ROWS = 2000  # at which the means are tried


def warn_of_means(rows: Scenario) -> None:
    law, shares = rows.sample.law, rows.sample.shares
    some = np.flatnonzero(law.is_known)[:: 1 + len(shares) // _WARNED_ROWS]
    if len(some):
        dataclasses.replace(law.take(some), quiet=False).warn_of_average(shares[some])


def _beyond(ends: tuple[float, float]) -> str:
    sides = zip(("below", "above"), ends, strict=True)
    return " or ".join(f"{side} {figure(end)}" for side, end in sides if np.isfinite(end))


def unreached(law: Conditional, names: list[str]) -> str:
    return (
        f"The data do not reach {listed(names)}: censoring hides every response "
        f"{_beyond(law.seen)}, and an extrapolation has an error that the data cannot measure. "
        f"{restricted(law.seen)}"
    )


def warn_of_form(record: Record, names: list[str]) -> None:
    """Other rows show the whole error law, but none shows Λ out there."""
    warn(
        f"The data do not reach {listed(names)}. Censoring hides every response "
        f"{_beyond(record.recorded_range)}, so the result rests on the model, and its interval "
        f"assumes that Λ keeps its form there. {restricted(record.recorded_range)}"
    )


def warn_of_hidden_part(record: Record, names: list[str]) -> None:
    warn(
        f"Censoring hides every response {_beyond(record.recorded_range)}, so no residual can "
        f"correct that part of {listed(names)}, which rests on the model. "
        f"{restricted(record.recorded_range)}"
    )
