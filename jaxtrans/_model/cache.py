"""Compiled programs kept on disk between runs of the command line.

JAX's own cache would still trace and lower every program, which is most of a short run. A cached
program is machine code, so the folder must belong to the user and be closed to everyone else, and
the library never uses it unless the command line turns it on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax.experimental import serialize_executable

from jaxtrans._model.atomic import replacing

_MOST_BYTES = 2**29

_folder: Path | None = None
_loaded: dict[str, Any] = {}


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


@contextlib.contextmanager
def enabled() -> Iterator[None]:
    global _folder
    _folder = _private_folder()
    try:
        yield
    finally:
        _folder = None


def is_enabled() -> bool:
    return _folder is not None


@functools.cache
def _environment() -> str:
    """All that a program depends on besides its arguments: our source, JAX and the processor."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    features = getattr(np._core._multiarray_umath, "__cpu_features__", None)  # type: ignore[attr-defined]
    device = jax.devices()[0]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    machine = (platform.machine(), features, device.device_kind, device.client.platform_version)
    return repr((digest, sys.version, jax.__version__, optax.__version__, machine, settings))


def _read(path: Path) -> Any:
    with path.open("rb") as stream:
        checksum, content = stream.read(32), stream.read()
        if (
            not _is_private(os.fstat(stream.fileno()))
            or hashlib.sha256(content).digest() != checksum
        ):
            raise OSError("not a sound entry")
    path.touch()
    # LAPACK's routines are registered on first lowering, which a loaded program skips.
    jax.jit(jax.lax.linalg.lu).lower(np.eye(1, dtype=np.float32))
    return serialize_executable.deserialize_and_load(
        *pickle.loads(content), execution_devices=jax.devices()[:1]
    )


def _write(path: Path, program: Any) -> None:
    content = pickle.dumps(serialize_executable.serialize(program))
    with replacing(path) as stream:
        stream.write(hashlib.sha256(content).digest() + content)
    path.chmod(0o600)
    entries = sorted((entry.stat().st_mtime, entry) for entry in path.parent.glob("*.program"))
    kept = 0
    for _, entry in reversed(entries):
        kept += entry.stat().st_size
        if kept > _MOST_BYTES:
            entry.unlink()


def call(
    jitted: Callable[[], Any],
    function: Any,
    args: tuple[Any, ...],
    static: tuple[int, ...],
    quick: bool,
) -> Any:
    """Run `function` on `args` through the cache. Any trouble with an entry only costs a compilation."""
    assert _folder is not None
    traced = [arg for at, arg in enumerate(args) if at not in static]
    leaves, structure = jax.tree.flatten(traced)
    types = [str(jax.typeof(leaf)) for leaf in leaves]
    identity = (function.__module__, function.__qualname__, [args[at] for at in static], quick)
    key = hashlib.sha256(repr((_environment(), identity, structure, types)).encode()).hexdigest()
    path = _folder / f"{key}.program"
    if key not in _loaded:
        try:
            _loaded[key] = _read(path)
        except Exception:
            _loaded[key] = jitted().lower(*args).compile()
            with contextlib.suppress(Exception):
                _write(path, _loaded[key])
    return _loaded[key](*traced)
