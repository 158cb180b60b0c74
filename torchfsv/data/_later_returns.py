"""The checks of returns that arrive after a fit: a fit's own, and that their unit is the same.

Throughout, `usual` is the present sd of each asset's return, (assets,).
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._labels import label
from torchfsv.data._lags import warn_of_lags
from torchfsv.data._screens import (
    SD_PER_MEDIAN_SIZE,
    STALE_RUN,
    robust_sd,
    warn_of_prices,
    warn_of_splits,
)

# Returns that are this many times too large, or too small, are taken to be in another unit.
_WRONG_UNIT_RATIO = 20
# Fewer returns than this give at most a warning.
_FEWEST_TO_JUDGE_UNIT = 5


def screen_later_returns(
    table: pd.DataFrame, usual: np.ndarray, *, levels: bool, is_new: np.ndarray | bool = False
) -> None:
    """Warn of what is suspect in new rows.

    `levels` says that the model suits price levels. `is_new` marks the assets that have never
    traded, whose `usual` sd is only a guess.
    """
    _warn_of_pegs(table)
    warn_of_lags(table)
    if levels:
        return
    warn_of_prices(table)
    if not _warn_of_other_unit(table, np.where(is_new, np.nan, usual)):
        warn_of_splits(table, usual)


def refuse_other_unit(table: pd.DataFrame, usual: np.ndarray) -> None:
    """Refuse percent for decimals, or the reverse, where there are enough returns to be sure."""
    sizes = _sorted_sizes(table, usual)
    if len(sizes) >= _FEWEST_TO_JUDGE_UNIT and _is_other_unit(sizes):
        raise DataError(
            _describe("the new returns", np.median(sizes), "Pass the --scale that the fit had")
        )


def _sorted_sizes(table: pd.DataFrame, usual: np.ndarray) -> np.ndarray:
    """Return the size of each return that is not 0, on a scale where the median is about 1."""
    sizes = np.abs(table.to_numpy() / usual)
    return SD_PER_MEDIAN_SIZE * np.sort(sizes[sizes > 0])


def _is_other_unit(sizes: np.ndarray) -> bool:
    """Judge `_sorted_sizes`. One return may be a crash, and a few may be quiet by chance."""
    if len(sizes) < 2:
        return False
    is_few = len(sizes) < _FEWEST_TO_JUDGE_UNIT
    median = sizes[len(sizes) // 2]
    too_large = (sizes[-2] if is_few else median) > _WRONG_UNIT_RATIO
    # A hundredth of a usual return is small, and a hundredth of a large one still is.
    nearly_largest = sizes[int(0.95 * len(sizes))]
    small = 1 / _WRONG_UNIT_RATIO
    too_small = len(sizes) > 3 and median < small and nearly_largest < (1 if is_few else 3) * small
    return too_large or too_small


def _warn_of_other_unit(table: pd.DataFrame, usual: np.ndarray) -> bool:
    """Warn if all the returns, or those of some assets, seem to be in another unit. Tell if so."""
    remedy = "If so, update with them in the fit's unit"
    sizes = _sorted_sizes(table, usual)
    if _is_other_unit(sizes):
        warn(_describe("the new returns", np.median(sizes), remedy), DataWarning)
        return True
    if len(table) < _FEWEST_TO_JUDGE_UNIT:
        return False
    by_asset = np.abs(table.to_numpy() / usual).T
    ratios = np.array([robust_sd(series) for series in by_asset])
    enough = np.count_nonzero(by_asset > 0, axis=1) >= _FEWEST_TO_JUDGE_UNIT
    # Among many assets, one is often quiet for a few days.
    wrong = enough & ((ratios > _WRONG_UNIT_RATIO) | (ratios < 0.5 / _WRONG_UNIT_RATIO))
    if wrong.any():
        subject = f"the new returns of {first_few(map(label, table.columns[wrong]))}"
        warn(_describe(subject, ratios[wrong.argmax()], remedy), DataWarning)
    return bool(wrong.any())


def _describe(subject: str, ratio: float, remedy: str) -> str:
    return (
        f"{subject} are {ratio:.2g} times the fit's usual size, so seem to be in another unit, "
        f"such as percent for decimals. {remedy}"
    )


def _warn_of_pegs(table: pd.DataFrame) -> None:
    """Warn of a return other than 0 that repeats for days. Runs of 0 are `stale_cells`."""
    if len(table) < STALE_RUN:
        return
    values = table.to_numpy()
    repeats = (values[1:] == values[:-1]) & (values[1:] != 0)
    pegged = sliding_window_view(repeats, STALE_RUN - 1, axis=0).all(-1).any(0)
    if pegged.any():
        warn(
            f"a series is pegged or stale: {first_few(map(label, table.columns[pegged]))} has the "
            f"same return on {STALE_RUN} days in a row. If there was no trading, set them to NaN",
            DataWarning,
        )
