"""Stage 9: numbers that stand for no value, such as a return of -99 or a price of 0."""

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._labels import cell_label, label
from torchfsv.data._table import first_cell

# Kenneth French's library marks a missing return so. These are codes whatever the unit.
_CERTAIN_CODES = (-99.99, -999)
# These are codes if they are this many times their series' usual size.
_NINES = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -99999,
    -999999,
    999,
    9999,
    99999,
    999999,
)
_NINES_RATIO = 10
_REPEATED_DIGITS = (-44, -55, -66, -77, -88)
_REPEATED_DIGITS_RATIO = 200
_SMALLEST_CODE = 44

# A series whose log moves by this much beside its zeros has come down to them, as a yield does.
_NEAR_ZERO_MOVE = 0.4
# A minus sign marks a quote if the size moves by at most this share as the sign comes or goes.
_QUOTE_MOVE = 0.1
_MOST_NEGATIVE_SHARE = 0.2


def without_codes(table: pd.DataFrame, values: str) -> pd.DataFrame:
    """Return "returns" or "levels" with NaN for the numbers that are codes for missing data."""
    numbers = table.to_numpy()
    codes = np.array([*_NINES, *_REPEATED_DIGITS])
    if values == "levels":
        codes = codes[codes < 0]  # a level may grow to 999
    coded = np.zeros(numbers.shape, bool)
    for column in np.flatnonzero(np.fmax.reduce(np.abs(numbers)) >= _SMALLEST_CODE):
        series = numbers[:, column]
        suspect = np.isin(series, codes)
        if not suspect.any():
            continue
        sizes = np.abs(series[~suspect])
        usual = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0
        ratio = np.where(np.isin(series, _NINES), _NINES_RATIO, _REPEATED_DIGITS_RATIO)
        is_certain = np.isin(series, _CERTAIN_CODES) & (values == "returns")
        coded[:, column] = is_certain | (suspect & (np.abs(series) > ratio * usual))
    if not coded.any():
        return table
    found = first_few(f"{code:g}" for code in np.unique(numbers[coded])[::-1])
    warn(
        f"{coded.sum():,} {values} of {found} are read as missing, {_first(table, coded)}",
        DataWarning,
    )
    return table.mask(coded)


def positive_prices(table: pd.DataFrame) -> pd.DataFrame:
    """Return prices with NaN for each stray one of 0 or less. Refuse what cannot be prices."""
    not_positive = table.to_numpy() <= 0
    if not not_positive.any():
        return table
    prices = table.to_numpy(copy=True)
    prices[np.isin(prices, _NINES) & not_positive] = 0
    columns = np.flatnonzero(not_positive.any(0)).tolist()
    marks = {column: _sign_marks_quotes(prices[:, column]) for column in columns}
    quotes = np.zeros(prices.shape, bool)
    for column in columns:
        series = prices[:, column]
        # A series that is negative throughout follows the custom of the others.
        if marks[column] or (not (series > 0).any() and any(marks.values())):
            quotes[:, column] = series < 0
        elif not _keeps_clear_of_zero(series):
            row = int(not_positive[:, column].argmax())
            raise DataError(
                f"prices must be positive, but {cell_label(table, row, column)} holds "
                f"{table.iat[row, column]:g}, and it is no stray value. For yields or spreads, "
                "values='levels' takes differences. If these are returns already, pass "
                "values='returns'. If it is no price, leave it out with assets=... or column=..."
            )
    strays = not_positive & ~quotes
    if quotes.any():
        warn(
            f"{quotes.sum():,} negative prices are as large as their neighbours, so the sign is "
            f"taken to mark a quote and is dropped, {_first(table, quotes)}",
            DataWarning,
        )
    if strays.any():
        warn(
            f"{strays.sum():,} prices of 0 or less are read as missing, {_first(table, strays)}. "
            "If they are true, as a yield or a future may be, values='levels' takes differences",
            DataWarning,
        )
    prices[strays] = np.nan
    return pd.DataFrame(np.abs(prices), table.index, table.columns, copy=False)


def _first(table: pd.DataFrame, cells: np.ndarray) -> str:
    row, column = first_cell(cells)
    return f"the first for {label(table.columns[column])} on {label(table.index[row])}"


def _sign_marks_quotes(series: np.ndarray) -> bool:
    """Tell whether a series' size goes on smoothly where its sign changes, far from 0."""
    signed = series[np.abs(series) > 0]
    flips = np.flatnonzero(np.diff(np.sign(signed)))
    if not len(flips):
        return False
    sizes = np.abs(signed)
    moves = np.abs(np.diff(sizes))
    return bool(np.median(np.maximum(moves[flips], np.median(moves)) / sizes[flips]) < _QUOTE_MOVE)


def _keeps_clear_of_zero(series: np.ndarray) -> bool:
    """Tell whether a series' values of 0 or less are strays, which the others do not approach."""
    known = series[~np.isnan(series)]
    is_positive = known > 0
    if np.count_nonzero(known < 0) > max(_MOST_NEGATIVE_SHARE * len(known), 1):
        return False
    moves = np.abs(np.diff(np.log(known[is_positive])))
    if not len(moves):
        return not (known < 0).any()
    # These are the moves of the positive values into, across and out of each run of the others.
    across = np.unique(np.cumsum(is_positive)[~is_positive]) - 1
    nearby = np.clip(across[:, None] + [-1, 0, 1], 0, len(moves) - 1)
    return bool(np.median(moves[np.unique(nearby)]) < _NEAR_ZERO_MOVE)
