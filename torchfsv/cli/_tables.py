"""Prints tables as text, CSV or JSON."""

import csv
import json
import math
import re
import sys
from typing import Any

import pandas as pd

from torchfsv.data import label

_BEFORE_A_FORMULA = re.compile(r"^(?=\s*[-=+@])")


def as_text(value: object) -> str:
    """Return a label or a cell as text. A date at midnight has no time."""
    return label(value) if isinstance(value, pd.Timestamp) else str(value)


def print_tables(
    tables: dict[str, pd.DataFrame], output_format: str | None = None, only: str | None = None
) -> None:
    """Print the tables, or `only` one of them, as "csv", as "json", or by default as text.

    CSV holds one table, which by default is the first.
    """
    if only is not None:
        tables = {only: tables[only]}
    if output_format == "csv":
        _print_csv(next(iter(tables.values())))
    elif output_format == "json":
        content = {name: _json_table(table) for name, table in tables.items()}
        print(json.dumps(content, default=as_text))
    else:
        print("\n\n".join(_text_table(name, table) for name, table in tables.items()))


def _text_table(name: str, table: pd.DataFrame) -> str:
    body = table.to_string(float_format="{:.5g}".format, na_rep="")
    return f"{name.capitalize()}\n{body}"


def _header_and_rows(table: pd.DataFrame) -> tuple[list[Any], list[list[Any]]]:
    """Return the columns' names and the rows, with the index as the first columns."""
    index_names = [name or "name" for name in table.index.names]
    labels = table.index.to_frame(index=False).astype(object).to_numpy().tolist()
    values = table.astype(object).to_numpy().tolist()
    rows = [row_labels + row for row_labels, row in zip(labels, values, strict=True)]
    return [*index_names, *table.columns], rows


def _print_csv(table: pd.DataFrame) -> None:
    header, rows = _header_and_rows(table)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([_csv_cell(value) for value in row])


def _csv_cell(value: object) -> str:
    if value != value:  # NaN or NaT
        return ""
    if isinstance(value, str):
        # A spreadsheet would run text that starts as a formula does.
        return _BEFORE_A_FORMULA.sub("'", value)
    return as_text(value)


def _json_table(table: pd.DataFrame) -> dict[str, Any]:
    header, rows = _header_and_rows(table)
    return {
        "columns": [as_text(name) for name in header],
        "data": [[_json_cell(value) for value in row] for row in rows],
    }


def _json_cell(value: object) -> object:
    """Return the value, or `None` for NaN and infinity, which JSON lacks."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
