"""Deciding which terms and columns of a model are redundant.

A term that adds nothing to the others is left out, the later of two equal ones first. Of what
remains, categories take precedence over the straight lines in smooth terms, and those over linear
columns, each in its order. Within an interaction, a column at a category's base comes last.
"""

import collections
import dataclasses
import itertools

import numpy as np

from jaxtrans._data.columns import Columns
from jaxtrans._data.panels.ways import cells_of
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.redundancy.absorber import Absorber, absorber_of
from jaxtrans._fitting.redundancy.span import (
    Factored,
    Indicators,
    Partialled,
    Remainder,
    is_rounded,
    remainders,
)
from jaxtrans._fitting.redundancy.ties import find_ties
from jaxtrans._prediction.estimable import Tie
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options

_SCREENED_ROWS = 20_000


@dataclasses.dataclass(frozen=True)
class Aliasing:
    """Numeric columns are numbered in one run: smooth terms' axes, linear columns, and probes."""

    x: Columns
    indicators: Indicators
    categories: list[int]  # those that are kept
    basis: Factored  # of their levels
    smooth: list[int]  # the terms that are kept
    ties: dict[int, Tie]  # for the columns that a tie has removed
    columns: Partialled
    left: dict[int, Remainder]  # of every axis and linear column, on the kept ones before it
    faint: dict[int, np.ndarray]  # linear columns too like others to solve for: what to use instead

    @property
    def axes(self) -> list[list[int]]:
        return axes_of(self.x)

    @property
    def linear(self) -> list[int]:
        """The linear columns that are kept, counted from the first."""
        first = self.x.terms.smooth_columns
        return [j for j in range(len(self.x.linear)) if not self.is_redundant(first + j)]

    def is_redundant(self, column: int) -> bool:
        return self.left[column].is_rounding or column in self.ties

    @property
    def is_plain(self) -> bool:
        whole = (len(self.smooth), len(self.categories)) == (len(self.axes), len(self.x.levels))
        singular = len(self.basis.dependent) or any(map(self.is_redundant, self.left))
        return whole and not singular and not self.faint


def axes_of(x: Columns) -> list[list[int]]:
    """The columns of each smooth term."""
    owners = x.terms.owners[: x.terms.smooth_columns]
    return [[j for j, owner in enumerate(owners) if owner == t] for t in range(x.terms.smooth)]


def find(sample: Sample, options: Options) -> Aliasing | None:
    """None if nothing is redundant or nearly so, which a part of the rows is enough to show."""
    terms, x, rows = sample.terms, sample.x, len(sample.y)
    hosts, step = Hosts(options.row_mesh), rows // max(_SCREENED_ROWS, 50 * sum(x.levels))
    if min(hosts.gather(step)) > 1:
        # A gross value in two columns makes them nearly collinear.
        extremes = [pick(column) for column in x.linear for pick in (np.argmin, np.argmax)]
        some, absorber = np.union1d(np.arange(0, rows, step), extremes).astype(int), None
        if x.absorbed:
            # Whole units, with an effect for each cell, which leaves no more than the factors do.
            units = x.absorbed[0].codes
            some = np.flatnonzero(
                (units % hosts.gather(step)[0] == 0) | np.isin(units, units[extremes])
            )
            absorber = Absorber((cells_of(x.take(some).absorbed, hosts),), hosts)
        if _analyse(terms, x.take(some), len(some), options, absorber).is_plain:
            return None
    found = _analyse(terms, x, rows, options, absorber_of(sample, options))
    return None if found.is_plain else found


