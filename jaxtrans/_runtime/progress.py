"""Telling a person who is waiting how far the work has come, and when it is compilation."""

import contextlib
import contextvars
import math
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE, _PAUSE = 3.0, 2.0  # seconds: before the notice, and between separate compilations
_REFRESH, _WIDTH = 0.5, 64  # of the line of progress: seconds, and characters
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
                print("\r" + _MESSAGE, file=sys.stderr, flush=True)


class _Line:
    """One line that a thread keeps up to date, since a single program can run for long."""

    def __init__(self, task: str) -> None:
        self.task, self.steps, self.finished = task, 0, threading.Event()

    def keep_up(self) -> None:
        start = time.monotonic()
        if self.finished.wait(_PATIENCE):
            return
        with contextlib.suppress(OSError, ValueError):  # the stream has gone
            while not self.finished.is_set():
                steps = f", step {self.steps}" * bool(self.steps)
                self._write(f"jaxtrans: {self.task}{steps} ({time.monotonic() - start:.0f} s)")
                self.finished.wait(_REFRESH)
            self._write("")

    @staticmethod
    def _write(text: str) -> None:
        print(f"\r{text:{_WIDTH}}", end="" if text else "\r", file=sys.stderr, flush=True)


_line: contextvars.ContextVar[_Line | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def shown(task: str) -> Iterator[None]:
    """Show the progress of a block once it has proved long, and clear it at the end."""
    if _line.get() is not None or not _is_watched():
        yield
        return
    line = _Line(task)
    thread, token = threading.Thread(target=line.keep_up, daemon=True), _line.set(line)
    with contextlib.suppress(RuntimeError):  # no thread starts once the main one has ended
        thread.start()
    try:
        yield
    finally:
        _line.reset(token)
        line.finished.set()
        if thread.is_alive():
            thread.join()


def now(task: str) -> None:
    if line := _line.get():
        line.task, line.steps = task, 0


def step() -> None:
    if line := _line.get():
        line.steps += 1
