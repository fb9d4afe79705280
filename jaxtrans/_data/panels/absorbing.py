"""Moving factors from a sample's categories to those whose effects are absorbed."""

import dataclasses

from jaxtrans._core.design.factors import MOST_TABLED, to_absorb
from jaxtrans._data import zeros
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._runtime import panel_options
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.sizing import plan


def free_factors(terms: Terms) -> list[int]:
    """The categorical terms that could be absorbed, as no curve or slope varies with them."""
    taken = {smooth.by for smooth in terms.written} | {v for each in terms.products for v in each}
    return [k for k, variable in enumerate(terms.categorical) if variable not in taken]


def _absorbing(sample: Sample, numbers: list[int]) -> Sample:
    """With these factors absorbed, where the categories are counted first."""
    terms, x = sample.terms, sample.x
    variables, ways = terms.categorical + terms.absorbed, x.factors
    rest = [k for k in range(len(variables)) if k not in numbers]
    terms = dataclasses.replace(
        terms, categorical=[variables[k] for k in rest], absorbed=[variables[k] for k in numbers]
    )
    x = x._replace(
        categorical=[ways[k].codes for k in rest],
        levels=tuple(ways[k].size for k in rest),
        absorbed=tuple(ways[k] for k in numbers),
    )
    return dataclasses.replace(sample, terms=terms, x=x)


def with_effects(sample: Sample, options: Options) -> Sample:
    """Absorb the fixed effects that have many levels, and categories that no table can hold."""
    terms, levels = sample.terms, sample.x.levels
    free = sorted(free_factors(terms), key=lambda k: -levels[k])
    chosen = [k for k in free if terms.categorical[k].code in terms.effects]
    size = plan.tables_of(options, sample.x.terms, sample.n, sample.n).size
    if size > plan.MAX_COEFFICIENTS and free and levels[free[0]] > MOST_TABLED:
        large = [free[k] for k in to_absorb([levels[k] for k in free], sample.n)]
        chosen = [k for k in free if k in chosen or k in large]
    if not chosen:
        return sample
    name = terms.categorical[chosen[0]].short_label
    found = panel_options.absorbed_among([levels[k] for k in chosen], sample.n, options, name)
    if not found:
        return sample
    if options.zeros is not None:
        raise zeros.panel_refusal(name, levels[chosen[0]])
    absorbed = [chosen[k] for k in found]
    effects = dict.fromkeys([*terms.effects, *(terms.categorical[k].code for k in absorbed)])
    sample = dataclasses.replace(sample, terms=dataclasses.replace(terms, effects=list(effects)))
    sample = _absorbing(sample, absorbed)
    if sample.clusters is None:
        units = sample.x.absorbed[0]
        names = [sample.terms.absorbed[0].short_label]
        return dataclasses.replace(
            sample, clusters=units.codes, n_clusters=units.size, clustered_by=names
        )
    return sample


def candidates(sample: Sample) -> list[int]:
    """The factors that can mark the units, where the categories are counted first."""
    first = len(sample.x.levels)
    return free_factors(sample.terms) + list(range(first, first + len(sample.x.absorbed)))


def for_within(sample: Sample) -> Sample:
    """With the units absorbed, and any other factor with many levels."""
    numbers, ways = candidates(sample), sample.x.factors
    chosen = [numbers[k] for k in to_absorb([ways[k].size for k in numbers], sample.n)]
    first = len(sample.x.levels)
    return sample if chosen == list(range(first, len(ways))) else _absorbing(sample, chosen)
