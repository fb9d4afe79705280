"""The library's one error and one warning, and the wording that their messages share."""

import contextlib
import contextvars
import decimal
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator

_OURS = ("jaxtrans.", "contextlib")  # the second wraps the pure functions
_gathered: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "gathered", default=None
)


class InputError(ValueError):
    """The data or the options cannot be used. The message gives the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it."""


def warn(message: str) -> None:
    """Issue a FitWarning that points at the user's own line."""
    if (messages := _gathered.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextlib.contextmanager
def one_warning() -> Iterator[None]:
    """Join the warnings of a block into one at its end, in which each message occurs once."""
    if _gathered.get() is not None:
        yield
        return
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield
    finally:
        _gathered.reset(token)
    if messages:
        warn(" ".join(dict.fromkeys(messages)))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


def show(values: Iterable[float]) -> str:
    """One number, or several in brackets, to four digits."""
    texts = [f"{value + 0:.4g}" for value in values]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def figure(value: float, digits: int = 4) -> str:
    """A number to some digits, without an exponent unless it is extreme."""
    if not 1e-5 <= abs(value) < 1e15:
        return f"{value + 0:.{digits}g}"
    rounded = decimal.Decimal(f"{value:.{digits}g}")
    return f"{rounded:,f}" if abs(value) >= 1e4 else f"{rounded:f}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the nearest known name, or "" if none is near."""
    lowered = {str(item).lower(): item for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Raise InputError unless `value` is one of the named choices."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise InputError(
            f"Unknown {option} {value!r}.{suggestion(value, names)} "
            f"Choose from: {', '.join(names)}."
        )
