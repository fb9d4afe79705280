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

from jaxtrans._runtime.atomic import replacing

_MOST_BYTES = 2**29

_folder: Path | None = None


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


def entry(function: Callable[..., Any], key: Any) -> Path | None:
    """Where this program would be kept, or None if the cache is off."""
    if _folder is None:
        return None
    identity = repr((_environment(), function.__module__, function.__qualname__, key))
    # The text of a user's function or optimiser does not say what it computes.
    if " at 0x" in identity or "<Transform custom" in identity:
        return None
    return _folder / f"{hashlib.sha256(identity.encode()).hexdigest()}.program"


def read(path: Path | None) -> Any:
    """The program, or None. Any trouble with an entry only costs a compilation."""
    if path is None:
        return None
    try:
        with path.open("rb") as stream:
            checksum, content = stream.read(32), stream.read()
            private = _is_private(os.fstat(stream.fileno()))
        if not private or hashlib.sha256(content).digest() != checksum:
            return None
        path.touch()
        # LAPACK's routines are registered on first lowering, which a loaded program skips.
        jax.jit(jax.lax.linalg.lu).lower(np.eye(1, dtype=np.float32))
        code, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except Exception:
        return None


def write(path: Path | None, program: Any) -> None:
    """Keep a program, dropping the least recently used ones beyond the size limit."""
    if path is None:
        return
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        with replacing(path) as stream:
            stream.write(hashlib.sha256(content).digest() + content)
        path.chmod(0o600)
        kept = 0
        for other in sorted(path.parent.glob("*.program"), key=lambda p: -p.stat().st_mtime):
            kept += other.stat().st_size
            if kept > _MOST_BYTES:
                other.unlink()
