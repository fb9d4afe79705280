"""Reading the dates of new rows on the clock that a fit's were on.

A column's clock is `NUMBER`, `DURATION`, `NAIVE` for timestamps without a time zone, or the name of
their zone. Zoned timestamps become numbers as instants, and naive ones as if they were in UTC.
"""

import contextlib
import datetime
from typing import Any

import pandas as pd

from jaxtrans._data.table import kind_of, missing, numbers, timestamps
from jaxtrans._errors import InputError, count, warn

NUMBER, DURATION, NAIVE = "number", "duration", "naive"
_UNNAMED = "a zone without one name"  # several offsets, or rules that cannot be saved


def clock_of(name: str, values: Any) -> str | None:
    """None for a column that holds neither numbers nor dates."""
    kind = kind_of(values)
    if kind != "date":
        return NUMBER if kind == "number" else None
    series = pd.Series(values).infer_objects()
    if series.dtype.kind == "m":
        return DURATION
    if series.dtype == object:
        every = [getattr(stamp, "tzinfo", None) for stamp in series.dropna()]
        distinct = {id(zone): zone for zone in every}  # dateutil's cannot be hashed
        zones = set(map(_name_of, distinct.values()))
    else:
        zones = {_name_of(getattr(series.dtype, "tz", None))}
    if NAIVE in zones and len(zones) > 1:
        raise InputError(
            f"{name} mixes timestamps that have a time zone with others that have none. Give "
            "every one its zone, with tz_localize."
        )
    return zones.pop() if len(zones) == 1 else _UNNAMED


def _name_of(zone: datetime.tzinfo | None) -> str:
    """A name from which pandas makes the same zone."""
    if zone is None:
        return NAIVE
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    with contextlib.suppress(LookupError, ValueError, OSError):
        return str(pd.DatetimeTZDtype(tz=str(zone)).tz)
    return _UNNAMED


def check_alike(label: str, clocks: dict[str, str]) -> None:
    """Refuse an expression, such as I(end - start), of naive timestamps and zoned ones."""
    naive = [name for name, clock in clocks.items() if clock == NAIVE]
    zoned = [name for name, c in clocks.items() if c not in (NUMBER, DURATION, NAIVE, "UTC")]
    if naive and zoned:
        raise InputError(
            f"{label} combines {zoned[0]}, which has a time zone, with {naive[0]}, which has none. "
            f"Give {naive[0]} its zone, with .dt.tz_localize."
        )


def on_clock(name: str, values: Any, fitted: str) -> Any:
    """A column of new rows, for a fit whose column had the clock `fitted`. Numbers are days."""
    given = clock_of(name, values)
    if given in (fitted, NUMBER) or pd.isna(values).all():
        return values
    if given is None:
        if fitted != NUMBER and kind_of(values) == "text":
            _refuse_text(name, values, fitted)
        return values
    if fitted == NUMBER:
        warn(
            f"{name} was a number in the fit, but holds dates or durations here. They were counted "
            "in days, dates from 1970. Convert them to the units of the fit."
        )
        return numbers(name, values)
    if DURATION in (given, fitted):
        was, now = ("durations", "dates") if fitted == DURATION else ("dates", "durations")
        raise InputError(f"{name} held {was} in the fit, but holds {now} here. Pass {was}.")
    if given == NAIVE:
        return _localized(name, timestamps(values).dt.tz_localize(None), fitted)
    if fitted == NAIVE and given != "UTC":
        warn(
            f"{name} had no time zone in the fit, but is in {given} here, so the fit's times were "
            "taken to be UTC. If they were local times, drop the zone with .dt.tz_localize(None); "
            'if they were UTC, say so with .dt.tz_convert("UTC").'
        )
    if fitted == _UNNAMED:
        return values
    return timestamps(values).dt.tz_convert(None if fitted == NAIVE else fitted)


def _refuse_text(name: str, values: Any, fitted: str) -> None:
    series = pd.Series(values)[~missing(values)]
    if pd.to_numeric(series, errors="coerce").isna().any():
        was, remedy = ("durations", "timedelta") if fitted == DURATION else ("dates", "datetime")
        raise InputError(
            f"{name} held {was} in the fit, but holds text here, such as {series.iloc[0]!r}. "
            f"Convert it with pd.to_{remedy}."
        )


def _localized(name: str, naive: pd.Series, zone: str) -> pd.Series:
    if zone == _UNNAMED:
        raise InputError(
            f"{name} had time zones in the fit, but has none here. Give it its zone, with "
            ".dt.tz_localize."
        )
    zoned = naive.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    unclear = naive[zoned.isna() & naive.notna()]
    if len(unclear):
        raise InputError(
            f"{name} has no time zone here, so it is read in the fit's, {zone}. But the clocks "
            f"there skip or repeat the time of {count(len(unclear), 'row')}, such as "
            f"{unclear.iloc[0]}. Give the column its zone, with .dt.tz_localize."
        )
    return zoned
