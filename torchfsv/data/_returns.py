"""Returns from prices."""

from typing import Any

import numpy as np
import pandas as pd

from torchfsv._errors import DataError
from torchfsv.data._table import as_table, cell


def log_returns(prices: Any) -> pd.DataFrame:
    """Each day's change in the log price, as a decimal. Multiply by 100 for percent.

    `prices` is (days, assets), oldest first. The result has one row fewer. A return is missing
    when either of its two prices is, so that none spans more than one row.
    """
    table = as_table(prices, "prices")
    if len(table) < 2:
        raise DataError("a return needs two rows of prices, and there is one")
    for row, column in np.argwhere(table.to_numpy() <= 0)[:1]:
        raise DataError(
            f"prices must be positive, but {cell(table, row, column)} holds "
            f"{table.iat[row, column]:g}. If these are returns already, use them as they are"
        )
    return np.log(table).diff().iloc[1:]
