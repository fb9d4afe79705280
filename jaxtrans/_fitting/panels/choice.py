"""The criterion for a sample with many levels, and the rows and factors that θ̂ comes from."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.criteria import PL
from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._data.panels import absorbing
from jaxtrans._data.sample import Sample
from jaxtrans._fitting.panels.slow_curves import flattening_category
from jaxtrans._fitting.redundancy import singletons
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._runtime import panel_options
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options


def _informative(sample: Sample, rows: np.ndarray | None, options: Options) -> Sample:
    hosts = Hosts(options.row_mesh)
    return sample if rows is None else singletons.without_singletons(sample, rows, hosts)


def _reduced(whole: Reduction, sample: Sample, options: Options) -> Reduction:
    sample = absorbing.for_within(sample) if options.rule.is_within else sample
    if options.is_joint and sample is not whole.sample:
        return for_regression(sample, options)
    is_same = sample is whole.sample and (options.is_joint or whole.flattening is None)
    return whole if is_same else Reduction(sample, options)


def for_theta(whole: Reduction, informative: np.ndarray | None, options: Options) -> Reduction:
    """On the rows that say something about θ, with the units absorbed if the criterion needs it."""
    return _reduced(whole, _informative(whole.sample, informative, options), options)


def for_regression(sample: Sample, options: Options) -> Reduction:
    """On all of the rows. The regression at θ is the same under any criterion."""
    needs_units = options.rule.is_within and not sample.x.absorbed
    options = dataclasses.replace(options, criterion=PL()) if needs_units else options
    return Reduction(sample, options, flattening_category(sample, options))


class Chosen(NamedTuple):
    options: Options
    whole: Reduction
    informative: np.ndarray | None
    for_theta: Reduction
    notes: list[str]
    warnings: list[str]


def choose(every: Sample, given: Options) -> Chosen:
    """Levels with a single row do not count."""
    informative = singletons.informative(every, Hosts(given.row_mesh))
    sample, is_absorbed = _informative(every, informative, given), bool(every.x.absorbed)
    most = max((sample.x.factors[k].size for k in absorbing.candidates(sample)), default=0)
    options = panel_options.with_default(given, most, sample.n, is_absorbed=is_absorbed)
    whole = for_regression(every, options)
    rest, option = _reduced(whole, sample, options), panel_options.obstacle(given)
    reason = option and f"cannot go with {option}"
    is_bare = not (rest.smooth or rest.categories or rest.linear)
    if options.rule.is_within and is_bare and not panel_options.is_fixed(options):
        if is_absorbed or not given.is_open:
            raise panel_options.no_covariate(rest.sample.terms.absorbed[0].short_label)
        options, reason = given, "needs a covariate that varies within the levels"
        rest = _reduced(whole, sample, options)
    elif not biases_likelihood(most, sample.n):
        reason = reason or "cannot go with a slope or a curve in each level"
    notes = list(_why(rest.sample)) if options.rule.is_within and given.is_open else []
    doubts = [] if panel_options.is_fixed(options) else list(_biased(sample, options, reason))
    return Chosen(options, whole, informative, rest, notes, doubts)


def _why(sample: Sample) -> Iterator[str]:
    units, name = sample.x.absorbed[0], sample.terms.absorbed[0].short_label
    yield (
        f'The criterion "within" was chosen because {name} has {units.size:,} levels with several '
        f"rows, {sample.n / units.size:.1f} on average. So many effects would bias the profile "
        "likelihood unless the errors were symmetric."
    )


def _biased(sample: Sample, options: Options, reason: str | None) -> Iterator[str]:
    """`reason` is why the within criterion cannot serve."""
    sizes = [way.size for way in sample.x.factors]
    if not options.rule.is_likelihood or not biases_likelihood(max(sizes, default=0), sample.n):
        return
    name = (sample.terms.categorical + sample.terms.absorbed)[np.argmax(sizes)].short_label
    remedy = 'Leave out criterion=, or use criterion="within", which has no such bias.'
    yield (
        f"{name} has {max(sizes):,} levels, with {sample.n / max(sizes):.1f} rows to each. So many "
        f'fixed effects bias the θ̂ of "{options.rule.name}" unless the errors are symmetric, often '
        "by several standard errors, and more levels do not help. "
        + (f'The criterion "within" has no such bias, but {reason}.' if reason else remedy)
    )
