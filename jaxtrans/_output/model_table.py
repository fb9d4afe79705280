"""A table of several models as text, LaTeX, Markdown and HTML."""

import html
import re
import textwrap
import unicodedata

from jaxtrans._output import export, paging
from jaxtrans._output.printing import Markup, printable
from jaxtrans._output.side_by_side import Sheet


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _hanging(cell: str) -> str:
    """Stars and a closing bracket hang to the right of a column's digits."""
    return cell + " " * (3 - (len(cell) - len(cell.rstrip("*)"))))


def _text(found: Sheet, spelt: bool) -> str:
    def cleaned(row: list[str]) -> list[str]:
        cells = [export.one_line(printable(cell) if spelt else cell) for cell in row]
        return [cells[0], *map(_hanging, cells[1:])]

    blocks = [list(map(cleaned, rows)) for rows in [[["", *found.names]], *found.blocks]]
    full = [row for rows in blocks for row in rows if len(row) > 1]
    widths = [max(map(_width, column)) for column in zip(*full, strict=True)]
    rule = "-" * (sum(widths) + 2 * len(found.names))

    def line(row: list[str]) -> str:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=False)]
        return "  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip()

    lines = [each for rows in blocks for each in (*map(line, rows), rule)]
    note = printable(found.note) if spelt else found.note
    return "\n".join([rule, *lines, textwrap.fill(note, max(len(rule), 60))])


def _tex_cell(text: str) -> str:
    plain = text.rstrip("*")
    number = export.as_tex(re.sub("^-", "−", plain))
    return number if plain == text else rf"{number}\rlap{{$^{{{text[len(plain) :]}}}$}}"


def _tabular(found: Sheet, models: range, characters: int) -> paging.Tabular:
    """For some of the models, without the rows in which those have nothing."""
    entries: list[paging.Entry] = []
    for block, rows in enumerate(found.blocks):
        heading = ""
        for name, *every in rows:
            if not every:
                span = rf"\multicolumn{{{len(models) + 1}}}{{l}}"
                heading = rf"{span}{{\emph{{{export.as_tex(name)}}}}} \\"
                continue
            cells = every[models.start : models.stop]
            if not any(cells):
                continue
            line = " & ".join([export.as_tex(name), *map(_tex_cell, cells)]) + r" \\"
            if name or not entries:
                entries.append(paging.Entry([line], block, heading))
            else:
                entries[-1].rows.append(line)  # the standard errors stay with their estimates
    names = found.names[models.start : models.stop]
    header = " & ".join(["", *map(export.as_tex, names)]) + r" \\"
    notes = [export.as_tex(found.note)]
    return paging.Tabular("l" + "c" * len(models), header, entries, characters, notes)


class ModelTable(str):
    """Models side by side. It shows as text at a prompt, and as HTML in a notebook."""

    _sheet: Sheet

    @classmethod
    def of(cls, found: Sheet) -> "ModelTable":
        table = cls(_text(found, spelt=False))
        table._sheet = found
        return table

    def __str__(self) -> str:
        text = super().__str__()
        return text if printable(text) == text else _text(self._sheet, spelt=True)

    def __repr__(self) -> str:
        return str(self)

    def to_latex(self) -> str:
        """A `table` environment that needs no package, or several if one would not fit a page."""
        names, blocks, _ = self._sheet
        full = [["", *names], *(row for rows in blocks for row in rows if len(row) > 1)]
        first, *widths = (max(map(_width, column)) + 2 for column in zip(*full, strict=True))
        # However long the rows' names are, they do not put each model in a table of its own.
        room = max(paging.MOST_CHARACTERS - first, paging.MOST_CHARACTERS // 3)
        tables = []
        for models in paging.even_runs(widths, room):
            characters = first + sum(widths[model] for model in models)
            tables.append(_tabular(self._sheet, models, characters))
        return export.floats(tables)

    def to_markdown(self) -> str:
        """A pipe table, with its note below."""
        names, blocks, note = self._sheet

        def line(row: list[str]) -> str:
            cells = list(map(export.as_markdown, row))
            cells = cells if len(cells) > 1 else [f"**{cells[0]}**", *[""] * len(names)]
            return f"| {' | '.join(cells)} |"

        lines = [line(["", *names]), "|:--|" + ":-:|" * len(names)]
        lines += [line(row) for rows in blocks for row in rows]
        text = "\n".join([*lines, "", export.as_markdown(note), ""])
        return Markup.of(text, text.encode("ascii", "xmlcharrefreplace").decode())

    def to_html(self) -> str:
        """A `table` element, with its own styles."""
        names, blocks, note = self._sheet

        def line(row: list[str], tag: str = "td") -> str:
            first, *cells = map(html.escape, row)
            if not cells:
                span = f'colspan="{len(names) + 1}" style="text-align:left"'
                return f"<tr><th {span}><em>{first}</em></th></tr>"
            rest = "".join(
                f'<{tag} style="text-align:center;padding:0 1em">{cell}</{tag}>' for cell in cells
            )
            return f'<tr><th style="text-align:left;font-weight:normal">{first}</th>{rest}</tr>'

        ruled = 'style="border-top:1px solid;border-bottom:1px solid"'
        bodies = "".join(f"<tbody {ruled}>{''.join(map(line, rows))}</tbody>" for rows in blocks)
        # These classes keep a notebook from reading $x$ as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table style="border-collapse:collapse">'
            f"<thead {ruled}>{line(['', *names], 'th')}</thead>{bodies}</table>"
            f"<p><small>{html.escape(note)}</small></p></div>"
        )

    def _repr_html_(self) -> str:
        return self.to_html()
