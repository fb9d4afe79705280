"""Which of the Parquet files in a folder belong to its table.

Some writers leave replaced and unfinished files in place, and tell their readers in a log.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from jaxtrans._errors import InputError, count
from jaxtrans._files.reading import Reading

DELTA = "a Delta Lake table"
# A path inside the table's own folder that gives its format away.
_MANAGED = {
    DELTA: "_delta_log/*",
    "an Iceberg table": "metadata/*.metadata.json*",
    "a Hudi table": ".hoodie/hoodie.properties",
    "a Paimon table": "snapshot/snapshot-[0-9]*",
    "a transactional Hive table": f"delta_{'[0-9]' * 7}_{'[0-9]' * 7}*",
}
_UNFINISHED = (".tmp", ".temp", ".bak", ".inprogress", "._copying_", ".crdownload")


def managed_as(folder: Path) -> str | None:
    """The kind of table that the folder is, if only that format's log tells its rows."""
    return next((kind for kind, mark in _MANAGED.items() if any(folder.glob(mark))), None)


def natural_order(path: object) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def find_parts(path: str, folder: Path, reading: Reading) -> list[Path]:
    """The files that their writers count as data, in the order of their numbers."""
    files = sorted((f for f in folder.rglob("*") if _is_parquet(f, folder)), key=natural_order)
    places = sorted({folder, *folder.parents, *(p for file in files for p in file.parents)})
    left_out = {file for file in files if file.name.lower().endswith(_UNFINISHED)}
    for place in places:
        _refuse_managed(path, folder, place)
        left_out.update(_outside_of_stream(place, files))
        if place.is_relative_to(folder):
            left_out.update(_not_committed(place))
            if _is_unfinished(place):
                reading.notes.append(
                    f"The job that wrote {place} failed or is still running, since it left "
                    "_temporary behind. That was skipped, so rows may be lacking. Run the job "
                    "again, or delete _temporary if the table is complete."
                )
    if skipped := [file for file in files if file in left_out]:
        reading.notes.append(
            f"Skipped {count(len(skipped), 'file')} in {path} that the writer had replaced or "
            f"not finished, such as {skipped[0].relative_to(folder)}."
        )
    if len(skipped) == len(files):
        raise InputError(f"{path} is a folder with no finished Parquet files in it. Name a file.")
    return [file for file in files if file not in left_out]


def _is_parquet(file: Path, folder: Path) -> bool:
    *above, name = file.relative_to(folder).parts
    if any(n.startswith(("_", ".")) for n in [name, *(n for n in above if "=" not in n)]):
        return False
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return file.suffix.lower() in (".parquet", ".parq", ".pq") or stream.read(4) == b"PAR1"


def _refuse_managed(path: str, folder: Path, place: Path) -> None:
    if kind := managed_as(place):
        relation = "holds" if place.is_relative_to(folder) else "is part of"
        said = f"is {kind}" if place == folder else f"{relation} {kind}, {place}"
        remedy = "Export the table to plain Parquet with the program that manages it."
        raise InputError(
            f"{path} {said}, whose files can include rows that were deleted or replaced. "
            + ("Name that table's own folder." if kind == DELTA else remedy)
        )


def _outside_of_stream(place: Path, files: list[Path]) -> list[Path]:
    """Spark's streaming jobs list each batch's files, under the folder's name at the time."""
    logs = list(place.glob("_spark_metadata/[0-9]*"))
    lines = (line for log in logs for line in log.read_bytes().splitlines()[1:] if line)
    listed = {PurePosixPath(unquote(json.loads(line)["path"])).name for line in lines}
    return [f for f in files if f.is_relative_to(place) and f.name not in listed] if logs else []


def _not_committed(place: Path) -> Iterator[Path]:
    """Databricks marks the start and the end of each write, and lists the files it replaced."""
    for start in place.glob("_started_*"):
        write = start.name.removeprefix("_started_")
        if not (place / f"_committed_{write}").exists():
            yield from (file for file in place.iterdir() if f"-tid-{write}-" in file.name)
    for end in place.glob("_committed_*"):
        yield from (place / n for n in json.loads(end.read_bytes() or "{}").get("removed", []))


def _is_unfinished(place: Path) -> bool:
    """Hadoop's writers move their files out of _temporary, and then write _SUCCESS."""
    waiting = any(file.is_file() for file in place.glob("_temporary/**/*"))
    return waiting or ((place / "_temporary").is_dir() and not (place / "_SUCCESS").exists())
