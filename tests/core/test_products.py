"""Products of the basis against those of the matrix that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrans._core.design import products
from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.blocks import Shape
from jaxtrans._jax.indexing import Run
from jaxtrans._runtime.sizing.numbering import blocks_of
from jaxtrans._runtime.sizing.size_classes import SizeClass
from tests.designs import jit

ROWS, PADDED = 40, SizeClass(4, 20, 8, 48, True)


def placed(rng, curves, levels, linear):
    """The blocks and the basis in a size class, and the literal matrix."""
    shape = Shape(curves, 0, levels, linear, 5, 2)
    position, share = np.zeros((4, ROWS)), np.ones((4, ROWS))
    matrix, columns = np.zeros((ROWS, 48)), np.zeros((20, ROWS))
    for j, (start, size) in enumerate(zip(shape.starts, shape.sizes, strict=False)):
        position[j] = start + (
            rng.uniform(0, 4, ROWS) if j < curves else rng.integers(size, size=ROWS)
        )
        share[j] = rng.normal(size=ROWS) if j else 1
        matrix += share[j, :, None] * np.maximum(1 - abs(position[j, :, None] - np.arange(48)), 0)
    columns[:linear] = rng.normal(size=(linear, ROWS))
    matrix[:, shape.starts[-1] : shape.size] = np.c_[np.ones(ROWS), columns[:linear].T]
    return (blocks_of(shape, PADDED), Basis(position, share, columns)), matrix


@jit
def all_of(first, second, weights, run):
    def gram(weights):
        return products.gram(*first, weights)

    sums = gram(weights)
    cotangent = jax.tree.map(jnp.sin, sums)
    change = jax.tree.map(jnp.vdot, cotangent, gram(weights**2))
    return (
        sums.matrix(*first),
        products.between_matrix(first, second, *products.between(first, second, weights)),
        products.with_runs(*first, [run], 9).matrix(*first, 9),
        products.gram_transposed(*first, weights, cotangent) @ weights**2 / sum(change),
    )


SHAPES = [(2, (3,), 0), (1, (), 1), (2, (2, 4), 19), (0, (), 3), (0, (), 0)]


@pytest.mark.parametrize("one", SHAPES)
@pytest.mark.parametrize("other", SHAPES)
@pytest.mark.card
def test_the_products_are_those_of_the_matrices(one, other):
    rng = np.random.default_rng(0)
    (first, A), (second, B), weights = placed(rng, *one), placed(rng, *other), rng.random(ROWS)
    run, V = (
        Run(rng.integers(6, size=ROWS, dtype=np.int32), list(rng.random((4, ROWS)))),
        np.zeros((ROWS, 9)),
    )
    for j, factor in enumerate(run.factors):
        V[np.arange(ROWS), run.start + j] = factor
    expected = (A.T * weights @ A, A.T * weights @ B, A.T @ V, 1)
    for found, wanted in zip(all_of(first, second, weights, run), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)
