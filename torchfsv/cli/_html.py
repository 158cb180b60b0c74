"""The parts of a page that needs no other file and runs no script. All text is escaped here."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torchfsv.cli._tables import as_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }
p, li { max-width: 52rem }
.scroll { max-height: 24rem; overflow: auto; margin: 1rem 0; width: fit-content; max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e7eaee }
td { white-space: nowrap } th:first-child { text-align: left }
thead th { position: sticky; top: 0; background: #f1f3f6 }
.warning { background: #fff4dd; border-left: 4px solid #d98e04; padding: .4rem .8rem }
.figures { display: grid; gap: 1.2rem;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100% } figcaption { font-weight: 600 }
details { margin: .6rem 0 } summary { cursor: pointer }
pre { white-space: pre-wrap; background: #f1f3f6; padding: .6rem }
@media print { .scroll { max-height: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FIGURE_INCHES = (6.4, 4)
_FIGURE_DPI = 130

Drawing = Callable[..., object]
"""Draws one figure on the axes that it is given as `ax=`."""


def tag(name: str, text: str, css_class: str | None = None) -> str:
    """Return an element that holds `text`, escaped."""
    attributes = f" class={css_class}" if css_class else ""
    return f"<{name}{attributes}>{escape(text)}</{name}>"


def details(summary: str, text: str) -> str:
    """Return preformatted text that is folded away under its summary."""
    return details_of(summary, tag("pre", text))


def details_of(summary: str, content: str) -> str:
    """Return `content`, which is already HTML, folded away under its summary."""
    return f"<details>{tag('summary', summary)}{content}</details>"


def table(values: pd.DataFrame, formats: dict[str, str] | None = None) -> str:
    """Return a table that scrolls. `formats` has format strings for some columns' floats."""
    titles = [values.index.name or "", *values.columns]
    head = "".join(tag("th", as_text(title).replace("_", " ")) for title in titles)
    column_formats = [(formats or {}).get(column) for column in values.columns]
    body = ""
    for name, *row in values.itertuples():
        cells = "".join(tag("td", text) for text in map(_cell_text, row, column_formats))
        body += f"<tr>{tag('th', as_text(name))}{cells}</tr>"
    content = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f"<div class=scroll><table>{content}</table></div>"


def _cell_text(value: Any, float_format: str | None) -> str:
    """Format one value. By default a float has three significant digits, or all its whole ones."""
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return as_text(value)
    if not math.isfinite(value):
        return ""
    if float_format is None:
        float_format = "{:,.0f}" if abs(value) >= 1000 else "{:#.3g}"
    return float_format.format(value).rstrip(".")


def figures(drawings: dict[str, Drawing]) -> str:
    """Return a grid of embedded images, from drawings by their captions."""
    parts = []
    for caption, draw in drawings.items():
        source = f"data:image/png;base64,{base64.b64encode(_png(draw)).decode()}"
        image = f'<img alt="{escape(caption)}" src="{source}">'
        parts.append(f"<figure>{tag('figcaption', caption)}{image}</figure>")
    return f"<div class=figures>{''.join(parts)}</div>"


def _png(draw: Drawing) -> bytes:
    figure = Figure(_FIGURE_INCHES, layout="constrained")
    file = io.BytesIO()
    with warnings.catch_warnings():
        # The font may lack some characters of the names, which the tables have whole.
        warnings.filterwarnings("ignore", "Glyph")
        draw(ax=figure.subplots())
        figure.savefig(file, format="png", dpi=_FIGURE_DPI, metadata={"Software": None})
    return file.getvalue()


def page(title: str, parts: Iterable[str]) -> bytes:
    """Return the whole document, in UTF-8, from parts that are already HTML."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join([tag("h1", title), *parts])
    document = f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>\n'
    return document.encode(errors="replace")
