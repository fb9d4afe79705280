"""What the summary says of absorbed effects."""

from collections.abc import Iterator

from jaxtrans._data.sample import Sample
from jaxtrans._errors import listed
from jaxtrans._prediction.predictor import Predictor


def panel_notes(sample: Sample, predictor: Predictor) -> Iterator[str]:
    if predictor.effects is None:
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
