"""Smooth backfitting."""

from typing import ClassVar

from jax import Array

from jaxtrans._core.design.placement import Design, Weights
from jaxtrans._core.smoothers.binned import Counts, counts_pullback
from jaxtrans._core.smoothers.local import Local, matrices_pullback, smooth_matrices
from jaxtrans._core.smoothers.smoothing import LinearMap, SmootherOptions, Smoothing
from jaxtrans._core.smoothers.system import solve_pullback, solve_terms
from jaxtrans._jax.trees import record, setting


@setting
class Backfitting(SmootherOptions):
    """Smooth backfitting (Mammen, Linton and Nielsen 1999; Nielsen and Sperlich 2005).

    The additive m that minimises ∫ Σ_i w_i·(z_i − m(x))²·∏_j K_h(x_j, X_ij) dx, with each row's
    kernel normalised on the range of the data, or the local linear version of that.

    Args:
        degree: 1 for local linear, 0 for local constant.
        kernel: "quartic", "epanechnikov", "triweight" or "gaussian"; add "4" for fourth order.
            Or a symmetric function of u, written with `jax.numpy`, that need not integrate to one.
        bandwidth: h in K((x − X)/h) in the covariate's units, one number or one per smooth term;
            None for a quick automatic choice; "cv" for cross-validation; or "joint" to choose it
            together with θ.
        grid_size: nodes per covariate, if the default is not wanted.

    Examples:
        >>> smoother = jt.Backfitting(degree=0, bandwidth=[0.2, 0.3])
    """


def backfit(local: Local, design: Design, widths: Array, counts: Counts) -> LinearMap:
    matrices = smooth_matrices(local, design, widths, counts.own)
    how = {"coupled": True, "literal": not local.automatic}
    solved = solve_terms(design.blocks, counts.matrix, matrices, counts.matrix, **how)
    return LinearMap(solved, counts, matrices)


def backfit_pullback(
    local: Local,
    design: Design,
    widths: Array,
    linear: LinearMap,
    weights: Array,
    left: list[Array],
    right: list[Array],
) -> Array:
    """The gradient of Σ_k left_k·operator·right_k in the weights that the counts came from."""
    counts, literal = linear.counts, not local.automatic
    by_counts, by_matrices = solve_pullback(
        design.blocks, counts.matrix, linear.matrices, linear.solved, left, right, literal=literal
    )
    by_own = matrices_pullback(local, design, widths, counts.own, by_matrices)
    return counts_pullback(design, weights, Counts(by_counts, by_own))


@record
class Backfit(Smoothing):
    name: ClassVar[str] = "backfitting"
    settings: ClassVar[type[SmootherOptions]] = Backfitting
    backfits: ClassVar[bool] = True

    def linear_map(
        self, design: Design, widths: Array, weights: Weights, counts: Counts
    ) -> LinearMap:
        return backfit(self.local, design, widths, counts)
