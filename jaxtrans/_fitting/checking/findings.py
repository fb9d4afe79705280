"""Every check of a fit, with the option that would help, and the verdict in plain words."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data.sample import Sample
from jaxtrans._errors import show
from jaxtrans._fitting.checking import coverage
from jaxtrans._fitting.checking.advice import TERM, Advice
from jaxtrans._fitting.checking.bases import (
    Span,
    crossed,
    functions_of,
    holds,
    mean_columns,
    pair_functions,
    scale_columns,
)
from jaxtrans._fitting.checking.coverage import Group
from jaxtrans._fitting.checking.scores import Scores, Test, Theta
from jaxtrans._fitting.checking.view import View

_KINDS = ("spread", "shape", "interaction", "moments", "zeros")
_MOST_PAIRED = 8
_LEVEL = 0.05  # of all the tests together
_WARNED = 0.001  # likewise


@dataclasses.dataclass(frozen=True)
class Finding:
    check: str  # its kind
    term: str
    effect: float
    statistic: float
    df: int
    pvalue: float
    remedy: str  # empty if nothing would help

    @property
    def sentence(self) -> str:
        said = {
            "spread": f"The errors' spread changes {self.effect:.1f}-fold with {self.term}",
            "shape": f"The errors' shape changes with {self.term}: their skewness, on a scale from "
            f"−1 to 1, varies by {self.effect:.2f}",
            "interaction": f"{self.term} interact, by {self.effect:.2f} of the errors' spread",
            "moments": f"The θ that {self.term} each ask for differ by {self.effect:.2f}, as they "
            "do if a term is missing or the errors' spread changes over time",
            "zeros": f"The chance of a zero is off by about {self.effect:.2f} along {self.term}",
        }
        return said[self.check] + f"; try {self.remedy}" * bool(self.remedy) + "."


class Move(NamedTuple):
    """About where θ̂ would be with the remedy for one kind of finding."""

    check: str
    theta: np.ndarray
    is_large: bool

    @property
    def shown(self) -> str:
        return show(self.theta.round(2) + 0)


@dataclasses.dataclass(frozen=True)
class Check:
    findings: list[Finding]
    group: Group | None  # the one that is covered least
    moves: list[Move] = dataclasses.field(default_factory=list)

    def frame(self) -> pd.DataFrame:
        names = [field.name for field in dataclasses.fields(Finding)]
        return pd.DataFrame(list(map(dataclasses.astuple, self.findings)), columns=names)

    @property
    def named(self) -> dict[str, Finding]:
        """The strongest rejection of each kind, if it is worth acting on."""
        rejected = [f for f in self.findings if f.pvalue * len(self.findings) < _LEVEL]
        rejected.sort(key=lambda f: (not f.remedy, f.pvalue, f.df - f.statistic))  # p can underflow
        named = {f.check: f for f in reversed(rejected)}
        if "spread" in named and named["spread"].remedy:
            named.pop("shape", None)  # an unequal spread also changes the pooled errors' shape
        terms = [f.remedy.removeprefix(TERM) for f in rejected if f.remedy.startswith(TERM)]
        if terms:  # all at once, or each round would name the next
            remedy = TERM + " + ".join(terms)
            named["interaction"] = dataclasses.replace(named["interaction"], remedy=remedy)
        return {kind: named[kind] for kind in _KINDS if kind in named}

    @property
    def is_sensitive(self) -> bool:
        """Whether θ̂ owes much to something that the tests reject."""
        return any(move.is_large for move in self.moves) or "moments" in self.named

    def verdict(self, *, is_theta_sound: bool) -> list[str]:
        """A few lines."""
        named = self.named
        moved = {move.check: f" θ̂ would then be about {move.shown}." for move in self.moves}
        lines = [finding.sentence + moved.get(kind, "") for kind, finding in named.items()]
        is_poor = self.group is not None and self.group.is_poor
        if not self.findings:
            lines = ["There are too few rows or covariates to test the model."]
        elif not lines:
            lines = [f"None of {len(self.findings)} tests finds the errors tied to the covariates."]
            uses = "for prediction and for θ" if is_theta_sound else "for prediction"
            if not is_poor:
                lines[0] += f" As far as these rows can show, the model is adequate {uses}."
        elif not any(finding.remedy for finding in named.values()):
            lines.append("That is what remains, and there is no further option to try.")
        if self.group is not None and is_poor:
            lines.append(
                f"This matters: 90% prediction intervals hold {self.group.coverage:.0%} of the "
                f"rows where {self.group.where}."
            )
        return lines

    def warnings(self, theta: np.ndarray) -> Iterator[str]:
        """A false rejection tends to come with a large move, so the evidence must be strong."""
        named = self.named
        strong = [kind for kind, f in named.items() if f.pvalue * len(self.findings) < _WARNED]
        large = [move for move in self.moves if move.is_large and move.check in strong]
        if large:
            each = (f"{move.shown} with {named[move.check].remedy}" for move in large)
            yield (
                f"θ̂ = {show(theta.round(2) + 0)} owes much to an assumption that the data reject: "
                f"it would be about {', and about '.join(each)}. Its interval does not allow for "
                "that. Fit that model before you interpret θ; see fit.check()."
            )


def warning(groups: list[Group | None], advice: Advice) -> Iterator[str]:
    group = coverage.worst(groups)
    if group is not None and group.is_poor:
        remedy = "Try scale=True, and see" if advice.can_scale else "For what would help, see"
        yield (
            f"The errors depend on the covariates: where {group.where}, the central 90% of their "
            f"law holds only {group.coverage:.0%} of the rows. θ̂, its interval and the prediction "
            f"intervals are unreliable. {remedy} fit.check()."
        )


def _interactions(
    scores: Scores, sample: Sample, model: Span, spread: np.ndarray, advice: Advice
) -> Iterator[tuple[str, str, Test | None, str]]:
    """Among the covariates that have most to do with the fitted value."""
    *named, fitted = scores.view.covariates
    plain, ranks = Span([], scores.view.weights), functions_of(fitted, 1)
    bases = [pair_functions(covariate, plain) for covariate in named]
    strength = [((basis @ ranks.T) ** 2).sum() for basis in bases]
    chosen = sorted(np.argsort(strength, kind="stable")[-_MOST_PAIRED:])
    for j, k in itertools.combinations(chosen, 2):
        if not holds(sample.terms, named[j], named[k]):
            test = scores.interaction(crossed(bases[j], bases[k]), model, spread)
            remedy = advice.for_pair(named[j], named[k])
            yield "interaction", f"{named[j].label} and {named[k].label}", test, remedy


def tests(
    view: View, sample: Sample, theta: Theta, spread: np.ndarray, advice: Advice
) -> list[Finding]:
    """`theta.moves` are those of the working response, and `spread` is σ(X)."""
    scale, weights = sample.terms.scale, view.weights
    model = Span(mean_columns(view, sample), weights / spread**2)
    scores = Scores(view, theta._replace(moves=model.without(theta.moves) / spread))
    plain, in_scale = Span([], weights), Span(scale_columns(view, sample), weights)
    found: list[tuple[str, str, Test | None, str]] = []
    for covariate in view.covariates:
        span = None if holds(scale, covariate) else in_scale
        of_spread, of_shape = scores.spread_and_shape(covariate, span, plain)
        found.append(("spread", covariate.label, of_spread, advice.for_spread(covariate)))
        found.append(("shape", covariate.label, of_shape, advice.for_shape()))
    found.sort(key=lambda row: row[0] != "spread")
    found += _interactions(scores, sample, model, spread, advice)
    return [
        Finding(kind, term, **t._asdict(), remedy=remedy) for kind, term, t, remedy in found if t
    ]
