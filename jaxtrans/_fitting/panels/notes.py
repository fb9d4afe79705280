"""What the summary says of fixed effects."""

from collections.abc import Iterator

from jaxtrans._data.sample import Sample
from jaxtrans._errors import listed
from jaxtrans._prediction.predictor import Predictor


def panel_notes(sample: Sample, predictor: Predictor) -> Iterator[str]:
    if predictor.effects is None:
        if sample.terms.effects and sample.clusters is None:
            yield (
                "The standard errors are not clustered, as no factor has many levels. If the "
                "errors within a level may be correlated, pass clusters=."
            )
        return
    names = [variable.short_label for variable in sample.terms.absorbed]
    if sample.clusters is sample.x.absorbed[0].codes:
        yield f"The standard errors are clustered by {names[0]}, as no clusters were given."
    if predictor.effects.groups > 1:
        yield (
            f"The levels of {listed(names)} fall into {predictor.effects.groups:,} disconnected "
            "groups, which no row links. That does no harm to θ̂ or the coefficients, but effects "
            "can be compared only within a group."
        )
