"""Writing a file so that a failure leaves whatever was there before."""

import contextlib
import functools
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxtrans._errors import InputError


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream to a temporary file that takes the place of `path` once it is complete."""
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file. Give a file name.")
        old = target.stat() if target.exists() else None
        opener = functools.partial(os.open, mode=0o666 if old is None else 0o600)
        with open(temporary, "xb", opener=opener) as stream:
            if old is not None:
                _inherit(temporary, old)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(
            f"Cannot write {path}: {reason}. Check the folder and its space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _inherit(path: Path, old: os.stat_result) -> None:
    """Give a new file the owner and the permissions of the one that it replaces."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
        if path.stat().st_gid != old.st_gid:
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # another group gains nothing
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.chmod(path, mode)
