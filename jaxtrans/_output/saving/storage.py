"""Saved models: a record as one document, and back. See `schema`, and docs/saved-models.md."""

import dataclasses
import io
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._core.criteria import IV
from jaxtrans._core.smoothers.structures import Structure
from jaxtrans._core.transforms.exported import Transform, exported
from jaxtrans._core.transforms.family import BuiltIn
from jaxtrans._core.transforms.spline import Spline
from jaxtrans._data import table as tables
from jaxtrans._data.columns import Columns, Modifier
from jaxtrans._data.sample import Sample
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError
from jaxtrans._fitting.record import Record, RowResults
from jaxtrans._fitting.two_part.zero_part import ZeroPart, logit_options
from jaxtrans._output.saving import archive, choices, migrations, schema
from jaxtrans._output.saving.archive import FORMAT, VERSION, Source
from jaxtrans._output.saving.choices import Functions
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.replacing import replacing
from jaxtrans._version import __version__


def _fingerprint(predictor: Predictor) -> np.ndarray:
    """Values that depend on the family's and the structure's functions, to recognise them by."""
    shape, anchor = predictor.shape, predictor.anchor
    columns = [np.linspace(low, high, 7) for low, high in predictor.ranges]
    first, last = shape.curves, shape.curves + 2 * shape.surfaces
    codes = [np.arange(7) % levels for levels in shape.levels]
    curves, surfaces, linear = columns[:first], columns[first:last], columns[last:]
    x = Columns(curves, surfaces, linear, codes, shape.levels, [Modifier()] * last)
    y, additive = (
        np.linspace(anchor.low, anchor.high, 7),
        dataclasses.replace(predictor, interactions=None),
    )
    return np.concatenate([predictor.working(y), additive.regression(x, 7)])


def _raw_column(name: str, values: Any) -> dict[str, Any]:
    kind = tables.kind_of(values)
    if kind in ("text", "category"):
        found = tables.categories(values, keep_blank=True)
        return {"name": name, "values": found.codes, "levels": list(found.categories)}
    plain = np.asarray(values, bool) if kind == "boolean" else tables.numbers(name, values)
    return {"name": name, "values": plain, "levels": None}


def _sample(sample: Sample) -> dict[str, Any]:
    columns = [_raw_column(name, values) for name, values in sample.table.columns.items()]
    return {"sample": schema.SAMPLE.write(sample), "columns": columns}


def _rows(rows: RowResults) -> dict[str, Any]:
    return _sample(rows.sample) | {"results": schema.ROW_RESULTS.write(rows)}


def _zeros(zeros: ZeroPart, keep_data: bool) -> dict[str, Any]:
    return {
        "counts": schema.ZERO_COUNTS.write(zeros.counts),
        "predictor": _stored_predictor(zeros.predictor),
        "ranges": zeros.ranges,
        "support": schema.SUPPORT.write([zeros.support]),
        "coefficients": schema.COEFFICIENTS.write(zeros.coefficients),
        "components": schema.COMPONENTS.write(zeros.components),
        "term_tests": schema.TERM_TESTS.write(zeros.term_tests),
        "rows": _sample(zeros.sample) if keep_data and zeros.sample else None,
    }


def save(record: Record, path: str | os.PathLike[str], keep_data: bool) -> None:
    document = _document(record, keep_data)
    with replacing(path) as stream:
        archive.write(document, stream)


def to_bytes(record: Record, keep_data: bool) -> bytes:
    stream = io.BytesIO()
    archive.write(_document(record, keep_data), stream)
    return stream.getvalue()


def _document(record: Record, keep_data: bool) -> dict[str, Any]:
    options, family, structure = record.options, record.options.family, record.options.form
    if keep_data and Hosts(options.row_mesh).several:
        raise InputError("No one process holds all the rows, so keep_data cannot be used here.")
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "transform": family.name if isinstance(family, BuiltIn) else None,
        "structure": structure.kind if structure.function is None else None,
        **choices.stored(options),
        "search": {"bounds": options.bounds, "grid": options.grid, "max_steps": options.max_steps},
        "dtype": np.dtype(options.dtype or np.float64).name,
        "terms": schema.TERMS.write(record.terms),
        "knots": schema.KNOTS.write(getattr(family, "knots", None)),
        "estimate": schema.ESTIMATE.write(record.with_profile()),
        "check": schema.CHECK.write(record.check),
        "term_tests": schema.TERM_TESTS.write(record.term_tests),
        "warnings": record.warnings,
        "predictor": _stored_predictor(record.predictor),
        "fingerprint": _fingerprint(record.predictor),
        "law": schema.LAW.write(record.law),
        "support": schema.SUPPORT.write(record.support),
        "steps": schema.STEPS.write(record.steps),
        "effects": [
            schema.COEFFICIENTS.write(table) | {"components": schema.COMPONENTS.write(components)}
            for table, components in zip(record.coefficients, record.components, strict=True)
        ],
        "rows": _rows(record.rows) if keep_data else None,
        "zeros": record.zeros and _zeros(record.zeros, keep_data),
        "pairs": schema.PAIRS.write(record.pairs),
    }


def _stored_predictor(predictor: Predictor) -> dict[str, Any]:
    scale = predictor.scale and _stored_predictor(predictor.scale)
    return schema.PREDICTOR.write(predictor) | {"scale": scale}


