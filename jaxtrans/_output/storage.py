"""Saved models: a record as one document, and back. See docs/saved-models.md.

The document mirrors the fields of the records named here. Renaming or adding a field changes the
format, and needs a new version with a migration from the old one.
"""

import dataclasses
import io
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from jaxtrans._core.blocks import Shape
from jaxtrans._core.criteria import IV
from jaxtrans._core.design import Axes
from jaxtrans._core.structures import Structure
from jaxtrans._core.transforms import Anchor
from jaxtrans._core.transforms.base import BuiltIn
from jaxtrans._core.transforms.exported import Transform, exported
from jaxtrans._core.transforms.spline import Knots, Spline
from jaxtrans._data import table as tables
from jaxtrans._data.columns import Columns, Manner
from jaxtrans._data.expressions import Variable
from jaxtrans._data.polynomials import Polynomial
from jaxtrans._data.sample import Sample
from jaxtrans._data.smooths import Level, Smooth
from jaxtrans._data.table import Table
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError
from jaxtrans._fitting.checking.coverage import Group
from jaxtrans._fitting.checking.findings import Check, Finding
from jaxtrans._fitting.effects.coefficients import Coefficients
from jaxtrans._fitting.effects.components import Component, Curves
from jaxtrans._fitting.effects.term_tests import TermTest
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.record import Record, RowResults
from jaxtrans._output import archive, choices, migrations
from jaxtrans._output.archive import FORMAT, VERSION, Source
from jaxtrans._output.choices import Functions, fields_of
from jaxtrans._prediction.error_law import ErrorLaw
from jaxtrans._prediction.estimable import Estimable, Relation, Tie
from jaxtrans._prediction.grids import Grids
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.slopes import Steps
from jaxtrans._prediction.support import Lattice, Region, Rows
from jaxtrans._runtime.atomic import replacing
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._version import __version__


def _fingerprint(predictor: Predictor) -> np.ndarray:
    """Values that depend on the family's and the structure's functions, to recognise them by."""
    shape, anchor = predictor.shape, predictor.anchor
    columns = [np.linspace(low, high, 7) for low, high in predictor.ranges]
    first, last = shape.curves, shape.curves + 2 * shape.surfaces
    codes = [np.arange(7) % levels for levels in shape.levels]
    x = Columns(
        columns[:first], columns[first:last], columns[last:], codes, shape.levels, [Manner()] * last
    )
    y = np.linspace(anchor.low, anchor.high, 7)
    return np.concatenate([predictor.working(y), predictor.regression(x, 7)])


def _raw_column(name: str, values: Any) -> dict[str, Any]:
    kind = tables.kind_of(values)
    if kind in ("text", "category"):
        found = tables.categories(values, keep_blank=True)
        return {"name": name, "values": found.codes, "levels": list(found.categories)}
    plain = np.asarray(values, bool) if kind == "boolean" else tables.numbers(name, values)
    return {"name": name, "values": plain, "levels": None}


def _rows(rows: RowResults) -> dict[str, Any]:
    table = rows.sample.table
    return {
        "sample": fields_of(rows.sample, "terms", "table", "gaps", "conflicts"),
        "columns": [_raw_column(name, values) for name, values in table.columns.items()],
        "results": fields_of(rows, "sample"),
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
        "terms": record.terms,
        "knots": getattr(family, "knots", None),
        "estimate": record.with_profile(),
        "check": record.check,
        "term_tests": record.term_tests,
        "warnings": record.warnings,
        "predictor": _stored_predictor(record.predictor),
        "fingerprint": _fingerprint(record.predictor),
        "law": record.law,
        "support": record.support,
        "steps": record.steps,
        "effects": [
            fields_of(coefficients) | {"components": components}
            for coefficients, components in zip(record.coefficients, record.components, strict=True)
        ],
        "rows": _rows(record.rows) if keep_data else None,
    }


def _stored_predictor(predictor: Predictor) -> dict[str, Any]:
    scale = predictor.scale and _stored_predictor(predictor.scale)
    return fields_of(predictor, "family", "form") | {"scale": scale}


def _check(stored: dict[str, Any]) -> Check:
    group = stored["group"] and Group(**stored["group"])
    return Check([Finding(**fields) for fields in stored["findings"]], group)


def _component(stored: dict[str, Any]) -> Component | Curves:
    return Curves(**stored) if "levels" in stored else Component(**stored)


def _region(stored: dict[str, Any]) -> Region:
    parts: dict[str, Any] = {
        "rows": Rows(**stored["rows"]),
        "lattice": Lattice(**stored["lattice"]),
    }
    return Region(**stored | parts)


