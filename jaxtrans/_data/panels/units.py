"""Among the factors with fixed effects: those that add nothing, and the units to cluster by."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxtrans._core.design.factors import FEWEST_CLUSTERS, biases_likelihood
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.panels.ways import Way
from jaxtrans._runtime.hosts import Hosts

_TIME_WORDS = re.compile(
    "t|[a-z]?(time|period|date|year|quarter|month|week|hour)s?|days?|wave|yr|qtr|ym|yq"
    "|(year|time|date)(mon|month|qtr|week|stamp|time)"
)
_YEAR = re.compile(r"(18|19|20)\d\d")
_LEAST_FILLED = 0.25  # of the cells of two factors, for them to be a panel's two sides


class PanelFactor(NamedTuple):
    """A categorical term, in the rows that are used."""

    variable: Variable
    levels: list[str]
    way: Way
    has_effects: bool  # whether it follows the bar
    is_free: bool  # whether it is in no other term

    @property
    def is_period(self) -> bool:
        return is_period(self.variable, self.levels)


def is_period(variable: Variable, levels: Sequence[str]) -> bool:
    """Whether a word of a factor's name is one for time, or all of its labels begin with a year."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", variable.short_label)
    if any(_TIME_WORDS.fullmatch(word.lower()) for word in words):
        return True
    return all(map(_YEAR.match, levels))


def determined(factors: Sequence[PanelFactor], rows: int, hosts: Hosts) -> dict[Variable, Variable]:
    """Each factor that is constant within the levels of another, and that other.

    Of two that divide the rows alike, the first stays. Small categories are left to the search for
    redundant terms.
    """
    large = (each for each in factors if each.has_effects or biases_likelihood(each.way.size, rows))
    kept: list[PanelFactor] = []
    found = {}
    for factor in _largest_first(large):
        finer = next((other for other in kept if other.way.is_within(factor.way, hosts)), None)
        if finer is None:
            kept.append(factor)
        elif factor.is_free:
            found[factor.variable] = finer.variable
    return found


def left_out(pairs: Mapping[Variable, Variable]) -> list[str]:
    """The warnings for what `determined` returns."""
    return [
        f"{coarse.short_label} is absorbed by the effects of {fine.short_label}, within whose "
        "levels it is constant. It was left out, which does not change the fit. Remove it from "
        "the model."
        for coarse, fine in pairs.items()
    ]


def default_clusters(factors: Sequence[PanelFactor], rows: int, hosts: Hosts) -> list[PanelFactor]:
    """The units, whose errors may persist: the largest factor after the bar that is not a period.

    Where nothing tells a panel's units from its periods, it takes both.
    """
    factors = _largest_first(factors)
    enough = [each for each in factors if each.has_effects and each.way.size >= FEWEST_CLUSTERS]
    periods = [each for each in factors if each.has_effects and each.is_period]
    if not periods:
        if len(enough) > 1 and _are_crossed(enough[0].way, enough[1].way, rows, hosts):
            return enough[:2]
        return enough[:1]
    period = periods[0].way
    others = [each for each in factors if not each.is_period]
    after_bar = [each for each in others if each.has_effects]
    if after_bar and after_bar[0].way.size >= FEWEST_CLUSTERS:
        return after_bar[:1]
    # Any other factor marks units only if each is seen once a period, unlike a region or a sex.
    for units in after_bar[:1] + others[:1]:
        if rows <= units.way.size * period.size and units.way.crossed(period, hosts).size == rows:
            # A category keeps its dummies' errors, unless absorbed periods call for clusters.
            return [units] if units.has_effects or biases_likelihood(period.size, rows) else []
    return enough[:1]


def _largest_first(factors: Iterable[PanelFactor]) -> list[PanelFactor]:
    return sorted(factors, key=lambda factor: -factor.way.size)


def _are_crossed(first: Way, second: Way, rows: int, hosts: Hosts) -> bool:
    least = _LEAST_FILLED * first.size * second.size
    return rows >= least and first.crossed(second, hosts).size >= least
