"""Given, automatic and cross-validated bandwidths: one for each sparse column's axis, as a
share of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.basis import Basis, read_column
from jaxtrans._core.design.blocks import SparseColumns, Tables
from jaxtrans._core.design.placement import Axes, Design, Weights
from jaxtrans._core.smoothers.backfitting import backfit
from jaxtrans._core.smoothers.binned import Counts, Regression, regress
from jaxtrans._core.smoothers.local import Local, smooth_matrices, term_bytes
from jaxtrans._core.smoothers.smoothing import Smoothing
from jaxtrans._core.smoothers.system import Solved
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot, take_or_zero
from jaxtrans._jax.loops import pick, stacked
from jaxtrans._jax.stages import row_stage, small_stage, stage

_RULE = 0.45  # kernel spread on the unit axis at n = 1
_PENALTY = 3  # per degree of freedom; Mallows's 2 narrows too often on noise
_UNDERSMOOTH, _UNDERSMOOTH_RATE = 0.8, -0.08
_PILOT = 0.4  # narrow enough to see the curvature that the rule of thumb would hide
_SWEEPS = 3
# Logarithms of the factors on the rule of thumb that are tried.
_QUICK_LADDER = tuple(-0.3 * k for k in range(9))
_CV_LADDER = tuple(1.1 - 0.22 * k for k in range(18))

_Rows = tuple[Array, Array | None]  # their effective number, and `Design.support`


@stage
def _given(bandwidths: Array, axes: Axes) -> Array:
    last = jnp.take_along_axis(axes.nodes, axes.used[:, None].astype(jnp.int32) - 1, 1)[:, 0]
    return bandwidths / jnp.where(axes.used > 0, last - axes.nodes[:, 0], 1)


def _rows_of(size: Array, support: Array | None) -> Array:
    """How many rows each sparse column applies to."""
    return size if support is None else jnp.maximum(size * support, 1)


def rule_of_thumb(local: Local, sparse: SparseColumns, size: Array, support: Array | None) -> Array:
    """The widest automatic bandwidths: those for data that show no curvature."""
    # The curves of a category's levels count as one term between them.
    terms = jnp.asarray(sparse.smooth_terms, size.dtype)
    terms = terms if support is None else terms - (1 - support).sum()
    rows = _rows_of(size, support) / jnp.maximum(terms, 1)
    rates = jnp.full(len(sparse.start), 1 / 5, size.dtype)
    rates = rates if sparse.half is None else jnp.where(sparse.half > 0, 1 / 6, rates)
    return _RULE / local.kernel.spread * rows**-rates


@small_stage
def _candidates(
    local: Local, sparse: SparseColumns, rows: _Rows, *, ladder: tuple[float, ...]
) -> tuple[Array, Array]:
    """The pilot's bandwidths, and those at each rung of a ladder."""
    widest = rule_of_thumb(local, sparse, *rows)
    return _PILOT * widest, jnp.exp(jnp.array(ladder, widest.dtype))[:, None] * widest


class _Pilot(NamedTuple):
    """Some terms of a backfitting fit, each of which is then refitted alone at other bandwidths."""

    fit: Array  # (terms, nodes)
    partial: Array  # the binned partial residuals of each term
    own: Array  # the diagonal blocks of the counts
    noise: Array  # the variance of the errors over the effective number of rows

    def refit(self, estimate: Array) -> tuple[Array, Array]:
        """The new fit, and each node's share of its degrees of freedom."""
        return (estimate * self.partial[:, None]).sum(-1), (estimate * self.own).sum(-1)


