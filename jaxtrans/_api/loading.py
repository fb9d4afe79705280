"""Opening a saved model."""

import os
from typing import Any

from jaxtrans._api.result import Fit
from jaxtrans._core.structures import Structure
from jaxtrans._core.transforms.exported import Transform
from jaxtrans._output import choices, storage


def load(
    path: str | os.PathLike[str],
    *,
    transform: Transform | None = None,
    structure: Structure | None = None,
    criterion: Any = None,
    smoother: Any = None,
) -> Fit:
    """Read a model written by `Fit.save`. No code from the file is ever run.

    A model fitted with your own `transform` or `structure` needs the same one passed again. One
    with your own `criterion`, or a kernel of your own in it or in the `smoother`, predicts without
    them, and needs them for resampling and whatever else goes back to the rows.
    """
    functions = choices.functions_in({"criterion": criterion, "smoother": smoother})
    record = storage.load(path, transform, structure, functions)
    if functions:
        choices.verify(record, path)
    return Fit(record)
