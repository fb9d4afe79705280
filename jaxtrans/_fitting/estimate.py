"""What a fit knows about θ, apart from its rows. All of it is saved with the model."""

import dataclasses
from typing import NamedTuple

import numpy as np


class Profile(NamedTuple):
    """The loss on the search grid; +∞ where θ is inadmissible."""

    theta: np.ndarray
    loss: np.ndarray


@dataclasses.dataclass(frozen=True)
class Estimate:
    """θ and its relatives are vectors here, even for one parameter."""

    theta: np.ndarray
    covariance: np.ndarray
    low: np.ndarray
    high: np.ndarray
    grid: np.ndarray
    losses: np.ndarray
    loss: float
    converged: bool
    steps: int
    n: int
    n_missing: int
    n_clusters: int | None  # in the way that has the fewest
    size: float  # Kish's effective number of rows
    weighted: bool
    scale: float  # of the residuals, on the working scale
    r_squared: float
    freedom: float  # of the whole regression, and of any scale
    term_freedom: list[float]  # of each smooth term
    bandwidths: list[list[float]]  # of each smooth term, for each of its covariates
    aliased: list[str]  # coefficients that the data cannot tell apart
    formula: str
    notes: list[str]
    scale_freedom: list[float] = dataclasses.field(default_factory=list)  # of log σ's smooth terms
    gross_share: float = 0.0  # of the rows, by the joint likelihood
    n_set_aside: int = 0
    n_censored: int = 0
    is_identified: bool = True  # False if a scale can undo any change of θ
    unbounded: list[str] = dataclasses.field(default_factory=list)  # coefficients, by censoring
    # Like `bandwidths`: the usual gap between a covariate's values. Empty if it is not known.
    spacings: list[list[float]] = dataclasses.field(default_factory=list)
    whole_scale_freedom: float = 0.0  # of all of log σ
    cluster_counts: list[int] = dataclasses.field(default_factory=list)  # if in several ways
    trendless: list[str] = dataclasses.field(default_factory=list)  # curves, by fixed effects
    n_alone: int = 0  # rows that are alone in a level
    nested: list[str] = dataclasses.field(default_factory=list)  # factors, within the clusters
    is_flat: bool = False  # whether the profile says next to nothing about θ

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def profile(self) -> Profile:
        grid = self.grid[:, 0] if self.grid.shape[1] == 1 else self.grid
        return Profile(grid.copy(), self.losses.copy())

    @property
    def is_fixed(self) -> bool:
        """Whether the user gave a single θ, so that nothing was estimated."""
        return bool((self.low == self.high).all())

    @property
    def is_informative(self) -> bool:
        """Whether the data, and not the search, have set θ̂."""
        is_inside = not self.is_fixed and not self.on_bound.any()
        return is_inside and self.is_identified and not self.is_flat

    @property
    def on_bound(self) -> np.ndarray:
        return ((self.theta <= self.low) | (self.theta >= self.high)) & (self.low < self.high)


def plain(values: np.ndarray) -> "float | np.ndarray":
    """A float for a one-parameter family, and otherwise the array."""
    return float(values.item()) if values.size == 1 else values.copy()
