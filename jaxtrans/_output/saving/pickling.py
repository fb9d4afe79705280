"""What a pickled `Fit` holds: a saved model, and beside it what a file leaves out.

The state names none of this package's classes or modules, so moving one cannot break a pickle.
Later releases must keep reading its keys.
"""

import dataclasses
import io
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._core.smoothers.structures import Structure
from jaxtrans._core.transforms.exported import Custom, Transform
from jaxtrans._fitting.record import Record
from jaxtrans._output.saving import choices, storage
from jaxtrans._runtime.hosts import Hosts

_OPTIONS = ("optimizer", "memory", "batching")


def state_of(record: Record) -> dict[str, Any]:
    options, family, form = record.options, record.options.family, record.options.form
    keep_data = record.kept is not None and not Hosts(options.row_mesh).several
    state: dict[str, Any] = {
        "model": storage.to_bytes(record, keep_data),
        "options": {name: getattr(options, name) for name in _OPTIONS},
    }
    if keep_data and not np.array_equal(record.every_row.table.index, record.every_row.rows):
        state["index"] = np.asarray(record.every_row.table.index)
    if isinstance(family, Custom):
        state["transform"] = (family.function, family.ends, family.domain, family.name)
    if form.function is not None:
        state["structure"] = (options.structure.function, form.means, form.kind)
    state["functions"] = choices.functions_in(
        {"criterion": options.criterion, "smoother": options.smoother}
    )
    return state


def record_from(state: dict[str, Any]) -> Record:
    transform = None
    if "transform" in state:
        function, bounds, domain, name = state["transform"]
        transform = Transform(function, bounds, domain=domain, name=name)
    structure = Structure(*state["structure"]) if "structure" in state else None
    record = storage.load(io.BytesIO(state["model"]), transform, structure, state.get("functions"))
    record.options = dataclasses.replace(record.options, **state["options"])
    if "index" in state:
        whole, sample = record.every_row, record.rows.sample
        whole.table.index = pd.Index(state["index"])
        sample.table.index = whole.table.index[np.searchsorted(whole.rows, sample.rows)]
    return record
