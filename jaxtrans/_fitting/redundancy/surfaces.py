"""Surfaces whose rows lie along one curve, so that they have no second dimension to fit."""

import dataclasses

import numpy as np

from jaxtrans._data.sample import Sample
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
    given, curves = options.smoother.bandwidth, len(x.smooth)
    listed = isinstance(given, tuple) and len(given) == len(terms.smooth)
    widths = given if listed else [1.0] * len(terms.smooth)
    found = dict(zip(terms.curves, zip(x.smooth, widths, strict=False), strict=True))
    for k in flat:
        both = zip(pairs[k], np.broadcast_to(widths[curves + k], 2).tolist(), strict=True)
        found |= {v: own for v, own in zip(terms.surfaces[k], both, strict=True) if v not in found}
    rest = [k for k in range(len(pairs)) if k not in flat]
    smooth = [*((variable,) for variable in found), *(terms.surfaces[k] for k in rest)]
    x = x._replace(
        smooth=[column for column, _ in found.values()],
        surfaces=[column for k in rest for column in pairs[k]],
    )
    if listed:
        options = options.with_bandwidth(
            (*(h for _, h in found.values()), *(given[curves + k] for k in rest))
        )
    return dataclasses.replace(
        sample, terms=dataclasses.replace(terms, smooth=smooth), x=x
    ), options
