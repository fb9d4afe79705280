"""How far off m̂ may be at new rows that lie in a hole, or beyond a curve's range."""

import numpy as np

from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.effects.components import AdditivePart
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.row_doubts import RowDoubts
from jaxtrans._prediction.support import Region


def errors_in_holes(
    terms: Terms, predictor: Predictor, table: Table, regions: list[Region], doubts: RowDoubts
) -> np.ndarray | None:
    """For each row, on the working scale; None if there are no such rows among the `doubts`.

    m̂'s own noise is small beside a new row's error. It is left out, so no fitted row is needed.
    """
    marks = [hole.rows for hole in doubts.holes] + [each.rows for each in doubts.excursions]
    if not marks or not regions:
        return None
    rows = np.flatnonzero(np.any(marks, 0))
    size = predictor.shape.size
    curves = AdditivePart(
        terms,
        predictor,
        covariance=np.broadcast_to(0.0, (size, size)),
        aliased=[],
        windows=[None] * len(terms.smooth),
        noise=0.0,
        variance=0.0,
        regions=regions,
        unknown=[],
    )
    x = terms.encode(terms.evaluate(table.take(terms.columns, rows)))
    errors = np.zeros(len(table))
    errors[rows] = curves.unseen(x, len(rows), as_bands=True)
    return errors if errors.any() else None
