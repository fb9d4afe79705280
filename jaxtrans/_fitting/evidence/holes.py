"""What a curve or a surface may do where it has no rows.

At a distance δ beyond the rows, the truth may have gone on changing as fast as it does where it is
seen, and the estimate may have drifted the other way. The square of the two together is added to
the variance.
"""

from typing import NamedTuple

import numpy as np

from jaxtrans._data.smooths import Smooth
from jaxtrans._data.terms import Terms
from jaxtrans._prediction.support import Region

# In spreads of the covariate: the length over which slopes are taken, and the most that it takes
# for a flat curve's standard error to grow by its own size.
_LOCAL, _SLOWEST = 0.2, 0.1


def regions_for(regions: list[Region], terms: Terms, part: Smooth) -> list[Region]:
    """Those outside which a curve is unknown."""

    def matters(region: Region) -> bool:
        other = terms.smooth[region.rows.term]
        if region.rows.is_shared:
            return len(part.variables) == 1 and part.shares_a_curve_with(other)
        return other == part

    return list(filter(matters, regions))


class Holes(NamedTuple):
    """Of a curve or a surface that is given at some points."""

    variance: np.ndarray  # to add at each point; 0 where there are rows
    steepness: float  # per spread

    @classmethod
    def of(
        cls, regions: list[Region], x: np.ndarray, estimate: np.ndarray, se: np.ndarray
    ) -> "Holes":
        if not regions or not np.isfinite(estimate).all():
            return cls(np.zeros(len(x)), 0.0)
        # A hole that is large enough to count begins at the last rows.
        strictly = any(region.beyond(x).any() for region in regions)
        beyond = np.max([region.beyond(x, strictly=strictly) for region in regions], 0)
        seen, lattice = beyond == 0, regions[0].lattice
        if not seen.any():
            return cls(np.full(len(x), np.inf), 0.0)
        gaps = abs(x[:, None] - x[seen])
        gaps = np.minimum(gaps, lattice.period - gaps) if lattice.period else gaps
        apart = np.square(gaps / lattice.spread).sum(-1)
        changes = np.square(estimate[:, None] - estimate[seen])
        weights = 1 / (1 + (apart[seen] / _LOCAL**2) ** 2)
        slopes = np.vdot(weights, changes[seen]) / (np.vdot(weights, apart[seen]) or 1)
        usual = np.median(se[seen]) if np.isfinite(se).all() else 0
        steepness = np.sqrt(x.shape[1] * slopes + (usual / _SLOWEST) ** 2)
        nearest = apart.argmin(1)
        # The sandwich can shrink in a hole, where the estimate is an average of distant rows.
        with np.errstate(invalid="ignore"):
            shortfall = np.fmax(se[seen][nearest] ** 2 - se**2, 0)
        added = shortfall + (abs(estimate - estimate[seen][nearest]) + steepness * beyond) ** 2
        return cls(np.where(seen, 0, added), float(steepness))
