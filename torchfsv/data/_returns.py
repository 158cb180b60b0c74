"""Returns from prices."""

from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._labels import cell_label
from torchfsv.data._table import as_table, first_cell

# This many columns at a time stay in the cache.
_BLOCK_COLUMNS = 16


def log_returns(prices: Any) -> pd.DataFrame:
    """Return each day's change in the log price, as a decimal. Multiply by 100 for percent.

    Args:
        prices: (days, assets), oldest first, as a table, an array or a tensor.

    Returns:
        log(price[t]) - log(price[t - 1]), in a table with one row fewer. A return is missing when
        either of its two prices is, so that none spans more than one row.

    Raises:
        DataError: if a price is not a positive number, there are fewer than two rows, or the
            labels repeat or are out of order.
        TypeError: if `prices` is a path, or anything else that is not a table.
    """
    return log_changes(as_table(prices, "prices"))


def log_changes(table: pd.DataFrame) -> pd.DataFrame:
    """Return the log returns of prices that `as_table` would leave as they are."""
    if len(table) < 2:
        raise DataError("a return needs two rows of prices, and there is one")
    prices = table.to_numpy()
    not_positive = prices <= 0
    if not_positive.any():
        row, column = first_cell(not_positive)
        raise DataError(
            f"prices must be positive, but {cell_label(table, row, column)} holds "
            f"{table.iat[row, column]:g}. If these are returns already, use them as they are"
        )
    changes = np.empty((len(table) - 1, table.shape[1]), order="F")
    for start in range(0, table.shape[1], _BLOCK_COLUMNS):
        block = slice(start, start + _BLOCK_COLUMNS)
        changes[:, block] = np.diff(np.log(prices[:, block]), axis=0)
    return pd.DataFrame(changes, table.index[1:], table.columns, copy=False)
