"""What is doubtful about some new rows, gathered from all parts of a model and then said once.

A row without a result counts under one cause, and a covariate that is out of range is not named
again for each product or hole that it leads into.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxtrans._errors import count, listed, one_warning, show, warn

_HELD = "held at its value at the nearer end"


class Excursion(NamedTuple):
    """The rows in which a covariate, or a product of some, is outside its fitted range."""

    name: str
    columns: frozenset[str]
    rows: np.ndarray
    low: float
    high: float
    goes_on: bool  # whether its effect goes on beyond the range


class Hole(NamedTuple):
    """The rows in which a smooth term's covariates lie far from any of the fit's."""

    name: str
    term: str
    columns: frozenset[str]
    rows: np.ndarray
    points: np.ndarray  # of those rows only
    is_uncensored: bool  # whether the fit's censored rows were left out


def _union(masks: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.logical_or, masks, np.array(False))


def _rows(mask: np.ndarray) -> str:
    return count(int(np.count_nonzero(mask)), "row")


def _names(causes: Mapping[str, np.ndarray], rows: np.ndarray) -> str:
    return listed([name for name, own in causes.items() if (own & rows).any()])


def note(causes: dict[str, np.ndarray], name: str, rows: np.ndarray) -> None:
    """Add some rows to those that have a cause."""
    if rows.any():
        causes[name] = rows | causes.get(name, False)


@dataclasses.dataclass
class RowDoubts:
    """Each array marks some of the rows."""

    # By variable, by the term that the others determine, and by the pair of covariates.
    missing: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    undetermined: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    unseen_pairs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    undefined: list[np.ndarray] = dataclasses.field(default_factory=list)
    arbitrary: list[np.ndarray] = dataclasses.field(default_factory=list)
    excursions: list[Excursion] = dataclasses.field(default_factory=list)
    holes: list[Hole] = dataclasses.field(default_factory=list)
    has_absorbed_effects: bool = False

    @property
    def _unknown(self) -> np.ndarray:
        return _union([*self.missing.values(), *self.undetermined.values(), *self.undefined])

    def warn(self, is_nan: np.ndarray | None = None) -> None:
        """Of a result for each row; `is_nan` is for one that needs only a part of the model."""
        is_nan = self._unknown if is_nan is None else is_nan
        with one_warning():
            for sentence in self.losses("The result is NaN for", is_nan):
                warn(sentence)
            self.warn_of_guesses(~is_nan)

    def losses(self, opening: str, rows: np.ndarray) -> Iterator[str]:
        """A sentence for each reason why some of these rows have no result."""
        incomplete = rows & _union(self.missing.values())
        if incomplete.any():
            names = _names(self.missing, incomplete)
            yield f"{opening} {_rows(incomplete)} with a missing {names}."

        undetermined = rows & ~incomplete & _union(self.undetermined.values())
        if undetermined.any():
            advice = "Remove the redundant term, or merge the levels of an empty cell."
            if self.has_absorbed_effects:
                advice = (
                    "The effects of levels that no rows connect cannot be added, nor can a term "
                    "change that the effects absorb."
                )
            yield (
                f"{opening} {_rows(undetermined)} that the data cannot determine: no fitted rows "
                f"have {_names(self.undetermined, undetermined)} in such a combination with the "
                f"other terms. {advice}"
            )

        undefined = rows & ~incomplete & ~undetermined & _union(self.undefined)
        if undefined.any():
            yield f"{opening} {_rows(undefined)} where the structure's function is undefined."

    def warn_of_guesses(self, rows: np.ndarray) -> None:
        """Of those among some rows whose result the fit cannot vouch for."""
        arbitrary = rows & _union(self.arbitrary)
        rows = rows & ~arbitrary
        with one_warning():
            if arbitrary.any():
                warn(
                    f"The result is arbitrary for {_rows(arbitrary)}: every fitted row like them "
                    "is censored on the same side, so their effect has no bound."
                )
            for sentence in (*self._outside(rows), *self._in_holes(rows), *self._unseen(rows)):
                warn(sentence)

    def _outside(self, rows: np.ndarray) -> Iterator[str]:
        excursions = [each._replace(rows=each.rows & rows) for each in self.excursions]
        excursions = [each for each in excursions if each.rows.any()]
        named: list[Excursion] = []
        for excursion in sorted(excursions, key=lambda each: len(each.columns)):
            said = _union(each.rows for each in named if each.columns <= excursion.columns)
            if (excursion.rows & ~said).any():
                named.append(excursion)
        if not named:
            return

        first, *others = named
        where = (
            f"{first.name} is outside the fitted range, {first.low:g} to {first.high:g}, in "
            f"{_rows(first.rows)}"
        )
        if others:
            more = [f"{e.name} ({e.low:g} to {e.high:g}) in {_rows(e.rows)}" for e in others]
            where += f", as is {listed(more)}"
        rules = {"extrapolated" if each.goes_on else _HELD for each in excursions}
        if len(rules) > 1:
            yield f"{where}. There a smooth term is {_HELD}, and a linear one is extrapolated."
        else:
            yield f"{where}. There {'each' if others else 'its'} effect is {rules.pop()}."

    def _in_holes(self, rows: np.ndarray) -> Iterator[str]:
        by_name: dict[str, list[Hole]] = {}
        for hole in self.holes:
            outside = _union(e.rows for e in self.excursions if e.columns <= hole.columns)
            own = hole.rows & rows & ~outside
            if own.any():
                kept = hole._replace(rows=own, points=hole.points[own[hole.rows]])
                by_name.setdefault(hole.name, []).append(kept)
        for name, holes in by_name.items():
            first = holes[0]
            kind = "uncensored rows" if first.is_uncensored else "rows"
            yield (
                f"In {_rows(_union(hole.rows for hole in holes))}, {name} lies where the fit has "
                f"no {kind} nearby, such as at {show(first.points[0])}. There {first.term} is a "
                "guess, and the result may be far off."
            )

    def _unseen(self, rows: np.ndarray) -> Iterator[str]:
        unseen = rows & _union(self.unseen_pairs.values())
        pairs = [pair for pair, own in self.unseen_pairs.items() if (own & unseen).any()]
        if pairs:
            first, *others = pairs
            more = f", or else {listed(others)} do" if others else ""
            yield (
                f"In {_rows(unseen)}, {first} have a combination that the fit has no rows "
                f"near{more}. There their interaction is a guess, and the result may be further "
                "off than a prediction interval says."
            )
