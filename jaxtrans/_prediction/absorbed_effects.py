"""The estimated effects of absorbed factors, at any rows."""

from typing import NamedTuple

import numpy as np

from jaxtrans._data.columns import Columns


class AbsorbedEffects(NamedTuple):
    """Each list has a table for each factor, with an entry for each of its levels."""

    values: list[np.ndarray]  # on the working scale
    noise: list[np.ndarray]  # the variance of the mean of a level's errors, over that of one error
    usual_noise: float  # the mean of their sum over the fitted rows
    groups: int  # of levels that no row connects

    def widening(self, x: Columns) -> np.ndarray:
        """How much wider each row's error of prediction is than a typical row's."""
        return np.sqrt((1 + x.read(self.noise)) / (1 + self.usual_noise))