def _options(
    document: dict[str, Any], transform: Any, structure: Any, functions: Functions
) -> Options:
    given = {"transform": transform, "structure": structure}
    for name, kind in [("transform", Transform), ("structure", Structure)]:
        if document[name] is None and not isinstance(given[name], kind):
            raise InputError(
                f"This model was fitted with your own {name}, and code is never saved. Pass it "
                f"again in Python: jt.load(path, {name}=...)."
            )
        given[name] = given[name] or document[name]
    chosen = choices.restored(document, functions) | {"dtype": document["dtype"]}
    if document["knots"] is not None:
        given["transform"] = exported(Spline(schema.KNOTS.read(document["knots"])))
    chosen["scale"] = document["terms"]["scale"] is not None
    chosen["zeros"] = document.get("zeros") is not None
    chosen["interactions"] = bool(document["terms"].get("partners"))
    options = Options.parse(given | chosen | document["search"])
    if document["rows"] and document["rows"]["sample"]["instruments"]:
        instruments = np.stack(document["rows"]["sample"]["instruments"], 1)
        return dataclasses.replace(options, criterion=IV(instruments))
    return options


def _predictor(stored: dict[str, Any], options: Options) -> Predictor:
    scale = stored["scale"] and _predictor(stored["scale"], options)
    found = schema.PREDICTOR.read(stored, family=options.family, form=options.form, scale=scale)
    shape, grids = found.shape, found.grids
    sizes = (len(grids.curves.origin), len(grids.surfaces.origin), found.coefficients.shape)
    if sizes != (shape.curves, shape.surfaces, (shape.size,)):
        raise ValueError("the grids or the coefficients do not match the terms")
    if tuple(map(len, found.effects.values if found.effects else ())) != shape.absorbed:
        raise ValueError("the effects do not match their factors")
    if (pairs := found.interactions) is not None:
        features, products = sum(map(len, pairs.tables)), len(pairs.pairs)
        if (*pairs.centring.shape, *pairs.coefficients.shape) != (products, features, products):
            raise ValueError("the interactions do not match their features")
    return found


def _read_sample(rows: dict[str, Any], terms: Terms, with_zeros: Sample | None = None) -> Sample:
    def column(values: np.ndarray, levels: list[str] | None) -> Any:
        return values if levels is None else pd.Series(pd.Categorical.from_codes(values, levels))

    sample = rows["sample"]
    columns = {
        stored["name"]: column(stored["values"], stored["levels"]) for stored in rows["columns"]
    }
    table = Table(columns, pd.Index(sample["rows"]))
    return schema.SAMPLE.read(sample, terms=terms, table=table, with_zeros=with_zeros)


def _read_zeros(stored: dict[str, Any], terms: Terms, options: Options) -> ZeroPart:
    counts, rows = schema.ZERO_COUNTS.read(stored["counts"]), stored["rows"]
    predictor = _predictor(stored["predictor"], logit_options(options))
    sample = None if rows is None else _read_sample(rows, terms)
    zeros = ZeroPart(terms, options, counts, predictor, stored["ranges"], sample)
    zeros.support = schema.SUPPORT.read(stored["support"])[0]
    zeros.coefficients = schema.COEFFICIENTS.read(stored["coefficients"])
    zeros.components = schema.COMPONENTS.read(stored["components"])
    zeros.term_tests = schema.TERM_TESTS.read(stored["term_tests"])
    return zeros


def load(
    path: Source,
    transform: Transform | None = None,
    structure: Structure | None = None,
    functions: Functions | None = None,
) -> Record:
    try:
        document = migrations.upgraded(archive.read(path))
        terms = schema.TERMS.read(document["terms"])
        options = _options(document, transform, structure, functions or {})
        if options.transform.n_parameters != len(document["estimate"]["theta"]):
            raise _mismatch(path)
        predictor, rows = _predictor(document["predictor"], options), document["rows"]
        zeros, kept = terms.logit and _read_zeros(document["zeros"], terms.logit, options), None
        if rows is not None:
            sample = _read_sample(rows, terms, zeros.sample if zeros else None)
            kept = schema.ROW_RESULTS.read(rows["results"], sample=sample)
        estimate, effects = schema.ESTIMATE.read(document["estimate"]), document["effects"]
        record = Record(terms, options, estimate, predictor, kept, document["warnings"], zeros)
        record.components = [schema.COMPONENTS.read(part["components"]) for part in effects]
        record.coefficients = list(map(schema.COEFFICIENTS.read, effects))
        record.law, expected = schema.LAW.read(document["law"]), document["fingerprint"]
        if document["support"] is not None:
            record.support = schema.SUPPORT.read(document["support"])
            record.steps = schema.STEPS.read(document["steps"])
        record.pairs = schema.PAIRS.read(document.get("pairs", []))
        record.check = schema.CHECK.read(document["check"])
        record.term_tests = schema.TERM_TESTS.read(document["term_tests"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is not a complete jaxtrans model: it is truncated, damaged or of another "
            "kind. Restore it from a copy, or fit and save the model again."
        ) from error
    given = transform is not None or structure is not None
    if given and not np.allclose(_fingerprint(predictor), expected, 1e-7, 1e-10, equal_nan=True):
        raise _mismatch(path)
    return record


def _mismatch(path: Source) -> InputError:
    return InputError(
        f"The transform or structure passed is not the one that {path} was fitted with: it gives "
        "other values. Pass the original."
    )
