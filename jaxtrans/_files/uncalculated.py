"""Whether the values that a workbook stores for its formulas are their results."""

import datetime
import enum
import re
import zipfile
from typing import IO

import pandas as pd

from jaxtrans._errors import count
from jaxtrans._files.reading import Cause, Reading

_REMEDY = (
    "Open the workbook in a spreadsheet program, recalculate it (Ctrl+Alt+F9 in Excel, "
    "Ctrl+Shift+F9 in LibreOffice) and save it."
)
ABSENT = Cause("formulas with no stored value", _REMEDY)
PLACEHOLDER = Cause("formulas that were never calculated", _REMEDY)
_ZEROS = (0, "0", "", datetime.time(), datetime.timedelta())  # in each kind of cell
_XLSXWRITER = b"124519"  # its calcId, with which it asks for recalculation whatever it stores


class Provenance(enum.Enum):
    CURRENT = enum.auto()  # Excel calculated them
    CONVERTED = enum.auto()  # LibreOffice did, unless it kept those of a workbook that it opened
    GIVEN = enum.auto()  # a library wrote those that it was given, and 0 for the others
    STALE = enum.auto()  # the workbook says that they are out of date


def stored_values(stream: IO[bytes]) -> Provenance:
    # openpyxl fills in its own defaults for these settings, so they are read from the XML.
    with zipfile.ZipFile(stream) as archive:
        books = (name for name in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", name))
        found = re.search(rb"[<:]calcPr\b[^>]*", b"".join(map(archive.read, books)))
    if found is None:
        return Provenance.GIVEN
    settings = dict(re.findall(rb"""(\w+)\s*=\s*["']([^"']*)""", found[0]))
    yes, no = (b"1", b"true"), (b"0", b"false")
    is_manual = settings.get(b"calcMode") == b"manual" and settings.get(b"calcOnSave") in no
    if is_manual or settings.get(b"calcCompleted") in no:
        return Provenance.STALE
    if settings.get(b"fullCalcOnLoad") in yes:
        return Provenance.GIVEN if settings.get(b"calcId") == _XLSXWRITER else Provenance.STALE
    return Provenance.CURRENT if b"calcId" in settings else Provenance.CONVERTED


def may_mislead(stored: Provenance, cells: pd.DataFrame) -> bool:
    """Whether it matters which of the cells are formulas."""
    if stored in (Provenance.GIVEN, Provenance.CONVERTED):
        return any(value in _ZEROS for value in cells.to_numpy().flat)
    return stored is Provenance.STALE


def placeholders(name: str, results: pd.Series, stored: Provenance, reading: Reading) -> list[int]:
    """The rows at which the formulas of one column hold a 0 for want of a result."""
    results = results.dropna()
    if stored is Provenance.CURRENT or results.empty:
        return []
    zeros = sum(value in _ZEROS for value in results)
    is_all = zeros == len(results)
    if is_all and stored is not Provenance.CONVERTED:
        return list(results.index)
    if stored is Provenance.STALE:
        reading.notes.append(
            f"{name} has {count(len(results), 'formula')} whose stored values may be out of date, "
            f"since the workbook was saved without being recalculated. {_REMEDY}"
        )
    elif is_all or (zeros and stored is Provenance.GIVEN):
        reading.notes.append(
            f"{name} has 0 or nothing stored for {zeros:,} of its {len(results):,} formulas, which "
            f"some programs also store for one that they have not calculated. {_REMEDY}"
        )
    return []
