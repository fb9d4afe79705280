"""The command line."""

import argparse
import codecs
import contextlib
import csv
import dataclasses
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

import numpy as np
import pandas as pd

import jaxtrans as jt
from jaxtrans._cli import uses
from jaxtrans._cli.contrast_flags import contrasts_asked, with_flags
from jaxtrans._cli.flags import CENSORING, command_parser
from jaxtrans._core.inference.resampling import METHODS
from jaxtrans._data.language import formula
from jaxtrans._data.table import Table
from jaxtrans._errors import check_choice
from jaxtrans._files.readers import read_table
from jaxtrans._files.reading import Dialect, Request, Use, clean_name
from jaxtrans._output import summary
from jaxtrans._output.printing import spell
from jaxtrans._output.saving import storage
from jaxtrans._output.tables import contrast_table
from jaxtrans._runtime import interrupts
from jaxtrans._runtime.options import MOST_RESAMPLES, whole_number
from jaxtrans._runtime.replacing import replacing

_MODEL_OPTIONS = (
    "transform criterion smoother structure bandwidth weights clusters absorb scale zeros "
    "interactions"
)
_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    """argparse ignores a failure to print the help or the version, so they are printed here."""
    try:
        with contextlib.redirect_stdout(io.StringIO()) as text:
            return command_parser().parse_args(argv)
    except SystemExit:
        with _printing():
            sys.stdout.write(text.getvalue())
        raise


def _read(arguments: argparse.Namespace, request: Request, keep: Sequence[str] = ()) -> Table:
    """The requested columns, with a place for each of the others so that messages can name it."""
    if arguments.skip_rows is not None:
        whole_number("--skip-rows", arguments.skip_rows, 0)
    given = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Dialect)}
    for name in ("missing", "keep"):
        given[name] = tuple(clean_name(t.encode(errors="replace").decode()) for t in given[name])
    given["keep"] += tuple(keep)
    frame, reading = read_table(arguments.file, Dialect(**given), request)
    for note in reading.notes:
        _warn(note)
    table = Table.of(frame, arguments.file)
    table.columns = dict.fromkeys(filter(None, reading.names)) | table.columns
    table.reading = reading
    return table


def _discard(stream: TextIO) -> None:
    """Drop what a stream could not write, or Python would try again when it exits."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), stream.fileno())


@contextlib.contextmanager
def _printing() -> Iterator[None]:
    """Write to standard output. A reader such as `head` may leave before the end."""
    if sys.stdout is None:
        raise jt.InputError("Standard output is closed. Send it to a file or a terminal.")
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        _discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise jt.InputError(
                f"Cannot write to standard output: {error.strerror or error}. The output is "
                "incomplete. Check where it goes and the space there."
            ) from error


def _say(message: object) -> None:
    """A message that cannot be shown is no reason to lose the results."""
    try:
        if sys.stderr is not None:
            print(f"jaxtrans: {message}", file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _warn(message: str) -> None:
    _say(f"warning: {message}")


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Find out before the work, not after, that its results cannot be written."""
    if "\0" in f"{arguments.file}{arguments.save}{arguments.report}{arguments.tables}":
        raise jt.InputError("A file's name cannot hold a null character. Choose another.")
    taken = {os.path.realpath(arguments.file)}
    for path in filter(None, [arguments.save, arguments.report, arguments.tables]):
        if os.path.realpath(path) in taken:
            raise jt.InputError(
                f"Writing {path} would overwrite another file of this run. Choose another name."
            )
        if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
            raise jt.InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
        taken.add(os.path.realpath(path))
    if arguments.tables and not arguments.tables.lower().endswith((".tex", ".md")):
        raise jt.InputError("--tables writes LaTeX or Markdown. End the name with .tex or .md.")
    if arguments.report:
        import jaxtrans._output.plots  # noqa: F401


