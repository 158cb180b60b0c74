"""Finds returns that are legal but suspect. docs/input.md states the rules."""

import numpy as np
import pandas as pd

from torchfsv._utils import DataWarning, first_few, warn
from torchfsv.data._table import cell_label, label

FEWEST_RETURNS = 20
"""A backtest's window, or the command, leaves out an asset with fewer."""
_LONG_RUN = 10
_TIED_SHARE = 0.05
_SPLIT_SDS = 8


def fittable(table: pd.DataFrame) -> pd.Series:
    """For each column, whether it has enough returns and they vary."""
    return (table.count() >= FEWEST_RETURNS) & (table.max() > table.min())


def warn_of_prices(table: pd.DataFrame) -> None:
    values = table.to_numpy()
    seen = ~np.isnan(values)
    suspects = np.flatnonzero((np.fmin.reduce(values) > 0) & (seen.sum(0) >= 20))
    if len(suspects):
        places = (
            f"column {label(table.columns[i])} from {label(table.index[seen[:, i].argmax()])} on"
            for i in suspects
        )
        warn(
            f"these look like prices, not returns, since every value is positive: "
            f"{first_few(places)}. log_returns turns prices into returns",
            DataWarning,
        )


def warn_of_splits(table: pd.DataFrame, usual: np.ndarray | None = None) -> None:
    """Flag a lone move of the size of a split. `usual` gives the sds, for a few new rows."""
    values = table.to_numpy()
    size = np.abs(values)
    sd = np.array([_robust_sd(column) for column in size.T]) if usual is None else usual
    # Percent, decimals and basis points lie 100 apart, so only one gives a plausible daily move.
    typical = np.median(sd)
    unit = 1.0 if typical < 0.1 else 100.0 if typical < 10 else 10_000.0
    places = []
    for row, column in np.argwhere((size > _SPLIT_SDS * sd) & (size > 0.25 * unit)):
        around = size[max(row - 10, 0) : row + 11, column]
        nearby = _robust_sd(around) if (around > 0).sum() > 2 else sd[column]
        move, noise = values[row, column] / unit, 2.5 * max(nearby, sd[column]) / unit
        # 2 for 1 or more, either way round; or 3 for 2. As simple and as log returns.
        large = not -0.5 + min(noise, 0.1) < move < np.log(2) - min(noise, 0.1)
        three_for_two = min(abs(move + 1 / 3), abs(move + np.log(1.5))) < min(noise, 0.04)
        if (large or three_for_two) and size[row, column] > _SPLIT_SDS * nearby:
            places.append(f"{cell_label(table, row, column)} ({values[row, column]:.3g})")
    if places:
        warn(
            f"a move has the size of an unadjusted split at {first_few(places)}. If it is one, use "
            "adjusted prices, or set the cell to NaN",
            DataWarning,
        )


def _robust_sd(sizes: np.ndarray) -> float:
    return 1.4826 * float(np.median(sizes[sizes > 0]))


def spread_ties(table: pd.DataFrame) -> np.ndarray:
    """Read a much repeated value, usually 0, as a move too small for the prices to show.

    A variance that shrinks to 0 on tied days has an unbounded likelihood. So each tie moves by
    an error that rounding would hide, if the rounding step is the size of the series' smallest
    moves. The errors are pseudo-random, because a pattern would be just as perfectly predictable,
    from its own lags or from another pegged series.
    """
    values = table.to_numpy(copy=True)
    places = []
    for column, series in enumerate(values.T):
        rows = np.flatnonzero(~np.isnan(series))
        distinct, counts = np.unique(series[rows], return_counts=True)
        tie, count = distinct[counts.argmax()], counts.max()
        if count < 3:
            continue
        tied = series[rows] == tie
        edges = np.flatnonzero(np.diff(tied, prepend=False, append=False)).reshape(-1, 2)
        start, stop = edges[np.diff(edges).argmax()]
        if stop - start >= _LONG_RUN:
            places.append(
                f"column {label(table.columns[column])} ({stop - start} days at {tie:g} from "
                f"{label(table.index[rows[start]])})"
            )
        elif count <= _TIED_SHARE * len(rows):
            continue
        step = np.quantile(np.abs(series[rows[~tied]] - tie), min(tied.mean(), 0.5))
        series[rows[tied]] += step * np.random.default_rng(column).uniform(-0.5, 0.5, count)
    if places:
        warn(
            f"a series is pegged or stale: {first_few(places)}. These days count as very small "
            "moves. If there was no trading, set them to NaN",
            DataWarning,
        )
    return values
