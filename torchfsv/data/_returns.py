"""Returns from prices."""

from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._table import as_table, cell_label, first_place


def log_returns(prices: Any) -> pd.DataFrame:
    """Each day's change in the log price, as a decimal. Multiply by 100 for percent.

    `prices` is (days, assets), oldest first. The result has one row fewer. A return is missing
    when either of its two prices is, so that none spans more than one row.
    """
    return log_changes(as_table(prices, "prices"))


def log_changes(table: pd.DataFrame) -> pd.DataFrame:
    """Of prices that `as_table` would leave as they are."""
    if len(table) < 2:
        raise DataError("a return needs two rows of prices, and there is one")
    for row, column in first_place(table.to_numpy() <= 0):
        raise DataError(
            f"prices must be positive, but {cell_label(table, row, column)} holds "
            f"{table.iat[row, column]:g}. If these are returns already, use them as they are"
        )
    values, changes = table.to_numpy(), np.empty((len(table) - 1, table.shape[1]), order="F")
    for j in range(0, table.shape[1], 16):  # a few columns stay in the cache
        changes[:, j : j + 16] = np.diff(np.log(values[:, j : j + 16]), axis=0)
    return pd.DataFrame(changes, table.index[1:], table.columns, copy=False)
