"""The command line's arguments."""

import argparse
import functools
from typing import Any

import numpy as np

import jaxtrans as jt
from jaxtrans._core.criteria import CRITERIA
from jaxtrans._core.inference.resampling import METHODS
from jaxtrans._core.smoothers import SMOOTHERS
from jaxtrans._core.transforms import FAMILIES
from jaxtrans._files.reading import clean_name
from jaxtrans._fitting.correction import corrector
from jaxtrans._fitting.inference.intervals import check_level

_EXAMPLES = """examples:
  jaxtrans fit wages.csv "wage ~ s(education) + s(experience) + region"
  jaxtrans fit wages.xlsx "wage ~ s(age)" --criterion md --bootstrap 999 --json
  jaxtrans fit wages.dta "wage ~ s(age)" --save wages.jxt --report wages.html
  jaxtrans fit wages.csv "wage ~ s(age) + region" --scale "s(age)" --top 2500
  jaxtrans fit panel.csv "wage ~ s(experience) + union | person + year" --clusters person
  jaxtrans fit trial.csv "earnings ~ train + s(age)" --zeros --contrast train 0 1 --of mean 0.9
  jaxtrans predict wages.jxt new.csv --kind median --interval 0.9 > predicted.csv
"""
CENSORING = {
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


def command_parser() -> argparse.ArgumentParser:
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
    add("--interactions", nargs="?", const=True, metavar="TERMS", help="shrunk pairs, likewise")
    add("--smoother", metavar="NAME", help=", ".join(SMOOTHERS))
    add("--structure", default="additive", metavar="NAME", help="additive, multiplicative")
    add("--bandwidth", type=_bandwidth, metavar="H", help="cv, joint, or numbers such as 2,0.5")
    add("--bounds", type=float, nargs="+", metavar="B", help="the lower bounds, then the upper")
    add("--grid", type=float, nargs="+", metavar="T", help="values of θ to try; one fixes it")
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
    add(
        "--method",
        choices=corrector.METHODS,
        help='"model" trusts the model, for narrower intervals',
    )
    add("--by", type=clean_name, metavar="COLUMN", help="a contrast in each of its levels")
    add = fit.add_argument_group("censoring; each takes a number or a column").add_argument
    for name, meaning in CENSORING.items():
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
