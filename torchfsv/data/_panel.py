"""The checked returns that every engine starts from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._labels import label
from torchfsv.data._lags import warn_of_lags
from torchfsv.data._screens import spread_ties, warn_of_prices, warn_of_splits
from torchfsv.data._table import as_table

# A series is constant if its range is at most this share of its size.
_CONSTANT_RANGE = 1e-12
# In any unit, a series' largest return lies between these.
_SMALLEST_PEAK = 1e-15
_LARGEST_PEAK = 1e15
# Two series are duplicates if they never differ by this many standard deviations.
_DUPLICATE_GAP = 1e-6
# On fewer days than this, two series can agree by chance.
_FEWEST_DUPLICATE_DAYS = 5


@dataclass(frozen=True)
class Panel:
    """Returns that have passed the checks, with their labels."""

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
    """Check the returns, warn of what is suspect in them, and spread their ties.

    Args:
        returns: whatever the user passed.
        joint: whether the model ties the series together, so that none may duplicate another.
        levels: whether the model suits price levels, so that these need no warning.
    """
    table = as_table(returns, "returns")
    values = table.to_numpy()
    _check_columns(table, values)
    if joint:
        _check_duplicates(table, values)
    if not levels:
        warn_of_prices(table)
    warn_of_splits(table)
    warn_of_lags(table)
    spread = np.ascontiguousarray(spread_ties(table))
    return Panel(values=spread, dates=table.index, assets=table.columns, given=values.copy())


def _check_columns(table: pd.DataFrame, values: np.ndarray) -> None:
    """Refuse a column that is empty, constant, or of an absurd size."""
    rows = f"from row {label(table.index[0])} to row {label(table.index[-1])}"
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    peak = np.maximum(-low, high)

    empty = np.isnan(low)
    if empty.any():
        raise DataError(f"column {label(table.columns[empty.argmax()])} is empty {rows}. Drop it")
    constant = high - low <= _CONSTANT_RANGE * peak
    if constant.any():
        column = constant.argmax()
        raise DataError(
            f"column {label(table.columns[column])} is constant: its only value {rows} is "
            f"{low[column]:g}, so it has no volatility to estimate. Drop it. If it is cash, leave "
            "it out of the weights too, which need not add up to 1"
        )
    absurd = (peak > _LARGEST_PEAK) | (peak < _SMALLEST_PEAK)
    if absurd.any():
        column = absurd.argmax()
        row = np.nanargmax(np.abs(values[:, column]))
        raise DataError(
            f"column {label(table.columns[column])} peaks at {values[row, column]:g} in row "
            f"{label(table.index[row])}, which is not a return in any unit"
        )


def _check_duplicates(table: pd.DataFrame, values: np.ndarray) -> None:
    """Refuse two columns with a correlation of exactly 1 or -1: their likelihood is unbounded."""
    standardised = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    # Duplicates share the size of any projection, so sorting by one puts them side by side.
    direction = np.sin(np.arange(len(standardised)) ** 2.0)
    order = np.abs(np.einsum("t,ti->i", direction, standardised)).argsort()
    left = standardised[:, order[:-1]]
    right = standardised[:, order[1:]]
    gap = np.minimum(np.abs(left - right).max(0), np.abs(left + right).max(0))
    enough_days = np.count_nonzero(left, axis=0) >= _FEWEST_DUPLICATE_DAYS
    duplicate = (gap < _DUPLICATE_GAP) & enough_days
    if duplicate.any():
        position = duplicate.argmax()
        first, second = table.columns[np.sort(order[position : position + 2])]
        raise DataError(
            f"columns {label(first)} and {label(second)} are duplicates: in every row, one is the "
            "same linear function of the other, so their covariance is singular. Drop one"
        )
