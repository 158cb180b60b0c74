"""Stage 3 for delimited text: the cells of the data's lines, by pandas' parser."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._reading._lines import Dialect, Lines
from torchfsv.data._reading._numbers import MISSING
from torchfsv.data._reading._sheet import Cells

# With more columns than this, a second pass of the parser costs more than a loop over the lines.
_MANY_COLUMNS = 50


def read_cells(
    lines: Lines,
    data_lines: np.ndarray,
    dialect: Dialect,
    *,
    texts: Sequence[int],
    values: Sequence[int],
    mark: str | None,
) -> Cells:
    """Read the columns `texts` as text, and the columns `values` as numbers where that is safe.

    A column stays text unless its cells are bare numbers with the decimal `mark`. Without a mark,
    all columns stay text.
    """
    has_space = lines.has_space(data_lines[0], data_lines[-1])

    def parse(columns: Sequence[int], **options: Any) -> pd.DataFrame:
        """Run the parser over these columns, and make sure that each line gives one row."""
        table = pd.read_csv(
            lines.stream(data_lines),
            nrows=len(data_lines),
            sep=dialect.separator,
            names=range(dialect.width),
            usecols=columns,
            index_col=False,
            keep_default_na=False,
            decimal=mark or ".",
            skipinitialspace=has_space,  # it slows the parser by half
            **options,
        )
        if len(table) != len(data_lines):
            raise DataError("a quotation mark in the data is not closed on its line")
        return table

    if dialect.width > _MANY_COLUMNS:
        labels = pd.DataFrame(
            {j: [lines.cell(i, dialect.separator, j) for i in data_lines] for j in texts}
        )
    else:
        labels = parse(texts, dtype="category", na_filter=False)
    if not values:
        return Cells(labels, labels[[]])
    if mark is None:
        return Cells(labels, parse(values, dtype=str, na_filter=False))
    try:
        return Cells(labels, parse(values, dtype=float, na_values=MISSING))
    except ValueError:
        return Cells(labels, parse(values, na_values=MISSING, low_memory=False))
