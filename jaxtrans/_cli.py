"""The command line."""

import argparse
import codecs
import contextlib
import csv
import dataclasses
import functools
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
from jaxtrans._core.criteria import CRITERIA
from jaxtrans._core.inference.resampling import METHODS
from jaxtrans._core.smoothers import SMOOTHERS
from jaxtrans._core.transforms import FAMILIES
from jaxtrans._data.language import formula
from jaxtrans._data.table import Table, label
from jaxtrans._errors import check_choice
from jaxtrans._files.readers import read_table
from jaxtrans._files.reading import Dialect, Request, clean_name
from jaxtrans._fitting.inference.intervals import check_level
from jaxtrans._output import summary
from jaxtrans._output.printing import spell
from jaxtrans._output.saving import storage
from jaxtrans._output.tables import contrast_table
from jaxtrans._runtime.options import MOST_RESAMPLES, whole_number
from jaxtrans._runtime.replacing import replacing

_EXAMPLES = """examples:
  jaxtrans fit wages.csv "wage ~ s(education) + s(experience) + region"
  jaxtrans fit wages.xlsx "wage ~ s(age)" --criterion md --bootstrap 999 --json
  jaxtrans fit wages.dta "wage ~ s(age)" --save wages.jxt --report wages.html
  jaxtrans fit wages.csv "wage ~ s(age) + region" --scale "s(age)" --top 2500
  jaxtrans fit panel.csv "wage ~ s(experience) + union | person + year" --clusters person
  jaxtrans fit trial.csv "earnings ~ train + s(age)" --zeros --contrast train 0 1 --of mean 0.9
  jaxtrans predict wages.jxt new.csv --kind median --interval 0.9 > predicted.csv
"""
_MODEL_OPTIONS = (
    "transform criterion smoother structure bandwidth weights clusters absorb scale zeros"
)
_CENSORING = {
    "top": "a cap: from here up, the response is only known to be at least this",
    "bottom": "a floor, likewise",
    "event": "0 where the response is only known to exceed the recorded one",
    "upper": "the upper end of a bracket, whose lower end is the recorded response",
    "rounded": "the step to which the response was rounded",
}


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, epilog=_EXAMPLES, formatter_class=layout, allow_abbrev=False)

    def error(self, message: str) -> Any:
        raise jt.InputError(f"{message}. See {self.prog} --help.")


def _bandwidth(text: str) -> Any:
    return text if text.isalpha() else [float(part) for part in text.split(",")]


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return clean_name(text)


def _measure(text: str) -> tuple[str, Any]:
    """With its name."""
    kind, _, number = text.rpartition(":")
    try:
        if kind:
            function, limit = (
                {"above": np.greater, "min": np.minimum, "max": np.maximum}[kind],
                float(number),
            )
            return text, lambda y: function(y, limit)
        return text, text if text in ("mean", "median") else check_level(float(text))
    except (KeyError, ValueError):
        raise argparse.ArgumentTypeError(
            "write mean, a probability such as 0.9, above:500, min:60 or max:0"
        ) from None


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n\0' or "\ud800" <= text <= "\udfff":
        raise argparse.ArgumentTypeError(
            "give one character other than a quote, or write tab or space"
        )
    return text


