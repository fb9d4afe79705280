"""A summary as LaTeX and as Markdown, in which users' names stay text."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from jaxtrans._output import paging, tex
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


def _caption(title: str) -> str:
    """The list of tables is set where no stand-in has been declared."""
    text = as_tex(title)
    short = "" if text.isascii() else f"[{{{tex.in_ascii(text)}}}]"
    return rf"\caption{short}{{{text}}}"


def floats(tables: list[paging.Tabular]) -> Markup:
    def joined(bodies: Iterable[str]) -> str:
        # Without p, a tall float waits for the end of the document, and so do all after it.
        each = [[r"\begin{table}[htp]", *tex.declarations(b), b, r"\end{table}"] for b in bodies]
        return "\n\n".join(map("\n".join, each)) + "\n"

    bodies = [body for table in tables for body in paging.pages(table)]
    return Markup.of(joined(bodies), joined(map(tex.in_ascii, bodies)))


def latex(document: Document) -> str:
    def row(name: str, *cells: str) -> str:
        signed = (re.sub("^-", "−", cell) for cell in cells)
        return " & ".join(map(as_tex, [name, *signed])) + r" \\"

    tables = []
    for position, (title, table) in enumerate(document.tables.items(), 1):
        notes = []
        if position == 1:
            notes += [f"{name}: {value}." for name, value in document.facts.items()]
        if position == len(document.tables):
            notes += document.remarks.get("Warnings", [])
        tabular = paging.Tabular(
            alignment="l" + "r" * table.shape[1],
            header=row("", *table.columns),
            entries=[paging.Entry([row(*cells)]) for cells in table.itertuples()],
            characters=len(table.to_string().split("\n")[0]),
            notes=list(map(as_tex, notes)),
            caption=_caption(title),
            continued=_caption(f"{title} (continued)"),
        )
        tables.append(tabular)
    return floats(tables)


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
