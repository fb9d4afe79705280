"""Opening a saved model."""

import os
from typing import Any

from jaxtrans._api.result import Fit
from jaxtrans._core.smoothers.structures import Structure
from jaxtrans._core.transforms.exported import Transform
from jaxtrans._output.saving import choices, storage


def load(
    path: str | os.PathLike[str],
    *,
    transform: Transform | None = None,
    structure: Structure | None = None,
    criterion: Any = None,
    smoother: Any = None,
) -> Fit:
    """Read a model written by `Fit.save`, in this release or an earlier one.

    No code from the file is ever run, so functions of your own must be passed again.

    Args:
        path: the file.
        transform: your own family, if the model was fitted with one.
        structure: your own structure, if the model was fitted with one.
        criterion: the criterion, if it or its kernel was a function of your own. The model predicts
            without it, but needs it for resampling and whatever else goes back to the rows.
        smoother: the smoother, if its kernel was a function of your own; needed likewise.

    Returns:
        The model, with its rows only if it was saved with `keep_data=True`.

    Raises:
        InputError: if the file is damaged, or a function is missing or is not the one of the fit.

    Examples:
        >>> fit.save("wages.jxt")
        >>> jt.load("wages.jxt").theta == fit.theta
        True
    """
    functions = choices.functions_in({"criterion": criterion, "smoother": smoother})
    record = storage.load(path, transform, structure, functions)
    if functions:
        choices.verify(record, path)
    return Fit(record)
