"""Smooth backfitting."""

from jax import Array

from jaxtrans._core.design import Design
from jaxtrans._core.smoothers.base import LinearMap, Smoother
from jaxtrans._core.smoothers.local import Bandwidths
from jaxtrans._core.smoothers.system import solve_terms
from jaxtrans._core.trees import setting


@setting
class Backfitting(Smoother):
    """Smooth backfitting (Mammen, Linton and Nielsen 1999; Nielsen and Sperlich 2005).

    The additive m that minimises ∫ Σ_i w_i·(z_i − m(x))²·∏_j K_h(x_j, X_ij) dx, with each row's
    kernel normalised on the range of the data, or the local linear version of that.

    Args:
        degree: 1 for local linear, 0 for local constant.
        kernel: "quartic", "epanechnikov", "triweight" or "gaussian"; add "4" for fourth order.
        bandwidth: h in K((x − X)/h) in the covariate's units, one number or one per smooth term;
            None for a quick automatic choice; "cv" for cross-validation; or "joint" to choose it
            together with θ.
        grid_size: nodes per covariate, if the default is not wanted.
    """

    def _linear_map(
        self, design: Design, widths: Bandwidths, weights: Array, counts: Array
    ) -> LinearMap:
        matrices = self._matrices(design, widths, counts)
        operator = solve_terms(design.shape, counts, matrices, literal=not self._automatic)
        return LinearMap(operator, counts)
