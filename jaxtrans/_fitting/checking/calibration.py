"""Whether a two-part model has its zeros, and its intervals, in the right rows."""

from collections.abc import Iterator

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.checking import coverage
from jaxtrans._fitting.checking.advice import Advice
from jaxtrans._fitting.checking.bases import Span, functions_of, holds, mean_columns
from jaxtrans._fitting.checking.findings import Finding
from jaxtrans._fitting.checking.view import View
from jaxtrans._fitting.inference.intervals import chi_square_tail
from jaxtrans._fitting.two_part import zero_part
from jaxtrans._prediction.conditional import Conditional
from jaxtrans._runtime.hosts import Hosts


def view_of(sample: Sample, hosts: Hosts, log_odds: np.ndarray, others: Terms) -> View:
    """It has event − chance for its errors, and the log odds for its fitted value."""
    errors = zero_part.is_positive(sample) - zero_part.chance(log_odds)
    view = View.of(sample, hosts, log_odds, errors, None, others)
    return view._replace(errors=view.column(errors))  # with no allowance for leverage


def zero_tests(
    view: View, sample: Sample, log_odds: np.ndarray, advice: Advice
) -> Iterator[Finding]:
    """Score tests of the logit against a few more functions of each covariate."""
    chance = zero_part.chance(view.column(log_odds))
    terms, information = sample.terms, view.weights * chance * (1 - chance)
    own = [c for c in view.covariates[:-1] if holds(terms, c)]
    curved = {v.label for smooth in terms.written for v in smooth.variables}
    free = [
        c for c in own if c.label in curved or any(v.label == c.label for v in terms.categorical)
    ]
    model = Span(
        mean_columns(view._replace(covariates=[*free, view.covariates[-1]]), sample), information
    )
    for covariate in (c for c in view.covariates if not any(c is other for other in free)):
        basis = model.beyond(functions_of(covariate, 3 if covariate.levels is None else 8))
        if not len(basis):
            continue
        sums = view.by_unit(basis * (view.weights * view.errors))
        total = sums.sum(1)
        statistic = float(total @ np.linalg.pinv(sums @ sums.T) @ total)
        shift = total @ basis / information.sum() * chance * (1 - chance)
        size = np.sqrt(
            np.mean(view.weights * shift**2) * max(1 - len(basis) / max(statistic, 1e-9), 0)
        )
        pvalue = chi_square_tail(statistic, len(basis))
        remedy = advice.for_zeros(covariate)
        yield Finding("zeros", covariate.label, float(size), statistic, len(basis), pvalue, remedy)


def least_covered(view: View, law: Conditional, sample: Sample) -> coverage.Group | None:
    """By the 90% prediction intervals of y with its zeros, at the view's rows."""
    y = view.column(sample.y)
    lower, upper = law.take(view.positions).quantiles(np.array([[0.05, 0.95]])).T
    return coverage.worst(coverage.least_covered(view, (y < lower) | (y > upper)))
