"""What stage 3 makes of a file in any format: its table, before the cells have a meaning."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import TooLargeError
from torchfsv.data._reading._numbers import is_missing

MOST_CELLS = 10**8


class Sheet(NamedTuple):
    """A file's table, apart from its titles and footers. Columns are given by position."""

    header: list[list[str]]
    """The rows above the data that fill most columns. All rows have one width."""
    names: list[str]
    """The one of those rows that names the columns. A file without any has their positions."""
    sample: list[list[str]]
    """Rows from all over the data, with the first."""
    date_column: int
    read_texts: Callable[[Sequence[int]], pd.DataFrame]
    """Reads all rows of some columns as text. The frame is labelled by the columns' positions."""
    read_values: Callable[[Sequence[int], str | None], pd.DataFrame]
    """Does the same given any known decimal mark, but parses the columns of bare numbers."""
    row_name: Callable[[int], str]
    """Names a row of the data for a message, such as "line 7"."""
    likely_marks: str
    """The decimal marks to try, if the cells do not tell."""
    repeated_header: int | None = None
    """The first line among the data, counted from 0, that repeats the names."""

    @property
    def has_names(self) -> bool:
        return bool(self.header)

    def sampled(self, column: int) -> list[str]:
        """Return a column's cells in the sample, without the missing ones."""
        return [row[column] for row in self.sample if not is_missing(row[column])]


def factorize(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's code, and the distinct texts that the codes index, in order of arrival."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return codes, [cell if isinstance(cell, str) else _as_text(cell) for cell in distinct.tolist()]


def factorize_pairs(
    first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's code for its pair of codes, and the two parts of each distinct pair."""
    width = second.max() + 1
    codes, pairs = pd.factorize(first * width + second)
    firsts, seconds = np.divmod(pairs, width)
    return codes, firsts, seconds


def _as_text(cell: object) -> str:
    return "" if pd.isna(cell) else str(cell)


def first_row(codes: np.ndarray, code: int) -> int:
    """Return the first row that has a code."""
    return int((codes == code).argmax())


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
