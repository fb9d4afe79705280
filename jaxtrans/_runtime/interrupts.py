"""Making Ctrl-C take effect. This module is read before JAX is, so it imports nothing slow."""

import _thread
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

INTERRUPTED = 130  # the command's exit status
_DELAY = 0.01  # seconds, for the main thread to leave the callback


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Raise an interrupt again if it lands where Python can only print it.

    JAX has a callback after every garbage collection, and that is the first Python code to run if
    the signal comes during one.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def hook(event: "sys.UnraisableHookArgs") -> None:
        if issubclass(event.exc_type, KeyboardInterrupt):
            threading.Timer(_DELAY, _thread.interrupt_main).start()
        else:
            usual(event)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def guard_command_imports() -> None:
    """If this process is the `jaxtrans` command, let Ctrl-C end it at once and without a traceback.

    Python imports the whole package before it runs any of the command's own code, and an extension
    module that is interrupted while it loads may raise another error or abort.
    """
    if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _end_command)


def lift_guard() -> None:
    """Make Ctrl-C an exception again, so that a file which is half written is removed."""
    if signal.getsignal(signal.SIGINT) is _end_command:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_command() -> bool:
    if not sys.argv or threading.current_thread() is not threading.main_thread():
        return False
    if sys.argv[0] == "-m":  # until Python has found the module that it is to run
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "jaxtrans"
    return os.path.basename(sys.argv[0]).removesuffix(".exe") == "jaxtrans"


def _end_command(*_: object) -> None:
    with contextlib.suppress(OSError):
        os.write(2, b"jaxtrans: interrupted\n")
    os._exit(INTERRUPTED)
