"""The steps of a fit, from a sample to its record."""

import dataclasses
import itertools

import numpy as np

from jaxtrans._core.criteria.rule import Assumes, Reads
from jaxtrans._core.transforms.exported import exported
from jaxtrans._data.sample import Sample
from jaxtrans._errors import InputError, count
from jaxtrans._fitting import fitted_law, keeping
from jaxtrans._fitting.checking import findings as checks
from jaxtrans._fitting.checking import identification
from jaxtrans._fitting.checking.advice import Advice
from jaxtrans._fitting.effects.curve_ends import with_ends_held
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.evidence import clusters
from jaxtrans._fitting.evidence.separation import separation
from jaxtrans._fitting.inference import intervals
from jaxtrans._fitting.panels import choice, doubts
from jaxtrans._fitting.panels.notes import panel_notes
from jaxtrans._fitting.record import Record, RowResults
from jaxtrans._fitting.redundancy.copies import without_copies
from jaxtrans._fitting.redundancy.explanations import findings
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._fitting.redundancy.surfaces import split_surfaces
from jaxtrans._fitting.two_part.zero_analysis import add_zeros
from jaxtrans._fitting.warnings import diagnostics, influential, means, piles
from jaxtrans._fitting.warnings.subsample import Subsample
from jaxtrans._runtime import progress
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.runner import as_array, to_host


@progress.shown("preparing the terms")
def analyse(sample: Sample, options: Options, formula: str) -> Record:
    """Estimate θ with its standard error, and collect the warnings."""
    return _analysed(*split_surfaces(sample, options), formula, [])


