"""Whether a two-part model has its zeros, and its intervals, in the right rows."""

from collections.abc import Iterator

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._fitting.checking import coverage
from jaxtrans._fitting.checking.bases import Span, functions_of, holds, mean_columns
from jaxtrans._fitting.checking.findings import Finding, written
from jaxtrans._fitting.checking.view import Covariate, View
from jaxtrans._fitting.inference.intervals import chi_square_tail
from jaxtrans._prediction.conditional import Conditional


def zero_tests(view: View, sample: Sample, chance: np.ndarray) -> Iterator[Finding]:
    """Score tests of the logit against a few more functions of each covariate.

    The `view` has event − chance for its errors, and the log odds for its fitted value.
    """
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
        remedy = _remedy(covariate, any(covariate is each for each in own))
        yield Finding("zeros", covariate.label, float(size), statistic, len(basis), pvalue, remedy)


def _remedy(covariate: Covariate, is_held: bool) -> str:
    if covariate.variable is None:
        return "an interaction among the terms of zeros="
    is_curve = is_held and covariate.levels is None
    return ("s({})" if is_curve else "{}").format(written(covariate)) + " among the terms of zeros="


def least_covered(view: View, law: Conditional, y: np.ndarray) -> coverage.Group | None:
    """By the 90% prediction intervals of y with its zeros, at the view's rows."""
    lower, upper = law.quantiles(np.array([[0.05, 0.95]])).T
    return coverage.worst(coverage.least_covered(view, (y < lower) | (y > upper)))