def _parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="jaxtrans", description="Find the transformation that makes a regression additive."
    )
    parser.add_argument("--version", action="version", version=f"jaxtrans {jt.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    kinds = "CSV, TSV, xlsx, Stata, SPSS, SAS, Parquet or a folder of it; - for standard input"

    fit = commands.add_parser("fit", help="estimate the transformation")
    add = fit.add_argument
    add("file", metavar="FILE", help=kinds)
    add("formula", metavar="FORMULA", help="s(x) is smooth; other terms are linear or categorical")
    add("--transform", default="boxcox", metavar="NAME", help=", ".join([*FAMILIES, "spline"]))
    add("--criterion", metavar="NAME", help=", ".join(CRITERIA))
    add("--scale", nargs="?", const=True, metavar="TERMS", help="of log σ; by default, those of m")
    add("--zeros", nargs="?", const=True, metavar="TERMS", help="a logit for y > 0, likewise")
    add("--smoother", metavar="NAME", help=", ".join(SMOOTHERS))
    add("--structure", default="additive", metavar="NAME", help="additive, multiplicative")
    add("--bandwidth", type=_bandwidth, metavar="H", help="cv, joint, or numbers such as 2,0.5")
    add("--bounds", type=float, nargs="+", metavar="B", help="the lower bounds, then the upper")
    add("--weights", type=clean_name, metavar="COLUMN", help="sampling weights")
    columns: dict[str, Any] = {"type": clean_name, "action": "append", "metavar": "COLUMN"}
    add(
        "--clusters",
        **columns,
        help="groups of rows that may be dependent; repeat for several ways",
    )
    add("--absorb", **columns, help="a factor with fixed effects, as after a | in the formula")
    add("--bootstrap", type=int, metavar="N", help="also run N resamples")
    add("--resampling", metavar="NAME", help=", ".join(METHODS))
    add("--seed", type=int, default=0, help="of the bootstrap (default 0)")
    add("--json", action="store_true", help="print one JSON object")
    add("--report", metavar="PAGE", help="write a self-contained HTML page")
    add("--save", metavar="MODEL", help="write the model, for jaxtrans predict")
    add("--tables", metavar="FILE", help="write the summary's tables, to a .tex or a .md file")
    add = fit.add_argument_group("effects in the response's units").add_argument
    add(
        "--contrast",
        nargs=3,
        action="append",
        default=[],
        metavar=("COLUMN", "FIRST", "SECOND"),
        help="the effect of setting a column to the second value, and not the first; repeatable",
    )
    add(
        "--of",
        nargs="+",
        type=_measure,
        metavar="WHAT",
        help="mean (default), a probability, above:C for a share, or min:C or max:C",
    )
    add("--ratio", action="store_true", help="second over first, and not their difference")
    add("--by", type=clean_name, metavar="COLUMN", help="a contrast in each of its levels")
    add = fit.add_argument_group("censoring; each takes a number or a column").add_argument
    for name, meaning in _CENSORING.items():
        add(f"--{name}", type=_number_or_column, metavar="VALUE", help=meaning)

    predict = commands.add_parser("predict", help="predict from a saved model, as CSV")
    add = predict.add_argument
    add("model", metavar="MODEL", help="a file written by --save")
    add("file", metavar="FILE", help=kinds)
    add("--kind", default="mean", help="mean (default), median, transformed, scale or positive")
    add("--interval", type=float, metavar="LEVEL", help="add a prediction interval, such as 0.9")

    for command in (fit, predict):
        add = command.add_argument_group("when the file is ambiguous").add_argument
        add("--encoding", help="such as cp1250")
        add("--delimiter", type=_delimiter, help="one character, tab or space")
        add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
        add_many = functools.partial(add, action="append", default=[], metavar="TEXT")
        add_many("--na", dest="missing", help="also missing; repeatable")
        add_many("--keep", help="a category, such as NA")
        add("--multiline", choices=["yes", "no"], help="whether a quoted cell can span lines")
        add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
        add("--sheet", help="of a workbook")
        add("--skip-rows", type=int, metavar="N", help="rows above the header")
    return parser


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    """argparse ignores a failure to print the help or the version, so they are printed here."""
    try:
        with contextlib.redirect_stdout(io.StringIO()) as text:
            return _parser().parse_args(argv)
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


def _with_flags(message: str) -> str:
    """With a restricted mean as the command line asks for it."""
    asked = r"of=lambda y: jnp\.(min|max)imum\(y, (\S+?)\)( to fit\.average.*effects)?"
    return re.sub(asked, r"--of \1:\2", message)


def _contrasts(fit: jt.Fit, arguments: argparse.Namespace) -> tuple[pd.DataFrame, list[str]]:
    """A row for each contrast, measure and group; and their warnings."""
    frames = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.FitWarning)
        for column, first, second in arguments.contrast:
            for name, of in arguments.of or [("mean", "mean")]:
                found = fit.contrast(
                    clean_name(column), first, second, of, arguments.ratio, by=arguments.by
                )
                labels = {"column": column, "first": first, "second": second, "of": name}
                groups = {"group": list(map(label, found.index))} if arguments.by else {}
                frames.append(pd.DataFrame(labels | groups | found.to_dict("list")))
    doubts = dict.fromkeys(
        _with_flags(str(w.message)) for w in caught if w.category is jt.FitWarning
    )
    return pd.concat(frames) if frames else pd.DataFrame(), list(doubts)