def _json_value(value: Any) -> Any:
    """Lists and floats, with null for an infinite value, which JSON cannot hold."""
    array = np.asarray(value, float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def _fit(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    if arguments.bootstrap is not None:
        whole_number("--bootstrap", arguments.bootstrap, 2, MOST_RESAMPLES)
        whole_number("--seed", arguments.seed, 0)
    if arguments.resampling is not None:
        check_choice("--resampling", arguments.resampling, METHODS)
        if arguments.bootstrap is None:
            raise jt.InputError("--resampling is the method of the bootstrap. Add --bootstrap 999.")
    limits = {k: getattr(arguments, k) for k in CENSORING if getattr(arguments, k) is not None}
    described = arguments.of or arguments.ratio or arguments.by or arguments.method
    if not arguments.contrast and described:
        raise jt.InputError(
            "--of, --ratio, --method and --by describe a contrast. Add --contrast COLUMN 0 1."
        )
    groups = [arguments.by] if arguments.by else []
    numbers = [name for name in (arguments.weights, *limits.values()) if isinstance(name, str)]
    factors = [*(arguments.clusters or ()), *(arguments.absorb or ())]
    named = numbers + factors
    parts = {
        k: v
        for k in ("scale", "zeros", "interactions")
        if isinstance(v := getattr(arguments, k), str)
    }

    def used(columns: list[str]) -> dict[str, Use]:
        model = formula.parse(arguments.formula, columns, named)
        others = {
            option: formula.parse_terms(option, terms, model.response, columns, named)
            for option, terms in parts.items()
        }
        return uses.of_formula(model, others, numbers, factors + groups)

    quantities = (*formula.names_in(arguments.formula.partition("~")[0]), *numbers)
    written = [n for text in (arguments.formula, *parts.values()) for n in formula.names_in(text)]
    data = _read(arguments, Request(written + named + groups, used, quantities))
    options = {key: getattr(arguments, key) for key in _MODEL_OPTIONS.split()}
    options["censoring"] = jt.Censoring(**limits) if limits else None
    if arguments.grid:
        options["grid"] = arguments.grid
    if arguments.bounds:
        half = len(arguments.bounds) // 2
        options["bounds"] = (arguments.bounds[:half], arguments.bounds[half:])
    fit = jt.fit_formula(arguments.formula, data, **options)
    gaps = fit._record.rows.sample.gaps
    fit.warnings = data.reading.notes + fit.warnings
    if gaps.may_be_a_mistake:
        _warn(gaps.message)
    if arguments.save:
        fit.save(arguments.save)
    effects, doubts = contrasts_asked(fit, arguments)
    boot = None
    if arguments.bootstrap:
        boot = fit.bootstrap(arguments.bootstrap, arguments.seed, method=arguments.resampling)
    if arguments.report:
        fit.report(arguments.report, boot)
    if arguments.tables:
        is_latex = arguments.tables.lower().endswith(".tex")
        text = fit.summary().to_latex() if is_latex else fit.summary().to_markdown()
        with replacing(arguments.tables) as stream:
            stream.write(text.encode("utf-8", "replace"))
    messages = fit.warnings + doubts + (boot.warnings if boot else [])
    if not arguments.json:
        with _printing():
            print(fit.summary())
            if len(effects):
                title = "Ratios" if arguments.ratio else "Contrasts"
                if arguments.method == "model":
                    title += ", by the model alone"
                print("", title, contrast_table(effects).to_string(), *doubts, sep="\n")
            if boot:
                print("", boot, *boot.warnings, sep="\n")
        return
    result = {
        "theta": _json_value(fit.theta),
        "se": _json_value(fit.se),
        "confint": _json_value(fit.confint()),
        "n": fit.n,
        "n_dropped": fit.n_dropped,
        "dropped": gaps.by_column,
        "formula": arguments.formula,
        "transform": arguments.transform,
        "criterion": fit._record.options.rule.name,
        "converged": fit.converged,
        "check": {"verdict": summary.verdict(fit._record), "tests": fit.check().to_dict("records")},
        "terms": [
            {name: None if pd.isna(value) else value for name, value in test._asdict().items()}
            for test in fit._record.term_tests or ()
        ],
        "fixed_effects": {
            v.short_label: len(fit._record.terms.levels[v.code])
            for v in fit._record.terms.panel_factors(fit.n)
        },
        "set_aside": fit.set_aside.tolist(),
        "notes": fit._record.estimate.notes,
        "warnings": messages,
    }
    if fit._record.terms.partners:
        result["interactions"] = fit.interactions.to_dict("records")
    if len(effects):
        floats = effects.select_dtypes("float").columns
        result["contrasts"] = [
            {name: _json_value(value) if name in floats else value for name, value in row.items()}
            for row in effects.to_dict("records")
        ]
    if boot:
        result["bootstrap"] = {
            "method": boot.method,
            "n_resamples": arguments.bootstrap,
            "n_failed": boot.n_failed,
            "se": _json_value(boot.se),
            "confint": _json_value(boot.confint()),
        }
    with _printing():
        print(json.dumps(result, allow_nan=False))


def _cell(value: Any) -> str:
    """One cell of CSV output. Text that a spreadsheet would run as a formula is marked as text."""
    if isinstance(value, str):
        is_formula = value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if is_formula and not _NUMBER.fullmatch(value) else value
    return "" if pd.isna(value) else str(value)


def _shown(data: Table, name: str) -> Sequence[object]:
    """The cells of a column, with labels and plain numbers as the file spells them."""
    column = data.raw(name)
    # A float32 keeps its own digits.
    values = list(column.to_numpy()) if column.dtype == np.float32 else column.tolist()
    spellings = data.reading.spellings.get(clean_name(name))
    if spellings is None:
        return values
    is_label = Use.LABEL in data.reading.uses[clean_name(name)]
    for row, (value, text) in enumerate(zip(values, spellings.tolist(), strict=True)):
        if not isinstance(text, str) or pd.isna(value):
            continue
        # With a decimal comma, 1.234 is another number than it would be in the output.
        if is_label or (_NUMBER.fullmatch(text) and (text.isdigit() or float(text) == value)):
            values[row] = text
    return values


def _predict(arguments: argparse.Namespace) -> None:
    record = storage.load(arguments.model)
    fit, names = jt.Fit(record), record.terms.columns
    # A level of the fit, such as NA, is no missing value.
    parts = record.terms.every_part
    keep = [level for part in parts for levels in part.levels.values() for level in levels]
    request = Request(names, lambda _: uses.of_fit(record.terms), is_echoed=True)
    data = _read(arguments, request, keep)
    # The model may spell a name with other code points than the file does.
    data.columns |= {n: data.raw(clean_name(n)) for n in names if n not in data.columns}
    columns = {"prediction": fit.predict(data, arguments.kind)}
    if arguments.interval is not None:
        columns["lower"], columns["upper"] = fit.predict_interval(data, arguments.interval).T
    # A covariate keeps its own name.
    while not columns.keys().isdisjoint(names):
        columns = {f"y_{name}": values for name, values in columns.items()}
    values = [*(_shown(data, name) for name in names), *(c.tolist() for c in columns.values())]
    with _printing():
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(_cell, [*names, *columns]))
        writer.writerows(map(_cell, row) for row in zip(*values, strict=True))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. The status is 0, 2 for bad input or output, or 130 if interrupted."""
    codecs.register_error("jaxtrans.spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(errors="jaxtrans.spell", encoding=encoding)
    try:
        interrupts.lift_guard()
        with interrupts.never_lost(), warnings.catch_warnings(record=True) as caught:
            arguments = _parsed(argv)
            warnings.simplefilter("always", jt.FitWarning)
            (_fit if arguments.command == "fit" else _predict)(arguments)
        if arguments.command == "predict":
            messages = (str(w.message) for w in caught if w.category is jt.FitWarning)
            for message in dict.fromkeys(messages):
                _warn(message)
    except (jt.InputError, ImportError) as error:
        _say(with_flags(str(error)))
        return 2
    except KeyboardInterrupt:
        _say("interrupted")
        return interrupts.INTERRUPTED
    return 0


def entry() -> None:
    """The `jaxtrans` command. It skips Python's teardown of JAX, which is slow and does nothing."""
    os._exit(main())
