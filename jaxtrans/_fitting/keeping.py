"""What a record keeps of an engine's regression, in the terms that the user wrote."""

import dataclasses

import numpy as np
from jax import Array

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.results.outcome import Interaction, Outcome
from jaxtrans._data.columns import Modifier
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.interactions.tried import candidates_of
from jaxtrans._fitting.panels.estimates import effects_of
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.estimable import Estimable
from jaxtrans._prediction.pair_effects import PairEffects
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.runner import as_array, to_host


def by_term(freedom: Array | np.ndarray, shape: Shape) -> list[float]:
    return [float(freedom[shape.block(term)].sum()) for term in range(shape.smooth)]


def bandwidths(engine: Engine) -> list[list[float]]:
    """Each bandwidth in its covariate's units; on an uneven grid, as it is in the middle."""
    grids, widths = engine.grids(), to_host(engine.problem.widths)

    def in_units(nodes: Array, used: float, share: float) -> float:
        middle, reach = (used - 1) / 2, min(share, 0.5) * (used - 1)
        low, high = np.interp([middle - reach, middle + reach], np.arange(len(nodes)), nodes)
        return float((high - low) / 2 * max(1, 2 * share))

    shares = iter(widths)  # one for each smooth column
    found = [
        [in_units(axis, float(axes.used), next(shares)) for axis in np.atleast_2d(nodes)]
        for axes in (grids.curves, grids.surfaces)
        for nodes in axes.nodes
    ]
    terms = engine.sample.terms.smooth
    return [list(smooth.bandwidths) or widths for smooth, widths in zip(terms, found, strict=True)]


def spacings(whole: Reduction) -> list[list[float]]:
    """The usual gap between neighbouring values of each smooth term's covariates."""
    x, hosts = whole.sample.x, whole.engine.hosts

    def gap(column: np.ndarray) -> float:
        gaps = np.diff(np.unique(hosts.joined(column[:: 1 + len(column) // 5000])))
        return float(np.median(gaps)) if len(gaps) else 0.0

    columns = list(map(Modifier.among, x.modifiers, x.smooth + x.surfaces))
    return [[gap(columns[j]) for j in own] for own in whole.axes]


def pair_effects(engine: Engine, found: Interaction) -> PairEffects:
    """Without the spare places, which come last."""
    assert engine.plan.pairing is not None
    axes, tables, kept, centring, means, _ = engine.crossing()
    owner = engine.plan.pairing.owner
    shape, used = candidates_of(engine.sample.terms).shape, np.asarray(kept.is_used)
    return PairEffects(
        np.asarray(axes.origin[:, None] + axes.nodes[: shape.curves, : shape.grid]),
        [np.array(tables[shape.block(j), owner == j].T) for j in range(shape.sparse)],
        np.asarray(kept.first[used]),
        np.asarray(kept.second[used]),
        np.asarray(centring[used][:, owner >= 0]),
        np.asarray(means[used]),
        np.asarray(found.coefficients[used]),
        np.asarray(found.freedom[used]),
    )


def predictor_of(
    whole: Reduction, theta: np.ndarray, outcome: Outcome, estimable: Estimable
) -> Predictor:
    x, engine = whole.sample.x, whole.engine
    effects = None
    if outcome.absorption is not None:
        tables = np.split(outcome.absorption.effects, np.cumsum(engine.shape.absorbed)[:-1])
        effects, groups = effects_of(whole.sample, tables, engine.hosts)
        estimable = estimable._replace(relations=estimable.relations + groups)
    predictor = Predictor(
        theta=theta,
        anchor=to_host(engine.problem.response.anchor),
        grids=whole.grids,
        coefficients=whole.restored(np.asarray(outcome.coefficients)),
        level=np.asarray(outcome.level),
        slope=np.asarray(outcome.slope),
        ranges=x.ranges(engine.hosts),
        shape=whole.shape,
        estimable=estimable,
        family=whole.options.family,
        form=engine.options.form,
        effects=effects,
        interactions=outcome.interaction and pair_effects(engine, outcome.interaction),
        batching=engine.options.batching,
    )
    if outcome.varying is None or whole.sample.scale is None:
        return predictor
    x = whole.sample.scale
    scale = dataclasses.replace(
        predictor,
        # log σ has no units.
        anchor=predictor.anchor._replace(unit=as_array(np.array(1.0))),
        slope=np.array(1.0),
        grids=engine.scale_grids(),
        coefficients=np.asarray(outcome.varying.coefficients),
        ranges=x.ranges(engine.hosts),
        shape=engine.scale_shape,
        estimable=Estimable([], []),
        interactions=None,
    )
    return dataclasses.replace(predictor, scale=scale)
