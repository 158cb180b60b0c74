"""Puts measured tables into the manual, between marks such as `<!-- fit -->` and `<!-- end -->`."""

import re
from math import floor, isfinite, log10
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parents[2] / "docs"


def cell(value: object) -> str:
    """A number has two significant digits, or all of those before the point."""
    if not isinstance(value, float):
        return str(value)
    if not isfinite(value):
        return ""
    places = max(0, 1 - floor(log10(abs(value)))) if value else 0
    return f"{value:,.{places}f}"


def spread(values: pd.Series) -> str:
    """The median and the range."""
    least, middle, most = (cell(float(x)) for x in values.agg(["min", "median", "max"]))
    return middle if least == most else f"{middle} ({least} to {most})"


def markdown(table: pd.DataFrame) -> str:
    rows = [[table.index.name or "", *table.columns], ["---"] * (1 + table.shape[1])]
    rows += [list(row) for row in table.astype(object).itertuples()]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def merged(old: str, new: str) -> str:
    """The old table, in which the new one's rows replace those with the same first cell."""
    rows = {row.split("|")[1]: row for row in (*old.splitlines(), *new.splitlines())}
    return "\n".join(rows.values())


def publish(
    page: str, name: str, content: pd.DataFrame | str, write: bool, partial: bool = False
) -> None:
    """Prints the content, and with `write` also replaces the page's block of that name. A
    `partial` table leaves the block's other rows."""
    text = content if isinstance(content, str) else markdown(content)
    print(f"\n{name}\n{text}", flush=True)
    if write:
        path = DOCS / page
        block = re.compile(f"(<!-- {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL)
        changed, count = block.subn(
            lambda x: f"{x[1]}{merged(x[2], text) if partial else text}\n{x[3]}",
            path.read_text("utf-8"),
        )
        if count != 1:
            raise LookupError(f"{path} must have one block named {name}, and has {count}")
        path.write_text(changed, "utf-8")
