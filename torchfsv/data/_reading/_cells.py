"""The cells of a text's data lines, by pandas' parser."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._reading._lines import Lines
from torchfsv.data._reading._numbers import MISSING

# With more columns than this, a second pass of the parser costs more than a loop over the lines.
_WIDE = 50


class Cells(NamedTuple):
    """Both are labelled by the columns' places."""

    texts: pd.DataFrame
    values: pd.DataFrame


def read_cells(
    lines: Lines,
    numbers: np.ndarray,
    separator: str,
    width: int,
    texts: Sequence[int],
    values: Sequence[int],
    mark: str | None,
) -> Cells:
    """Values that are not plain with that decimal mark stay text. Without one, all do."""

    def parsed(columns: Sequence[int], **options: Any) -> pd.DataFrame:
        file, spaces = lines.stream(numbers)
        table = pd.read_csv(
            file,
            nrows=len(numbers),
            sep=separator,
            names=range(width),
            usecols=columns,
            index_col=False,
            keep_default_na=False,
            decimal=mark or ".",
            skipinitialspace=spaces,  # it slows the parser by half
            **options,
        )
        if len(table) != len(numbers):
            raise DataError("a quotation mark in the data is not closed on its line")
        return table

    if width > _WIDE:
        labels = pd.DataFrame({j: [lines.cell(i, separator, j) for i in numbers] for j in texts})
    else:
        labels = parsed(texts, dtype="category", na_filter=False)
    if not values:
        return Cells(labels, labels[[]])
    if mark is None:
        return Cells(labels, parsed(values, dtype=str, na_filter=False))
    try:
        return Cells(labels, parsed(values, dtype=float, na_values=MISSING))
    except ValueError:
        return Cells(labels, parsed(values, na_values=MISSING, low_memory=False))
