"""The steps of a fit, from a sample to its record."""

import dataclasses

import numpy as np
from jax import Array

from jaxtrans._core.outcome import Outcome
from jaxtrans._data.sample import Sample
from jaxtrans._errors import InputError
from jaxtrans._fitting import aliasing, diagnostics, intervals
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.record import Record, RowResults
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.runner import to_host


def analyse(sample: Sample, options: Options, formula: str) -> Record:
    """Estimate θ with its standard error, and collect the warnings."""
    engine = Engine(sample, options).prepare(for_fit=True)
    diagnostics.check_increasing(engine)
    aliased = aliasing.find(engine)
    if aliased.linear:
        linear = [c * (j not in aliased.linear) for j, c in enumerate(sample.x.linear)]
        sample = dataclasses.replace(sample, x=sample.x._replace(linear=linear))
        engine = Engine(sample, options).prepare()

    solution = engine.solve()
    theta = np.asarray(solution.theta)
    if not np.isfinite(theta).all():
        raise InputError(
            f"No θ in the search gives a finite criterion: {options.transform.name} overflows, is "
            f"undefined or is not increasing on {sample.terms.response.label}, or the structure "
            "cannot reach its values. Check the function, narrow the bounds, or rescale the "
            "response."
        )
    influence = intervals.influence_of(*engine.sensitivity(theta))
    outcome = engine.outcome(theta)
    low, high = np.asarray(engine.space.low), np.asarray(engine.space.high)
    influence[:, low == high] = 0
    freedom, shape = np.asarray(outcome.freedom), engine.shape
    few_valued = list(diagnostics.few_valued_terms(engine))
    # Without a formula the user did not ask for s(x), so this is no cause for a warning.
    asked = sample.terms.inputs is None
    estimate = Estimate(
        theta=theta,
        covariance=intervals.sandwich(engine, influence, freedom.sum()),
        low=low,
        high=high,
        grid=np.asarray(solution.thetas),
        losses=np.asarray(solution.losses),
        loss=float(solution.loss) if options.rule.is_smooth else engine.loss(theta),
        converged=bool(solution.converged),
        steps=int(solution.steps),
        n=sample.n,
        n_missing=sample.n_missing,
        n_clusters=sample.n_clusters,
        size=float(to_host(engine.problem.weights.size)),
        weighted=sample.weights is not None,
        scale=float(outcome.scale),
        r_squared=float(1 - (outcome.scale / outcome.spread) ** 2),
        freedom=float(freedom.sum()),
        term_freedom=[float(freedom[shape.block(term)].sum()) for term in range(shape.smooth)],
        bandwidths=_bandwidths(engine),
        aliased=aliased.unidentified,
        formula=formula,
        notes=[] if asked else few_valued,
    )
    messages = [
        *aliased.messages,
        *diagnostics.response(engine),
        *(few_valued if asked else []),
        *diagnostics.lookalike_levels(engine),
        *diagnostics.resolution(engine),
        *diagnostics.search(engine, estimate, outcome),
        *diagnostics.identification(engine, estimate),
        *diagnostics.precision(estimate, outcome),
        *diagnostics.influential_rows(engine, estimate, outcome, influence),
    ]
    rows = (np.asarray(outcome.fitted), np.asarray(outcome.residuals), influence)
    predictor = _predictor(engine, theta, outcome)
    record = Record(sample.terms, options, estimate, predictor, RowResults(sample, *rows), messages)
    record.engine = engine
    return record


def _bandwidths(engine: Engine) -> list[list[float]]:
    """Each bandwidth in its covariate's units; on an uneven grid, as it is in the middle."""
    grids, widths = engine.grids(), to_host(engine.problem.widths)

    def in_units(nodes: Array, used: float, share: float) -> float:
        middle, reach = (used - 1) / 2, min(share, 0.5) * (used - 1)
        low, high = np.interp([middle - reach, middle + reach], np.arange(len(nodes)), nodes)
        return float((high - low) / 2 * max(1, 2 * share))

    first, last = engine.shape.curves, engine.shape.smooth_columns
    curves = zip(grids.curves.nodes, widths[:first], strict=True)
    surfaces = zip(grids.surfaces.nodes, widths[first:last].reshape(-1, 2), strict=True)
    return [[in_units(nodes, float(grids.curves.used), share)] for nodes, share in curves] + [
        [in_units(nodes[a], float(grids.surfaces.used), shares[a]) for a in (0, 1)]
        for nodes, shares in surfaces
    ]


def _predictor(engine: Engine, theta: np.ndarray, outcome: Outcome) -> Predictor:
    x = engine.sample.x
    return Predictor(
        theta=theta,
        anchor=to_host(engine.problem.response.anchor),
        grids=engine.grids(),
        coefficients=np.asarray(outcome.coefficients),
        level=np.asarray(outcome.level),
        slope=np.asarray(outcome.slope),
        ranges=engine.ends([*x.smooth, *x.surfaces, *x.linear]),
        shape=engine.shape,
        family=engine.options.family,
        form=engine.options.form,
    )
