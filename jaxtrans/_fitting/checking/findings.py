"""Every check of a fit, with the option that would help, and the verdict in plain words."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.language.formula import quoted
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.checking import coverage
from jaxtrans._fitting.checking.bases import (
    Span,
    crossed,
    functions_of,
    holds,
    mean_columns,
    scale_columns,
)
from jaxtrans._fitting.checking.coverage import Group
from jaxtrans._fitting.checking.scores import Scores, Test, Theta
from jaxtrans._fitting.checking.view import Covariate, View

_MOST_PAIRED = 8
_LEVEL = 0.05  # of all the tests together
_SPLINE = 'transform="spline"'


@dataclasses.dataclass(frozen=True)
class Finding:
    check: str  # "spread", "shape", "interaction", "moments" or "zeros"
    term: str
    effect: float
    statistic: float
    df: int
    pvalue: float
    remedy: str

    @property
    def sentence(self) -> str:
        said = {
            "spread": f"The errors' spread changes {self.effect:.1f}-fold with {self.term}",
            "shape": f"The errors' shape changes with {self.term}",
            "interaction": f"{self.term} interact, by {self.effect:.2f} of the errors' spread",
            "moments": f"The θ that {self.term} each ask for differ by {self.effect:.2f}",
            "zeros": f"The chance of a zero is off by about {self.effect:.2f} along {self.term}",
        }
        return f"{said[self.check]}; try {self.remedy}."


@dataclasses.dataclass(frozen=True)
class Check:
    findings: list[Finding]
    group: Group | None  # the one that is covered least

    def frame(self) -> pd.DataFrame:
        names = [field.name for field in dataclasses.fields(Finding)]
        return pd.DataFrame(list(map(dataclasses.astuple, self.findings)), columns=names)

    @property
    def verdict(self) -> list[str]:
        """A few lines."""
        rejected = [f for f in self.findings if f.pvalue * len(self.findings) < _LEVEL]

        def strongest(*kinds: str) -> list[str]:
            found = [f for f in rejected if f.check in kinds]
            found.sort(key=lambda f: (f.pvalue, f.df - f.statistic))  # p-values can underflow
            return [f.sentence for f in found[:1]]

        lines = (strongest("spread") or strongest("shape")) + strongest("interaction")
        lines += strongest("moments") + strongest("zeros")
        if not self.findings:
            lines = ["There are too few rows or covariates to test the model."]
        elif not lines:
            lines = [f"None of {len(self.findings)} tests finds the errors tied to the covariates."]
        if self.group is None:
            return lines
        where, _, share, _ = self.group
        held = f"90% prediction intervals hold {share:.0%} of the rows where {where}"
        if self.group.is_poor:
            return [*lines, f"This matters: {held}."]
        # θ̂ takes up much of an unequal spread, which then does little harm to predictions.
        bent = " But θ̂ can be further off than its interval says." * bool(rejected)
        doubt = " among so few independent rows" * (share < 0.75)
        return [*lines, f"At worst, {held}, which is no clear failure{doubt}.{bent}"]


def warning(groups: list[Group | None], terms: Terms) -> Iterator[str]:
    group = coverage.worst(groups)
    if group is not None and group.is_poor:
        remedy = (
            "Try scale=True, and see"
            if terms.scale is None and not terms.absorbed
            else "For what would help, see"
        )
        yield (
            f"The errors depend on the covariates: where {group.where}, the central 90% of their "
            f"law holds only {group.coverage:.0%} of the rows. θ̂, its interval and the prediction "
            f"intervals are unreliable. {remedy} fit.check()."
        )


def written(covariate: Covariate) -> str:
    variable = covariate.variable
    assert variable is not None
    if not variable.is_column(variable.label):
        return variable.label
    # A number after the bar is a category there without being marked as one.
    is_plain = variable == Variable.column(variable.label)
    return quoted(variable.label) if is_plain else f"C({quoted(variable.label)})"


def _joining(terms: Terms, *pair: Covariate) -> str:
    """The term that lets two covariates interact."""
    first, second = sorted(pair, key=lambda c: (c.levels is not None, -len(np.unique(c.values))))
    if second.levels is None and not any(len(np.unique(c.values)) <= 2 for c in pair):
        return f"s({written(first)}, {written(second)})"
    curve = next((s for s in terms.written if s.variables == (first.variable,)), None)
    if curve is None:
        return ":".join(map(written, pair))
    cycle = f", period={curve.period:.12g}" if curve.period else ""
    return f"s({written(first)}, by={written(second)}{cycle})"


def _interactions(
    scores: Scores, sample: Sample, model: Span, spread: np.ndarray
) -> Iterator[tuple[str, str, Test | None, str]]:
    """Among the covariates that have most to do with the fitted value."""
    *named, fitted = scores.view.covariates
    plain, ranks = Span([], scores.view.weights), functions_of(fitted, 1)
    bases = [plain.beyond(functions_of(c, 2 if c.levels is None else 4)) for c in named]
    strength = [((basis @ ranks.T) ** 2).sum() for basis in bases]
    chosen = sorted(np.argsort(strength, kind="stable")[-_MOST_PAIRED:])
    for j, k in itertools.combinations(chosen, 2):
        if not holds(sample.terms, named[j], named[k]):
            term = _joining(sample.terms, named[j], named[k])
            test = scores.interaction(crossed(bases[j], bases[k]), model, spread)
            yield "interaction", f"{named[j].label} and {named[k].label}", test, f"the term {term}"


def tests(
    view: View, sample: Sample, theta: Theta, spread: np.ndarray, is_spline: bool
) -> list[Finding]:
    """`theta.moves` are those of the working response, and `spread` is σ(X)."""
    scale, weights = sample.terms.scale, view.weights
    model = Span(mean_columns(view, sample), weights / spread**2)
    scores = Scores(view, theta._replace(moves=model.without(theta.moves) / spread))
    plain, in_scale = Span([], weights), Span(scale_columns(view, sample), weights)
    by_shape = "separate fits to the groups that differ" if is_spline else _SPLINE
    found: list[tuple[str, str, Test | None, str]] = []
    for covariate in view.covariates:
        span = None if holds(scale, covariate) else in_scale
        by_spread = "scale=True"
        if scale is not None and covariate.variable is not None:
            by_spread = f"{written(covariate)} among the terms of scale="
        elif scale is not None:
            by_spread = "an interaction among the terms of scale=" if is_spline else _SPLINE
        if sample.terms.absorbed:
            apart = f"separate fits to rows with like values of {covariate.label}"
            by_spread = by_shape = (
                apart if covariate.variable else "further terms, or another family"
            )
        of_spread, of_shape = scores.spread_and_shape(covariate, span, plain)
        found.append(("spread", covariate.label, of_spread, by_spread))
        found.append(("shape", covariate.label, of_shape, by_shape))
    found.sort(key=lambda row: row[0] != "spread")
    found += _interactions(scores, sample, model, spread)
    return [
        Finding(kind, term, **t._asdict(), remedy=remedy) for kind, term, t, remedy in found if t
    ]
