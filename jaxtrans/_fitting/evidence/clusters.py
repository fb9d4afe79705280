"""How many clusters an estimate rests on, and how much of its variance their residuals can show.

Let γ_g be cluster g's part of a coefficient's variance under independent errors. The effective
number of clusters is (Σγ_g)²/Σγ_g² (Carter, Schnepel and Steigerwald 2017). The fit takes up some
of each cluster's error, so the sandwich sees only a share of that variance (Bell and McCaffrey
2002): next to none, if one cluster alone is treated or has a coefficient of its own. Under
censoring only the uncensored rows count, and without clusters each of those stands for one.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.design.factors import FEWEST_CLUSTERS
from jaxtrans._data.columns import Columns
from jaxtrans._data.panels.ways import coarsest
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._errors import listed
from jaxtrans._fitting.evidence.parametric import Matrix, Parametric, dense, independent
from jaxtrans._runtime.hosts import Hosts

_FEW = 10  # below this effective number, an interval allows for it
_EVEN = 0.75  # unless that number is this share of the clusters
_WARNED, _WARNED_ROWS = 7, 4
LEAST_VISIBLE = 0.25  # two clusters of one size show half of their variance, and one shows none
_NEGLIGIBLE = 1e-9  # of a column's range
_MOST_GROUPS = 64  # more clusters are merged at random, which hardly changes a small number


class EvidenceUnits(NamedTuple):
    """The independent pieces of evidence: clusters or, without any, uncensored rows."""

    rows: np.ndarray  # those of this process that count
    of_row: np.ndarray
    n_clusters: int | None
    is_censored: bool

    @classmethod
    def of(cls, sample: Sample, closed: list[np.ndarray], hosts: Hosts) -> "list[EvidenceUnits]":
        """For each way. If y is censored, `closed` says which rows have each end."""
        if not closed and not sample.ways:
            return []
        rows = np.arange(len(sample.y))
        is_censored = False
        if closed:
            seen = closed[0] & closed[1]
            *censored, uncensored = hosts.total([(~side).sum() for side in closed] + [seen.sum()])
            # Rows that are censored on both sides bound an effect as well as uncensored ones do.
            is_censored = bool(max(censored) > 0 and uncensored > max(min(censored), _FEW))
            rows = rows[seen] if is_censored else rows
        if sample.ways:
            ways = sorted(coarsest(sample.ways, hosts), key=lambda way: way.size)
            return [cls(rows, way.codes[rows], way.size, is_censored) for way in ways]
        return [cls(rows, np.arange(len(rows)), None, True)] * is_censored

    def merged(self) -> list[np.ndarray]:
        """The rows of each of a few groups."""
        count = self.n_clusters or max(len(self.rows), _MOST_GROUPS)
        merged = (np.random.default_rng(0).permutation(count) % _MOST_GROUPS).astype(np.int8)
        groups = merged[self.of_row]
        ends = np.cumsum(np.bincount(groups, minlength=min(count, _MOST_GROUPS)))
        return np.split(self.rows[np.argsort(groups, kind="stable")], ends[:-1])

    def name(self, plural: bool = False) -> str:
        if self.n_clusters is None:
            return "uncensored row" + "s" * plural
        return "cluster" + "s" * plural + " with uncensored rows" * self.is_censored


class Reliance(NamedTuple):
    """For each of some estimates."""

    effective: np.ndarray
    visible: np.ndarray

    @classmethod
    def least(cls, each: "Iterable[Reliance]") -> "Reliance":
        """The worst over several ways of clustering."""
        return cls(*np.min(list(each), 0))

    @property
    def is_hidden(self) -> np.ndarray:
        return self.visible < LEAST_VISIBLE

    def is_few(self, n_clusters: int | None) -> np.ndarray:
        return self.effective < min(_FEW, _EVEN * (n_clusters or np.inf))

    def is_very_few(self, n_clusters: int | None) -> np.ndarray:
        least = _WARNED_ROWS if n_clusters is None else min(_WARNED, n_clusters / 4)
        return self.effective < least

    def adjusted(self, se: np.ndarray, n_clusters: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Standard errors, NaN where none can be had, and Student's degrees of freedom."""
        count = n_clusters or np.inf
        is_few = self.is_few(n_clusters)
        usual = 1 - 1 / count
        visible = np.clip(self.visible, LEAST_VISIBLE, usual)
        # Short of very few clusters, the degrees of freedom alone keep a test's size.
        is_raised = is_few if n_clusters is None else self.is_very_few(n_clusters)
        se = np.where(is_raised, se * np.sqrt(usual / visible), se)
        freedom = np.where(is_few, np.maximum(self.effective * visible, 1), count - 1)
        return np.where(self.is_hidden & ~np.isinf(se), np.nan, se), freedom

    def messages(self, names: list[str], units: EvidenceUnits) -> Iterator[str]:
        if hidden := list(itertools.compress(names, self.is_hidden)):
            yield (
                f"There is no standard error for {listed(hidden)}: one side of the comparison, or "
                f"nearly all of the covariate's variation, is in a single {units.name()}, which "
                "cannot show its own error. That does no harm in a control; to test such an effect "
                "takes more of them, or merged levels."
            )
        if len(few := np.flatnonzero(~self.is_hidden & self.is_very_few(units.n_clusters))):
            counts = [f"{self.effective[j]:.1f} for {names[j]}" for j in few]
            yield (
                f"The effective number of {units.name(plural=True)} is only {listed(counts)}. The "
                "intervals are widened for that, and are only rough."
            )


