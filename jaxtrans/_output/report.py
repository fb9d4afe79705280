"""A fit as HTML: a fragment for notebooks, and a self-contained page."""

import base64
import html
import io
import os
from typing import Any

from jaxtrans._fitting.inference.bootstrap import Resamples
from jaxtrans._fitting.record import Record
from jaxtrans._output import summary
from jaxtrans._output.tables import tables
from jaxtrans._runtime.replacing import replacing
from jaxtrans._version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: right; }
tbody th, .facts td { text-align: left; }
tbody th { font-weight: 500; white-space: pre-wrap; }
td, thead th, .facts th { white-space: nowrap; }
.facts td { white-space: normal; }
img { max-width: 100%; }
.warnings { background: #fff4e5; border-left: 4px solid #d1600f; padding: .6rem 2rem; }
.verdict { background: #eef4fb; border-left: 4px solid #1f5fa8; padding: .6rem 2rem; }
footer { color: #666; margin-top: 2rem; font-size: .85rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SECTIONS = {
    "profile": ("Profile", "The criterion at each θ; the estimate minimises it."),
    "transformation": (
        "Transformation",
        "ACE, if shown, maximises R² and assumes no family; it is a rough guide.",
    ),
    "components": (
        "Components",
        "With 95% pointwise and simultaneous bands, and partial residuals.",
    ),
    "categories": ("Categories", "Each level against the base, with 95% intervals."),
    "interactions": (
        "Interactions",
        "What the strongest pairs add to their main effects. It is blank where there are no rows.",
    ),
    "effects": (
        "Fixed effects",
        "About their mean. Each holds its rows' mean error, so they spread more than the true "
        "ones.",
    ),
    "prediction": (
        "Predictions",
        "The median and a 90% interval for a new row, with the other columns at typical values.",
    ),
    "scale": ("Scale", "The terms of log σ, with 95% bands."),
    "zeros": (
        "Zeros",
        "The logit for a positive response. The plots below are of the positive rows.",
    ),
    "survival": ("Survival", "The share of responses above each value, with a 95% band."),
    "density": ("Errors", "Only the Gaussian criterion needs them to be normal."),
    "qq": ("", ""),
    "residuals": ("Independence", "The 10%, 50% and 90% lines are level if the model holds."),
    "influence": ("Influence", "How far each row moves the estimate."),
}


def _tag(name: str, text: object) -> str:
    return f"<{name}>{html.escape(str(text))}</{name}>"


def _list(items: list[str], kind: str = "") -> str:
    return f'<ul class="{kind}">{"".join(_tag("li", item) for item in items)}</ul>' if items else ""


def _row(name: str, *cells: str) -> str:
    return f"<tr>{_tag('th', name)}{''.join(_tag('td', cell) for cell in cells)}</tr>"


def summary_html(record: Record) -> str:
    facts = "".join(_row(*fact) for fact in summary.facts(record).items())
    parts = [_list(summary.verdict(record), "verdict"), f'<table class="facts">{facts}</table>']
    parts.append(_list(record.warnings, "warnings"))
    for position, (title, table) in enumerate(tables(record).items()):
        head = "".join(_tag("th", name) for name in ["", *table.columns])
        rows = "".join(_row(*cells) for cells in table.itertuples())
        parts.append(_tag("h3", title))
        parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>")
        parts.append(_list(summary.conclusions(record)) if position == 0 else "")
    parts.append(_list(record.estimate.notes))
    # These classes keep a notebook from reading $x$ as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def write_report(record: Record, path: str | os.PathLike[str], bootstrap: Resamples | None) -> None:
    from jaxtrans._output import plots

    def picture(panels: list[Any], description: str) -> str:
        buffer, figure = io.BytesIO(), plots.draw(panels, managed=False)
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        width = round(figure.get_figwidth() * 90)
        return f'<img alt="{description}" width="{width}" src="{source}">'

    body = [_tag("h1", "Transformation model"), summary_html(record)]
    if bootstrap is not None:
        body += [_tag("h2", "Bootstrap"), _tag("p", bootstrap)]
        body.append(_list(bootstrap.warnings, "warnings"))
        body.append(picture(plots.bootstrap_panels(bootstrap), "bootstrap"))
    for kind, (title, caption) in _SECTIONS.items():
        available = record.kept is not None or kind not in ("prediction", "residuals", "influence")
        available &= kind not in plots.absent(record)
        if kind == "survival":
            available = record.kept is not None and not record.hosts.several
            available &= record.law.seen[1] < 1
        if available and (panels := plots.panels(record, kind)):
            body += [_tag("h2", title), _tag("p", caption)] if title else []
            body.append(picture(panels, kind))
    page = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _tag("title", record.estimate.formula),
        f"<style>{_STYLE}</style></head><body>",
        *body,
        _tag("footer", f"jaxtrans {__version__}"),
        "</body></html>\n",
    ]
    with replacing(path) as stream:
        stream.write("\n".join(page).encode("utf-8", "replace"))