def _fit(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    if arguments.bootstrap is not None:
        whole_number("--bootstrap", arguments.bootstrap, 2, MOST_RESAMPLES)
        whole_number("--seed", arguments.seed, 0)
    if arguments.resampling is not None:
        check_choice("--resampling", arguments.resampling, METHODS)
        if arguments.bootstrap is None:
            raise jt.InputError("--resampling is the method of the bootstrap. Add --bootstrap 999.")
    limits = {k: getattr(arguments, k) for k in _CENSORING if getattr(arguments, k) is not None}
    given = (
        arguments.weights,
        *(arguments.clusters or ()),
        *(arguments.absorb or ()),
        *limits.values(),
    )
    if not arguments.contrast and (arguments.of or arguments.ratio or arguments.by):
        raise jt.InputError(
            "--of, --ratio and --by describe a contrast. Add --contrast COLUMN 0 1."
        )
    groups = [arguments.by] if arguments.by else []
    named = [name for name in given if name and isinstance(name, str)]
    parts = {k: v for k in ("scale", "zeros") if isinstance(v := getattr(arguments, k), str)}

    def used(columns: list[str]) -> list[str]:
        parsed = formula.parse(arguments.formula, columns, named)
        variables = [parsed.response, *parsed.variables]
        for option, terms in parts.items():
            variables += formula.parse_terms(
                option, terms, parsed.response, columns, named
            ).variables
        return [name for variable in variables for name in variable.columns] + named + groups

    quantities = (*formula.names_in(arguments.formula.partition("~")[0]), arguments.weights or "")
    quantities += tuple(v for v in limits.values() if isinstance(v, str))
    written = [n for text in (arguments.formula, *parts.values()) for n in formula.names_in(text)]
    data = _read(arguments, Request(written + named + groups, used, quantities))
    options = {key: getattr(arguments, key) for key in _MODEL_OPTIONS.split()}
    options["censoring"] = jt.Censoring(**limits) if limits else None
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
    effects, doubts = _contrasts(fit, arguments)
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
    if len(effects):
        numbers = effects.select_dtypes("float").columns
        result["contrasts"] = [
            {name: _json_value(value) if name in numbers else value for name, value in row.items()}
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
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if pd.isna(value) else str(value)


def _shown(column: pd.Series) -> Sequence[object]:
    """The cells of a column; a float32 keeps its own digits."""
    return list(column.to_numpy()) if column.dtype == np.float32 else column.tolist()


def _predict(arguments: argparse.Namespace) -> None:
    record = storage.load(arguments.model)
    fit, names = jt.Fit(record), record.terms.columns
    # Labels that were numbers cannot be taken for missing values.
    worded = (
        v
        for part in record.terms.every_part
        for v in part.variables
        if v.short_label not in record.terms.clocks or v not in record.terms.absorbed
    )
    levels = [level for v in worded for level in record.terms.levels.get(v.code, ())]
    data = _read(arguments, Request(names, lambda _: names, keep_empty=True), keep=levels)
    # The model may spell a name with other code points than the file does.
    data.columns |= {n: data.raw(clean_name(n)) for n in names if n not in data.columns}
    columns = {"prediction": fit.predict(data, arguments.kind)}
    if arguments.interval is not None:
        columns["lower"], columns["upper"] = fit.predict_interval(data, arguments.interval).T
    shown = [name for name in names if name not in columns]
    values = [*(_shown(data.raw(name)) for name in shown), *(c.tolist() for c in columns.values())]
    with _printing():
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(_cell, [*shown, *columns]))
        writer.writerows(map(_cell, row) for row in zip(*values, strict=True))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. The status is 0, 2 for bad input or output, or 130 if interrupted."""
    codecs.register_error("jaxtrans.spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(errors="jaxtrans.spell", encoding=encoding)
    try:
        arguments = _parsed(argv)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jt.FitWarning)
            (_fit if arguments.command == "fit" else _predict)(arguments)
        if arguments.command == "predict":
            messages = (str(w.message) for w in caught if w.category is jt.FitWarning)
            for message in dict.fromkeys(messages):
                _warn(message)
    except (jt.InputError, ImportError) as error:
        _say(_with_flags(str(error)))
        return 2
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 0


def entry() -> None:
    """The `jaxtrans` command. It skips Python's teardown of JAX, which is slow and does nothing."""
    os._exit(main())
