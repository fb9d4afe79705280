"""The library's one error and one warning."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The data or the options cannot be used. The message gives the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it."""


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
