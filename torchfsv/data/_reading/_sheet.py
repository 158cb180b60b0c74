"""What stage 3 makes of a file in any format: its table, before the cells have a meaning."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from torchfsv._utils import TooLargeError

MOST_CELLS = 10**8


class Cells(NamedTuple):
    """Some columns of a sheet's data. Both frames are labelled by the columns' positions."""

    texts: pd.DataFrame
    values: pd.DataFrame
    """Numbers in the columns where every cell is a bare number or missing; text in the others."""


class Sheet(NamedTuple):
    """A file's table, apart from its titles and footers."""

    header: list[list[str]]
    """The rows above the data that fill most columns. All rows have one width."""
    sample: list[list[str]]
    """Rows from all over the data."""
    date_column: int
    read: Callable[[Sequence[int], Sequence[int], str | None], Cells]
    """Reads all rows, given the columns of text, those of values, and any known decimal mark."""
    row_name: Callable[[int], str]
    """Names a row of the data for a message, such as "line 7"."""
    likely_marks: str
    """The decimal marks to try, if the cells do not tell."""


def require_cells(count: int, what: str) -> None:
    """Refuse a table of more than `MOST_CELLS` cells."""
    if count > MOST_CELLS:
        raise TooLargeError(f"{what} has {count:,} cells, and the limit is {MOST_CELLS:,}")


def with_width(row: list[str], width: int) -> list[str]:
    """Cut a row to `width` cells, or pad it with empty ones."""
    return row[:width] + [""] * (width - len(row))


def cell_or_blank(row: list[str], column: int) -> str:
    """Return a row's cell, or "" if the row is too short."""
    return row[column] if column < len(row) else ""
