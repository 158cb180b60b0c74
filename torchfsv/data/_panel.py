"""The checked returns that every engine starts from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._screens import spread_ties, warn_of_prices, warn_of_splits
from torchfsv.data._table import as_table, label


@dataclass(frozen=True)
class Panel:
    values: np.ndarray
    """(days, assets) in the user's units, with NaN where missing and ties spread."""
    dates: pd.Index
    assets: pd.Index
    given: np.ndarray
    """The values before ties were spread."""

    @property
    def scale(self) -> np.ndarray:
        """Each series' standard deviation."""
        return np.nanstd(self.values, axis=0)


def as_panel(returns: Any, *, joint: bool, levels: bool = False) -> Panel:
    """Check the returns, for a model that ties the series together, or that suits price levels."""
    table = as_table(returns, "returns")
    values = table.to_numpy()
    _check_columns(table, values)
    if joint:
        _check_duplicates(table, values)
    if not levels:
        warn_of_prices(table)
    warn_of_splits(table)
    spread = np.ascontiguousarray(spread_ties(table))
    return Panel(spread, table.index, table.columns, values.copy())


def _check_columns(table: pd.DataFrame, values: np.ndarray) -> None:
    rows = f"from row {label(table.index[0])} to row {label(table.index[-1])}"
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    size = np.maximum(-low, high)
    for column in np.flatnonzero(np.isnan(low))[:1]:
        raise DataError(f"column {label(table.columns[column])} is empty {rows}. Drop it")
    for column in np.flatnonzero(high - low <= 1e-12 * size)[:1]:
        raise DataError(
            f"column {label(table.columns[column])} is constant: its only value {rows} is "
            f"{low[column]:g}, so it has no volatility to estimate. Drop it"
        )
    for column in np.flatnonzero((size > 1e15) | (size < 1e-15))[:1]:
        row = np.nanargmax(np.abs(values[:, column]))
        raise DataError(
            f"column {label(table.columns[column])} peaks at {values[row, column]:g} in row "
            f"{label(table.index[row])}, which is not a return in any unit"
        )


def _check_duplicates(table: pd.DataFrame, values: np.ndarray) -> None:
    """Refuse two columns with a correlation of exactly 1 or -1: their likelihood is unbounded."""
    z = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    # Duplicates share the size of any projection, so sorting by one puts them side by side.
    order = np.abs(np.einsum("t,ti->i", np.sin(np.arange(len(z)) ** 2.0), z)).argsort()
    left, right = z[:, order[:-1]], z[:, order[1:]]
    gap = np.minimum(np.abs(left - right).max(0), np.abs(left + right).max(0))
    # On a handful of days, two series can agree by chance.
    for position in np.flatnonzero((gap < 1e-6) & (np.count_nonzero(left, axis=0) >= 5))[:1]:
        first, second = table.columns[np.sort(order[position : position + 2])]
        raise DataError(
            f"columns {label(first)} and {label(second)} are duplicates: in every row, one is the "
            "same linear function of the other, so their covariance is singular. Drop one"
        )
