"""Finding covariates that are constant or collinear, from the binned counts."""

from typing import NamedTuple

import numpy as np

from jaxtrans._core.smoothers.binned import binned_counts
from jaxtrans._fitting.engine import Engine


class Aliasing(NamedTuple):
    linear: list[int]  # linear columns to leave out
    unidentified: list[str]  # coefficients and components that have no meaning on their own
    messages: list[str]


def _linear_parts(engine: Engine) -> tuple[np.ndarray, list[str], list[str]]:
    """The second moments of the straight-line parts of all terms, with their names and terms.

    The order is the order of precedence: the intercept, categories, smooth terms, linear columns.
    """
    shape, terms, problem = engine.shape, engine.sample.terms, engine.problem
    binned = problem.linear.counts
    if problem.linear.tilt is not None:
        binned = engine.run(binned_counts, problem.design, problem.weights.values)
    counts, grids = engine.coefficients(binned.matrix), engine.grids()

    lines: list[tuple[int, np.ndarray]] = []
    names = []
    for term, variable in enumerate(terms.curves):
        lines.append((term, np.asarray(grids.curves.nodes[term])))
        names.append((variable.label, terms.smooth_names[term]))
    for number, pair in enumerate(terms.surfaces):
        term = shape.curves + number
        for axis, variable in zip(
            np.meshgrid(*grids.surfaces.nodes[number], indexing="ij"), pair, strict=True
        ):
            lines.append((term, axis.ravel()))
            names.append((variable.label, terms.smooth_names[term]))
    straight = np.zeros((shape.size, len(lines)))
    varies = np.diff(engine.ends(engine.sample.x.smooth + engine.sample.x.surfaces))[:, 0] > 0
    for column, (term, values) in enumerate(lines):
        straight[shape.block(term), column] = varies[column] * values / (np.ptp(values) or 1)

    before, first = [shape.starts[-1]], [("", "")]
    for number, variable in enumerate(terms.categorical):
        block = shape.block(shape.smooth + number)
        before += range(block.start + 1, block.stop)
        first += [
            (terms.level_name(variable, k), variable.label) for k in range(1, shape.levels[number])
        ]
    after = list(range(shape.size - shape.linear, shape.size))

    def reduce(matrix: np.ndarray) -> np.ndarray:
        return np.hstack([matrix[:, before], matrix @ straight, matrix[:, after]]).T

    labels, owners = zip(
        *first, *names, *((name, name) for name in terms.linear_names), strict=True
    )
    return reduce(reduce(counts)), list(labels), list(owners)


def find(engine: Engine) -> Aliasing:
    moments, labels, owners = _linear_parts(engine)
    tolerance = 1e-11 if engine.dtype == np.float64 else 1e-4
    covariance = (moments - np.outer(moments[0], moments[0]) / moments[0, 0])[1:, 1:]
    labels, owners = labels[1:], owners[1:]
    constant = np.diag(covariance) <= tolerance * np.diag(moments)[1:]
    scale = np.where(constant, 0, 1 / np.sqrt(np.where(constant, 1, np.diag(covariance))))
    correlation = covariance * scale * scale[:, None] + np.diag(constant.astype(float))
    jitter = tolerance / 100
    while True:
        try:
            factor = np.linalg.cholesky(correlation + jitter * np.eye(len(correlation)))
            break
        except np.linalg.LinAlgError:
            jitter *= 10
    # A pivot is 1 − R² of a column on those before it, plus the jitter of all that it leans on.
    redundant = np.diag(factor) ** 2 < max(tolerance, min(len(factor) * 100 * jitter, 1e-3))

    first_linear = len(labels) - engine.shape.linear
    dropped = [int(j) for j in np.flatnonzero(constant | redundant) if j >= first_linear]
    unidentified, findings = [labels[j] for j in dropped], {}
    for j in np.flatnonzero(constant):
        findings[
            f"{labels[j]} is constant, so it cannot affect the fit. Remove it from the model."
        ] = 1
    partners: dict[int, dict[str, None]] = {}
    for j in np.flatnonzero(redundant):
        earlier = np.flatnonzero(~redundant[:j])
        slopes = np.linalg.solve(correlation[np.ix_(earlier, earlier)], correlation[earlier, j])
        involved = earlier[abs(slopes) > 1e-3]
        partners.setdefault(owners.index(owners[j]), {}).update(
            dict.fromkeys(owners[k] for k in involved)
        )
        if j < first_linear:
            unidentified += [labels[k] for k in (*involved, j)]
    for first, others in partners.items():
        outcome = (
            "It was left out, which does not change the fit."
            if first >= first_linear
            else "θ̂ and the fitted values are right, but the separate effects are not identified."
        )
        findings[
            f"{owners[first]} is collinear with {', '.join(others)}. {outcome} Remove one of them."
        ] = 1
    terms = engine.sample.terms
    single = [v.label for v in terms.categorical if len(terms.levels[v.code]) == 1]
    messages = [
        f"{name} is constant: it has one category. Remove it from the model." for name in single
    ]
    return Aliasing(
        [j - first_linear for j in dropped],
        list(dict.fromkeys(unidentified)),
        [*messages, *findings],
    )
