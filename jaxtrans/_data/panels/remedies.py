"""The units of a panel, whose many effects rule out the remedies that rest on a likelihood."""

from jaxtrans._core.design.factors import needs_absorbing
from jaxtrans._data.terms import Terms


def panel_units(terms: Terms, rows: int) -> str | None:
    """The name of a factor whose effects are absorbed, or will be; None if there is none."""
    if terms.absorbed:
        return terms.absorbed[0].short_label
    for variable in terms.categorical:
        levels = len(terms.levels[variable.code])
        if variable.code in terms.effects and needs_absorbing(levels, rows):
            return variable.short_label
    return None


def least_squares(units: str) -> str:
    """The advice for a panel whose response no transformation suits."""
    return (
        f"For effects on the mean, keep every row, put {units} after the bar and pass "
        'transform="yeo_johnson", grid=[1], which is least squares with no transformation. '
        "Leaving out the effects, or choosing rows by their response, would bias the result. No "
        "model here gives θ or quantiles for such a panel."
    )
