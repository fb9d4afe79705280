"""The size of every pair's interaction, and a map of each of the strongest."""

import numpy as np
import pandas as pd

from jaxtrans._data.language.partners import labels_of
from jaxtrans._data.sample import Sample
from jaxtrans._fitting.checking.view import View
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.interactions.tried import candidates_of
from jaxtrans._prediction.pair_effects import PairEffects
from jaxtrans._prediction.pair_maps import MapAxis, PairMap, TriedPair

_MOST_MAPS = 6
_NONE = 1e-4  # of the errors' spread: less is what rounding leaves of a redundant pair
_FOUND = 4.0  # times σ²/n: the mean square of one coefficient that is two standard errors from 0
_FEWEST_CELLS, _MOST_CELLS, _ROWS_TO_A_CELL = 6, 32, 10


def _cells(
    sample: Sample, view: View, effects: PairEffects, covariate: int, column: np.ndarray
) -> MapAxis:
    assert sample.x.paired is not None
    if covariate >= len(effects.nodes):
        return MapAxis(covariate, np.arange(sample.x.paired.levels[covariate - len(effects.nodes)]))
    count = int(np.clip((sample.n / _ROWS_TO_A_CELL) ** 0.5, _FEWEST_CELLS, _MOST_CELLS))
    values, nodes = np.unique(view.column(column)), effects.nodes[covariate]
    if len(values) <= count:
        return MapAxis(covariate, values)
    edges = np.interp(np.linspace(0, len(nodes) - 1, count + 1), np.arange(len(nodes)), nodes)
    # A stretch that is narrower than the gap between whole numbers would be empty by chance.
    if (values % 1 == 0).all():
        edges = np.unique(np.r_[values[0] - 1, np.floor(edges[1:-1]), values[-1]]) + 0.5
    return MapAxis(covariate, (edges[1:] + edges[:-1]) / 2, edges)


def _map(sample: Sample, view: View, effects: PairEffects, pair: tuple[int, int]) -> PairMap:
    assert sample.x.paired is not None
    columns = sample.x.paired.smooth + sample.x.paired.categorical
    first, second = (_cells(sample, view, effects, j, columns[j]) for j in pair)
    shape = len(first.points), len(second.points)
    cell = np.ravel_multi_index((first.of(columns[pair[0]]), second.of(columns[pair[1]])), shape)
    rows = view.hosts.total(np.bincount(cell, None, shape[0] * shape[1]))
    axes = (effects.position(each.covariate, each.points) for each in (first, second))
    values = effects.surface(pair, *(grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")))
    return PairMap(first, second, values.reshape(shape), rows.reshape(shape))


def tried_pairs(
    sample: Sample, view: View, effects: PairEffects, estimate: Estimate, design_effects: np.ndarray
) -> list[TriedPair]:
    """The strongest first."""
    deviation, noise = estimate.scale, estimate.scale**2 / estimate.size
    labels, owners, found = labels_of(sample.terms.partners), effects.pairs, {}
    products = view.hosts.joined(effects.jacobian(sample.x.take(view.positions)))
    for pair in candidates_of(sample.terms).pairs:
        own = np.flatnonzero((owners == pair).all(1))
        values = products[:, own] @ effects.coefficients[own]
        size, freedom = float(np.mean(view.weights * values**2) ** 0.5), effects.freedom[own].sum()
        if size < _NONE * deviation:
            size = freedom = 0.0
        names = (labels[pair[0]], labels[pair[1]])
        is_found = size**2 > _FOUND * noise * float(design_effects[own].max(initial=1))
        found[pair] = TriedPair(*names, size, size / deviation, float(freedom), len(own), is_found)
    order = sorted(found, key=lambda pair: -found[pair].size)
    for pair in (pair for pair in order[:_MOST_MAPS] if found[pair].products):
        found[pair] = found[pair]._replace(picture=_map(sample, view, effects, pair))
    return [found[pair] for pair in order]


def frame_of(pairs: list[TriedPair], unit: float) -> pd.DataFrame:
    """`unit` takes the working scale to that of the coefficients."""
    rows = [(p.first, p.second, p.size * unit, p.relative, p.freedom) for p in pairs]
    index = pd.Index([pair.name for pair in pairs], name="pair")
    return pd.DataFrame(rows, index, ["first", "second", "size", "relative", "edf"])