def _terms(stored: dict[str, Any]) -> Terms:
    def variable(fields: dict[str, str]) -> Variable:
        result = Variable(**fields)
        result.tree()  # refuses anything outside the allowed functions
        return result

    def smooth(fields: dict[str, Any]) -> Smooth:
        parts: dict[str, Any] = {
            "variables": tuple(map(variable, fields["variables"])),
            "by": fields.get("by") and variable(fields["by"]),
            "bandwidths": tuple(fields.get("bandwidths", ())),
            "level": fields.get("level") and Level(**fields["level"]),
        }
        return Smooth(**fields | parts)

    return Terms(
        response=variable(stored["response"]),
        written=list(map(smooth, stored["written"])),
        categorical=list(map(variable, stored["categorical"])),
        products=[tuple(map(variable, term)) for term in stored["products"]],
        levels=stored["levels"],
        inputs=stored["inputs"],
        named=stored["named"],
        contrasts=stored["contrasts"],
        single=stored["single"],
        scale=stored["scale"] and _terms(stored["scale"]),
        implied=stored["implied"],
        smooth=list(map(smooth, stored["smooth"])),
        uncurved=list(map(smooth, stored["uncurved"])),
        polynomials={code: Polynomial(**fields) for code, fields in stored["polynomials"].items()},
        clocks=stored["clocks"],
        weights=stored["weights"],
    )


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
        given["transform"] = exported(Spline(Knots(**document["knots"])))
    chosen["scale"] = document["terms"]["scale"] is not None
    options = Options.parse(given | chosen | document["search"])
    if document["rows"] and document["rows"]["sample"]["instruments"]:
        instruments = np.stack(document["rows"]["sample"]["instruments"], 1)
        return dataclasses.replace(options, criterion=IV(instruments))
    return options


def _predictor(stored: dict[str, Any], options: Options) -> Predictor:
    grids, shape, estimable = stored["grids"], stored["shape"], stored["estimable"]
    if any(shape[kind] != len(grids[kind]["origin"]) for kind in ("curves", "surfaces")):
        raise ValueError("the grids do not match the terms")
    relations = [Relation(**fields) for fields in estimable["relations"]]
    unbounded = tuple(Relation(**fields) for fields in estimable.get("unbounded", ()))
    ties = [Tie(**fields) for fields in estimable["ties"]]
    parts: dict[str, Any] = {
        "anchor": Anchor(**stored["anchor"]),
        "estimable": Estimable(relations, ties, unbounded),
        "grids": Grids(**grids | {kind: Axes(**grids[kind]) for kind in ("curves", "surfaces")}),
        "shape": Shape(**shape | {k: tuple(v) for k, v in shape.items() if isinstance(v, list)}),
        "scale": stored["scale"] and _predictor(stored["scale"], options),
    }
    predictor = Predictor(**stored | parts, family=options.family, form=options.form)
    if predictor.coefficients.shape != (predictor.shape.size,):
        raise ValueError("the coefficients do not match the terms")
    return predictor


def _row_results(rows: dict[str, Any], terms: Terms) -> RowResults:
    def column(values: np.ndarray, levels: list[str] | None) -> Any:
        return values if levels is None else pd.Series(pd.Categorical.from_codes(values, levels))

    sample = rows["sample"]
    columns = {
        stored["name"]: column(stored["values"], stored["levels"]) for stored in rows["columns"]
    }
    table = Table(columns, pd.Index(sample["rows"]))
    for part in ("x", "scale"):
        if x := sample.get(part):
            manners = [Manner(**fields) for fields in x["manners"]]
            sample[part] = Columns(**x | {"levels": tuple(x["levels"]), "manners": manners})
    return RowResults(Sample(terms, table, **sample), **rows["results"])


def load(
    path: Source,
    transform: Transform | None = None,
    structure: Structure | None = None,
    functions: Functions | None = None,
) -> Record:
    try:
        document = migrations.upgraded(archive.read(path))
        terms = _terms(document["terms"])
        options = _options(document, transform, structure, functions or {})
        if options.transform.n_parameters != len(document["estimate"]["theta"]):
            raise _mismatch(path)
        predictor, rows = _predictor(document["predictor"], options), document["rows"]
        kept = None if rows is None else _row_results(rows, terms)
        estimate, effects = Estimate(**document["estimate"]), document["effects"]
        record = Record(terms, options, estimate, predictor, kept, document["warnings"])
        record.components = [list(map(_component, part.pop("components"))) for part in effects]
        record.coefficients = [Coefficients(**part) for part in effects]
        record.law, expected = ErrorLaw(**document["law"]), document["fingerprint"]
        if document["support"] is not None:
            record.support = [list(map(_region, part)) for part in document["support"]]
            record.steps = {name: Steps(**fields) for name, fields in document["steps"].items()}
        record.check = document["check"] and _check(document["check"])
        record.term_tests = document["term_tests"] and [
            TermTest(**t) for t in document["term_tests"]
        ]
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
