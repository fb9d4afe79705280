"""Which columns' missing values cost a fit its rows, and why."""

import collections
import dataclasses
from typing import Any

import numpy as np

from jaxtrans._data.table import Table, blanks, missing
from jaxtrans._errors import InputError, count
from jaxtrans._files.reading import Cause
from jaxtrans._runtime.hosts import Hosts

_BLANK = Cause("blank text", "If blank text is a category of its own, give it a name.")


@dataclasses.dataclass(frozen=True)
class Gaps:
    dropped: int = 0
    given: int = 0
    columns: dict[str, int] = dataclasses.field(default_factory=dict)  # the rows missing in each
    causes: dict[str, dict[Cause, int]] = dataclasses.field(default_factory=dict)  # if known
    selective: list[str] = dataclasses.field(default_factory=list)  # why the loss may bias the fit

    @classmethod
    def of(
        cls,
        table: Table,
        absent: list[tuple[str, np.ndarray]],
        sources: dict[str, dict[str, Any]],
        selective: list[str],
        dropped: int,
        given: int,
        hosts: Hosts,
    ) -> "Gaps":
        """`absent` has a mask for each label, and `sources` the columns that each is made from."""
        mine: dict[str, int] = {}
        blank: dict[str, int] = {}
        for label, mask in absent:
            if label not in sources:
                mine[label] = max(mine.get(label, 0), int(mask.sum()))
            elif mask.any():
                for name, values in sources[label].items():
                    cells = values[mask]
                    mine[name] = max(mine.get(name, 0), int(missing(cells).sum()))
                    blank[name] = max(blank.get(name, 0), int(blanks(cells).sum()))
        columns, blank = (
            sum(map(collections.Counter, hosts.gather(counts)), collections.Counter[str]())
            for counts in (mine, blank)
        )
        causes = {name: found for name, found in table.reading.causes.items() if name in columns}
        for name, rows in blank.items():
            others = {Cause("missing"): columns[name] - rows} if columns[name] > rows else {}
            causes[name] = causes.get(name, others) | {_BLANK: rows}
        reasons = dict.fromkeys(reason for share in hosts.gather(selective) for reason in share)
        return cls(dropped, given, dict(columns), causes, list(reasons))

    def _because(self, name: str) -> str:
        causes = self.causes.get(name, {})
        if len(causes) == 1:
            return f" ({next(iter(causes)).text})"
        parts = ", ".join(f"{cause.text} in {rows:,}" for cause, rows in causes.items())
        return f" ({parts})" if parts else ""

    @property
    def by_column(self) -> dict[str, dict[str, int]]:
        """For each column, how many rows are missing for each cause."""
        unexplained = {name: {Cause("missing"): rows} for name, rows in self.columns.items()}
        causes = unexplained | self.causes
        return {name: {cause.text: n for cause, n in causes[name].items()} for name in self.columns}

    @property
    def _doubts(self) -> list[str]:
        found = (cause.doubt for causes in self.causes.values() for cause in causes)
        most = ["That is most of the rows, so check how those columns were read."]
        doubts = [*dict.fromkeys(filter(None, found)), *self.selective]
        return doubts + most * (2 * self.dropped > self.given)

    @property
    def may_be_a_mistake(self) -> bool:
        return bool(self._doubts)

    @property
    def message(self) -> str:
        if not self.dropped:
            return ""
        parts = (f"{rows:,} in {name}{self._because(name)}" for name, rows in self.columns.items())
        said = f"Dropped {self.dropped:,} of {count(self.given, 'row')} for missing values: "
        return " ".join([f"{said}{'; '.join(parts)}.", *self._doubts])

    def refuse_empty(self) -> None:
        for name, rows in self.columns.items():
            if rows == self.given:
                doubts = " ".join(c.doubt for c in self.causes.get(name, ()) if c.doubt)
                remedy = doubts or "Leave it out of the model, or check how it was read."
                raise InputError(
                    f"{name} is empty: all {rows:,} of its values are missing"
                    f"{self._because(name)}. {remedy}"
                )
