"""Tables as text, CSV or JSON."""

import csv
import json
import math
import re
import sys
from typing import Any

import pandas as pd

from torchfsv.data import label


def plain(name: object) -> str:
    return label(name) if isinstance(name, pd.Timestamp) else str(name)


def _guarded(name: object) -> str:
    """A spreadsheet would run text that starts as a formula does."""
    return re.sub(r"^(?=\s*[-=+@])", "'", name) if isinstance(name, str) else plain(name)


def _flat(table: pd.DataFrame) -> tuple[list[Any], list[list[Any]]]:
    """The names of the columns, and the rows, with their labels first."""
    keys = [x or "name" for x in table.index.names]
    labels = table.index.to_frame(index=False).astype(object).to_numpy().tolist()
    rows = table.astype(object).to_numpy().tolist()
    return [*keys, *table.columns], [a + b for a, b in zip(labels, rows, strict=True)]


def _absent(x: object) -> bool:
    return isinstance(x, float) and not math.isfinite(x)


def _as_json(table: pd.DataFrame) -> dict[str, Any]:
    columns, rows = _flat(table)
    data = [[None if _absent(x) else x for x in row] for row in rows]
    return {"columns": list(map(plain, columns)), "data": data}


def show(tables: dict[str, pd.DataFrame], kind: str | None, chosen: str | None = None) -> None:
    """All tables, or the chosen one. CSV holds one: by default the first."""
    tables = tables if chosen is None else {chosen: tables[chosen]}
    if kind == "csv":
        columns, rows = _flat(next(iter(tables.values())))
        cells = ([("" if x != x else _guarded(x)) for x in row] for row in (columns, *rows))
        csv.writer(sys.stdout, lineterminator="\n").writerows(cells)
    elif kind == "json":
        print(json.dumps({name: _as_json(x) for name, x in tables.items()}, default=plain))
    else:
        texts = (x.to_string(float_format="{:.5g}".format, na_rep="") for x in tables.values())
        print(
            "\n\n".join(f"{name.capitalize()}\n{x}" for name, x in zip(tables, texts, strict=True))
        )
