"""Finding a category beside which backfitting would flatten a curve."""

import numpy as np

from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.sample import Sample
from jaxtrans._runtime.hosts import Hosts, some_rows
from jaxtrans._runtime.options import Options

# Of a covariate's variance. With more of it within the levels, a curve keeps nearly all its bends.
_LEAST_WITHIN = 0.25
_CONSTANT = 1e-12  # a curve with a smaller share is redundant, and is left out
_FEWEST_LEVELS = 8  # fewer cannot imitate a curve
_SURVEYED_ROWS = 20_000
_ROWS_TO_A_LEVEL = 20


def _share_within(column: np.ndarray, way: Way, hosts: Hosts) -> float:
    sizes = np.maximum(way.totals(None, hosts), 1)
    sums = way.totals(column, hosts)
    within = column - (sums / sizes)[way.codes]
    about_mean = column - sums.sum() / hosts.total(len(column))
    left, whole = hosts.total([within @ within, about_mean @ about_mean])
    return float(left / whole) if whole else 1.0


def flattening_category(sample: Sample, options: Options) -> int | None:
    """The one within whose levels some curve's covariate moves least, if that matters."""
    x = sample.x
    is_backfitted = options.smoothing.backfits and options.form.is_additive
    if not (is_backfitted and x.levels and x.modifiers) or x.absorbed:
        return None
    hosts = Hosts(options.row_mesh)
    most = max(_SURVEYED_ROWS, _ROWS_TO_A_LEVEL * max(x.levels))
    rows = some_rows(len(sample.y), sample.n, most)
    columns = [column[rows] for column in x.smooth + x.surfaces]
    shares = {}
    for number, (codes, size) in enumerate(x.factors):
        if size < _FEWEST_LEVELS:
            continue
        each = (_share_within(column, Way(codes[rows], size), hosts) for column in columns)
        share = min((share for share in each if share > _CONSTANT), default=1.0)
        # A likelihood's penalty takes less from a curve than backfitting does.
        if share < _LEAST_WITHIN or (biases_likelihood(size, sample.n) and not options.is_joint):
            shares[number] = share
    return min(shares, key=shares.__getitem__, default=None)