class Products(NamedTuple):
    """A design's cross-products in each cluster."""

    design: Parametric
    grams: list[Matrix]
    inverse: np.ndarray  # of their sum
    # The columns of fixed effects that lie within the clusters, whose error is added apart.
    is_nested: np.ndarray

    @classmethod
    def of(
        cls,
        design: Parametric,
        units: EvidenceUnits,
        weights: np.ndarray | None,
        nested: Collection[str],
        hosts: Hosts,
    ) -> "Products":
        grams = [design.gram(rows, weights) for rows in units.merged()]
        grams = [hosts.total(dense(gram)) for gram in grams] if hosts.several else grams
        total = dense(sum(grams[1:], grams[0]))
        kept = np.flatnonzero(independent(total, 1e-10))
        inverse = np.zeros_like(total)
        inverse[np.ix_(kept, kept)] = np.linalg.inv(total[np.ix_(kept, kept)])
        return cls(
            design, grams, inverse, np.array([design.names[j] in nested for j in design.kept])
        )

    def of_means(self, targets: np.ndarray) -> Reliance:
        """Of m at some rows of the design, but for the effects of their nested levels."""
        if self.is_nested.any() and self.design.means is None:
            # Those effects hold the level, and only what departs from the mean is left.
            sums = dense(sum(gram[[0]] for gram in self.grams))[0]
            targets = targets - targets[:, :1] * sums / sums[0]
            targets = targets * (abs(targets) > _NEGLIGIBLE)
        return self.reliance(self.inverse @ np.where(self.is_nested, 0, targets).T)

    def reliance(self, solved: np.ndarray) -> Reliance:
        """Of the estimates whose rows' weights are X·solved."""
        squares, absorbed = np.zeros((2, solved.shape[1]))
        total = (solved * (sum(self.grams[1:], self.grams[0]) @ solved)).sum(0)
        is_known = total > 0
        total = np.where(is_known, total, 1)
        for gram in self.grams:
            used = np.flatnonzero(gram.diagonal())
            own = solved[used]
            sums = gram[used][:, used] @ own
            share = np.einsum("ij,ij->j", own, sums) / total
            # A cluster with a small share has about that leverage.
            large, taken = share > 0.5 / _FEW, share**2
            sums = sums[:, large]
            taken[large] = (sums * (self.inverse[np.ix_(used, used)] @ sums)).sum(0) / total[large]
            squares, absorbed = squares + share**2, absorbed + taken
        effective = np.divide(1, squares, out=np.full(len(total), np.inf), where=is_known)
        return Reliance(effective, 1 - absorbed)

    def of_change(self, upper: Columns, lower: Columns | None, factors: np.ndarray) -> Reliance:
        """Of the sum of factors times the change in m between two sets of rows, or times m."""
        design = self.design
        change = design.matrix(upper, factors).sum(0)
        if lower is not None:
            change = change - design.matrix(lower, factors).sum(0)
            change = change * np.array([bool(design.names[j]) for j in design.kept])
            return self.reliance(self.inverse @ change[:, None])
        if design.means is not None:
            # The units' effects hold the level, and only what departs from their means is left.
            change = change - factors @ design.means[upper.absorbed[0].codes]
            change = change * (abs(change) > _NEGLIGIBLE * abs(factors).sum())
        return self.of_means(change[None])


