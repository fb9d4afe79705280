"""Compiled programs kept on disk between processes.

JAX's own cache is a setting of the whole process, and with it every program is still traced and
lowered, which is much of a short run. A cached program is machine code, so the folder must belong
to the user and be closed to everyone else. Any trouble with the folder or with an entry only costs
a compilation.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import secrets
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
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
    program: Callable[..., list[Array]]
    kernels: int


class CacheEntry(NamedTuple):
    """What is known of a program before it is loaded, which takes far longer than reading it."""

    results: PyTreeDef  # how its flat results are put together
    types: Types  # of those results
    load: Callable[[], Stored]


class Unusable(Exception):
    """An entry failed to load or to run, and this process will not offer it again."""


_unusable: set[Path] = set()


@contextlib.contextmanager
def _discarding_on_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _unusable.add(path)
        with contextlib.suppress(OSError):
            path.unlink()
        raise Unusable from error


@dataclasses.dataclass
class _Loaded:
    """A program from an entry. Missing kernels show only in a result, so the first is awaited."""

    path: Path
    program: Compiled
    has_run: bool = False

    def __call__(self, *arrays: Array) -> list[Array]:
        if self.has_run:
            return self.program(*arrays)
        with _discarding_on_failure(self.path):
            results = jax.block_until_ready(self.program(*arrays))
        self.has_run = True
        return results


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
    if path is None or path in _unusable or not os.path.isfile(path):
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
        with _discarding_on_failure(path):
            program = serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
        return Stored(_Loaded(path, program), kernels)

    return CacheEntry(results, types, load)


@functools.cache
def _register_solvers() -> None:
    """LAPACK's routines are registered on first lowering, which a loaded program skips."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(1, dtype=np.float32))


class _JaxCacheHits(threading.local):
    count = 0

    def note(self, event: str, **_: str | int) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            self.count += 1


_jax_hits = _JaxCacheHits()


@functools.cache
def _listen_to_jax() -> None:
    jax.monitoring.register_event_listener(_jax_hits.note)


def taken_from_jax() -> int:
    """A count that grows whenever this thread is given a program from JAX's own cache.

    Such a program cannot be written here, as XLA serialises a loaded one without its kernels.
    """
    _listen_to_jax()
    return _jax_hits.count


def write(path: Path, compiled: Compiled, kernels: int, results: PyTreeDef, types: Types) -> None:
    temporary = path.with_suffix(f".{secrets.token_hex(4)}.part")
    with contextlib.suppress(Exception):
        if not sources.are_unchanged():
            return
        _prune(path.parent)
        content = pickle.dumps((serialize_executable.serialize(compiled), kernels, results, types))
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
