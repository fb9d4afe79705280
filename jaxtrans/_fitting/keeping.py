"""What a record keeps of an engine's regression, in the terms that the user wrote."""

import dataclasses

import numpy as np
from jax import Array

from jaxtrans._core.blocks import Shape
from jaxtrans._core.outcome import Outcome
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.estimable import Estimable
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.runner import as_array, to_host


def by_term(freedom: Array, shape: Shape) -> list[float]:
    return [float(freedom[shape.block(term)].sum()) for term in range(shape.smooth)]


def bandwidths(engine: Engine) -> list[list[float]]:
    """Each bandwidth in its covariate's units; on an uneven grid, as it is in the middle."""
    grids, widths = engine.grids(), to_host(engine.problem.widths)

    def in_units(nodes: Array, used: float, share: float) -> float:
        middle, reach = (used - 1) / 2, min(share, 0.5) * (used - 1)
        low, high = np.interp([middle - reach, middle + reach], np.arange(len(nodes)), nodes)
        return float((high - low) / 2 * max(1, 2 * share))

    first, last = engine.shape.curves, engine.shape.smooth_columns
    curves = zip(grids.curves.nodes, widths[:first], strict=True)
    surfaces = zip(grids.surfaces.nodes, widths[first:last].reshape(-1, 2), strict=True)
    return [[in_units(nodes, float(grids.curves.used), share)] for nodes, share in curves] + [
        [in_units(nodes[a], float(grids.surfaces.used), shares[a]) for a in (0, 1)]
        for nodes, shares in surfaces
    ]


def predictor_of(
    whole: Reduction, theta: np.ndarray, outcome: Outcome, estimable: Estimable
) -> Predictor:
    x, engine = whole.sample.x, whole.engine
    predictor = Predictor(
        theta=theta,
        anchor=to_host(engine.problem.response.anchor),
        grids=whole.grids,
        coefficients=whole.restored(np.asarray(outcome.coefficients)),
        level=np.asarray(outcome.level),
        slope=np.asarray(outcome.slope),
        ranges=engine.ends([*x.smooth, *x.surfaces, *x.linear]),
        shape=whole.shape,
        estimable=estimable,
        family=whole.options.family,
        form=engine.options.form,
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
        ranges=engine.ends([*x.smooth, *x.surfaces, *x.linear]),
        shape=engine.scale_shape,
        estimable=Estimable([], []),
    )
    return dataclasses.replace(predictor, scale=scale)
