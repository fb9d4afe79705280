"""The estimated fixed effects: normalised for prediction, and labelled for the user."""

import itertools

import numpy as np
import pandas as pd

from jaxtrans._data import times
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._prediction.absorbed_effects import AbsorbedEffects
from jaxtrans._prediction.estimable import Relation
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts


def _connected(first: Way, second: Way, hosts: Hosts) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of groups that rows link two factors' levels into, and each level's group."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = np.column_stack([first.codes, second.codes + first.size])
    links = hosts.joined(np.unique(links, axis=0)) if hosts.several else links
    graph = coo_array((np.ones(len(links), bool), links.T), (first.size + second.size,) * 2)
    count, groups = connected_components(graph, directed=False)
    return count, groups[: first.size], groups[first.size :]


def effects_of(
    sample: Sample, values: list[np.ndarray], hosts: Hosts
) -> tuple[AbsorbedEffects, list[Relation]]:
    """With every factor but the units centred in each connected group.

    The relations are broken by a row whose levels lie in different groups.
    """
    ways, names = sample.x.absorbed, [variable.short_label for variable in sample.terms.absorbed]
    weights = sample.weights
    weights = None if weights is None else weights / hosts.ends(weights)[1]
    totals = [way.totals(weights, hosts) for way in ways]
    squares = totals if weights is None else [way.totals(weights**2, hosts) for way in ways]
    values, relations, most = [table.copy() for table in values], [], 1
    for j, k in itertools.combinations(range(len(ways)), 2):
        count, first, second = _connected(ways[j], ways[k], hosts)
        if j == 0:
            means = np.bincount(second, totals[k] * values[k]) / np.bincount(second, totals[k])
            values[0] += means[first]
            values[k] -= means[second]
        if count > 1:
            tables = [np.zeros(way.size, np.int32) for way in ways]
            tables[j], tables[k] = first, -second
            none, levels = np.zeros(0), np.zeros(1 + sum(sample.x.levels))
            name = f"{names[j]} and {names[k]}"
            relations.append(Relation(name, levels, none, none, 0.5, tuple(tables)))
        most = max(most, count)
    noise = [square / total**2 for square, total in zip(squares, totals, strict=True)]
    usual = sum(float(np.average(v, weights=total)) for v, total in zip(noise, totals, strict=True))
    return AbsorbedEffects(values, noise, usual, most), relations


def _index(terms: Terms, variable: Variable) -> pd.Index:
    """Labels that were numbers are numbers again."""
    index = pd.Index(terms.levels[variable.code], name=variable.short_label)
    is_number = terms.clocks.get(variable.short_label) == times.NUMBER
    return pd.Index(pd.to_numeric(index), name=index.name) if is_number else index


def fixed_effects(
    terms: Terms, predictor: Predictor, factors: list[Variable]
) -> dict[str, pd.Series]:
    """Those of some `factors`, on the scale of Λ. The one with the most levels has the constant.

    That is m where the curves, the linear columns and the other factors are 0, and every other
    category is at its base.
    """
    shape, grids, values = predictor.shape, predictor.grids, predictor.coefficients
    blocks = (values[shape.block(shape.smooth + k)] for k in range(len(shape.levels)))
    tables = dict(zip(terms.categorical, blocks, strict=True))
    tables |= dict(
        zip(terms.absorbed, predictor.effects.values if predictor.effects else (), strict=True)
    )
    slopes = values[shape.size - shape.linear :] / grids.linear_scale
    constant = values[shape.starts[-1]] - slopes @ grids.linear_centre
    constant += sum(table[0] for variable, table in tables.items() if variable not in factors)
    units = max(factors, key=lambda variable: len(tables[variable]))
    return {
        variable.short_label: pd.Series(
            predictor.transformed(tables[variable] + constant)
            if variable == units
            else predictor.slope * tables[variable],
            _index(terms, variable),
            name="effect",
        )
        for variable in factors
    }