def _analyse(
    terms: Terms, x: Columns, rows: int, options: Options, absorber: Absorber | None
) -> Aliasing:
    hosts, axes, numeric = Hosts(options.row_mesh), axes_of(x), x.lines
    # A general G takes a fixed list of arguments, and may well tell two equal ones apart.
    removable = options.form.kind != "general"
    indicators = Indicators(x.categorical, x.levels, rows, hosts, absorber)
    categories, basis = _categories(indicators, removable)
    plain = x.smooth + x.surfaces
    every_tie = find_ties(plain + x.linear, len(numeric) * removable, hosts)
    every_tie = {pair: tie for pair, tie in every_tie.items() if _can_cover(terms, *pair)}
    smooth, ties = _untied(axes, every_tie)

    linear = list(range(len(numeric), len(numeric) + len(x.linear)))
    probes = [x.modifiers[own[0]].times(_probe([plain[j] for j in own], hosts)) for own in axes]
    every = [*numeric, *x.linear, *probes]
    columns = Partialled.of(every, indicators, basis)
    precision = np.pad(_precision(terms, x, hosts), (0, len(probes)))
    floor = np.repeat(
        [1e-10, 1e-10 * bool(absorber), 1e-6], [len(numeric), len(linear), len(probes)]
    )

    def after(kept: list[int], last: list[int]) -> dict[int, Remainder]:
        return remainders(columns, [j for t in kept for j in axes[t]] + last, precision, floor)

    if removable and any(found.is_rounding for found in after(smooth, []).values()):
        for term in smooth[::-1]:
            own = [*axes[term], len(numeric) + len(linear) + term]
            found = after([t for t in smooth if t != term], own)
            if all(found[j].is_rounding for j in own):
                smooth.remove(term)
    covering = {j for term in smooth for j in axes[term]}
    ties |= {j: tie for (k, j), tie in every_tie.items() if k in covering and j >= len(numeric)}
    left = after(smooth, [linear[j] for j in _precedence(terms) if linear[j] not in ties])
    left |= {j: after(smooth, [j])[j] for j in range(len(numeric) + len(linear)) if j not in left}

    least = 3e-2 if np.dtype(options.dtype or float) == np.float32 else 1e-3
    kept = [j for j in linear if not left[j].is_rounding and j not in ties]
    faint = {}
    if any(left[j].share < least for j in kept):
        # In any other structure the linear columns are one argument, mixed only among themselves.
        beside = columns
        if options.form.kind != "additive":
            beside = Partialled.of(every, indicators, indicators.factored([]))
        found = remainders(beside, kept, precision, floor)
        faint = {j: found[j].combination for j in kept if found[j].share < least}
    return Aliasing(x, indicators, categories, basis, smooth, ties, columns, left, faint)


def _precedence(terms: Terms) -> list[int]:
    """The linear columns, in the order in which they are kept."""
    products = np.repeat(np.arange(len(terms.widths) + 1), [*terms.widths, len(terms.lines)])
    bases = np.where(products < len(terms.widths), terms.linear_bases, 0)
    return np.lexsort((bases, products)).tolist()


def _categories(indicators: Indicators, removable: bool) -> tuple[list[int], Factored]:
    kept = [k for k in range(len(indicators.blocks)) if indicators.free(k) or not removable]
    basis = indicators.factored(kept)
    for category in kept[::-1] if removable else ():
        if len(indicators.free(category)) <= len(basis.dependent):
            without = indicators.factored([k for k in kept if k != category])
            if len(without.kept) == len(basis.kept):
                kept.remove(category)
                basis = without
    return kept, basis


def _can_cover(terms: Terms, source: int, column: int) -> bool:
    """Whether a smooth column's term applies to the same rows as another column, and alike."""
    owners = [smooth for smooth in terms.smooth for _ in smooth.variables]
    own, other = owners[source], owners[column] if column < len(owners) else None
    if other is not None and other.by is not None:
        own_level, other_level = (each.level and each.level.number for each in (own, other))
        return own.by == other.by and own_level == other_level
    # Between them, the curves of all the levels hold any one curve.
    departs = any(part.term == own.term and part.role == "reference" for part in terms.uncurved)
    return own.by is None or (own.level is not None and not departs)


def _untied(
    axes: list[list[int]], ties: dict[tuple[int, int], Tie]
) -> tuple[list[int], dict[int, Tie]]:
    """The smooth terms, less each whose covariates all stand for those of one other term."""
    kept, used = list(range(len(axes))), dict[int, Tie]()
    for term in kept[::-1] if ties else ():
        for other in (t for t in kept if t != term):
            found = {j: ties[k, j] for j in axes[term] for k in axes[other] if (k, j) in ties}
            if len(found) == len(axes[term]):
                kept.remove(term)
                used |= found
                break
    return kept, used


def _probe(columns: list[np.ndarray], hosts: Hosts) -> np.ndarray:
    """An arbitrary curved function of a term's covariates. What spans it spans them all."""
    total = np.zeros(len(columns[0]))
    for factor, column in zip((1.0, 0.618), columns, strict=False):
        low, high = hosts.ends(column)
        total += (column - low) * (factor / (high - low or 1))
    return total / (0.37 + total)


def _precision(terms: Terms, x: Columns, hosts: Hosts) -> np.ndarray:
    """The relative error of each numeric column, beyond that of float64.

    The rounding of a covariate separates no two terms that are both computed from it.
    """
    factors = [[variable] for variable in terms.axes]
    factors += [[v for v, level in column if level is None] for column in terms.linear]
    sources = [list(itertools.chain(*(v.columns for v in column))) for column in factors]
    uses = collections.Counter(itertools.chain(*map(set, sources)))
    columns = zip([*x.smooth, *x.surfaces, *x.linear], sources, strict=True)
    rough = [len(names) == 1 == uses[names[0]] and is_rounded(c[:50]) for c, names in columns]
    return 5e-7 * np.max(hosts.gather(rough), 0).astype(float)
