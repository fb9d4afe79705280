"""Surfaces whose rows lie along one curve, so that they have no second dimension to fit."""

import dataclasses

import numpy as np

from jaxtrans._data.sample import Sample
from jaxtrans._data.smooths import Smooth
from jaxtrans._fitting.redundancy.ties import find_ties
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options


def split_surfaces(sample: Sample, options: Options) -> tuple[Sample, Options]:
    """Write each such surface as two curves, one of which is then found to be redundant."""
    hosts, x, terms = Hosts(options.row_mesh), sample.x, sample.terms
    pairs = [x.surfaces[j : j + 2] for j in range(0, len(x.surfaces), 2)]

    def is_flat(pair: list[np.ndarray]) -> bool:
        constant = [low == high for low, high in map(hosts.ends, pair)]
        return any(constant) or bool(find_ties(pair, 2, hosts))

    flat = [k for k, pair in enumerate(pairs) if is_flat(pair)]
    if not flat or options.form.kind == "general":
        return sample, options
    given = options.smoother.bandwidth
    listed = isinstance(given, tuple) and len(given) == len(terms.smooth)
    widths = dict(zip(terms.smooth, given if listed else [1.0] * len(terms.smooth), strict=True))
    written, split = list(terms.written), [terms.smooth[len(x.smooth) + k] for k in flat]
    for surface in split:
        written.remove(surface)
        for axis, width in enumerate(np.broadcast_to(widths[surface], 2).tolist()):
            curve = Smooth(
                surface.variables[axis : axis + 1], bandwidths=surface.bandwidths[axis : axis + 1]
            )
            if curve.term not in (smooth.term for smooth in written):
                written.append(curve)
                widths[curve] = width
    values = terms.evaluate(sample.table)
    terms = dataclasses.replace(terms, written=written).settled(values, terms.levels, hosts)
    if listed:
        options = options.with_bandwidth(tuple(widths[smooth] for smooth in terms.smooth))
    return dataclasses.replace(sample, terms=terms, x=terms.encode(values)), options
