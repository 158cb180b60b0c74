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

from torchfsv.cli._output import plain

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
  grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100% } figcaption { font-weight: 600 }
pre { white-space: pre-wrap; background: #f1f3f6; padding: .6rem }
@media print { .scroll { max-height: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tag(name: str, text: str, kind: str | None = None) -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{escape(text)}</{name}>"


def table(values: pd.DataFrame, formats: dict[str, str] | None = None) -> str:
    """`formats` are by column. The default has three significant digits."""

    def cell(x: Any, column: Any) -> str:
        if not isinstance(x, float):
            return f"{x:,}" if isinstance(x, int) else plain(x)
        usual = "{:,.0f}" if abs(x) >= 1000 else "{:#.3g}"
        return (formats or {}).get(column, usual).format(x).rstrip(".") if math.isfinite(x) else ""

    titles = (plain(x).replace("_", " ") for x in (values.index.name or "", *values.columns))
    rows = (
        tag("th", plain(name))
        + "".join(tag("td", cell(x, c)) for c, x in zip(values, row, strict=True))
        for name, *row in values.itertuples()
    )
    head, body = "".join(tag("th", x) for x in titles), "".join(f"<tr>{x}</tr>" for x in rows)
    inside = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f"<div class=scroll><table>{inside}</table></div>"


def figures(drawings: dict[str, Callable[..., object]]) -> str:
    """By caption. Each is called with `ax`."""
    parts = []
    for caption, draw in drawings.items():
        figure, file = Figure((6.4, 4), layout="constrained"), io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the tables have the names whole
            draw(ax=figure.subplots())
            figure.savefig(file, format="png", dpi=130, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
        image = f'<img alt="{escape(caption)}" src="{source}">'
        parts.append(f"<figure>{tag('figcaption', caption)}{image}</figure>")
    return f"<div class=figures>{''.join(parts)}</div>"


def page(title: str, parts: Iterable[str]) -> bytes:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join([tag("h1", title), *parts])
    return f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>\n'.encode(
        errors="replace"
    )
