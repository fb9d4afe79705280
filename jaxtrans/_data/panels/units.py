"""Among the factors with fixed effects: those that add nothing, and the units to cluster by."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxtrans._core.design.factors import FEWEST_CLUSTERS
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
    """One with fixed effects, in the rows that are used."""

    variable: Variable
    levels: list[str]
    way: Way


def is_period(variable: Variable, levels: Sequence[str]) -> bool:
    """Whether a word of a factor's name is one for time, or all of its labels begin with a year."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", variable.short_label)
    if any(_TIME_WORDS.fullmatch(word.lower()) for word in words):
        return True
    return all(map(_YEAR.match, levels))


def determined(factors: Sequence[PanelFactor], hosts: Hosts) -> dict[Variable, Variable]:
    """Each factor that is constant within the levels of another, and that other.

    Of two that divide the rows alike, the first stays.
    """
    kept: list[PanelFactor] = []
    found = {}
    for factor in sorted(factors, key=lambda factor: -factor.way.size):
        finer = next((other for other in kept if other.way.is_within(factor.way, hosts)), None)
        if finer is None:
            kept.append(factor)
        else:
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
    """The units, whose errors may persist: the factor with the most levels that is not a period.

    Where nothing tells a panel's units from its periods, it takes both.
    """
    factors = sorted(factors, key=lambda factor: -factor.way.size)
    periods = [each for each in factors if is_period(each.variable, each.levels)]
    others = [each for each in factors if not is_period(each.variable, each.levels)]
    if periods and others:
        units = others[0].way.size
        # A few levels are units only if each is seen once a period, unlike regions or sexes.
        if units >= FEWEST_CLUSTERS or rows <= units * periods[0].way.size:
            return others[:1]
    enough = [factor for factor in factors if factor.way.size >= FEWEST_CLUSTERS]
    if len(enough) > 1 and not periods and _are_crossed(enough[0].way, enough[1].way, rows, hosts):
        return enough[:2]
    return enough[:1]


def _are_crossed(first: Way, second: Way, rows: int, hosts: Hosts) -> bool:
    least = _LEAST_FILLED * first.size * second.size
    return rows >= least and first.crossed(second, hosts).size >= least
