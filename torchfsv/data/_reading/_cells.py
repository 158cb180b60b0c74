"""Stage 3 for delimited text: the cells of the data's lines, by pandas' parser."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._reading._lines import Dialect, Lines
from torchfsv.data._reading._numbers import MISSING

# To read a few of many columns, a loop over the lines costs less than a pass of the parser.
# It pays sooner for the first column of lines without quotes.
_FEW_COLUMNS = 3
_MANY_COLUMNS = 50
_FEWEST_COLUMNS = 5
# Up to this size, the parser is quicker if it does not work in chunks.
_CELLS_AT_ONCE = 10**6
_COULD_BE_CONVERTED = re.compile(r"[-+]?(?:[\d.]*(?:e[-+]?\d+)?|inf.*)|true|false", re.IGNORECASE)


class Cells:
    """The data's lines, from which any columns can be read."""

    def __init__(self, lines: Lines, data_lines: np.ndarray, dialect: Dialect) -> None:
        self._lines = lines
        self._data_lines = data_lines
        self._dialect = dialect
        self._has_space = lines.has_space(data_lines[0], data_lines[-1])

    def texts(self, columns: Sequence[int]) -> pd.DataFrame:
        """Read columns as text."""
        separator = self._dialect.separator
        is_plain = separator != " " and '"' not in self._lines.text(self._data_lines[0])
        fewest = _FEWEST_COLUMNS if is_plain and list(columns) == [0] else _MANY_COLUMNS
        if len(columns) <= _FEW_COLUMNS and self._dialect.width > fewest * len(columns):
            lines = self._data_lines
            cells = {j: self._lines.column(lines, separator, j) for j in columns}
            return pd.DataFrame(cells, dtype=object)
        if len(columns) > _MANY_COLUMNS:  # each would sort its own categories
            return self._parse(columns, dtype=object, na_filter=False)
        first_row = self._lines.cells(self._data_lines[0], separator)
        if not any(_COULD_BE_CONVERTED.fullmatch(first_row[j]) for j in columns):
            return self._parse(columns, dtype="category", na_filter=False)
        # pandas would make the number 901 of the category 000901, but for a row of words.
        words = separator.join(["word"] * self._dialect.width) + "\n"
        table = self._parse(columns, words.encode(), dtype="category", na_filter=False)
        return table[1:].reset_index(drop=True)

    def values(self, columns: Sequence[int], mark: str | None) -> pd.DataFrame:
        """Read columns as numbers where that is safe.

        A column stays text unless its cells are bare numbers with the decimal `mark`. Without a
        mark, all columns stay text.
        """
        if mark is None:
            return self._parse(columns, dtype=str, na_filter=False)
        in_chunks = len(self._data_lines) * self._dialect.width > _CELLS_AT_ONCE
        try:
            return self._parse(
                columns, decimal=mark, dtype=float, na_values=MISSING, low_memory=in_chunks
            )
        except ValueError:
            return self._parse(columns, decimal=mark, na_values=MISSING, low_memory=False)

    def _parse(self, columns: Sequence[int], top_line: bytes = b"", **options: Any) -> pd.DataFrame:
        """Run the parser over these columns, and make sure that each line gives one row."""
        row_count = len(self._data_lines) + bool(top_line)
        table = pd.read_csv(
            self._lines.stream(self._data_lines, top_line),
            nrows=row_count,
            sep=self._dialect.separator,
            names=range(self._dialect.width),
            usecols=columns,
            index_col=False,
            keep_default_na=False,
            skipinitialspace=self._has_space,  # it slows the parser by half
            **options,
        )
        if len(table) != row_count:
            raise DataError("a quotation mark in the data is not closed on its line. Close it")
        return table
