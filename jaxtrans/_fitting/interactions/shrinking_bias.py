"""The error that shrinking the interactions leaves in an estimate, which no residual shows.

With A the regression's equations and λ the ridge, the coefficients are off by −A⁻¹·λ·c. The true c
is unknown, so this is given the variance that it has under c's prior.
"""

import numpy as np

from jaxtrans._core.interactions.variances import UNDETECTED
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._runtime.runner import to_host


class ShrinkingBias:
    def __init__(self, whole: Reduction, noise: float) -> None:
        """`noise` is σ²/n, on the working scale."""
        problem, count = whole.engine.problem, whole.engine.products
        operator, ridge = to_host((problem.linear.solved.operator, problem.design.blocks.ridge))
        assert ridge is not None
        ridge = ridge[-count:]
        self.whole = whole
        variances = noise * whole.engine.design_effects() * ridge * (1 + UNDETECTED * ridge)
        self.root = np.asarray(operator[:, -count:] * variances**0.5)

    def moves(self, gradients: np.ndarray) -> np.ndarray:
        """Independent parts of the bias, for each row of gradients in all of m's coefficients."""
        return self.whole.engine.padded(self.whole.for_engine(gradients)) @ self.root

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        return np.square(self.moves(gradients)).sum(-1)
