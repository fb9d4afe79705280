"""A summary as LaTeX and as Markdown, in which users' names stay text."""

import re
from typing import NamedTuple

import pandas as pd

from jaxtrans._output import tex
from jaxtrans._output.printing import Markup


class Document(NamedTuple):
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]  # of text, by title; a row's name may be indented
    remarks: dict[str, list[str]]
    conclusions: tuple[str, ...] = ()  # from the first table


_MARKDOWN = (
    {character: "\\" + character for character in "\\`*_[]|"}
    | {character: f"&#{ord(character)};" for character in "$~@"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "://": "&#58;//", "www.": "www&#46;"}
)


def one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


def as_tex(text: str) -> str:
    return r"\quad " * text.startswith("  ") + tex.escaped(one_line(text))


def as_markdown(text: str) -> str:
    special = "|".join(map(re.escape, _MARKDOWN))
    escaped = re.sub(special, lambda found: _MARKDOWN[found[0]], one_line(text))
    return "&emsp;" * text.startswith("  ") + escaped


def type_size(characters: int, lines: int) -> str:
    """The largest type in which a table of that width and height is likely to fit a page."""
    crowding = max(characters / 68, lines / 42)
    sizes = {1.0: "normalsize", 1.1: "small", 1.2: "footnotesize", 1.4: "scriptsize"}
    size = next((size for most, size in sizes.items() if crowding <= most), "tiny")
    return rf"\smallskip\{size}" + r"\setlength{\tabcolsep}{3pt}" * (crowding > 1)


def _caption(title: str) -> str:
    """The list of tables is set where no stand-in has been declared."""
    text = as_tex(title)
    short = "" if text.isascii() else f"[{{{tex.in_ascii(text)}}}]"
    return rf"\caption{short}{{{text}}}"


def floats(bodies: list[str]) -> str:
    tables = [[r"\begin{table}[ht]", *tex.declarations(b), b, r"\end{table}"] for b in bodies]
    return "\n\n".join(map("\n".join, tables)) + "\n"


def latex(document: Document) -> str:
    def row(name: str, *cells: str) -> str:
        signed = (re.sub("^-", "−", cell) for cell in cells)
        return " & ".join(map(as_tex, [name, *signed])) + r" \\"

    def sentences(texts: list[str]) -> list[str]:
        text = " ".join(map(as_tex, texts))
        return [rf"\par\smallskip{{\footnotesize {text}\par}}"] if texts else []

    blocks, facts = [], [f"{name}: {value}." for name, value in document.facts.items()]
    for position, (title, table) in enumerate(document.tables.items(), 1):
        text = table.to_string().split("\n")
        lines = [r"\centering", _caption(title), type_size(len(text[0]), len(text))]
        lines.append(rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}")
        lines += [r"\hline", row("", *table.columns), r"\hline"]
        lines += [row(*cells) for cells in table.itertuples()]
        lines += [r"\hline", r"\end{tabular}"]
        if position == 1:
            lines += sentences(facts)
        if position == len(document.tables):
            lines += sentences(document.remarks.get("Warnings", []))
        blocks.append("\n".join(lines))
    return Markup.of(floats(blocks), floats(list(map(tex.in_ascii, blocks))))


def markdown(document: Document) -> str:
    def row(*cells: str) -> str:
        return f"| {' | '.join(map(as_markdown, cells))} |"

    blocks = [
        "\n".join(f"- {name}: {as_markdown(value)}" for name, value in document.facts.items())
    ]
    for title, table in document.tables.items():
        lines = [row("", *table.columns), "|:--|" + "--:|" * table.shape[1]]
        lines += [row(*cells) for cells in table.itertuples()]
        blocks += [f"**{as_markdown(title)}**", "\n".join(lines)]
    for title, messages in document.remarks.items():
        kind = title.removesuffix("s")
        blocks.append("\n".join(f"- {kind}: {as_markdown(message)}" for message in messages))
    text = "\n\n".join(blocks) + "\n"
    return Markup.of(text, text.encode("ascii", "xmlcharrefreplace").decode())
