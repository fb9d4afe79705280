"""The criterion for a sample with many levels, and the rows and factors that θ̂ comes from."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._core.criteria import PL
from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._data.panels import absorbing
from jaxtrans._data.sample import Sample
from jaxtrans._fitting.redundancy import singletons
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._runtime import panel_options
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options


def for_theta(whole: Reduction, informative: np.ndarray | None, options: Options) -> Reduction:
    """On the rows that say something about θ, with the units absorbed if the criterion needs it."""
    sample = absorbing.for_within(whole.sample) if options.rule.is_within else whole.sample
    if informative is not None:
        sample = singletons.without_singletons(sample, informative, Hosts(options.row_mesh))
    return whole if sample is whole.sample else Reduction(sample, options)


def for_regression(sample: Sample, options: Options) -> Reduction:
    """On all of the rows. The regression at θ is the same under any criterion."""
    needs_units = options.rule.is_within and not sample.x.absorbed
    return Reduction(
        sample, dataclasses.replace(options, criterion=PL()) if needs_units else options
    )


class Chosen(NamedTuple):
    options: Options
    whole: Reduction
    informative: np.ndarray | None
    for_theta: Reduction
    notes: list[str]
    warnings: list[str]


def choose(sample: Sample, given: Options) -> Chosen:
    sizes = [sample.x.factors[k].size for k in absorbing.candidates(sample)]
    is_absorbed = bool(sample.x.absorbed)
    options = panel_options.with_default(
        given, max(sizes, default=0), sample.n, is_absorbed=is_absorbed
    )
    whole = for_regression(sample, options)
    informative = singletons.informative(sample, Hosts(options.row_mesh))
    rest, option = for_theta(whole, informative, options), panel_options.obstacle(given)
    reason = option and f"cannot go with {option}"
    is_bare = not (rest.smooth or rest.categories or rest.linear)
    if options.rule.is_within and is_bare and not panel_options.is_fixed(options):
        if is_absorbed or not given.is_open:
            raise panel_options.no_covariate(rest.sample.terms.absorbed[0].short_label)
        options, reason = given, "needs a covariate that varies within them"
        rest = for_theta(whole, informative, options)
    notes = list(_why(rest.sample)) if options.rule.is_within and given.is_open else []
    doubts = [] if panel_options.is_fixed(options) else list(_biased(sample, options, reason))
    return Chosen(options, whole, informative, rest, notes, doubts)


def _why(sample: Sample) -> Iterator[str]:
    units, name = sample.x.absorbed[0], sample.terms.absorbed[0].short_label
    yield (
        f'The criterion "within" was chosen because {name} has {units.size:,} levels, with '
        f"{sample.n / units.size:.1f} rows to each. So many effects would bias the profile "
        "likelihood unless the errors were symmetric."
    )


def _biased(sample: Sample, options: Options, reason: str | None) -> Iterator[str]:
    both = zip(sample.terms.categorical + sample.terms.absorbed, sample.x.factors, strict=True)
    variable, way = max(both, key=lambda pair: pair[1].size, default=(None, None))
    if variable is None or way is None or not options.rule.is_likelihood:
        return
    if biases_likelihood(way.size, sample.n):
        free = [sample.x.factors[k] for k in absorbing.candidates(sample)]
        reason = reason or (
            None
            if any(way.codes is f.codes for f in free)
            else "cannot go with a slope or a curve in each level"
        )
        remedy = 'Leave out criterion=, or use criterion="within", which has no such bias.'
        yield (
            f"{variable.short_label} has {way.size:,} levels, with {sample.n / way.size:.1f} rows to "
            f'each. So many fixed effects bias the θ̂ of "{options.rule.name}" unless the errors are '
            "symmetric, often by several standard errors, and more levels do not help. "
            + (f'The criterion "within" has no such bias, but {reason}.' if reason else remedy)
        )
