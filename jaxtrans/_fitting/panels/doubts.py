"""Reasons to doubt a panel's fit: moments that disagree, and weak covariates."""

from collections.abc import Iterator

import numpy as np

from jaxtrans._core.results.outcome import Absorption
from jaxtrans._errors import show
from jaxtrans._fitting.checking.findings import Finding
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.inference import intervals
from jaxtrans._runtime.runner import as_array, to_host

# Shares of the family's usual range of θ; for Box–Cox they are 0.1 and 0.15.
_MATTERS, _IMPRECISE = 1 / 40, 3 / 80
_CLEAR, _LITTLE = 0.001, 1 / 3  # a p-value, and a share of the variance within units


def agreement(engine: Engine, estimate: Estimate) -> Finding | None:
    """The test that both moments vanish at one θ, and the gap between the θ that each gives."""
    if len(estimate.theta) > 1 or estimate.is_fixed:
        return None
    problem, at = engine.problem, (engine.theta(estimate.theta), engine.directions[0])
    terms, slopes = engine.run(type(problem).moment_terms, problem, *at)
    (additivity, spread), (first, second) = map(engine.rows, terms), to_host(slopes)
    rows = second * additivity - first * spread
    total = float(engine.hosts.total(rows.sum()))
    variance = float(intervals.sandwich(engine, rows[:, None], estimate.freedom)[0, 0])
    if not (0 < variance < np.inf and first * second):
        return None
    statistic, width = total**2 / variance, float((estimate.high - estimate.low)[0])
    pvalue = float(intervals.wald_pvalue(statistic, 1, estimate.n_clusters))
    gap = min(abs(total / (first * second)), width)
    return Finding("moments", "additivity and spread", gap, statistic, 1, pvalue, "")


def messages(
    engine: Engine, estimate: Estimate, absorption: Absorption, found: Finding | None
) -> Iterator[str]:
    if estimate.is_fixed:
        return
    usual = np.asarray(engine.default_space.stretch(as_array(estimate.theta)))
    name = engine.sample.terms.absorbed[0].short_label
    terms = max(estimate.freedom - float(absorption.freedom), 1)
    noise = estimate.scale**2 / max(1 - estimate.freedom / engine.sample.n, 0.25) / estimate.size
    is_chance = absorption.explained < noise * (terms + 3 * np.sqrt(2 * terms))
    share = float(absorption.explained / (absorption.explained + estimate.scale**2))
    if is_chance or (share < _LITTLE and (estimate.se > _IMPRECISE * usual).any()):
        yield (
            f"θ is only weakly identified (standard error {show(estimate.se)}). Its evidence comes "
            f"from covariates that move within the levels of {name}, and they explain {share:.1%} "
            f"of the variation there{', no more than chance would' * bool(is_chance)}. Add "
            "covariates that change over time, or fix θ with grid=[value]."
        )
    if found is not None and found.pvalue < _CLEAR and found.effect > _MATTERS * usual[0]:
        yield (
            f"The θ that makes the model additive and the θ that evens out the errors' spread "
            f"differ by about {found.effect:.2f}, which is more than chance allows. No θ does "
            "both, so θ̂ is a compromise, and its interval does not cover that doubt. A missing "
            "interaction, or a spread that changes over time, would cause this. See fit.check()."
        )
