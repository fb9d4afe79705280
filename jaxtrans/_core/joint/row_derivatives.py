"""Each row's loss to second order in u: its errors, and ρ = log(Jacobian/share of gross errors).

Under the normal law the loss is e²/2 − ρ. Under the mixture it is −log v − log share, where
v = exp(ρ)·M(errors) + G, G is the row's likelihood as a gross error, and M is linear in the law's
table. With q = ∇log v, its gradient is −q and its Hessian q·qᵀ − ∇²v/v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.joint import mixture
from jaxtrans._core.joint.likelihood import Chunk, Likelihood, Parameters, runs_at, slope_of
from jaxtrans._jax.indexing import Run


class RowDerivatives(NamedTuple):
    losses: Array
    gradient: list[Array]
    hessian: list[list[Array]]
    table: list[Run]  # for each error: ∇log v in the table
    table_slopes: list[Run]  # and ∂∇v/∂e over v

    def table_along(self, step: list[Array], weights: Array) -> list[Run]:
        """How the weighted gradient in the table moves with a step in u."""
        if not self.table:
            return []
        shared = -weights * sum(map(jnp.multiply, self.gradient, step), step[-1])
        return [
            Run(start, [shared * v - weights * move * s for v, s in zip(own, slopes, strict=True)])
            for (start, own), (_, slopes), move in zip(self.table, self.table_slopes, step)  # noqa: B905
        ]


def row_derivatives(
    model: Likelihood, p: Parameters, u: list[Array], chunk: Chunk
) -> RowDerivatives:
    *errors, rho = u
    ones, zeros = jnp.ones_like(rho), jnp.zeros_like(rho)
    if chunk.gross is None:
        return RowDerivatives(
            errors[0] ** 2 / 2 - rho, [errors[0], -ones], [[ones, zeros], [zeros, zeros]], [], []
        )
    table, hardware, along = model.table(p), model.layout.hardware, [ones] * len(errors)

    def once(errors: list[Array]) -> tuple[list[Run], list[Run]]:
        return jax.jvp(lambda errors: runs_at(tuple(errors), chunk.ends), (errors,), (along,))

    # Each run follows its own error, so one derivative serves them all.
    (runs, slopes), (_, bends) = jax.jvp(once, (errors,), (along,))
    slopes, bends = (
        [Run(run.start, moved.factors) for run, moved in zip(runs, each, strict=True)]
        for each in (slopes, bends)
    )
    mass = sum(mixture.read(run, table, hardware) for run in runs)
    slope = slope_of(rho + p.logs[0])
    likelihood = jnp.where(mass > 0, mass, 0) * slope + jnp.exp(p.logs[0]) * chunk.gross
    factor = slope * (1 / likelihood)
    usable = jnp.where(mass > 0, factor, 0)
    first, second = (
        [usable * mixture.read(run, table, hardware) for run in each] for each in (slopes, bends)
    )
    scores, count = [*first, usable * mass], len(errors)
    hessian = [[a * b for b in scores] for a in scores]
    for k, score in enumerate(scores):
        hessian[k][count] = hessian[count][k] = score * (scores[-1] - 1)
    for k, bend in enumerate(second):
        hessian[k][k] -= bend
    tables = ([run.times(factor) for run in each] for each in (runs, slopes))
    return RowDerivatives(-jnp.log(likelihood), [-q for q in scores], hessian, *tables)
