"""Compiled programs kept on disk between processes.

JAX's own cache would still trace and lower every program, which is much of a short run. A cached
program is machine code, so the folder must belong to the user and be closed to everyone else. Any
trouble with the folder or with an entry only costs a compilation.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxtrans._core.transforms.family import BuiltIn
from jaxtrans._runtime import environment, sources

try:
    from jax.experimental import serialize_executable
except Exception:  # it is experimental, and without it there is only no cache
    serialize_executable = None  # type: ignore[assignment]

_MOST_BYTES = 2**29


Types = tuple[tuple[tuple[int, ...], np.dtype], ...]


class Stored(NamedTuple):
    program: Compiled
    kernels: int


class CacheEntry(NamedTuple):
    """What is known of a program before it is loaded, which takes far longer than reading it."""

    results: PyTreeDef  # how its flat results are put together
    types: Types  # of those results
    load: Callable[[], Stored]


class Unloadable(Exception):
    """JAX refused an entry, which this process will not offer again."""


_unloadable: set[Path] = set()


def _private_folder() -> Path | None:
    """`JAXTRANS_CACHE`, or the user's cache folder; None if it is "off" or is not private."""
    chosen = os.environ.get("JAXTRANS_CACHE")
    if chosen == "off":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen or Path(base or Path.home() / ".cache") / "jaxtrans")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


class _Opaque(Exception):
    """A user's function or optimiser, whose text does not say what it computes."""


def _describe(value: object) -> object:
    """`value` as plain data whose `repr` identifies it in any process."""
    if value is None or isinstance(value, int | float | str | np.number | np.dtype):
        return value
    if isinstance(value, PyTreeDef):
        return _describe((value.node_data(), value.children(), value.num_leaves))
    if isinstance(value, tuple | list) and not callable(value):
        return [_describe(item) for item in value]
    if isinstance(value, type | BuiltIn):
        return repr(value if isinstance(value, type) else type(value))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxtrans."):
        return _describe((type(value), list(vars(value).values())))
    raise _Opaque


def entry(function: Callable[..., object], key: object, device: jax.Device) -> Path | None:
    """Where this program would be kept, or None if it cannot be."""
    folder = None if serialize_executable is None else _private_folder()
    if folder is None or sources.identity() is None:
        return None
    try:
        identity = (
            sources.identity(),
            environment.describe(device),
            function.__module__,
            function.__qualname__,
            _describe(key),
        )
    except Exception:  # an opaque key, or a JAX that does not say how it compiles
        return None
    return folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()}.program"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path | None, device: jax.Device) -> CacheEntry | None:
    if path is None or path in _unloadable or not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as stream:
            checksum, content = stream.read(32), stream.read()
            private = _is_private(os.fstat(stream.fileno()))
        if not private or _checksum(path, content) != checksum:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        (code, inputs, outputs), kernels, results, types = pickle.loads(content)
        if device.platform != "cpu" or b"lapack_" in content:
            _register_solvers()
    except Exception:
        return None

    def load() -> Stored:
        try:
            program = serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
        except Exception as error:
            _unloadable.add(path)
            raise Unloadable from error
        return Stored(program, kernels)

    return CacheEntry(results, types, load)


@functools.cache
def _register_solvers() -> None:
    """LAPACK's routines are registered on first lowering, which a loaded program skips."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(1, dtype=np.float32))


def write(path: Path | None, stored: Stored, results: PyTreeDef, types: Types) -> None:
    if path is None:
        return
    temporary = path.with_suffix(f".{secrets.token_hex(4)}.part")
    with contextlib.suppress(Exception):
        if not sources.are_unchanged():
            return
        _prune(path.parent)
        program = serialize_executable.serialize(stored.program)
        content = pickle.dumps((program, stored.kernels, results, types))
        try:
            # The checksum catches a write cut short, so there is no need to wait for the disk.
            with open(
                temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)
            ) as stream:
                stream.write(_checksum(path, content) + content)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


@functools.cache
def _prune(folder: Path) -> None:
    """Drop the least recently used entries beyond the size limit, once in each process."""
    files = []
    for path in folder.iterdir():
        if path.suffix in (".program", ".part") and len(path.name.split(".")[0]) == 64:
            with contextlib.suppress(OSError):
                files.append((path.stat(), path))
    kept = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        kept += status.st_size
        if kept > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