def level_scarcity(sample: Sample, codes: np.ndarray, levels: int, hosts: Hosts) -> np.ndarray:
    """One over Kish's number of rows, or of clusters, in each level."""
    weights = np.ones(len(codes)) if sample.weights is None else sample.weights
    totals = hosts.total(np.bincount(codes, weights, levels))
    weights = weights / totals[codes]
    if sample.clusters is not None:
        # A cluster that is divided among processes counts once in each.
        crossed = sample.clusters.astype(np.int64) * levels + codes
        cells, place = np.unique(crossed, return_inverse=True)
        codes, weights = cells % levels, np.bincount(place, weights)
    return hosts.total(np.bincount(codes, weights**2, levels))


def _lone_curves(terms: Terms, x: Columns, sample: Sample, hosts: Hosts) -> list[str]:
    """The levels' curves and lines that lie nearly all in one cluster."""
    found = []
    for smooth in terms.written:
        if smooth.by in terms.categorical:
            number = terms.categorical.index(smooth.by)
            shares = level_scarcity(sample, x.categorical[number], x.levels[number], hosts)
            parts = zip(terms.parts_of(smooth), shares, strict=True)
            found += [part.name for part, share in parts if 1 - share < LEAST_VISIBLE]
    return found


def uneven(sample: Sample, hosts: Hosts) -> Iterator[str]:
    """A warning if a few clusters hold most of the rows."""
    for way in sample.ways:
        sizes, which = way.totals(sample.weights, hosts), " in one way" * bool(sample.crossing)
        effective = 1 / np.square(sizes / sizes.sum()).sum()
        if way.size < FEWEST_CLUSTERS:
            yield f"With only {way.size} clusters{which}, the standard errors are unreliable."
        elif effective < min(_WARNED, way.size / 2):
            yield (
                f"The {way.size:,} clusters{which} are so uneven that they count as "
                f"{effective:.1f}, so the standard errors of θ̂ and of the curves are unreliable."
            )


class Clustering(NamedTuple):
    """What the clusters can say of one regression's coefficients and curves."""

    units: EvidenceUnits  # of the way with the fewest clusters
    products: list[Products]  # for each way
    names: list[str]
    reliance: Reliance
    lone: list[str]  # levels' curves

    @classmethod
    def of(
        cls,
        part: int,
        sample: Sample,
        units: list[EvidenceUnits],
        aliased: list[str],
        hosts: Hosts,
    ) -> "Clustering | None":
        """For m or the scale; None if it has no coefficients."""
        terms, x = sample.terms.parts[part], sample.parts[part]
        if not units or not (
            x.linear or any(v.code not in terms.effects for v in terms.categorical)
        ):
            return None
        design = Parametric.of(terms, x, [] if part else aliased, hosts)
        design = design.within_units(sample.weights, hosts) if x.absorbed else design
        labels = sample.nested(hosts) if terms.effect_names else []
        nested = terms.effect_names & terms.level_names(
            [v for v in terms.categorical if v.label in labels]
        )
        products = [Products.of(design, way, sample.weights, nested, hosts) for way in units]
        names, hidden = [design.names[j] for j in design.kept], terms.effect_names
        shown = np.array([bool(name) and name not in hidden for name in names], bool)
        reliance = Reliance.least(each.reliance(each.inverse[:, shown]) for each in products)
        lone = _lone_curves(terms, x, sample, hosts) if units[0].n_clusters else []
        return cls(units[0], products, list(itertools.compress(names, shown)), reliance, lone)

    def of_change(self, upper: Columns, lower: Columns | None, factors: np.ndarray) -> Reliance:
        return Reliance.least(each.of_change(upper, lower, factors) for each in self.products)

    def of_rows(self, x: Columns, rows: int) -> Reliance:
        """Of the regression at each of some rows."""
        design = dense(self.products[0].design.matrix(x, np.ones(rows)))
        return Reliance.least(each.of_means(design) for each in self.products)

    @property
    def unknown(self) -> list[str]:
        return [*itertools.compress(self.names, self.reliance.is_hidden), *self.lone]

    @property
    def few(self) -> dict[str, float]:
        both = zip(self.names, self.reliance.effective, strict=True)
        return dict(itertools.compress(both, self.reliance.is_few(self.units.n_clusters)))

    def messages(self) -> Iterator[str]:
        yield from self.reliance.messages(self.names, self.units)
        if self.lone:
            yield f"There is no band or test for {listed(self.lone)}, each within one cluster."
