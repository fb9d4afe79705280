"""What the user says about a file, and what reading it brings to light."""

import dataclasses
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

Choose = Callable[[list[str]], list[str]]  # from all of the names to those that are read
Labels = dict[float | str, str]  # of a variable's codes


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What the user has said about the file; None is left to be found out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()  # marks of a missing value that are names in this file
    date_format: str | None = None
    sheet: str | None = None
    skip_rows: int | None = None
    multiline: str | None = None  # "yes" or "no": whether a quoted cell can span lines


class Request(NamedTuple):
    """What is wanted from a file."""

    hints: list[str]  # names in the header, which tell it from titles and settle the code page
    choose: Choose
    quantities: tuple[str, ...] = ()  # columns that are never dates
    keep_empty: bool = False  # whether an empty row keeps its place


class Cause(NamedTuple):
    """Why some cells are missing."""

    text: str
    doubt: str = ""  # what to do, if this may be a mistake


@dataclasses.dataclass
class Reading:
    names: list[str] = dataclasses.field(default_factory=list)  # of all columns, read or not
    notes: list[str] = dataclasses.field(default_factory=list)  # what may have been misread
    causes: dict[str, dict[Cause, int]] = dataclasses.field(default_factory=dict)  # by column

    def add(self, name: str, cause: Cause, cells: int) -> None:
        if cells:
            causes = self.causes.setdefault(name, {})
            causes[cause] = causes.get(cause, 0) + int(cells)


class DataFile(NamedTuple):
    """A file that is being read."""

    path: str
    dialect: Dialect
    request: Request
    reading: Reading

    def select(self, names: list[str]) -> list[int]:
        """Record the names of all columns, and give the positions of those that are wanted."""
        self.reading.names = names
        chosen = set(map(clean_name, self.request.choose([name for name in names if name])))
        return [j for j, name in enumerate(names) if name and name in chosen]

    def date_format(self, name: str) -> str | None:
        return None if name in self.request.quantities else self.dialect.date_format

    def note(self, text: str) -> None:
        if text not in self.reading.notes:
            self.reading.notes.append(text)


def clean_name(name: object) -> str:
    text = unicodedata.normalize("NFC", str(name))
    return text.replace("\u00a0", " ").strip("\ufeff\u200b \t")
