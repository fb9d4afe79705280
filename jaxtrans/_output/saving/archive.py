"""The file of a saved model: a zip archive of one JSON document and plain arrays."""

import functools
import io
import json
import math
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

from jaxtrans._errors import InputError
from jaxtrans._version import __version__

FORMAT, VERSION = "jaxtrans model", 8
_DOCUMENT = "model.json"
# Models are written uncompressed, so only a file that was packed again can come near this.
_SPARE_BYTES, _MOST_GROWTH = 2**24, 10

Source = str | os.PathLike[str] | BinaryIO


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """`value` as JSON, with each array moved to `arrays` and replaced by its number."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"$array": len(arrays) - 1}
    if isinstance(value, dict):
        return {key: _encode(item, arrays) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        raise TypeError(f"{type(value).__name__} is not in the schema of a saved model.")
    return value.item() if isinstance(value, np.generic) else value


def write(document: dict[str, Any], stream: BinaryIO) -> None:
    arrays: list[np.ndarray] = []
    text = json.dumps(_encode(document, arrays), indent=1)
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_DOCUMENT, text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _check_size(path: Source, archive: zipfile.ZipFile) -> None:
    members = archive.infolist()
    packed, unpacked = archive.start_dir, sum(member.file_size for member in members)
    if unpacked > _SPARE_BYTES + _MOST_GROWTH * packed:
        raise InputError(
            f"{path} unpacks to {unpacked / 2**20:,.0f} MiB, and the limit is {_MOST_GROWTH} times "
            f"its own size plus {_SPARE_BYTES // 2**20} MiB. If you trust it, zip its contents "
            "again without compression."
        )
    # The other methods cannot be stopped at a member's stated size.
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError(
            f"{path} is compressed in an unusual way. Zip it again without compression."
        )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as stream:
        # Reading past the end makes zipfile verify the checksum.
        return stream.read(archive.getinfo(name).file_size + 1)


def _array(content: bytes) -> np.ndarray:
    stream, form = io.BytesIO(content), np.lib.format
    major, _ = form.read_magic(stream)
    header = form.read_array_header_1_0 if major == 1 else form.read_array_header_2_0
    shape, _, dtype = header(stream)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError("an array is shorter than it claims")
    return form.read_array(io.BytesIO(content), allow_pickle=False)


def read(path: Source) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        _check_size(path, archive)
        text = _member(archive, _DOCUMENT)
        header = json.loads(text)
        if header["format"] != FORMAT:
            raise KeyError("format")
        if header["version"] > VERSION:
            raise InputError(
                f"{path} has format version {header['version']}, which is newer than this jaxtrans "
                f"({__version__}) can read. Upgrade to release {header['written_by']}, which wrote "
                "it, or to a later one."
            )
        array = functools.cache(lambda number: _array(_member(archive, f"{number}.npy")))
        return json.loads(text, object_hook=lambda v: array(v["$array"]) if "$array" in v else v)