def _analysed(sample: Sample, options: Options, formula: str, held: list[str]) -> Record:
    """`held` has a note for each end of a curve that an earlier attempt has held."""
    asked_for = options
    chosen = choice.choose(sample, options)
    options, whole, informative, *_ = chosen
    redundant = findings(sample.terms, whole.aliasing)
    if (fewer := without_copies(sample, options, redundant.covered)) is not sample:
        return _analysed(fewer, asked_for, formula, held)
    engine = chosen.for_theta.engine.prepare(for_fit=True)
    diagnostics.check_increasing(engine)

    progress.now("searching for theta")
    solution = engine.solve()
    progress.now("finding the standard errors")
    theta = np.asarray(solution.theta)
    outcome = engine.settle(theta, solution.known).outcome(theta)
    if not np.isfinite([*theta, outcome.scale]).all():
        raise InputError(
            f"No θ in the search gives a finite criterion: {options.transform.name} overflows, is "
            f"undefined or is not increasing on {sample.terms.response.label}, or the structure "
            "cannot reach its values. Check the function, narrow the bounds, or rescale the "
            "response."
            + " Your criterion itself may return NaN."
            * (options.rule.reads is Reads.COLUMNS)
        )
    sensitivity = engine.start_sensitivity(theta)
    freedom, lone = float(outcome.freedom.sum()), sample.n - engine.sample.n
    if options.family.is_nonparametric:
        # θ means nothing without the knots, so every later use of the rows takes these.
        placed = exported(to_host(engine.problem.response.family))
        options = whole.options = dataclasses.replace(options, transform=placed)
        whole = Reduction(sample, options) if lone else whole
    if outcome.interaction is not None:
        freedom += float(outcome.interaction.freedom.sum())
    if outcome.absorption is not None:
        freedom += float(outcome.absorption.freedom)
    regression = (
        outcome if whole.engine is engine else whole.engine.prepare().settle(theta).outcome(theta)
    )
    rescaled = float(outcome.slope / regression.slope) if lone else 1.0
    varying, scale_freedom = regression.varying, []
    if varying is not None and outcome.varying is not None:
        freedom += float(outcome.varying.freedom.sum())
        scale_freedom = keeping.by_term(varying.freedom, whole.engine.scale_shape)
    shares = keeping.by_term(regression.freedom, whole.engine.shape)
    few_valued = list(diagnostics.few_valued_terms(whole.engine))
    # Without a formula the user did not ask for s(x), so this is no cause for a warning.
    asked = sample.terms.inputs is None
    notes = [] if asked else few_valued
    notes += chosen.notes
    if options.rule.assumes is Assumes.MEAN_ZERO:
        notes.append(
            "The instruments only choose θ. The slopes and curves are not instrumented, so an "
            "endogenous covariate biases them."
        )
    notes += diagnostics.departures(sample.terms)
    notes += diagnostics.unlike_levels(sample.terms)
    if lone:
        notes.append(
            f"θ̂ and the error law leave out {count(lone, 'row')} that the model fits exactly at "
            "every θ, being alone in a level or a cell."
        )
    # These read all of the rows on the host, while the device is at work.
    subsample = Subsample.of(engine, outcome)
    gross = fitted_law.set_aside(outcome)
    gross = influential.gross_rows(engine, outcome, subsample) if gross is None else gross
    tied = list(piles.ties_and_piles(engine, subsample, gross))
    separated = separation(sample, options.family, redundant.aliased, engine.hosts)
    estimable = redundant.estimable._replace(unbounded=tuple(separated.relations))
    predictor = keeping.predictor_of(whole, theta, regression, estimable)
    drawn = fitted_law.drawn_errors(regression)
    if not held:
        moved, held = with_ends_held(sample, predictor, regression, drawn, engine.hosts)
        if held:
            return _analysed(moved, asked_for, formula, held)
    notes += held
    notes += panel_notes(sample, predictor)
    ways = engine.sample.ways
    spacings = keeping.spacings(whole)

    influence = intervals.influence_of(*sensitivity())
    low, high = np.asarray(engine.space.low), np.asarray(engine.space.high)
    influence[:, low == high] = 0
    estimate = Estimate(
        theta=theta,
        covariance=intervals.sandwich(engine, influence, freedom),
        low=low,
        high=high,
        grid=np.asarray(solution.thetas),
        losses=np.asarray(solution.losses),
        loss=float(solution.loss) if options.rule.is_smooth else engine.loss(theta),
        converged=bool(solution.converged),
        steps=int(solution.steps),
        n=sample.n,
        n_missing=sample.n_missing,
        n_clusters=min((way.size for way in ways), default=None),
        size=float(to_host(engine.problem.weights.size)),
        weighted=sample.weights is not None,
        scale=float(outcome.scale) * rescaled if lone else float(regression.scale),
        r_squared=separated.r_squared(sample, regression, engine.hosts),
        freedom=freedom,
        term_freedom=whole.by_term(shares, [0.0] * len(whole.axes)),
        bandwidths=whole.by_term(
            keeping.bandwidths(whole.engine), [[np.nan] * len(a) for a in whole.axes]
        ),
        aliased=redundant.aliased,
        unbounded=separated.names,
        formula=formula,
        notes=notes,
        scale_freedom=scale_freedom,
        spacings=spacings,
        whole_scale_freedom=0.0 if varying is None else float(varying.freedom.sum()),
        cluster_counts=[way.size for way in ways] * (len(ways) > 1),
        trendless=redundant.trendless,
        n_alone=lone,
        nested=sample.nested(engine.hosts),
    )
    aside = fitted_law.set_aside(regression)
    if aside is not None:
        estimate = fitted_law.counted(estimate, whole.engine, regression, aside)
    progress.now("checking the fit")
    unidentified = list(diagnostics.identification(engine, estimate, outcome))
    estimate = dataclasses.replace(estimate, is_flat=bool(unidentified))
    messages = [
        *redundant.messages,
        *chosen.warnings,
        *separated.messages,
        *tied,
        *(few_valued if asked else []),
        *diagnostics.small_levels(sample.terms),
        *diagnostics.lookalike_levels(engine),
        *diagnostics.resolution(engine),
        *diagnostics.search(engine, estimate, outcome),
        *unidentified,
        *clusters.uneven(engine.sample, engine.hosts),
        *diagnostics.smoothness(engine, estimate),
        *diagnostics.precision(estimate, outcome),
        *(
            influential.influential_rows(engine, estimate, outcome, influence, gross)
            if outcome.errors is None
            else fitted_law.doubts(estimate, outcome.errors)
        ),
    ]
    if informative is not None:
        influence, some = np.zeros((len(sample.y), len(theta))), influence
        influence[informative] = some
    rows = RowResults(
        sample,
        np.asarray(regression.fitted),
        np.asarray(regression.residuals),
        influence,
        None if varying is None else np.asarray(varying.rows),
        aside,
        drawn,
    )
    record = Record(sample.terms, options, estimate, predictor, rows, messages)
    record.reduction, record.informative, record.engine = whole, informative, engine
    said = (each.messages() for each in record.clustering if each)
    record.warnings += dict.fromkeys(itertools.chain(*said))
    if outcome.absorption is not None and options.rule.is_within:
        record.warnings += doubts.messages(engine, estimate, outcome.absorption, record.agreement)
    if outcome.errors is not None:
        record.law = fitted_law.error_law(engine, estimate, outcome.errors, rescaled)
    if sample.terms.columns and outcome.r_squared < 1 - 1e-10:
        _check(record)
        if not estimate.is_fixed:
            record.warnings += record.check_of_errors.warnings(theta)
    if sample.with_zeros is not None:
        progress.now("fitting the logit")
        add_zeros(record, sample.with_zeros)
    record.warnings += means.far_mean(record)
    return record


def _check(record: Record) -> None:
    """Of the errors' law in groups of rows, and of θ beside a scale."""
    view, estimate, options = record.view, record.estimate, record.options
    record.warnings += checks.warning(
        record.least_covered, Advice(record.terms, options, estimate.n)
    )
    if record.terms.scale is None or estimate.is_fixed:
        return
    estimate.notes.append(identification.NOTE)
    # A criterion that assumes an error law identifies θ by that, and a spline has its penalty.
    if options.rule.needs_signal and not options.family.is_nonparametric:
        sample, space = record.rows.sample, record.engine.default_space
        se = identification.structural_errors(view, sample, *record.moves(), estimate.size)
        if not (se < identification.LEAST_PRECISE * space.stretch(as_array(estimate.theta))).all():
            record.estimate = dataclasses.replace(estimate, is_identified=False)
            record.warnings.append(identification.WARNING)
