"""Whether θ is identified once there is a scale.

If log y = m + ε, then y^θ has a location and a scale for every θ, and only the additivity of m and
log σ can tell one θ from another. The criterion's own curvature is no guide there: smoothing and
noise make it look larger than it is.
"""

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._fitting.checking.bases import Span, mean_columns, scale_columns
from jaxtrans._fitting.checking.view import View

LEAST_PRECISE = 0.072  # a standard error, as a share of the family's Θ
WARNING = (
    "With this scale, θ is not identified: a change of θ can be undone by changes of m, σ and the "
    "error law, as happens near the logarithm, with few covariates or with few rows. θ̂ and its "
    "standard error are unreliable, and the interval is all of Θ. Predictions suffer far less. "
    "Give the scale fewer terms, or fix a convenient θ with grid=[value]."
)
NOTE = (
    "A scale takes up most of what θ does, so θ is only weakly identified, and any flaw in the "
    "additivity of m or of log σ moves it. Predictions depend on it little."
)


def structural_errors(
    view: View, sample: Sample, moves: np.ndarray, spread: np.ndarray, size: float
) -> np.ndarray:
    """Roughly the standard error of each parameter under normal errors, from what it alone can do.

    `moves` are the derivatives of the working response. What m, σ and the error law can imitate is
    taken out of them, and the rest carries an information of about twice its mean square.
    """
    middle, unit = view.centre_and_unit()
    errors = (view.errors - middle) / unit
    weights, errors = view.weights * (abs(errors) < 5), np.clip(errors, -5, 5)
    ones = np.ones_like(errors)
    shifts = np.vstack([ones, *mean_columns(view, sample)]) / spread
    stretches = np.vstack([ones, *scale_columns(view, sample)]) * errors
    span = Span([shifts, stretches, np.cumprod([errors] * 5, 0)[1:]], weights)
    left = span.without(moves / (unit * spread))
    return 1 / np.sqrt(2 * size * np.maximum(left**2 @ span.weights, 1e-300))
