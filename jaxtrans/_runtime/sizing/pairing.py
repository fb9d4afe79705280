"""The features of the covariates that may interact, and how many of their products are kept."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.interactions.features import (
    INDICATOR,
    LINE,
    MAIN,
    SWITCH,
    WAVE,
    WAVES,
    Pairing,
)
from jaxtrans._errors import InputError
from jaxtrans._jax.loops import Fixed
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing.numbering import blocks_of
from jaxtrans._runtime.sizing.size_classes import SizeClass, joint_class, rounded_up

NODES = 48
_MOST_INDICATORS = 32  # a category with more levels interacts through its main effect alone
_MOST_PRODUCTS, _FEWEST_PRODUCTS, _MOST_NUMBERS = 256, 16, 2**29
MOST_COVARIATES = 64
_DECAY = 1.25  # the k-th wave has the size k^−_DECAY


class Candidates(NamedTuple):
    """The covariates that may interact: curves, of which the last are `lines`, and categories."""

    terms: Shape
    lines: int
    held: frozenset[tuple[int, int]]  # the pairs that are not tried, the earlier one first

    @property
    def shape(self) -> Shape:
        return dataclasses.replace(self.terms, grid=NODES, side=2)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        every = itertools.combinations(range(self.terms.sparse), 2)
        return [pair for pair in every if pair not in self.held]

    def check(self) -> None:
        if self.terms.sparse > MOST_COVARIATES:
            raise InputError(
                f"interactions= would pair {self.terms.sparse} covariates, and the limit is "
                f"{MOST_COVARIATES}. Give it the ones among which to look."
            )
        if not self.pairs:
            raise InputError(
                "interactions= needs two covariates that no term of the model joins already, and "
                "there are none. Add a covariate, or leave out interactions=."
            )

    def size_class(self, rows: int, padded_rows: int) -> SizeClass:
        return joint_class(self.shape, rows, padded_rows, NODES)._replace(linear=0)

    def features(self, covariate: int) -> Iterator[tuple[int, np.ndarray]]:
        """The kind of each, and its table before it is centred."""
        terms, axis = self.terms, np.linspace(0, 1, NODES)
        if covariate >= terms.curves:
            levels = np.eye(terms.levels[covariate - terms.curves], _MOST_INDICATORS + 1)
            yield (SWITCH, levels[:, 0]) if len(levels) <= 2 else (MAIN, np.ones(len(levels)))
            if 2 < len(levels) <= _MOST_INDICATORS:
                yield from ((INDICATOR, column) for column in levels.T[: len(levels)])
        elif covariate >= terms.curves - self.lines:
            yield LINE, np.ones(NODES)
        elif terms.periods and terms.periods[covariate]:
            yield MAIN, np.ones(NODES)
            for k, wave in itertools.product(range(1, WAVES + 1), (np.cos, np.sin)):
                yield WAVE, 2**0.5 * k**-_DECAY * wave(2 * np.pi * k * axis)
        else:
            yield from [(MAIN, np.ones(NODES)), (WAVE, 12**0.5 * axis)]
            for k in range(2, WAVES + 1):
                yield WAVE, 2**0.5 * k**-_DECAY * np.cos(np.pi * k * axis)

    def columns(self, rows: int) -> int:
        """Each takes a number in every row."""
        counts = [len(list(self.features(j))) for j in range(self.terms.sparse)]
        # The first round gives one place to the square of the fit.
        wanted = rounded_up(1 + sum(counts[j] * counts[k] for j, k in self.pairs), _FEWEST_PRODUCTS)
        return min(wanted, _MOST_PRODUCTS, max(_MOST_NUMBERS // rows // 16 * 16, _FEWEST_PRODUCTS))


def _anchoring(shape: Shape, size: int, dtype: DTypeLike) -> np.ndarray:
    matrix = np.eye(size) * (1e-7 if np.dtype(dtype) == np.float64 else 1e-5)
    seam = np.eye(NODES)[0] - np.eye(NODES)[-1]
    for curve in np.flatnonzero(shape.periods).tolist():
        matrix[shape.block(curve), shape.block(curve)] += 100 * np.outer(seam, seam)
    return matrix.astype(dtype)


@functools.lru_cache(16)
def pairing_of(
    candidates: Candidates, size_class: SizeClass | None, columns: int, dtype: DTypeLike
) -> Pairing:
    shape, blocks = candidates.shape, blocks_of(candidates.shape, size_class, np.dtype(dtype))
    found = [
        (covariate, kind, rank, table)
        for covariate in range(shape.sparse)
        for rank, (kind, table) in enumerate(candidates.features(covariate))
    ]
    count = max(len(found), 4) if size_class is None else rounded_up(len(found), 32)
    count = max(count, int(np.ceil(columns**0.5)))
    numbers, tables = np.full((3, count), -2, np.int32), np.zeros((len(blocks.kind), count), dtype)
    for place, (covariate, kind, rank, table) in enumerate(found):
        numbers[:, place], tables[shape.block(covariate), place] = (covariate, kind, rank), table
    tried = np.zeros((shape.sparse + 2,) * 2, bool)
    tried[tuple(np.transpose(candidates.pairs))] = True
    allowed, anchoring = (
        tried[np.ix_(numbers[0], numbers[0])],
        _anchoring(shape, len(tables), dtype),
    )
    owner, kinds, ranks = map(as_array, numbers)
    given = (as_array(tables), owner, kinds, ranks, as_array(allowed), as_array(anchoring))
    return Pairing(blocks, *given, Fixed(columns))
