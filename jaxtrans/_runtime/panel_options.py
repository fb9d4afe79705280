"""Which options go with fixed effects, and the criterion that is the default for them."""

import dataclasses
from collections.abc import Sequence

from jaxtrans._core.criteria.within import Within
from jaxtrans._core.design.factors import biases_likelihood, needs_absorbing, to_absorb
from jaxtrans._errors import InputError
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.sizing.plan import MAX_COEFFICIENTS

_MOMENTS = 2


def _not_least_squares(options: Options) -> str | None:
    """The option under which the regression is not an additive one by backfitting, if any."""
    found = {
        "scale=": options.scale is not None,
        "interactions=": options.interactions is not None,
        "censoring=": options.censoring is not None,
        'transform="spline"': options.family.is_nonparametric,
        'criterion="ml"': options.rule.fits_law,
        "structure=": not options.form.is_additive,
        "smoother=": not options.smoothing.backfits,
    }
    return next((option for option, is_given in found.items() if is_given), None)


def obstacle(options: Options) -> str | None:
    """What the within criterion cannot go with, if anything."""
    if options.family.n_parameters > _MOMENTS and not options.family.is_nonparametric:
        return f"a family with more than {_MOMENTS} parameters"
    return _not_least_squares(options)


def is_fixed(options: Options) -> bool:
    return options.grid is not None and len(options.grid) == 1


def absorbed_among(levels: Sequence[int], rows: int, options: Options, name: str) -> list[int]:
    """Which factors with fixed effects are absorbed. The rest are fitted as categories.

    `name` is that of the one with the most levels.
    """
    if levels and not options.form.is_additive:
        raise InputError(
            f"Fixed effects add to m, which a {options.form.name} structure does not. Leave out "
            f"structure=, or make {name} an ordinary categorical term."
        )
    if not any(needs_absorbing(count, rows) for count in levels):
        return []
    option, fits = _not_least_squares(options), sum(levels) < MAX_COEFFICIENTS
    if fits and option == 'criterion="ml"':
        return []
    if isinstance(options.smoother.bandwidth, str):
        option = option or f'bandwidth="{options.smoother.bandwidth}"'
    if option is not None:
        remedy = "Leave out that option."
        if option == "censoring=":
            remedy = (
                "Without censoring= the fit takes the recorded values for true ones, so its "
                "effects are on those; no model here gives unbiased effects on the hidden ones."
            )
        if fits:
            remedy += f" To accept the bias instead, make {name} an ordinary categorical term."
        raise InputError(
            f"{option} cannot go with the {max(levels):,} effects of {name}. They are absorbed by "
            "least squares, and each rests on so few rows that a likelihood's θ̂, a scale, a "
            "pair's variance or a left-out row's fit would be biased however large the sample. "
            f"{remedy}"
        )
    return to_absorb(levels, rows)


def with_default(options: Options, levels: int, rows: int, *, is_absorbed: bool) -> Options:
    """The within criterion, if none was asked for and a factor's `levels` would bias PL."""
    if options.rule.is_within:
        if option := obstacle(options):
            raise InputError(
                'criterion="within" has two moments of least squares residuals, and cannot go '
                "with "
                f"{option}. Leave out one or the other."
            )
        if levels < 2:
            raise InputError(
                'criterion="within" compares the rows of each unit, and no factor marks the units. '
                'Add one that is in no other term, as in "y ~ s(x) | person" or absorb=.'
            )
    # With θ fixed, any criterion gives the same fit.
    matters = biases_likelihood(levels, rows) and (is_absorbed or not is_fixed(options))
    if options.is_open and matters and not obstacle(options):
        return dataclasses.replace(options, criterion=Within())
    return options


def no_covariate(name: str) -> InputError:
    return InputError(
        f"No covariate varies within the levels of {name}, so nothing but their noisy effects "
        "could identify θ. Add one, such as the period, or fix θ with grid=[value]."
    )
