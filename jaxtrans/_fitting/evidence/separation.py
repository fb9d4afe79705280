"""Coefficients that censoring, or separation in a logit, leaves without a bound.

Suppose that a combination v of the columns is zero in every row whose interval has two ends, is not
negative where y is censored from above, and is not positive where it is censored from below. Then
the likelihood rises for ever along v, as that of a separated logit does. A linear program finds the
rows where some such v is not zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.results.outcome import Outcome
from jaxtrans._core.transforms import Family
from jaxtrans._data.sample import Sample
from jaxtrans._errors import count, listed
from jaxtrans._fitting.evidence.parametric import Parametric, dense, independent
from jaxtrans._prediction.estimable import Estimable, Relation
from jaxtrans._runtime.hosts import Hosts

_ZERO = 1e-6
_CONSTRAINTS = 1000  # that a round adds


class Separation(NamedTuple):
    names: list[str]  # of the coefficients
    relations: list[Relation]  # zero in every row that the fit can predict
    group: str  # the rows concerned, in words

    def r_squared(self, sample: Sample, outcome: Outcome, hosts: Hosts) -> float:
        """Without the rows whose fitted values are arbitrary."""
        if not self.relations:
            return outcome.r_squared
        known = ~Estimable([], [], tuple(self.relations)).is_arbitrary(sample.x, len(sample.y))
        weights = known * (1.0 if sample.weights is None else sample.weights)
        moments = [weights @ np.power(outcome.fitted, k) for k in range(3)]
        total, first, second = hosts.total(moments)
        explained = max(second / total - (first / total) ** 2, 0) if total else 0
        return float(explained / (explained + outcome.scale**2))

    @property
    def messages(self) -> Iterator[str]:
        if self.relations:
            yield (
                f"Every row of {self.group} is censored on the same side, so its effect has no "
                "bound. Its predictions are arbitrary, and no finite error can be given for "
                f"{listed(self.names) or 'a curve'}. Merge the group with another or leave out the "
                "term; if it is a base level, another base restores the other contrasts."
            )


def closed_ends(sample: Sample, family: Family) -> list[np.ndarray]:
    """If y is censored: which rows have a lower end within the family's domain, and an upper."""
    return [np.asarray(family.admits(ends)) for ends in sample.bounds]


def _null_space(gram: np.ndarray) -> np.ndarray:
    """A basis, in the columns."""
    kept = independent(gram, 1e-10)
    basis = np.eye(len(gram))[:, ~kept]
    basis[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, ~kept)])
    return basis / abs(basis).max(0, initial=0)


def _positive_somewhere(matrix: np.ndarray, hosts: Hosts) -> np.ndarray:
    """The rows of matrix·v that are positive, for a v in a cube that leaves none negative."""
    from scipy.optimize import linprog

    gain, held = hosts.total(matrix.sum(0)), np.zeros((0, matrix.shape[1]))
    while True:
        found = linprog(-gain / (abs(gain).max() or 1), -held, np.zeros(len(held)), bounds=(-1, 1))
        values = matrix @ found.x if found.success else np.zeros(len(matrix))
        broken = np.random.default_rng(0).permutation(np.flatnonzero(values < -_ZERO))
        worst = matrix[np.r_[broken[:_CONSTRAINTS], np.argsort(values)[: min(len(broken), 20)]]]
        more = hosts.joined(worst)
        if not len(more):
            return values > 10 * _ZERO
        held = np.vstack([held, more])


def separation(sample: Sample, family: Family, aliased: list[str], hosts: Hosts) -> Separation:
    return separated_rows(sample, closed_ends(sample, family), aliased, hosts)


def separated_rows(
    sample: Sample, closed: list[np.ndarray], aliased: list[str], hosts: Hosts
) -> Separation:
    """`closed` says which rows have a lower end, and which an upper. In a logit, an event has only
    the first.
    """
    nothing = Separation([], [], "")
    if not closed or not hosts.total(np.not_equal(*closed).sum()):
        return nothing
    design = Parametric.of(sample.terms, sample.x, aliased, hosts)
    signs = closed[0].astype(float) - closed[1]
    two_ended, one_ended = closed[0] & closed[1], np.flatnonzero(signs)

    def gram(rows: np.ndarray) -> np.ndarray:
        return hosts.total(dense(design.gram(rows)))

    within = gram(np.flatnonzero(two_ended))
    kept = independent(within + gram(np.flatnonzero(~two_ended)), 1e-7)
    design, within = design._replace(kept=design.kept[kept]), within[np.ix_(kept, kept)]
    free = _null_space(within)
    if not free.shape[1]:
        return nothing
    moves = design.matrix(sample.x.take(one_ended), signs[one_ended]) @ free
    rest = np.ones(len(moves), bool)
    while hosts.total((found := _positive_somewhere(moves[rest], hosts)).sum()):
        rest[np.flatnonzero(rest)[found]] = False
    rows = int(hosts.total((~rest).sum()))
    if not rows:
        return nothing
    directions = _null_space(within + gram(one_ended[rest]))
    moved = design.kept[abs(directions).max(1, initial=0) > 10 * _ZERO]
    names = [design.names[j] for j in moved if design.names[j]]
    relations = [design.relation(listed(names), v, 100 * _ZERO) for v in directions.T]
    return Separation(names, relations, _in_words(sample, one_ended[~rest], rows, hosts))


def _in_words(sample: Sample, rows: np.ndarray, total: int, hosts: Hosts) -> str:
    """By their levels, if they are just those."""
    terms, x = sample.terms, sample.x
    for variable, codes, size in zip(terms.categorical, x.categorical, x.levels, strict=True):
        own, every = (hosts.total(np.bincount(some, None, size)) for some in (codes[rows], codes))
        if every[own > 0].sum() == total:
            return listed([terms.level_name(variable, int(k)) for k in np.flatnonzero(own)])
    return f"a group of {count(total, 'row')}"
