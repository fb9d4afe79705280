"""Which source code this process is running.

The files can be replaced at any time, by `git pull` or an upgrade, and some modules are imported
only when they are needed. So the files stand for the running code only while they are as they were
before the package was imported. This module is therefore imported first, and reads no file then.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def _files(folder: str) -> Iterator[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            # An editor's lock and swap files have names that cannot be imported.
            if entry.name.endswith(".py") and entry.name[:-3].isidentifier():
                yield entry
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _files(entry.path)


def _stamps() -> dict[str, tuple[int, ...]]:
    """What any write to a file changes. Empty if there are no sources, as in a zipped package."""
    try:
        found = {entry.path: entry.stat() for entry in _files(_PACKAGE)}
    except OSError:
        return {}
    return {path: (s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in found.items()}


_AT_IMPORT = _stamps()


def _optax_version() -> str:
    """That of the module if it has been imported, or else of the one that would be."""
    import importlib.metadata

    loaded = getattr(sys.modules.get("optax"), "__version__", None)
    return loaded or importlib.metadata.version("optax")


@functools.cache
def identity() -> tuple[str, str] | None:
    """A digest of the running code and the version of optax, or None if they cannot be known."""
    digest = hashlib.sha256()
    try:
        for path in sorted(_AT_IMPORT):
            with open(path, "rb") as stream:
                digest.update(hashlib.sha256(stream.read()).digest())
        found = digest.hexdigest(), _optax_version()
    except (OSError, ImportError):
        return None
    return found if os.path.abspath(__file__) in _AT_IMPORT and _stamps() == _AT_IMPORT else None


def are_unchanged() -> bool:
    """Whether `identity` also holds for every module that has been imported since it was taken."""
    known = identity()
    return known is not None and _stamps() == _AT_IMPORT and _optax_version() == known[1]
