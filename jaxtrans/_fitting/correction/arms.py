"""Which of the fit's rows can speak for a setting: those of its arm, within its group."""

import functools
from collections.abc import Iterable

import numpy as np

from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms

# A number makes an arm if this share of the rows have it, and no fewer rows than this.
_ARM_SHARE = 0.05
_ARM_ROWS = 20


def _values(terms: Terms, table: Table) -> dict[str, np.ndarray]:
    """Each variable's numbers or codes, as the model reads them."""
    values: dict[str, np.ndarray] = {}
    for part in terms.every_part:
        evaluated = part.evaluate(table)
        values |= evaluated | part.codes(evaluated)
    return values


class Arms:
    """Finds the rows of the fit that have the values to which some columns are set."""

    def __init__(self, terms: Terms, table: Table) -> None:
        self.terms = terms
        self.table = table

    @functools.cached_property
    def _own(self) -> dict[str, np.ndarray]:
        return _values(self.terms, self.table)

    def _makes_arm(self, code: str, has_value: np.ndarray) -> bool:
        if any(code in part.levels for part in self.terms.every_part):
            return True
        if has_value.sum() >= max(_ARM_SHARE * len(has_value), _ARM_ROWS):
            return True
        others = self._own[code][~has_value]
        return bool(has_value.any() and (others == others[:1]).all())

    def cells(
        self, columns: Iterable[str], sides: list[Table], stratum: np.ndarray | None
    ) -> tuple[list[np.ndarray], bool]:
        """A mask of the rows for each side; and whether they have every value that was set.

        A `stratum` holds the rows of a group. It is ignored if it lacks the values of some side, as
        the treated lack controls, and those are then drawn from all of the rows.
        """
        everyone = np.ones(len(self.table), bool)
        inside = everyone if stratum is None else np.bincount(stratum, None, len(everyone)) > 0
        arms = [everyone] * len(sides)
        is_spanned = True
        unmatched = set(columns)
        first_rows = (side.take(self.terms.columns, np.arange(1)) for side in sides)
        settings = [_values(self.terms, row) for row in first_rows] if unmatched else []
        variables = {v.code: v for part in self.terms.every_part for v in part.variables}
        for code in [code for code, v in variables.items() if set(v.columns) <= unmatched]:
            own = self._own[code]
            wanted = [setting[code][0] for setting in settings]
            matches = [own == value for value in wanted]
            if all(self._makes_arm(code, match) for match in matches):
                arms = list(map(np.logical_and, arms, matches))
                unmatched -= set(variables[code].columns)
            elif stratum is not None:
                is_spanned &= own[stratum].min() <= min(wanted) <= max(wanted) <= own[stratum].max()
        for rows in [inside, everyone] if is_spanned else [everyone]:
            if all((arm & rows).any() for arm in arms):
                return [arm & rows for arm in arms], not unmatched
        return [everyone] * len(sides), False