@row_stage
def _summarise_pilot(
    design: Design, weights: Weights, counts: Counts, freedom: Array, z: Array, found: Regression
) -> tuple[_Pilot, ...]:
    layout, size, fit = design.layout, weights.size, found.coefficients
    left = found.response - dot(counts.matrix, fit)
    square = layout.mean(z * z, weights.values)
    error = square - dot(fit, found.response + left)
    error = jnp.maximum(error, 0) + 1e3 * jnp.finfo(z.dtype).eps * square
    noise = error / jnp.maximum(size - freedom.sum(), size / 4)

    def of(tables: Tables, own: Array) -> _Pilot:
        mine, rest = (take_or_zero(v, tables.index) for v in (fit, left))
        return _Pilot(mine, rest + (own * mine[:, None]).sum(-1), own, noise)

    return tuple(map(of, design.blocks.tables, counts.own))


def _pilot(
    design: Design, weights: Weights, counts: Counts, solved: Solved, z: Array
) -> tuple[tuple[_Pilot, ...], Array]:
    """The pilot's terms and its residuals."""
    found = regress(design, solved.operator, None, weights.values, z)
    return _summarise_pilot(design, weights, counts, solved.freedom, z, found), found.residuals


def _averaged(tables: tuple[Tables, ...], scores: list[Array], rungs: Array) -> Array:
    """Each term's geometric mean of the rungs, with weights exp(−score)."""
    by_column = jnp.zeros_like(rungs)
    for group, score in zip(tables, scores, strict=True):
        by_column = by_column.at[:, group.sparse].set(score[..., None], mode="drop")
    return jnp.exp((jax.nn.softmax(-by_column, axis=0) * jnp.log(rungs)).sum(0))


@small_stage
def _penalised_error(pilot: _Pilot, estimate: Array) -> Array:
    fit, freedom = pilot.refit(estimate)
    # Written as a change from the pilot, so that no large sums cancel.
    both = (pilot.own * (fit + pilot.fit)[:, None]).sum(-1)
    change = (fit - pilot.fit) * (both - 2 * pilot.partial)
    return (change / jnp.where(pilot.noise > 0, pilot.noise, 1) + _PENALTY * freedom).sum(1) / 2


@small_stage
def _undersmoothed(
    tables: tuple[Tables, ...], scores: list[Array], rungs: Array, rows: _Rows
) -> Array:
    # θ̂ is root-n consistent only if the bias of m̂ is o(n^(−1/2)), which needs h = o(n^(−1/4)).
    factor = _UNDERSMOOTH * (_rows_of(*rows) / 100) ** _UNDERSMOOTH_RATE
    return factor * _averaged(tables, scores, rungs)


def _rungs_at_once(design: Design, counts: Counts, row_bytes: int = 0) -> int:
    matrices = sum(t.index.shape[0] * term_bytes(t, counts.matrix) for t in design.blocks.tables)
    return design.layout.lanes(matrices + row_bytes * design.layout.chunk_rows)


def for_pilot(local: Local, design: Design, weights: Weights) -> Array:
    rows = (weights.size, design.support)
    return _candidates(local, design.blocks.sparse, rows, ladder=_QUICK_LADDER)[0]


@small_stage
def _noisier(pilots: tuple[_Pilot, ...], factors: list[Array]) -> tuple[_Pilot, ...]:
    both = zip(pilots, factors, strict=True)
    return tuple(pilot._replace(noise=pilot.noise * factor[:, None]) for pilot, factor in both)


