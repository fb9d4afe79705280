"""What the summary says of fixed effects."""

from collections.abc import Iterator

from jaxtrans._data.sample import Sample
from jaxtrans._errors import listed
from jaxtrans._prediction.predictor import Predictor


def panel_notes(sample: Sample, predictor: Predictor) -> Iterator[str]:
    if len(sample.clustered_by) > 1:
        yield (
            f"The standard errors are clustered by both {' and '.join(sample.clustered_by)}, as "
            "either could mark the units. If one of them is the period, pass the other as "
            "clusters=."
        )
    elif sample.clustered_by:
        name = sample.clustered_by[0]
        yield f"The standard errors are clustered by {name}, as no clusters were given."
    elif sample.terms.effects and sample.clusters is None:
        yield (
            "The standard errors are not clustered. If the errors within a level may be "
            "correlated, pass clusters=."
        )
    names = [variable.short_label for variable in sample.terms.absorbed]
    if predictor.effects is not None and predictor.effects.groups > 1:
        yield (
            f"The levels of {listed(names)} fall into {predictor.effects.groups:,} disconnected "
            "groups, which no row links. That does no harm to θ̂ or the coefficients, but effects "
            "can be compared only within a group."
        )
