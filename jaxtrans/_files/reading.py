"""What the user says about a file, and what reading it brings to light."""

import dataclasses
import enum
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

import pandas as pd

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


class Use(enum.Flag):
    """What a model takes a column for, in one place or in several."""

    LABEL = enum.auto()
    NUMBER = enum.auto()  # or a date
    EITHER = enum.auto()  # it stands alone in a formula, so its values decide


class Request(NamedTuple):
    """What is wanted from a file."""

    hints: list[str]  # names in the header, which tell it from titles
    choose: Callable[[list[str]], Mapping[str, Use]]  # from all of the names to those in use
    quantities: tuple[str, ...] = ()  # columns that are never dates
    is_echoed: bool = False  # whether the rows are written back, even empty ones, with their text


class Cause(NamedTuple):
    """Why some cells are missing."""

    text: str
    doubt: str = ""  # what to do, if this may be a mistake


@dataclasses.dataclass
class Reading:
    names: list[str] = dataclasses.field(default_factory=list)  # of all columns, read or not
    notes: list[str] = dataclasses.field(default_factory=list)  # what may have been misread
    causes: dict[str, dict[Cause, int]] = dataclasses.field(default_factory=dict)  # by column
    uses: dict[str, Use] = dataclasses.field(default_factory=dict)  # of those that are read
    spellings: dict[str, pd.Series] = dataclasses.field(default_factory=dict)  # of echoed rows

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
        chosen = self.request.choose([name for name in names if name])
        self.reading.uses = {clean_name(name): use for name, use in chosen.items()}
        return [j for j, name in enumerate(names) if name and name in self.reading.uses]

    def is_label(self, name: str) -> bool:
        """Whether a column is used as nothing else."""
        return self.reading.uses[name] is Use.LABEL

    def date_format(self, name: str) -> str | None:
        return None if name in self.request.quantities else self.dialect.date_format

    def note(self, text: str) -> None:
        if text not in self.reading.notes:
            self.reading.notes.append(text)


def clean_name(name: object) -> str:
    text = unicodedata.normalize("NFC", str(name))
    return text.replace("\u00a0", " ").strip("\ufeff\u200b \t")