def quick(
    smoothing: Smoothing,
    design: Design,
    weights: Weights,
    counts: Counts,
    z: Array,
    noise: list[Array] | None = None,
    pilot: Solved | None = None,
) -> Array:
    """The given bandwidths, or the rule of thumb narrowed where the pilot response z is curved.

    Every term scores a ladder of bandwidths by penalised squared error, from the binned sums alone.
    Averaging over the ladder by score, rather than taking the best, keeps the choice smooth in z.
    `noise` has a factor on the errors' variance for each term. The `pilot` regression, at the
    bandwidths of `for_pilot`, is by default backfitting.
    """
    if smoothing.given is not None:
        return _given(smoothing.given, design.placement.axes)
    local, blocks, rows = smoothing.local, design.blocks, (weights.size, design.support)
    first, rungs = _candidates(local, blocks.sparse, rows, ladder=_QUICK_LADDER)
    if not blocks.tables:
        return first
    pilot = pilot or backfit(local, design, first, counts).solved
    pilots, _ = _pilot(design, weights, counts, pilot, z)
    pilots = pilots if noise is None else _noisier(pilots, noise)

    def score(widths: Array) -> list[Array]:
        matrices = smooth_matrices(local, design, widths, counts.own)
        return [_penalised_error(p, m.estimate) for p, m in zip(pilots, matrices, strict=True)]

    scores = stages.over(score, rungs, _rungs_at_once(design, counts))
    return _undersmoothed(blocks.tables, scores, rungs, rows)


@stage
def _left_out_error(
    design: Design, tables: Tables, weights: Array, residuals: Array, pilot: _Pilot, estimate: Array
) -> Array:
    fit, freedom = pilot.refit(estimate)
    mass = pilot.own.sum(-1)
    # A row on the last node reads one entry beyond it.
    changes, leverages = (
        jnp.pad(table, ((0, 0), (0, 1)))
        for table in (fit - pilot.fit, freedom / jnp.where(mass > 0, mass, 1))
    )

    def chunk(basis: Basis, weights: Array, residuals: Array) -> Array:
        squared = basis.squared(design.blocks.sparse)

        def error(term: Array) -> Array:
            sparse, start = pick(tables.sparse, term), pick(tables.index, term)[0]
            change, own = (
                sum(read_column(rows, j, pick(stack, term), start) for j in sparse)
                for rows, stack in ((basis, changes), (squared, leverages))
            )
            return dot(((residuals - change) / jnp.maximum(1 - weights * own, 0.1)) ** 2, weights)

        return stacked(tables.count, len(fit), error)

    return design.layout.total(chunk, design.basis, weights, residuals)


@small_stage
def _least_error(
    tables: tuple[Tables, ...], errors: list[Array], rungs: Array, size: Array
) -> Array:
    # One row's worth of temperature: the minimum, with near-ties shared.
    tiny = jnp.finfo(size.dtype).tiny
    return _averaged(tables, [size * (e / jnp.maximum(e.min(0), tiny) - 1) for e in errors], rungs)


def cross_validated(
    local: Local, design: Design, weights: Weights, counts: Counts, z: Array
) -> Array:
    """One bandwidth per term by leave-one-out cross-validation (Nielsen and Sperlich 2005).

    As there, each term minimises the leave-one-out error of its own partial residuals while the
    others stay fixed, and the backfitting is then repeated with the new bandwidths.
    """
    tables, rows = design.blocks.tables, (weights.size, design.support)
    first, rungs = _candidates(local, design.blocks.sparse, rows, ladder=_CV_LADDER)

    def sweep(widths: Array) -> Array:
        solved = backfit(local, design, widths, counts).solved
        pilots, residuals = _pilot(design, weights, counts, solved, z)

        def error(widths: Array) -> list[Array]:
            matrices = smooth_matrices(local, design, widths, counts.own)
            return [
                _left_out_error(design, group, weights.values, residuals, pilot, found.estimate)
                for group, pilot, found in zip(tables, pilots, matrices, strict=True)
            ]

        errors = stages.over(error, rungs, _rungs_at_once(design, counts, 2 * z.dtype.itemsize))
        return _least_error(tables, errors, rungs, weights.size)

    return stages.times(_SWEEPS, sweep, first) if tables else first


def chosen(
    smoothing: Smoothing, design: Design, weights: Weights, counts: Counts, z: Array
) -> Array:
    """The bandwidths for one response, as the smoother's options ask."""
    if smoothing.choice is None:
        return quick(smoothing, design, weights, counts, z)
    return cross_validated(smoothing.local, design, weights, counts, z)
