"""What a regression gives at θ̂."""

from typing import NamedTuple

from jax import Array


class Scale(NamedTuple):
    """σ(X), divided by its root mean square."""

    rows: Array
    coefficients: Array  # of its logarithm
    freedom: Array


class Errors(NamedTuple):
    """The estimated law of (z − m)/σ(X)."""

    points: Array
    cdf: Array  # at the points
    gross_share: Array
    gross: Array  # per row, the probability that it is a gross error
    ends: Array | None  # per row, those of its interval


class Absorption(NamedTuple):
    """What absorbed factors add to a regression."""

    effects: Array  # each factor's levels in turn
    totals: Array  # the weight of each level
    freedom: Array
    explained: Array  # the variance of the terms' part of the fit, beyond what the effects take


class Interaction(NamedTuple):
    """For each product that shrunk interactions keep."""

    coefficients: Array
    freedom: Array


class Outcome(NamedTuple):
    """The regression at θ̂, on the working scale."""

    coefficients: Array
    freedom: Array  # each coefficient's share of the degrees of freedom
    unsettled: Array | None  # for local scoring, the size of one more step
    residuals: Array
    fitted: Array
    scale: Array
    spread: Array  # the standard deviation of the transformed response
    level: Array  # Λ = level + slope·z
    slope: Array
    varying: Scale | None = None
    errors: Errors | None = None
    absorption: Absorption | None = None
    interaction: Interaction | None = None  # the host splits it off the first two fields

    @property
    def r_squared(self) -> float:
        return float(1 - (self.scale / self.spread) ** 2)
