"""Threads that help with a fit, and the processes in which there are none."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from jaxtrans._errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_owner: int | None = None  # the process in which JAX's threads run


def note_started() -> None:
    """JAX has started its threads."""
    global _owner
    _owner = _owner or os.getpid()


def check_not_forked() -> None:
    """A fork copies no thread, so JAX would wait for ever for those of the parent."""
    if _owner not in (None, os.getpid()):
        raise InputError(
            "This process was forked from one that had already used JAX, which cannot work after "
            'a fork. Start the workers with multiprocessing.get_context("spawn"), or use threads.'
        )


class Pool(ThreadPoolExecutor):
    """Python's pools take no work once the main thread has ended. The caller then does it."""

    def submit(self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        try:
            return super().submit(function, *args, **kwargs)
        except RuntimeError as error:
            if "shutdown" not in str(error):
                raise
        done: Future[T] = Future()
        try:
            done.set_result(function(*args, **kwargs))
        except Exception as error:
            done.set_exception(error)
        return done
