"""The criterion and the smoother in a saved model. A user's function is saved as a gap."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtrans._core.criteria import CRITERIA, IV
from jaxtrans._core.criteria.written import Written
from jaxtrans._core.smoothers import SMOOTHERS
from jaxtrans._errors import InputError
from jaxtrans._fitting.record import Record
from jaxtrans._jax.roles import Absent
from jaxtrans._runtime.options import Options

_GAP = {"$function": None}
# For "criterion" and "smoother", the user's functions by the name of their field.
Functions = dict[str, dict[str, Callable[..., object]]]


def fields_of(settings: Any) -> dict[str, Any]:
    """The arguments of a public class of options, whose names can never change."""
    return {f.name: getattr(settings, f.name) for f in dataclasses.fields(settings) if f.init}


def functions_in(chosen: dict[str, object]) -> Functions:
    """Those of each option that holds any; None stands for an option that is not given."""
    found: Functions = {}
    for option, settings in chosen.items():
        if settings is not None and not dataclasses.is_dataclass(settings):
            raise InputError(
                f"{option} must be the object that held your function in the fit, such as "
                "jt.Criterion(function) or jt.Backfitting(kernel=function)."
            )
        fields = {} if settings is None else fields_of(settings)
        own = {k: v for k, v in fields.items() if callable(v) and not isinstance(v, Absent)}
        found |= {option: own} if own else {}
    return found


def stored(options: Options) -> dict[str, list[object]]:
    # Instruments are saved with the rows.
    criterion = IV() if options.instruments is not None else options.criterion
    both = [
        ("criterion", options.rule.name, criterion),
        ("smoother", options.smoothing.name, options.smoother),
    ]
    return {
        option: [name, {k: _GAP if callable(v) else v for k, v in fields_of(settings).items()}]
        for option, name, settings in both
    }


def restored(document: dict[str, Any], functions: Functions) -> dict[str, object]:
    tables: dict[str, dict[str, Any]] = {
        "criterion": CRITERIA | {Written.name: Written},
        "smoother": SMOOTHERS,
    }
    chosen = {}
    for option, table in tables.items():
        (name, fields), given = document[option], functions.get(option, {})
        gaps = {field: Absent(option) for field, value in fields.items() if _is_gap(value)}
        if given.keys() - gaps.keys():
            raise InputError(
                f"This model was not fitted with such a function in its {option}. Leave out "
                f"{option}=, or pass the original."
            )
        chosen[option] = table[name].settings(**fields | gaps | given)
    return chosen


def verify(record: Record, path: object) -> None:
    """Refuse functions that do not give the saved loss. Without the rows, none is ever called."""
    chosen = (record.options.criterion, record.options.smoother)
    values = (value for settings in chosen for value in fields_of(settings).values())
    if record.kept is None or any(isinstance(value, Absent) for value in values):
        return
    estimate = record.estimate
    tolerance = 1e-6 if record.engine.dtype == np.float64 and record.options.grid is None else 1e-3
    if not np.isclose(record.engine.loss(estimate.theta), estimate.loss, tolerance, tolerance**2):
        raise InputError(
            f"The criterion or kernel passed is not the one that {path} was fitted with: it gives "
            "another loss. Pass the original."
        )


def _is_gap(value: object) -> bool:
    return isinstance(value, dict) and value == _GAP
