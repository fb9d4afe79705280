"""Telling a person who is waiting that the wait is compilation."""

import math
import sys
import time

_PATIENCE, _PAUSE = 3.0, 2.0  # seconds: before the notice, and between separate compilations
_MESSAGE = (
    "jaxtrans: compiling for data of this size and these options. Later calls reuse the work."
)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False):
        return False
    return stream.isatty() or type(stream).__module__.startswith(("ipykernel", "marimo"))


class Notice:
    """Says it once for each long run of compilations."""

    def __init__(self) -> None:
        self._due, self._last = math.inf, -math.inf

    def compiling(self) -> None:
        """A compilation starts."""
        if time.monotonic() - self._last > _PAUSE:
            self._due = time.monotonic() + _PATIENCE
        self.tick()

    def tick(self) -> None:
        """It is still under way."""
        self._last = time.monotonic()
        if self._last > self._due:
            self._due = math.inf
            if _is_watched():
                print(_MESSAGE, file=sys.stderr, flush=True)
