"""The stages that take rows to sums on the nodes, and coefficients back to the rows."""

from typing import NamedTuple

import jax
from jax import Array

from jaxtrans._core.design import basis as passes
from jaxtrans._core.design import products
from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.blocks import Blocks, entries
from jaxtrans._core.design.placement import Design
from jaxtrans._core.design.products import GramSums, RunSums
from jaxtrans._jax.indexing import Run, dot, hats, take_or_zero
from jaxtrans._jax.stages import inner_stage, light_stage


class Counts(NamedTuple):
    """Bᵀ·W·B."""

    matrix: Array
    own: tuple[Array, ...]  # its diagonal blocks, one stack for each of `Blocks.tables`

    @classmethod
    def of(cls, blocks: Blocks, matrix: Array) -> "Counts":
        own = (entries(tables.index, len(matrix)) for tables in blocks.tables)
        return cls(matrix, tuple(take_or_zero(matrix.ravel(), at) for at in own))


def _assemble(design: Design, sums: GramSums) -> Counts:
    return Counts.of(design.blocks, sums.matrix(design.blocks, design.basis))


@inner_stage
def binned_counts(design: Design, weights: Array) -> Counts:
    def chunk(basis: Basis, weights: Array) -> GramSums:
        return products.gram(design.blocks, basis, weights)

    return _assemble(design, design.layout.total(chunk, design.basis, weights))


@light_stage
def counts_pullback(design: Design, weights: Array, cotangent: Counts) -> Array:
    """The gradient in the weights of `cotangent`·`binned_counts`."""
    blocks = design.blocks
    _, pull_back = jax.vjp(lambda sums: _assemble(design, sums), GramSums.empty(blocks, weights))
    (sums,) = pull_back(cotangent)
    return design.layout.each(
        lambda basis, w: products.gram_transposed(blocks, basis, w, sums), design.basis, weights
    )


def binned_response(design: Design, weights: Array, z: Array, tilt: Array | None = None) -> Array:
    """Bᵀ·W·z."""

    def chunk(basis: Basis, weights: Array, z: Array) -> Array:
        return passes.project(design.blocks, basis, weights * z)

    return design.layout.total(chunk, design.basis.scaled(tilt), weights, z)


def cross_tabulate(design: Design, weights: Array, position: Array, nodes: int) -> Array:
    """Bᵀ·W·H, where H places the rows among the nodes of another grid."""

    def chunk(basis: Basis, weights: Array, position: Array) -> RunSums:
        cell, *sides = hats(position)
        return products.with_runs(design.blocks, basis, [Run(cell, sides).times(weights)], nodes)

    sums = design.layout.total(chunk, design.basis, weights, position)
    return sums.matrix(design.blocks, design.basis, nodes)


@inner_stage
def counts_between(first: Design, second: Design, weights: Array) -> Array:
    """B₁ᵀ·W·B₂."""

    def chunk(one: Basis, other: Basis, weights: Array) -> tuple[RunSums, Array]:
        return products.between((first.blocks, one), (second.blocks, other), weights)

    sums = first.layout.total(chunk, first.basis, second.basis, weights)
    one, other = ((design.blocks, design.basis) for design in (first, second))
    return products.between_matrix(one, other, *sums)


def at_rows(design: Design, coefficients: Array) -> Array:
    """B·coefficients."""
    return design.layout.each(
        lambda basis: passes.read(design.blocks, basis, coefficients), design.basis
    )


class Regression(NamedTuple):
    response: Array  # Bᵀ·W·z; empty unless the model is additive
    coefficients: Array
    residuals: Array
    effects: Array | None = None  # any that are absorbed
    terms: Array | None = None  # the fitted values without those


@inner_stage
def regress(
    design: Design, operator: Array, tilt: Array | None, weights: Array, z: Array
) -> Regression:
    """The additive regression of z. It is linear in z, so it serves z's derivatives too."""
    response = binned_response(design, weights, z, tilt)
    fit = dot(operator, response)
    residuals = design.layout.each(
        lambda basis, z: z - passes.read(design.blocks, basis, fit), design.basis, z
    )
    return Regression(response, fit, residuals)
